"""Simulated epochs have the covariance and the response that were asked for."""

import mne
import numpy as np
import pytest
from helpers import montage_1005, random_model, squared_error
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

from mne_kron3 import compute_covariance, simulate_epochs
from mne_kron3._simulation.factors import plausible_psi

SPHERE = mne.make_sphere_model((0, 0, 0.04), 0.09, verbose="error")


@pytest.fixture
def info():
    """Return 32 EEG channels with an average reference, and a trigger."""
    names = mne.channels.make_standard_montage("biosemi32").ch_names
    info = mne.create_info([*names, "STI"], 100.0, ["eeg"] * 32 + ["stim"])
    evoked = mne.EvokedArray(np.zeros((33, 1)), info).set_montage(montage_1005())
    return evoked.set_eeg_reference(projection=True).info


def still_dipole(times, amplitudes, pos=(0.03, 0.01, 0.07)):
    n = len(times)
    pos, ori = np.tile(pos, (n, 1)), np.tile([0.0, 1.0, 0.0], (n, 1))
    return mne.Dipole(np.array(times), pos, np.array(amplitudes), ori, np.ones(n))


def response(info, dipole, **options):
    silent = 1e-40 * np.eye(info["nchan"])
    options = {"gamma": silent, "n_epochs": 1, "bem": SPHERE, **options}
    return simulate_epochs(info, dipole=dipole, **options).average()


def test_covariance_is_the_kronecker_product_as_given():
    model = random_model(3, 4, 2)
    gamma, psi, delta = 1e-10 * model.gamma, 3 * model.psi, np.tile([1.0, 5.0], 10000)
    info = mne.create_info(3, 100.0, "eeg")
    data = simulate_epochs(info, gamma=gamma, psi=psi, delta=delta, rng=0).get_data()
    pairs = data.swapaxes(1, 2).reshape(10000, -1)
    truth = np.kron(np.diag(delta[:2]), np.kron(psi, gamma))
    assert_allclose(pairs.T @ pairs / 10000, truth, atol=0.05 * truth.max())


def test_plausible_noise_has_si_units_and_respects_active_projectors():
    info = mne.create_info(24, 100.0, ["mag", "grad", "eeg", "stim"] * 6)
    evoked = mne.EvokedArray(np.zeros((24, 1)), info).set_eeg_reference(projection=True)
    epochs = simulate_epochs(evoked.apply_proj().info, n_epochs=35, rng=0)
    for kind, amplitude in {"eeg": 10e-6, "mag": 200e-15, "grad": 50e-13}.items():
        assert 0.5 < epochs.get_data(kind).std() / amplitude < 1.3
    assert not epochs.get_data("stim").any()
    assert compute_covariance(epochs).rank == {"meg": 12, "eeg": 5}


@pytest.mark.parametrize("argument", ["gamma", "cov"])
def test_covariance_is_matched_by_name_and_brings_its_projectors(info, argument):
    cov = compute_covariance(simulate_epochs(info, n_times=20, rng=0))
    bare = mne.create_info(cov.ch_names[::-1], 100.0, "eeg")
    epochs = simulate_epochs(bare, n_times=20, n_epochs=400, rng=0, **{argument: cov})
    fitted = compute_covariance(epochs)
    assert fitted.rank == {"eeg": 31}
    assert squared_error(fitted.data, cov.data[::-1, ::-1]) < 0.01
    assert (len(epochs.info["projs"]), len(bare["projs"])) == (1, 0)


def test_long_epochs_have_the_same_factors():
    gamma, delta = 1e-10 * np.array([[1, 0.8], [0.8, 2]]), np.array([1.0, 4.0])
    info = mne.create_info(2, 100.0, "eeg")
    epochs = simulate_epochs(info, n_times=100_000, gamma=gamma, delta=delta, rng=0)
    for trial in epochs.get_data() / np.sqrt(delta)[:, None, None]:
        assert_allclose(np.cov(trial), gamma, rtol=0.05)
        lags = [
            np.mean(trial[0, lag:] * np.roll(trial[0], lag)[lag:]) for lag in range(20)
        ]
        assert_allclose(1e10 * np.array(lags), plausible_psi(20, 100.0)[0], atol=0.04)


def test_bad_channels_are_noisy_unless_gamma_leaves_them_out(info):
    info["bads"] = ["Cz"]
    epochs = simulate_epochs(info, n_epochs=3, rng=0)
    assert epochs.get_data(["Cz"]).std() > 1e-6
    assert_allclose(epochs.get_data("eeg").sum(axis=1), 0, atol=1e-17)
    epochs = simulate_epochs(info, n_epochs=3, gamma=1e-10 * np.eye(31), rng=0)
    assert not epochs.get_data(["Cz"]).any()
    assert not info["projs"][0]["active"]


def test_singular_factors_give_data_of_their_rank():
    info = mne.create_info(4, 100.0, "eeg")
    epochs = simulate_epochs(info, gamma=np.ones((4, 4)), psi=np.ones((5, 5)), rng=0)
    assert np.linalg.matrix_rank(epochs.get_data().reshape(100, -1), tol=1e-6) == 1


def test_mne_finds_the_dipole(info):
    dipole = still_dipole([0.0, 0.1, 0.2], [0, 50e-9, 0])
    evoked = response(info, dipole)
    waveform = evoked.data[0] / evoked.data[0, 30]
    assert_allclose(
        waveform, np.interp(evoked.times, dipole.times, [0, 1, 0]), atol=1e-9
    )
    cov = mne.make_ad_hoc_cov(evoked.info)
    found, _ = mne.fit_dipole(evoked.crop(0.1, 0.1), cov, SPHERE)
    assert_allclose(found.pos[0], dipole.pos[0], atol=5e-4)
    assert_allclose(found.amplitude * found.ori[0], [0, 50e-9, 0], atol=1e-9)


def test_dipoles_add_and_an_instant_takes_the_nearest_sample(info):
    first = still_dipole([0.101], [20e-9])
    second = still_dipole([0.0, 0.3], [1e-8, 3e-8], pos=(-0.03, 0, 0.06))
    alone = response(info, first).data
    assert_array_equal(np.flatnonzero(np.abs(alone).max(axis=0) > 1e-12), [30])
    both = response(info, [first, second]).data
    assert_allclose(both, alone + response(info, second).data, atol=1e-15)


@settings(max_examples=15)
@given(st.floats(20, 600), st.floats(-0.3, 0.3), st.floats(0, 0.2), st.integers(0, 9))
def test_times_are_mnes_and_seeds_repeat(sfreq, tmin, duration, seed):
    info = mne.create_info(2, sfreq, "eeg")
    window = {"tmin": tmin, "tmax": tmin + duration}
    epochs, again, other = (
        simulate_epochs(info, n_epochs=2, rng=rng, **window) for rng in (seed, seed, 10)
    )
    raw = mne.io.RawArray(np.zeros((2, 1000)), info)
    cut = mne.Epochs(raw, np.array([[500, 0, 1]]), baseline=None, **window)
    assert_allclose(epochs.times, cut.times, atol=1e-12)
    assert_array_equal(epochs.get_data(), again.get_data())
    assert (epochs.get_data() != other.get_data()).all()


@pytest.mark.parametrize(
    ("options", "match"),
    [
        ({"gamma": np.eye(5)}, "32 good data channels.*got shape"),
        ({"gamma": mne.Covariance(np.eye(1), ["Cz"], [], [], 1)}, "not cover.*Fp1"),
        ({"psi": np.eye(5), "n_times": 6}, "n_times gives 6, but psi gives 5"),
        ({"psi": [[1, 2], [2, 1]]}, "negative eigenvalue"),
        ({"delta": np.ones(5), "n_epochs": 6}, "n_epochs gives 6, but delta gives 5"),
        ({"tmax": -1}, "tmax must be"),
        ({"tmax": 500}, "in seconds.*give n_times=50021"),
        ({"n_times": 10**6}, "limit is 131072"),
        ({"dipole": still_dipole([0.1], [1e-8])}, "needs a head model"),
        ({"dipole": still_dipole([100.0], [1e-8]), "bem": SPHERE}, "miss the samples"),
    ],
)
def test_bad_input(info, options, match):
    with pytest.raises(ValueError, match=match):
        simulate_epochs(info, **options)
