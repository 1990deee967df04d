"""``cov.data`` is Γ̂ where the model holds, and whitens new noise where it does not."""

import mne
import numpy as np
import pytest
from helpers import as_epochs, cut, random_model
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy.linalg import eigvalsh

from mne_kron3 import compute_covariance, simulate_epochs
from mne_kron3._simulation.eeg import cap, realistic_eeg
from mne_kron3._simulation.factors import plausible_gamma

CAP = cap(sfreq=100.0)


@pytest.fixture(scope="module")
def eeg():
    """Return 400 epochs of 50 samples in random order, none with a blink."""
    data = realistic_eeg(CAP, 520, 50, 0)
    calm = np.sort(np.argsort(np.abs(data).max(axis=(1, 2)))[:400])
    return data[np.random.default_rng(0).permutation(calm)]


def fit(data, info=CAP, **options):
    return compute_covariance(mne.EpochsArray(data, info), **options)


def powers(cov, data, info=CAP, picks=None):
    """Return the power in each direction after MNE's whitener, lowest first."""
    rows = np.arange(data.shape[1]) if picks is None else picks
    whitener, _ = mne.cov.compute_whitener(cov, info, rows, pca=True, verbose="error")
    white = np.hstack(whitener @ data[:, rows])
    return np.linalg.eigvalsh(white @ white.T / white.shape[1])


@pytest.mark.parametrize("seed", range(2))
def test_it_is_gamma_where_the_model_holds(seed):
    epochs = simulate_epochs(CAP, n_times=60, rng=seed).apply_baseline()
    cov = compute_covariance(epochs)
    # Γ̂'s own sampling error is 15% in these directions.
    assert_allclose(eigvalsh(cov.data[1:, 1:], cov.gamma[1:, 1:]), 1, atol=0.02)


def test_with_few_trials_it_keeps_gammas_lead_over_the_scatter():
    epochs = simulate_epochs(CAP, n_times=40, n_epochs=10, rng=0)
    new = simulate_epochs(CAP, n_times=40, n_epochs=300, rng=1).get_data()
    theirs = mne.compute_covariance(epochs, keep_sample_mean=False, verbose="error")
    ours, plain = (
        np.log(powers(x, new)).var() for x in (fit(epochs.get_data()), theirs)
    )
    assert ours < 0.5 * plain


def test_one_more_ordinary_trial_moves_it_little(eeglab):
    epochs = cut(eeglab.pick("eeg").filter(0.5, 30), tmax=0.6, decim=2, verbose="error")
    sizes = [np.trace(compute_covariance(epochs[:n]).data) for n in range(10, 20)]
    assert np.abs(np.diff(np.log(sizes))).max() < 0.1


@pytest.mark.filterwarnings("ignore:.*far louder")
def test_a_growing_artefact_is_left_out_without_a_jump():
    X, sizes = random_model(6, 30, 30, spread=0).sample(rng=0), []
    for power in np.geomspace(3, 16, 16):
        gains = np.append(np.sqrt(power), np.ones(29))
        sizes.append(np.trace(compute_covariance(as_epochs(X * gains)).data))
    without = np.trace(compute_covariance(as_epochs(X[..., 1:])).data)
    assert max(sizes) > 1.1 * without
    assert_allclose(sizes[-1], without, rtol=0.01)
    assert np.abs(np.diff(np.log(sizes))).max() < 0.06


def test_a_data_covariance_has_the_shape_of_its_own_trials(eeg):
    pattern = 1e-5 * np.random.default_rng(0).standard_normal(31)
    data = eeg[:15, :31] + np.outer(pattern, np.hanning(50))
    info = mne.create_info(31, 100.0, "eeg")
    cov = fit(data, info, keep_sample_mean=True, trial="identity")
    found = powers(cov, data, info)
    assert found.max() < 1.03 * found.min()


def test_slow_drift_is_whitened_and_leaves_gamma_alone(eeg):
    data, rng = eeg.copy(), np.random.default_rng(0)
    data[:, [3, 20]] += 5e-5 * rng.standard_normal((400, 2, 1)) * np.linspace(0, 1, 50)
    data -= data.mean(axis=1, keepdims=True)
    cov, paper = fit(data[:200]), fit(data[:200], spatial="gamma")
    assert_allclose(powers(cov, data[200:]), 1, atol=0.5)
    assert powers(paper, data[200:]).max() > 5
    assert_allclose(cov.gamma, paper.data, rtol=1e-4)
    assert_allclose(cov.delta, paper.delta, rtol=1e-5)


@pytest.mark.parametrize(
    ("n_epochs", "n_times", "shrinkage"),
    [
        (5, 50, 0),
        (15, 20, 0),
        (15, 50, 0),
        (4, 8, "auto"),
        (10, 20, "auto"),
        (60, 50, 0.2),
    ],
)
@pytest.mark.filterwarnings("ignore:.*far louder")  # a burst of muscle
def test_new_noise_whitens_to_one(eeg, n_epochs, n_times, shrinkage):
    data = eeg[..., :n_times]
    covs = [fit(data[x : 300 : 300 // n_epochs], shrinkage=shrinkage) for x in range(3)]
    assert 0.8 < np.median([powers(cov, data[300:]).mean() for cov in covs]) < 1.25


@pytest.mark.filterwarnings("ignore:Too few samples")
def test_folds_with_too_few_samples_do_not_blow_up_the_scale():
    truth = random_model(30, 13, 4, decay=0.3, spread=0)
    cov = compute_covariance(as_epochs(truth.sample(rng=0)))
    assert 1 < np.trace(cov.data) / np.trace(1e-10 * truth.gamma) < 6


@pytest.mark.parametrize(("n_epochs", "shrinkage"), [(12, 0), (5, "auto")])
def test_meg_and_eeg_each_whiten_to_one(eeg, n_epochs, shrinkage):
    """The EEG departs from the model, and the MEG follows it."""
    info = mne.create_info(43, 100.0, ["eeg"] * 31 + ["mag", "grad"] * 6)
    data = simulate_epochs(info, n_epochs=400, n_times=50, rng=0).get_data()
    data[:, :31] = eeg[:, :31]
    cov = fit(data[:n_epochs], info, shrinkage=shrinkage)
    for picks in (np.arange(31), np.arange(31, 43)):
        assert 0.8 < powers(cov, data[100:], info, picks).mean() < 1.25


@pytest.mark.parametrize("size", [1e-3, 1e-1])
@pytest.mark.parametrize("follows_model", [True, False])
def test_one_electrodes_artefact_leaves_no_trace(eeg, follows_model, size):
    data = eeg.copy()
    if follows_model:
        gamma = plausible_gamma(CAP)
        data = simulate_epochs(
            CAP, n_epochs=400, n_times=50, gamma=gamma, rng=0
        ).get_data()
    data[7, 4, 20:] += size * np.exp(-np.arange(30) / 10)
    with pytest.warns(RuntimeWarning, match=r"Epoch 7 \(FC1\) is far louder"):
        cov = fit(data[:80])
    found = powers(cov, data[80:])
    assert 0.8 < found.mean() < 1.25
    assert 0.5 < found.min() < found.max() < 2


@pytest.mark.parametrize("n_epochs", [5, 40])
@pytest.mark.parametrize("shape", [np.ones(50), np.eye(50)[9]], ids=["step", "spike"])
def test_an_artefact_that_delta_cannot_see(eeg, n_epochs, shape):
    data = eeg[:n_epochs, :16].copy()
    data[2, 4] += 1e-2 * shape
    info = mne.create_info(16, 100.0, "eeg")
    with pytest.warns(RuntimeWarning, match=r"Epoch 2 \(4\) is far louder"):
        cov = fit(data, info)
    expected = fit(np.delete(data, 2, axis=0), info)
    assert_allclose(eigvalsh(cov.data, expected.data), 1, atol=0.3)


def test_loud_trials_count_little_in_the_shape_and_fully_in_the_scale(eeg):
    data = eeg * np.random.default_rng(0).lognormal(sigma=0.6, size=(400, 1, 1))
    cov = fit(data[:40])
    epochs = mne.EpochsArray(data[:40], CAP)
    theirs = mne.compute_covariance(epochs, keep_sample_mean=False, verbose="error")
    ours, plain = (np.log(powers(x, eeg[40:])).var() for x in (cov, theirs))
    assert ours < 0.6 * plain
    level = np.mean(data[:40] ** 2) / np.mean(eeg[:40] ** 2)
    assert_allclose(level * powers(cov, eeg[40:]).mean(), 1, atol=0.2)


@settings(max_examples=3)
@given(st.floats(-3, 3), st.integers(0, 99), st.sampled_from([12, 40]))
def test_units_and_orders_do_not_matter(eeg, exponent, seed, n_epochs):
    rng, info = np.random.default_rng(seed), mne.create_info(12, 100.0, "eeg")
    data = eeg[:n_epochs, :12]
    rows, gains = rng.permutation(12), 10**exponent * rng.uniform(0.5, 2, 12)
    first = fit(data, info)
    second = fit(rng.permutation(gains[:, None] * data)[:, rows], info)
    expected = (first.data * np.outer(gains, gains))[np.ix_(rows, rows)]
    assert not np.allclose(first.data, first.gamma, rtol=0.1, atol=0)
    assert_allclose(second.data, expected, atol=2e-3 * expected.max())
