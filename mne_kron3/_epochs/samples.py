"""What was done to the samples of an epoch, as the data show it: baselines, blanks."""

import mne
import numpy as np
from scipy.ndimage import binary_dilation, label

from mne_kron3._models.temporal.covariance import Baseline
from mne_kron3._models.temporal.trends import at_unit_power, zero_mean_interval
from mne_kron3._support.types import Array

# Filters and decimation leave a baseline's mean this small beside its samples.
_NEARLY_ZERO = 0.1
# The power of a difference between samples, relative to the rest of the epoch: where a
# pulse was blanked, and where a filter has smeared that blank since.
_EXACTLY_STILL, _NEARLY_STILL = 1e-8, 1e-2
# Fewer epochs can look smeared by chance.
_MIN_EPOCHS = 10


def find_baseline(
    inst: mne.BaseEpochs | mne.Evoked, series: Array, skipped: int = 0
) -> Baseline:
    """Return the samples whose mean was subtracted from (n, q) series of ``inst``.

    They start, and are counted from, after ``skipped`` samples.
    MNE keeps ``inst.baseline`` through steps that undo it, and loses it in others.
    """
    declared = None
    if inst.baseline is not None:
        ends = [inst.times[-i] if x is None else x for i, x in enumerate(inst.baseline)]
        start, stop = (np.array(ends) - inst.times[skipped]) * inst.info["sfreq"]
        first = int(np.ceil(start - 1e-3))
        declared = first, max(int(np.floor(stop + 1e-3)), first)
    if (found := baseline_in(series)) or declared is None:
        return found
    if declared[0] < 0 or declared[1] >= series.shape[1]:
        return declared  # It was cropped off, so the data cannot tell.
    inside = at_unit_power(series)[:, declared[0] : declared[1] + 1]
    if not inside.size:
        return declared
    bound = _NEARLY_ZERO**2 * np.mean(inside**2) + 1e-12
    return declared if np.mean(inside.mean(axis=1) ** 2) <= bound else "unknown"


def baseline_in(series: Array) -> Baseline:
    """Return the samples over which all (n, q) series have a mean of exactly zero."""
    series = at_unit_power(series)
    found = zero_mean_interval(series)
    # Silent samples have a mean of zero too.
    is_silent = found and np.mean(series[:, found[0] : found[1] + 1] ** 2) < 1e-6
    return None if is_silent else found


def shifted(baseline: Baseline, by: int) -> Baseline:
    """Count a baseline from ``by`` samples earlier."""
    if isinstance(baseline, tuple):
        return baseline[0] + by, baseline[1] + by
    return baseline


def find_blanks(series: Array, n_epochs: int) -> Array:
    """Tell which samples of (n, q) series were set to a constant, a line or a cubic.

    Their differences of order 1, 2 or 4 then vanish in all series.
    """
    n_times, size = series.shape[1], np.std(series, axis=1)
    series = series[size > 0] / size[size > 0, None]
    blank = np.zeros(n_times, bool)
    for order in (1, 2, 4):
        if n_times < 3 * (order + 1) or n_epochs < 2 or not len(series):
            break
        power = np.mean(np.diff(series, order) ** 2, axis=0)
        usual = np.quantile(power, 0.75)
        # A filter's padding makes the ends of an epoch smooth, so those must be exact.
        stretches, _ = label(power < _NEARLY_STILL * np.median(power))
        inner = (stretches > 0) & ~np.isin(stretches, stretches[[0, -1]])
        still = (power < _EXACTLY_STILL * usual) | inner & (n_epochs >= _MIN_EPOCHS)
        span = np.ones(order + 1, bool)
        blank |= np.convolve(still, span) > 0
        if order == 1 and still.any():
            # A window that tapers to zero reaches further than its flat part.
            blank = binary_dilation(blank)
    return blank


def longest_stretch(blank: Array) -> slice:
    """Return the longest run of samples that are not blank."""
    stretches, _ = label(~blank)
    longest = np.flatnonzero(stretches == 1 + np.bincount(stretches)[1:].argmax())
    return slice(int(longest[0]), int(longest[-1]) + 1)
