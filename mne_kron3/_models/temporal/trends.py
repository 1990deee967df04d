"""Levels and slopes that were subtracted from each epoch.

Baseline correction subtracts a level, and detrending a slope too. What is left is not
stationary, but its differences of that order still are. The fit therefore ignores the
trends, which is the likelihood of the differences without their bad conditioning, and
`complete` adds them back afterwards.
"""

import numpy as np

from mne_kron3._models.linalg import project_out, whitener_without
from mne_kron3._models.options import Options
from mne_kron3._models.temporal.factor import TemporalFactor
from mne_kron3._support.threads import sum_over_blocks
from mne_kron3._support.types import Array

# Relative to the signal: above float32's rounding, and far below any filter's leakage.
_ZERO_AMPLITUDE = 1e-6
_N_BINS = 16
# The F ratio that counts as evidence of a correction.
_MIN_F_RATIO = 4.5
# Real noise is never quite stationary, and enough trials would prove it. So a level,
# and then a slope, must also lower −2 log L by this much per time series.
_MIN_DEVIANCE_DROPS = np.array([0.06, 0.012])
# Levels with this multiple of the other power are the amplifier's, not the noise's.
_OFFSET_POWER_RATIO = 10


def trend_basis(n_times: int, order: int) -> Array:
    """Return orthonormal columns: a level if ``order`` ≥ 1, and a slope if it is 2."""
    time = np.arange(n_times) - (n_times - 1) / 2
    basis = time[:, None] ** np.arange(order)
    return basis / np.linalg.norm(basis, axis=0)


def differenced(psi: Array, order: int) -> Array:
    """Return the covariance of the differences of this order."""
    return np.diff(np.diff(psi, order, axis=0), order, axis=1)


def log_det_differencing(n_times: int, order: int) -> float:
    """Return log det(D Dᵀ), for the matrix D that takes differences of this order."""
    return float(np.log([1, n_times, n_times**2 * (n_times**2 - 1) / 12][order]))


def find_nulls(series: Array) -> tuple[Array, int]:
    """Find the time courses to which all (n, q) series are exactly orthogonal.

    Baseline correction leaves an interval with a mean of zero, and detrending a slope
    of zero. Returns orthonormal columns that span them, and the order of the trends.
    """
    n_times, series = series.shape[1], at_unit_power(series)
    nulls, order = [], 0
    if interval := zero_mean_interval(series):
        index = np.arange(n_times)
        nulls.append((index >= interval[0]) & (index <= interval[1]))
        order = 1
    if len(series) and n_times > 2:
        slope = trend_basis(n_times, 2)[:, 1]
        if np.median(np.abs(series @ slope)) < _ZERO_AMPLITUDE:
            nulls.append(slope)
            order = 2
    basis = np.array(nulls, float).reshape(-1, n_times).T
    return np.linalg.qr(basis)[0], order


def zero_mean_interval(series: Array) -> tuple[int, int] | None:
    """Return the first and last sample of the longest interval with a mean of zero."""
    series = at_unit_power(series)
    if not len(series) or series.shape[1] < 2:
        return None
    # A sum over an interval is zero where two cumulative sums are equal. Sorting
    # the samples by those sums makes such pairs neighbours, or nearly so.
    sums = np.pad(np.cumsum(series, axis=1), ((0, 0), (1, 0)))
    ranking = np.argsort(np.median(sums, axis=0) + sums.mean(axis=0))
    start, stop = np.sort(
        np.hstack([[ranking[:-lag], ranking[lag:]] for lag in (1, 2, 3, 4)]), axis=0
    )
    bound = _ZERO_AMPLITUDE * np.sqrt(stop - start)
    n_near = sum(np.abs(row[stop] - row[start]) < bound for row in sums)
    length = (stop - start) * (n_near > len(sums) / 2)
    best = length.argmax()
    return (int(start[best]), int(stop[best]) - 1) if length.any() else None


def at_unit_power(series: Array) -> Array:
    """Scale (n, q) series to a mean square of 1, and drop those that are all zero."""
    size = np.sqrt(np.mean(series**2, axis=1))
    return series[size > 0] / size[size > 0, None]


def binned_in_time(epochs: Array, n_bins: int = _N_BINS) -> Array:
    """Sum (r, p, q) epochs into ``n_bins`` equal bins or more, keeping stationarity."""
    r, p, n_times = epochs.shape
    width = max(n_times // n_bins, 1)
    bins = np.arange(n_times)[:, None] // width == np.arange(n_times // width)
    summing, sums = bins.astype(float), np.empty((r, p, bins.shape[1]))

    def add(block: slice) -> None:
        np.matmul(epochs[block], summing, out=sums[block])

    sum_over_blocks(add, r, p * n_times)
    return sums


def likely_order(scatter: Array, n_series: float, least: int) -> int:
    """Choose the order of the trends from the scatter of binned, whitened residuals.

    This finds a correction that left no record and no exact zero: one followed by
    cropping or decimation, say, and then by a trip through a file. Large offsets count
    as a level too.
    """
    n_bins = len(scatter)
    if n_bins < 6 or least == 2:
        return least
    if _has_offsets(scatter):
        return 1
    scatter = scatter / np.diagonal(scatter).mean() + 1e-3 * np.eye(n_bins)
    deviances = np.array([_deviance(scatter, order) for order in range(least, 3)])
    # Real data fit no order exactly, so an improvement must exceed the misfit left.
    n_constraints = (n_bins - 2) * (n_bins - 3) / 2
    misfit = (deviances[-1] - np.linalg.slogdet(scatter)[1]) / n_constraints
    penalties = np.maximum(
        _MIN_F_RATIO * n_bins * max(misfit, 1 / n_series), _MIN_DEVIANCE_DROPS
    )
    deviances[1:] += np.cumsum(penalties[least:])
    return least + int(np.argmin(deviances))


def _has_offsets(scatter: Array) -> bool:
    """Tell whether levels dwarf all else, and more than smoothness would explain.

    They would set the floor, and so hide the noise from Γ and Δ.
    """
    shapes = np.linalg.qr(trend_basis(len(scatter), 3))[0]
    level, slope, bend = np.diagonal(shapes.T @ scatter @ shapes)
    rest = np.trace(scatter) - level
    return bool(
        level > _OFFSET_POWER_RATIO * rest
        and level * bend > _OFFSET_POWER_RATIO * slope**2
    )


def _deviance(scatter: Array, order: int) -> float:
    """Return −2 log L, up to a constant, of Toeplitz differences with free trends."""
    trends = trend_basis(len(scatter), order)
    psi = TemporalFactor(len(scatter), Options(tol=1e-3), trends)
    folded = psi.arrange(psi.arrange(scatter).T)
    psi.update([folded[part, part].copy() for part in psi.parts])
    power = np.trace(psi.whiten(psi.whiten(folded).T)) / psi.rank
    free = np.linalg.slogdet(scatter)[1] - whitener_without(scatter, trends)[1]
    return psi.log_det + psi.rank * np.log(power) + free


def complete(
    psi: TemporalFactor, nulls: Array, scatter: Array | None, n_series: float
) -> Array:
    """Return the covariance of the samples as given, from a fit that ignored trends.

    The ``nulls`` fix as many trends exactly. Any other trend is regressed on the rest
    of the epoch, for which the whole floored ``scatter`` is needed.
    """
    trends = psi.ignored
    full = project_out(psi.matrix(), trends)
    if scatter is not None:
        # A little of the model keeps the regression stable when time series are few.
        prior = min(0.5, (psi.n_times / n_series) ** 2)
        rest = (1 - prior) * project_out(scatter, trends) + prior * full
        own = trends.T @ scatter @ trends
        cross = (1 - prior) * (scatter @ trends - trends @ own)
        slopes = np.linalg.solve(rest + trends @ trends.T, cross)
        spread = full @ slopes
        own += slopes.T @ (spread - cross)
        full += spread @ trends.T + trends @ (spread.T + own @ trends.T)
    if nulls.size:
        weights = np.linalg.pinv(nulls.T @ trends) @ nulls.T
        full = full - trends @ (weights @ full)
        full -= (full @ weights.T) @ trends.T
    return (full + full.T) / 2
