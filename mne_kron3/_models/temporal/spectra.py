"""Hann-tapered power spectra of data and of a model, on the same frequencies."""

import numpy as np
from scipy import fft

from mne_kron3._support.types import Array


def frequencies(n_times: int, sfreq: float) -> Array:
    """Return the frequencies of the spectra, in Hz."""
    return fft.rfftfreq(_n_fft(n_times), 1 / sfreq)


def summed_periodogram(epochs: Array) -> Array:
    """Return the periodogram of the last axis, summed over the others."""
    n_times = epochs.shape[-1]
    # It is only drawn, so float32 will do for data of order 1.
    tapered = epochs.reshape(-1, n_times).astype(np.float32)
    tapered *= _taper(n_times).astype(np.float32)
    parts = fft.rfft(tapered, _n_fft(n_times)).view(np.float32)
    return np.einsum("ij,ij->j", parts, parts).reshape(-1, 2).sum(axis=1)


def expected_periodogram(psi: Array) -> Array:
    """Return the mean periodogram of time courses with covariance ``psi``."""
    n_times = len(psi)
    taper = _taper(n_times)
    tapered = psi * taper * taper[:, None]
    lags = np.array([np.trace(tapered, lag) for lag in range(n_times)])
    return 2 * fft.rfft(lags, _n_fft(n_times)).real - lags[0]


def _n_fft(n_times: int) -> int:
    return fft.next_fast_len(n_times, real=True)


def _taper(n_times: int) -> Array:
    taper = np.hanning(n_times + 2)[1:-1]
    return taper / np.linalg.norm(taper)
