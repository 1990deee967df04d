"""Resampling can leave the times between the multiples of the sampling interval."""

import mne
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

from mne_kron3 import average, compute_covariance, whiten
from mne_kron3._epochs.cropping import cropped
from mne_kron3._epochs.loading import time_window
from mne_kron3.decoding import EvokedClassifier


@pytest.fixture
def resampled():
    """Return epochs from -0.1 s at 125 Hz, where that is 12.5 samples."""
    data = 1e-6 * np.random.default_rng(0).standard_normal((30, 4, 100))
    info = mne.create_info(4, 500.0, "eeg")
    return mne.EpochsArray(data, info, tmin=-0.1).resample(125)


@settings(max_examples=40)
@given(
    st.sampled_from([-12.5, -13.5, -12.8, -12, 0.25]),
    st.integers(0, 9),
    st.integers(0, 9),
    st.sampled_from([-0.4, 0, 0.4]),
)
def test_window_ends_at_the_nearest_samples(first, start, length, miss):
    evoked = mne.EvokedArray(np.arange(20.0)[None], mne.create_info(1, 125.0, "eeg"))
    evoked.shift_time(first / 125)
    expected = slice(start, start + length + 1)
    times = evoked.times[expected]
    assert time_window(evoked.times, 125, *times[[0, -1]] + miss / 125) == expected
    part = cropped(evoked, times)
    assert_array_equal(part.data, evoked.data[:, expected])
    assert_allclose(part.times, times, atol=1e-12)


def test_covariance_has_the_samples_asked_for(resampled):
    times = resampled.times[3:21]
    cov = compute_covariance(resampled, tmin=times[0], tmax=times[-1])
    assert_allclose(cov.times, times)


def test_runs_are_averaged_over_the_samples_that_they_share(resampled):
    runs = [resampled[:15], resampled[15:].shift_time(3 / 125)]
    evoked = average(runs, compute_covariance(runs))
    assert_allclose(evoked.times, resampled.times[3:])


def test_responses_of_a_classifier_take_the_epochs_info_and_times(resampled):
    resampled.info["bads"] = ["1"]
    fitted = EvokedClassifier().fit(resampled.get_data("data"), np.arange(30) % 2)
    evoked = fitted.get_evokeds(resampled.info, resampled.tmin)[0]
    assert evoked.ch_names == ["0", "2", "3"]
    assert_allclose(evoked.times, resampled.times)


@pytest.mark.filterwarnings("ignore:.*hold no noise")
@pytest.mark.parametrize("temporal", ["toeplitz", "unrestricted"])
@pytest.mark.parametrize("shift", [-0.5, 0.5])
def test_epochs_moved_onto_the_grid_keep_their_noise(resampled, temporal, shift):
    """A FIF file moves them so."""
    resampled.get_data(copy=False)[..., 10:14] *= temporal != "toeplitz"
    cov = compute_covariance(resampled, temporal=temporal)
    moved = resampled.copy().shift_time(shift / 125)
    assert_allclose(whiten(moved, cov).get_data(), whiten(resampled, cov).get_data())
    before, after = (whiten(x.average(), cov) for x in (resampled, moved))
    assert_allclose(after.data, before.data)
