"""Hann-tapered power spectra of data and of a model, on the same frequencies."""

import numpy as np
from scipy import fft
from scipy.ndimage import uniform_filter1d

from mne_kron3._models.temporal.lags import density_of, grid, lags_of
from mne_kron3._models.temporal.lines import fill_notches, find_lines, regress_out_lines
from mne_kron3._support.types import Array


def frequencies(n_times: int, sfreq: float) -> Array:
    """Return the frequencies of the periodograms, in Hz."""
    return fft.rfftfreq(_n_fft(n_times), 1 / sfreq)


def interpolate_psd(psd: Array, known: Array, wanted: Array) -> Array:
    """Interpolate (g, f) spectra between frequencies, linearly in their logarithm."""
    return np.exp([np.interp(wanted, known, row) for row in np.log(psd)])


def summed_periodogram(epochs: Array) -> Array:
    """Return the periodogram of the last axis, summed over the others."""
    n_times = epochs.shape[-1]
    return _summed_power(epochs.reshape(-1, n_times), _n_fft(n_times))


def expected_periodogram(psi: Array, n_fft: int | None = None) -> Array:
    """Return the mean periodogram of series with the matrix or the lags ``psi``."""
    n_times = len(psi)
    if psi.ndim == 1:
        lags = psi * _taper_lags(n_times)
    else:
        tapered = psi * _taper(n_times) * _taper(n_times)[:, None]
        lags = np.array([np.trace(tapered, lag) for lag in range(n_times)])
    return 2 * fft.rfft(lags, n_fft or _n_fft(n_times)).real - lags[0]


def estimate_spectrum(series: Array, order: int) -> tuple[Array, Array]:
    """Return the spectral density and the lines of (n, q) time series.

    The series need only be stationary after taking differences of this ``order``.
    """
    differences, size = np.diff(series, order), 2 * _n_fft(series.shape[1])
    observed, lines = _mean_periodogram(differences, size), np.empty((0, 2))
    if (found := find_lines(observed, len(series))).size:
        differences, lines = regress_out_lines(differences, found, order)
        observed = _mean_periodogram(differences, size)
    # With few series, smooth over frequency until each value rests on about a hundred.
    observed = uniform_filter1d(observed, 2 * (100 // len(series)) + 1)
    density = _deconvolved(observed, differences.shape[1], order)
    return fill_notches(density, found) if found.size else density, lines


def _mean_periodogram(series: Array, size: int) -> Array:
    """Return the mean periodogram on a `grid`."""
    lags = fft.irfft(_summed_power(series, size), size)[: series.shape[1]]
    observed = density_of(lags / len(series), size)
    return np.maximum(observed, 1e-12 * observed.max())


def _deconvolved(observed: Array, n_lags: int, order: int) -> Array:
    """Undo the differencing and the taper's blur, by Richardson–Lucy iteration."""
    size, observed = len(observed), np.maximum(observed, 1e-12 * observed.max())
    response = (2 * np.sin(np.pi * grid(size))) ** (2 * order)
    window = _taper_lags(n_lags)

    def blurred(density: Array) -> Array:
        result = density_of(lags_of(density, n_lags) * window, size)
        return np.maximum(result, 1e-14 * result.max())

    density = observed / blurred(response)
    for _ in range(10):
        density *= blurred(observed / blurred(density * response))
    return density


def _summed_power(series: Array, n_fft: int) -> Array:
    # For data of order 1, float32's rounding error lies far below any floor.
    tapered = np.multiply(series, _taper(series.shape[1]), dtype=np.float32)
    parts = fft.rfft(tapered, n_fft).view(np.float32)
    return np.einsum("ij,ij->j", parts, parts).reshape(-1, 2).sum(axis=1, dtype=float)


def _n_fft(n_times: int) -> int:
    return fft.next_fast_len(n_times, real=True)


def _taper(n_times: int) -> Array:
    taper = np.hanning(n_times + 2)[1:-1]
    return taper / np.linalg.norm(taper)


def _taper_lags(n_times: int) -> Array:
    size = 2 * _n_fft(n_times)
    return fft.irfft(np.abs(fft.rfft(_taper(n_times), size)) ** 2, size)[:n_times]
