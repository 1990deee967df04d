"""Whitened power is level to the ends of a window."""

import mne
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import signal

from mne_kron3 import compute_covariance, whiten
from mne_kron3._covariance.spatial import current_model
from mne_kron3._models.temporal.covariance import Window
from mne_kron3.decoding import Whitener


def filtered_epochs(n_times, n_trials, **options):
    """Return four sources, from slow to flat, that are low-passed at 20 of 100 Hz."""
    rng = np.random.default_rng(0)
    white = rng.standard_normal((4, n_trials, n_times + 100))
    poles = (0.95, 0.9, 0.5, -0.5)
    sources = [
        signal.lfilter([1], [1, -a], x) for a, x in zip(poles, white, strict=True)
    ]
    sources = signal.sosfilt(signal.butter(10, 0.4, output="sos"), np.stack(sources, 1))
    data = (np.eye(4) + 0.2 * rng.standard_normal((4, 4))) @ sources[..., 100:]
    info = mne.create_info(4, 100.0, "eeg")
    return mne.EpochsArray(1e-6 * data, info, tmin=-0.1, **options)


def assert_level(white):
    power = np.mean(white**2, axis=(0, 1))
    assert_allclose(power / np.median(power), 1, atol=0.4)


@pytest.mark.parametrize("model", ["kronecker", "components"])
@pytest.mark.parametrize(
    ("n_times", "baseline"), [(50, None), (50, (None, 0)), (800, (None, 0))]
)
def test_epochs_and_averages_in_any_window(model, n_times, baseline):
    epochs = filtered_epochs(n_times, 120, baseline=baseline)
    cov = compute_covariance(epochs, model=model)
    assert_level(whiten(epochs, cov).get_data())
    assert_level(whiten(epochs.copy().crop(0.1, 0.3), cov).get_data())
    evoked = epochs.average()
    ours, single_trial = whiten(evoked, cov).data, epochs[:1]
    single_trial.get_data(copy=False)[0] = evoked.data
    # An average is whitened like a trial, but for the size of each component.
    theirs = whiten(single_trial, cov).get_data()[0]
    mapping = np.linalg.lstsq(ours.T, theirs.T)[0]
    assert_allclose(mapping.T @ ours, theirs, atol=1e-6 * theirs.std())


def test_the_whitener_for_pipelines():
    assert_level(Whitener().fit_transform(filtered_epochs(50, 120)))


def test_the_taper_against_dense_matrices():
    """Short windows have each sample's variance computed, and none interpolated."""
    cov = compute_covariance(filtered_epochs(50, 120), model="components")
    model = current_model(cov, cov._record.info)
    noise = model.in_window(Window(20, 12))
    assert noise.taper.factors.min() < 0.8

    # Filter a long stationary series by each relative spectrum, and cut the window.
    psi = model.temporal
    lags = psi.lags(400) - psi.floor * np.eye(1, 400)[0]
    distances = np.abs(np.subtract.outer(np.arange(400), np.arange(400)))
    kernels = np.fft.irfft(np.sqrt(model.relative_psd_at(np.fft.rfftfreq(400))))
    sources = noise.spatial.axes.T @ noise.whiten(
        np.eye(12)[:, None] * noise.spatial.colouring.sum(axis=1)[:, None],
        np.ones((12, 1)),
    )
    for kernel, responses, factors in zip(
        kernels, sources.swapaxes(0, 1), noise.taper.factors, strict=True
    ):
        filters = responses.T @ kernel[distances[194:206]]
        variances = np.diagonal(filters @ lags[distances] @ filters.T)
        mean = noise.temporal.variances.mean()
        assert_allclose(variances[factors < 1], mean, rtol=0.02)
        assert variances.max() < 1.02 * mean
