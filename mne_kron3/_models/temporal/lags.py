"""Autocovariances: continued, integrated, and turned into spectra and back.

``lags`` always holds an autocovariance at the lags 0, 1, 2 and so on.
"""

import numpy as np
from scipy import fft
from scipy.linalg import solve_toeplitz
from scipy.signal import lfilter, lfiltic

from mne_kron3._support.types import Array


def grid(size: int) -> Array:
    """Return the frequencies of a spectral density, in cycles per sample."""
    return (np.arange(size) + 0.5) / (2 * size)


def lags_of(density: Array, n_lags: int) -> Array:
    """Return the autocovariance of a spectral density on its `grid`."""
    if n_lags > density.shape[-1]:
        finer = grid(fft.next_fast_len(2 * n_lags, real=True))
        density = np.interp(finer, grid(len(density)), density)
    return fft.dct(density)[..., :n_lags] / (2 * density.shape[-1])


def density_of(lags: Array, size: int) -> Array:
    """Return the spectrum on a `grid` of lags that are zero beyond those given."""
    return fft.dct(lags, type=3, n=size)


def times_toeplitz(rows: Array, lags: Array) -> Array:
    """Return ``rows @ toeplitz(lags)``, by FFT. Each row may have its own lags."""
    q = lags.shape[-1]
    size = fft.next_fast_len(2 * q, real=True)
    spectrum = 2 * fft.rfft(lags, size).real - lags[..., :1]
    return fft.irfft(fft.rfft(rows, size) * spectrum, size)[..., :q]


def cosine_variances(lags: Array) -> Array:
    """Return the variance of each orthonormal cosine coefficient of q samples."""
    q = len(lags)
    sides = np.append(1, np.full(q - 1, 2)) * lags / q
    variances = fft.rfft(sides * np.arange(q, 0, -1), 2 * q).real[:q]
    sines = np.sin(np.pi * np.arange(1, q) / q)
    variances[1:] += fft.rfft(sides, 2 * q).imag[1:q] / sines
    return variances


def extended(lags: Array, n_lags: int) -> Array:
    """Cut an autocovariance to ``n_lags``, or continue it by maximum entropy."""
    if n_lags <= len(lags) or len(lags) == 1:
        return np.pad(lags, (0, max(n_lags - len(lags), 0)))[:n_lags]
    recursion = np.append(1, -solve_toeplitz(lags[:-1], lags[1:]))
    state = lfiltic([1], recursion, lags[:0:-1])
    rest, _ = lfilter([1], recursion, np.zeros(n_lags - len(lags)), zi=state)
    return np.concatenate([lags, rest])


def integrated(steps: Array) -> Array:
    """Return the autocovariance of a series, from that of its first differences.

    They leave the series' variance open. It cancels within the known lags, but decides
    how `extended` goes on. We take the one at which the later half of the lags adds
    least to a prediction, which is exact for a short autoregression.
    """
    cross = steps[0] / 2 - np.cumsum(steps)  # of the first sample with each difference

    def explained(n: int) -> float:
        return float(cross[:n] @ solve_toeplitz(steps[:n], cross[:n])) if n else 0.0

    def prediction_error(n: int) -> Array:
        """From n past samples, up to a factor that is the same for all variances."""
        return (variances - explained(n)) / (variances - explained(n - 1))

    n_steps = len(steps)
    variances = explained(n_steps) * (1 + np.geomspace(1e3, 1e-4, 500))
    ratios = prediction_error((n_steps + 1) // 2) / prediction_error(n_steps)
    return variances[ratios.argmin()] + np.append(0, np.cumsum(cross))
