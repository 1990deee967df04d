"""On awkward recordings the average stays sound, and the scale stays right."""

import warnings

import mne
import numpy as np
import pytest
from hypothesis import Phase, given, settings
from hypothesis import strategies as st
from scipy.signal import lfilter
from scipy.stats import sem

from mne_kron3 import average, compute_covariance

N_TIMES = 48
TIMES = np.arange(N_TIMES) / 100 - 0.12


def clean_noise(mixing, n_trials, drift, rng):
    white = rng.standard_normal((n_trials, len(mixing), N_TIMES + 20))
    noise = mixing @ lfilter([1], [1, -0.6], white)[..., 20:]
    noise[:, 0] += drift * np.outer(rng.standard_normal(n_trials), TIMES)
    return noise * rng.lognormal(0, 0.1, (n_trials, 1, 1))


def as_epochs(data, baseline):
    info = mne.create_info(data.shape[1], 100.0, "eeg")
    return mne.EpochsArray(1e-5 * data, info, tmin=TIMES[0], baseline=baseline)


def whitened_power(cov, epochs):
    whitener, _ = mne.cov.compute_whitener(cov, epochs.info, pca=True, verbose="error")
    return np.mean((whitener @ epochs.get_data()) ** 2)


@pytest.mark.calibration
@settings(max_examples=20, phases=[Phase.generate])
@given(
    n_channels=st.sampled_from([1, 2, 5, 16, 64]),
    n_trials=st.sampled_from([5, 8, 20, 60, 200]),
    dead_share=st.sampled_from([0, 0, 0.2, 0.4]),
    pop=st.sampled_from([0, 30, 3000]),
    drift=st.sampled_from([0, 50]),
    baseline=st.sampled_from([None, (None, 0)]),
    window=st.sampled_from([(None, None), (None, 0), (0.1, 0.3)]),
    model=st.sampled_from(["kronecker", "components"]),
    seed=st.integers(0, 999),
)
def test_awkward_recordings(
    n_channels, n_trials, dead_share, pop, drift, baseline, window, model, seed
):
    rng = np.random.default_rng(seed)
    mixing = np.eye(n_channels) + 0.3 * rng.standard_normal((n_channels, 1))
    response = 2 * np.outer(rng.choice([-1, 1], n_channels), np.hanning(N_TIMES))
    truth = as_epochs(response[None], baseline).get_data()[0]
    n_dead = min(round(dead_share * n_trials), n_trials - 5)
    errors, powers = [], []
    for _ in range(int(np.clip(600 / (n_channels * n_trials**0.5), 4, 12))):
        data = clean_noise(mixing, n_trials, drift, rng) + response
        data[:n_dead] = 0.01 * rng.standard_normal(data[:n_dead].shape)
        data[-1, -1, 5:] += pop * np.exp(-np.arange(N_TIMES - 5) / 15)
        epochs = as_epochs(data, baseline)
        with warnings.catch_warnings():
            warnings.filterwarnings(
                "ignore", ".*(drops out|louder|Only the|a gap|nave)"
            )
            cov = compute_covariance(
                epochs, False, *window, model=model, method="shrunk"
            )
            averages = average(epochs, cov), epochs[n_dead:].average()
        errors.append([np.sum((evoked.data - truth) ** 2) for evoked in averages])
        new = as_epochs(clean_noise(mixing, 100, drift, rng), baseline)
        powers.append(whitened_power(cov, new.crop(*window, verbose="error")))
    # Where noise is normal, weights from few degrees of freedom have their price.
    excess, logs = np.array(errors) @ [1, -1.15], np.log(powers)
    assert excess.mean() < 2 * sem(excess)
    assert abs(np.median(logs)) < np.log(1.25) + 2 * sem(logs)


@pytest.mark.parametrize(("n_channels", "n_trials"), [(16, 5), (64, 5), (64, 20)])
def test_a_pop_among_fewer_trials_than_channels(n_channels, n_trials):
    rng, mixing = np.random.default_rng(0), np.eye(n_channels) + 0.2
    data = clean_noise(mixing, n_trials, 0, rng)
    data[-1, -1, 5:] += 3000 * np.exp(-np.arange(N_TIMES - 5) / 15)
    epochs = as_epochs(data, None)
    with pytest.warns(RuntimeWarning, match=f"Epoch {n_trials - 1} .* louder"):
        cov = compute_covariance(epochs, tmax=0.1, shrinkage="auto")
    new = as_epochs(clean_noise(mixing, 100, 0, rng), None)
    assert 0.8 < whitened_power(cov, new) < 1.25
    assert average(epochs, cov).data.var() < 1.3 * epochs[:-1].average().data.var()


def test_a_slow_artefact_among_correlated_channels_does_not_set_the_scale():
    rng, mixing = np.random.default_rng(0), np.eye(8) + 1
    data = clean_noise(mixing, 100, 0, rng)
    data[3, 2] += 28
    with pytest.warns(RuntimeWarning, match=r"Epoch 3 \(2\) is far louder"):
        cov = compute_covariance(as_epochs(data, None))
    new = as_epochs(clean_noise(mixing, 200, 0, rng), None)
    assert whitened_power(cov, new) == pytest.approx(1, abs=0.05)


def test_recurring_blinks_are_part_of_the_noise():
    rng = np.random.default_rng(0)
    data = clean_noise(np.eye(16), 20, 0, rng)
    data[::4, :3] += 30 * np.hanning(N_TIMES)
    epochs = as_epochs(data, None)
    cov = compute_covariance(epochs, keep_sample_mean=True)  # without a warning
    assert whitened_power(cov, epochs) == pytest.approx(1, abs=0.1)
