"""On awkward recordings the average does no harm, and the scale stays right."""

import warnings

import mne
import numpy as np
from hypothesis import Phase, given, settings
from hypothesis import strategies as st
from scipy.signal import lfilter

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
    # Enough recordings that chance moves the totals by a few percent.
    errors, powers = np.zeros(2), []
    for _ in range(int(np.clip(600 / (n_channels * n_trials**0.5), 4, 12))):
        data = clean_noise(mixing, n_trials, drift, rng) + response
        data[:n_dead] = 0.01 * rng.standard_normal(data[:n_dead].shape)
        data[-1, -1, 5:] += pop * np.exp(-np.arange(N_TIMES - 5) / 15)
        epochs = as_epochs(data, baseline)
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", ".*(drops out|louder|Only the|a gap)")
            cov = compute_covariance(
                epochs, False, *window, model=model, method="shrunk"
            )
            averages = average(epochs, cov), epochs[n_dead:].average()
        errors += [np.sum((evoked.data - truth) ** 2) for evoked in averages]
        new = as_epochs(clean_noise(mixing, 100, drift, rng), baseline)
        whitener, _ = mne.cov.compute_whitener(cov, new.info, pca=True, verbose="error")
        powers.append(
            np.mean((whitener @ new.crop(*window, verbose="error").get_data()) ** 2)
        )
    assert errors[0] < 1.05 * errors[1], errors[0] / errors[1]
    assert 0.8 < np.median(powers) < 1.25, np.median(powers)
