"""Dipole fits against planted sources, a dense likelihood and MNE's own fit."""

import mne
import numpy as np
import pytest
import stand_ins
from helpers import cut
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from scipy.optimize import least_squares

from mne_kron3 import compute_covariance, fit_dipoles

WINDOW = {"tmin": 0.05, "tmax": 0.25}
ROWS = slice(25, 46)


def test_noiseless_source_is_recovered(scene, cov):
    evoked = scene.evoked(scene.response())
    (dipole,), residual = scene.fit(evoked, cov, **WINDOW)
    assert scene.miss(dipole) < 0.02
    assert np.ptp(dipole.pos, axis=0).max() == 0
    assert_allclose(dipole.times, scene.times[ROWS], atol=1e-9)
    assert_allclose(dipole.ori, np.tile(scene.orientation, (21, 1)), atol=1e-3)
    assert_allclose(dipole.amplitude, scene.wave[ROWS], rtol=1e-3)
    assert_allclose(dipole.gof, 100, atol=1e-3)
    assert np.abs(residual.data).max() < 1e-3 * np.abs(evoked.data).max()


@settings(max_examples=6)
@given(st.integers(0, 2**32))
def test_search_finds_a_source_anywhere(scene, seed):
    rng = np.random.default_rng(seed)
    ray, moment = rng.standard_normal((2, 3))
    position = scene.sphere["r0"] + rng.uniform(0.005, 0.08) * ray / np.linalg.norm(ray)
    evoked = scene.evoked(np.outer(scene.field(position) @ moment, scene.wave))
    cov = mne.make_ad_hoc_cov(scene.info)
    (dipole,), _ = scene.fit(evoked, cov, **WINDOW)
    assert scene.miss(dipole, position) < 0.1


@pytest.mark.parametrize("orientation", ["fixed", "free"])
def test_fit_is_the_dense_maximum_likelihood(scene, evoked, cov, orientation):
    window = {"tmin": 0.12, "tmax": 0.17}
    (dipole,), _ = scene.fit(evoked, cov, orientation=orientation, **window)
    values, vectors = np.linalg.eigh(np.kron(cov.data, cov.psi[32:38, 32:38]))
    whitener = (vectors / np.sqrt(np.abs(values))).T[6:]
    data = whitener @ evoked.data[:, 32:38].ravel()

    def residual(x):
        field = scene.field(1e-2 * x[:3])
        field = field @ [[x[3]], [x[4]], [1]] if orientation == "fixed" else field
        design = whitener @ np.kron(field, np.eye(6))
        return data - design @ np.linalg.lstsq(design, data, rcond=None)[0]

    start = [*1e2 * scene.position, 0.75, 0.1][: 5 if orientation == "fixed" else 3]
    best = least_squares(residual, start, diff_step=1e-3, ftol=1e-7, xtol=1e-4)
    assert scene.miss(dipole, 1e-2 * best.x[:3]) < 0.1
    assert scene.miss(dipole) > 0.5


def test_free_orientation_follows_a_turning_source(scene, cov):
    angles = 30 * scene.times
    moments = 3e-8 * np.array([np.cos(angles), np.sin(angles), 0 * angles + 0.5])
    evoked = scene.evoked(scene.field() @ moments)
    (dipole,), _ = scene.fit(evoked, cov, orientation="free", **WINDOW)
    assert scene.miss(dipole) < 0.02
    assert_allclose(dipole.amplitude * dipole.ori.T, moments[:, ROWS], atol=1e-10)


@pytest.mark.parametrize(("n", "orientation"), [(3, "fixed"), (2, "free")])
def test_sources_are_fitted_jointly(scene, cov, n, orientation):
    positions = [scene.position, [-0.045, 0.02, 0.06], [-0.01, -0.04, 0.05]][:n]
    waves = [
        size * np.roll(scene.wave, x) for size, x in [(3, 0), (1, 2), (0.4, -3)][:n]
    ]
    fields = [scene.field(x) @ scene.orientation for x in positions]
    evoked = scene.evoked(np.transpose(fields) @ waves)
    dipoles, _ = scene.fit(evoked, cov, n_dipoles=n, orientation=orientation, **WINDOW)
    for dipole, position, wave in zip(dipoles, positions, waves, strict=True):
        assert scene.miss(dipole, position) < 0.5
        assert_allclose(dipole.amplitude, wave[ROWS], atol=0.02 * wave.max())


@pytest.mark.filterwarnings("ignore:Flat channel. Cz")
@pytest.mark.parametrize("reference", [["Cz"], "average"])
def test_any_eeg_reference_gives_the_same_fit(scene, epochs, cov, reference):
    (expected,), _ = scene.fit(epochs.average(), cov, **WINDOW)
    epochs = scene.epochs().set_eeg_reference(reference).apply_baseline((None, 0))
    cov = compute_covariance(epochs)
    evoked = epochs.average()
    before = evoked.copy()
    (dipole,), residual = scene.fit(evoked, cov, **WINDOW)
    assert scene.miss(dipole, expected.pos[0]) < 0.05
    assert_allclose(residual.data.sum(axis=0), 0, atol=1e-15)
    assert_array_equal(evoked.data, before.data)
    assert not evoked.info["projs"]


@pytest.mark.parametrize("projection", [False, True])
def test_channels_lost_after_the_average_reference(scene, cov, projection):
    evoked = scene.evoked(scene.response()).set_eeg_reference(projection=projection)
    evoked.apply_proj().drop_channels(["Fp1", "Fp2", "F7", "T7"])
    evoked.info["bads"] = ["C4"]
    evoked.data[evoked.ch_names.index("C4")] = np.nan
    evoked.reorder_channels(evoked.ch_names[::-1])
    (dipole,), residual = scene.fit(evoked, cov, **WINDOW)
    assert scene.miss(dipole) < 0.02
    assert np.abs(residual.get_data("eeg")).max() < 1e-8


def test_channel_restored_after_the_average_reference(scene):
    evoked = scene.evoked(scene.response())
    evoked.info["bads"] = ["C4"]
    evoked.set_eeg_reference(projection=True).apply_proj()
    evoked.info["bads"] = []
    cov = mne.make_ad_hoc_cov(scene.info)
    (dipole,), _ = scene.fit(evoked, cov, **WINDOW)
    assert scene.miss(dipole) < 0.02


def test_one_sample_agrees_with_mne(scene, evoked, cov):
    evoked.crop(0.15, 0.15)
    plain = mne.Covariance(cov.data, cov.ch_names, [], cov["projs"], cov.nfree)
    (ours,), residual = scene.fit(evoked, plain, orientation="free")
    plain["data"] = plain.data / evoked.nave
    theirs, expected = mne.fit_dipole(evoked, plain, scene.sphere, tol=1e-6)
    assert scene.miss(ours, theirs.pos[0]) < 0.1
    for name in ("amplitude", "gof", "khi2"):
        assert_allclose(getattr(ours, name), getattr(theirs, name), rtol=0.01)
    assert_allclose(ours.ori, theirs.ori, atol=0.01)
    assert_allclose(residual.data, expected.data, atol=0.01 * expected.data.std())


def test_covariance_from_before_the_stimulus(scene, epochs, evoked, cov):
    (whole,), _ = scene.fit(evoked, cov, **WINDOW)
    early = compute_covariance(epochs, tmax=0)
    (dipole,), _ = scene.fit(evoked, early, **WINDOW)
    assert scene.miss(dipole, whole.pos[0]) < 3
    assert_allclose(dipole.conf["depth"], whole.conf["depth"], rtol=0.15)
    assert dipole.khi2[0] == pytest.approx(dipole.nfree[0], rel=0.2)


def test_sample_that_is_its_own_baseline_has_no_goodness_of_fit(scene, evoked, cov):
    evoked.apply_baseline((0, 0))
    (dipole,), _ = scene.fit(evoked, cov, tmin=0, orientation="free")
    assert dipole.gof[0] == dipole.amplitude[0] == 0
    assert_allclose(np.linalg.norm(dipole.ori, axis=1), 1)


@pytest.mark.filterwarnings("ignore:The dipole")
def test_no_grid_point_beats_the_fit_of_a_real_response(eeglab):
    epochs = cut(eeglab.pick("eeg").set_eeg_reference(projection=True))
    cov = mne.compute_covariance(epochs, tmax=0)
    evoked = epochs.average().crop(0.32, 0.42)
    sphere = mne.make_sphere_model("auto", "auto", epochs.info, verbose="error")
    (dipole,), _ = fit_dipoles(evoked, cov, sphere, head_error=None)

    grid = mne.setup_volume_source_space(pos=10.0, sphere=sphere, exclude=1.0)
    gain = mne.make_forward_solution(evoked.info, None, grid, sphere)["sol"]["data"]
    whitener, _ = mne.cov.compute_whitener(cov, evoked.info)
    spans = np.linalg.qr((whitener @ gain).reshape(30, -1, 3).swapaxes(0, 1))[0]
    white = np.sqrt(evoked.nave) * whitener @ evoked.data
    explained = np.linalg.norm(spans.swapaxes(1, 2) @ white, 2, axis=(1, 2)) ** 2
    least = np.sum(white**2) - explained.max()
    assert (0.95 if stand_ins.IN_USE else 0.98) * least < dipole.khi2[0] <= least


def test_window_of_times_that_resampling_moved(scene, cov):
    evoked = scene.evoked(scene.response()).shift_time(0.005)
    (dipole,), residual = scene.fit(evoked, cov, tmin=0.066, tmax=0.234)
    assert_allclose([dipole.times, residual.times], 2 * [evoked.times[26:44]])
    assert_allclose(dipole.amplitude, scene.wave[26:44], rtol=1e-3)


def test_dipoles_plot_and_save(scene, evoked, cov, tmp_path):
    cov.save(tmp_path / "tone-cov.h5")
    (dipole,), residual = scene.fit(evoked, tmp_path / "tone-cov.h5", **WINDOW)
    assert dipole.amplitude.min() < 0
    (line,) = dipole.plot_amplitudes(show=False).axes[0].lines
    assert_allclose(line.get_ydata(), 1e9 * dipole.amplitude)
    residual.plot(show=False)
    for name in ("tone.dip", "tone.bdip"):
        dipole.save(tmp_path / name)
        read = mne.read_dipole(tmp_path / name)
        assert_allclose(read.pos, dipole.pos, atol=1e-5)
        moments = [x.amplitude * x.ori.T for x in (read, dipole)]
        assert_allclose(*moments, atol=1e-11)
        for key in ("depth", "long", "trans"):
            assert_allclose(read.conf[key], dipole.conf[key], atol=1e-4)
    forward, _ = mne.make_forward_dipole(dipole, scene.sphere, evoked.info)
    field = forward["sol"]["data"] * dipole.amplitude
    left = evoked.data[:, ROWS] - field
    assert_allclose(residual.data, left - left.mean(axis=0), atol=1e-10)
