"""Steady sinusoids, such as the mains, which any spectral density would blur.

Lines are the rows of an (n, 2) array: a frequency in cycles per sample, and a variance.
"""

import numpy as np
from scipy.ndimage import grey_closing, maximum_filter1d
from scipy.signal import find_peaks

from mne_kron3._models.temporal.lags import grid
from mne_kron3._support.types import Array

# A line stands this many times above the spectrum within this many steps to each side.
_HEIGHT, _REACH = 10, 16
_MOST_LINES = 10


def find_lines(periodogram: Array, n_series: int) -> Array:
    """Return the frequencies of the lines in a Hann periodogram, 4 steps to a bin."""
    logs = np.log(periodogram)
    envelope = maximum_filter1d(logs, 5)  # Side lobes are no peaks of this.
    height = _HEIGHT * (1 + 10 / n_series)  # Few series have high peaks by chance.
    peaks, _ = find_peaks(envelope, prominence=np.log(height), wlen=2 * _REACH + 1)
    peaks = peaks[peaks > _REACH]
    peaks = peaks[np.argsort(-logs[peaks])[:_MOST_LINES]]
    before, top, after = logs[peaks - 1], logs[peaks], logs[peaks + 1]
    shifts = (before - after) / (before - 2 * top + after) / 2
    return grid(len(logs))[peaks] + shifts / (2 * len(logs))


def without_lines(steps: Array, frequencies: Array, order: int) -> tuple[Array, Array]:
    """Regress sinusoids out of (n, q) differences; return the rest, and the lines."""
    phases = 2 * np.pi * np.outer(frequencies, np.arange(steps.shape[1] + order))
    waves = np.diff(np.vstack([np.cos(phases), np.sin(phases)]), order)
    amplitudes = steps @ np.linalg.pinv(waves)
    variances = np.mean(amplitudes.reshape(-1, len(frequencies)) ** 2, axis=0)
    return steps - amplitudes @ waves, np.column_stack([frequencies, variances])


def filled(density: Array, frequencies: Array) -> Array:
    """Fill the notches that `without_lines` left in a spectral density."""
    distances = np.abs(grid(len(density))[:, None] - frequencies).min(axis=1)
    is_near = distances < _REACH / (2 * len(density))
    return np.where(is_near, grey_closing(density, _REACH - 3), density)


def lags_of_lines(lines: Array, n_lags: int) -> Array:
    """Return their autocovariance."""
    frequencies, variances = lines.T
    return np.cos(2 * np.pi * np.outer(np.arange(n_lags), frequencies)) @ variances
