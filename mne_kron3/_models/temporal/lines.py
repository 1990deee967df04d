"""Steady sinusoids, such as the mains, which any spectral density would blur.

Lines are the rows of an (n, 2) array: a frequency in cycles per sample, and a variance.
"""

import numpy as np
from scipy.ndimage import grey_closing, maximum_filter1d
from scipy.signal import find_peaks

from mne_kron3._models.temporal.lags import grid
from mne_kron3._support.types import Array

# The main lobe and first side lobes of a line span this many grid points to each side.
_HALF_WIDTH = 16


def find_lines(periodogram: Array, n_series: int) -> Array:
    """Return the frequencies of up to ten peaks that stand 10 dB above their sides.

    The periodogram is the mean of ``n_series`` with a Hann taper, on a `grid` that has
    four points to a frequency bin.
    """
    logs = np.log(periodogram)
    envelope = maximum_filter1d(logs, 5)  # This bridges the side lobes.
    height = 10 * (1 + 10 / n_series)  # Few series have high peaks by chance.
    peaks, _ = find_peaks(envelope, prominence=np.log(height), wlen=2 * _HALF_WIDTH + 1)
    peaks = peaks[peaks > _HALF_WIDTH]
    peaks = peaks[np.argsort(-logs[peaks])[:10]]
    # A parabola through three points places each peak between them.
    before, top, after = logs[peaks - 1], logs[peaks], logs[peaks + 1]
    shifts = (before - after) / (before - 2 * top + after) / 2
    return grid(len(logs))[peaks] + shifts / (2 * len(logs))


def regress_out_lines(
    differences: Array, frequencies: Array, order: int
) -> tuple[Array, Array]:
    """Regress sinusoids out of (n, q) differences; return the rest, and the lines."""
    phases = 2 * np.pi * np.outer(frequencies, np.arange(differences.shape[1] + order))
    waves = np.diff(np.vstack([np.cos(phases), np.sin(phases)]), order)
    amplitudes = differences @ np.linalg.pinv(waves)
    variances = np.mean(amplitudes.reshape(-1, len(frequencies)) ** 2, axis=0)
    return differences - amplitudes @ waves, np.column_stack([frequencies, variances])


def fill_notches(density: Array, frequencies: Array) -> Array:
    """Fill the notches that `regress_out_lines` left in a spectral density."""
    distances = np.abs(grid(len(density))[:, None] - frequencies).min(axis=1)
    is_near = distances < _HALF_WIDTH / (2 * len(density))
    return np.where(is_near, grey_closing(density, _HALF_WIDTH - 3), density)


def lags_of_lines(lines: Array, n_lags: int) -> Array:
    """Return the autocovariance of the sum of the lines."""
    frequencies, variances = lines.T
    return np.cos(2 * np.pi * np.outer(np.arange(n_lags), frequencies)) @ variances
