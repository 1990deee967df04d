"""Whitening in time, for windows other than the one that was fitted."""

from dataclasses import dataclass

import numpy as np
from scipy.linalg import solve_toeplitz, toeplitz
from scipy.signal import lfilter, lfiltic

from mne_kron3._covariance.record import FitRecord
from mne_kron3._covariance.spatial import Whitener
from mne_kron3._models.linalg import positive_eigh, project_out
from mne_kron3._models.temporal.trends import differenced, trend_basis
from mne_kron3._support.types import Array

Baseline = tuple[float, float] | None


@dataclass
class TemporalWhitener(Whitener):
    """A whitener, with the variance that it leaves to each whitened component.

    That is below 1 in the stop band, where Ψ is mostly floor.
    """

    variances: Array

    @property
    def sample_variances(self) -> Array:
        """The noise variance of each sample before whitening, without the floor."""
        return self.axes**2 @ (self.variances / np.sum(self.matrix**2, axis=1))


def locate(record: FitRecord, times: Array, sfreq: float) -> slice | None:
    """Return where the fitted window lies in ``times``, if all of it does."""
    check_rate(record, sfreq)
    return _within(record.times, times, sfreq)


def check_rate(record: FitRecord, sfreq: float) -> None:
    """Raise unless the data have the sampling rate of the fit."""
    if not np.isclose(sfreq, record.sfreq, rtol=1e-5):
        raise ValueError(
            f"The covariance is for a sampling rate of {record.sfreq:g} Hz, but the "
            f"data have {sfreq:g} Hz. Compute it from epochs at the data's rate."
        )


def temporal_whitener(
    record: FitRecord,
    times: Array,
    sfreq: float,
    baseline: Baseline,
    ignore_trends: bool = False,
) -> TemporalWhitener:
    """Whiten the samples at ``times`` of data that were corrected by ``baseline``."""
    check_rate(record, sfreq)
    psi = _window_covariance(record, times, baseline)
    if ignore_trends:
        psi = _without_trends(psi, record.trend_order)
    values, vectors = positive_eigh(psi)
    if not values.size or values[-1] < 1e-12:
        raise ValueError(
            f"Baseline correction or detrending leaves no noise to model in a window "
            f"of {len(times)} samples at {times[0]:g} s. Use a longer window."
        )
    variances = np.clip(1 - record.floor_level / values, 0, 1)
    return TemporalWhitener((vectors / np.sqrt(values)).T, vectors, variances)


def _window_covariance(record: FitRecord, times: Array, baseline: Baseline) -> Array:
    n_times, structure = len(times), record.settings["temporal"]
    if structure == "identity":
        return np.eye(n_times)
    place = _within(times, record.times, record.sfreq)
    if baseline is None or record.baseline is None:
        alike = baseline == record.baseline
    else:
        alike = np.allclose(baseline, record.baseline, atol=0.5 / record.sfreq)
    if place is not None and (alike or structure != "toeplitz"):
        return record.psi[place, place]

    fitted = (
        f"{len(record.times)} samples ({record.times[0]:g} to {record.times[-1]:g} s)"
    )
    asked = f"{n_times} samples ({times[0]:g} to {times[-1]:g} s)"
    if structure != "toeplitz":
        raise ValueError(
            f"With temporal={structure!r}, Ψ serves only its own times, {fitted}, but "
            f"the window has {asked}. Fit over those times, or use temporal='toeplitz'."
        )
    if n_times > len(record.times):
        raise ValueError(
            f"The covariance covers the lags of {fitted}, but the window has {asked}. "
            "Shorten the window, or compute the covariance over a longer one."
        )
    if baseline is None or record.trend_order == 2:
        # Where trends were subtracted in an unknown way, only the rest can be trusted.
        return _without_trends(record.psi[:n_times, :n_times], record.trend_order)
    return _baseline_corrected(record, times, baseline)


def _without_trends(psi: Array, order: int) -> Array:
    return project_out(psi, trend_basis(len(psi), min(order, len(psi))))


def _baseline_corrected(
    record: FitRecord, times: Array, baseline: tuple[float, float]
) -> Array:
    """Return the covariance of stationary noise less its mean over the baseline."""
    start, stop = (np.array(baseline) - times[0]) * record.sfreq
    first = int(np.ceil(start - 1e-3))
    base = np.arange(first, max(int(np.floor(stop + 1e-3)), first) + 1)
    window = np.arange(len(times))
    n_lags = np.ptp(np.concatenate([base, window])) + 1
    if record.trend_order == 0:
        lags = _extended(record.psi[0], n_lags)
    else:
        lags = _extended(_integrated(differenced(record.psi, 1)[0]), n_lags)
    cross = lags[np.abs(window[:, None] - base)].mean(axis=1)
    own = toeplitz(lags[: len(base)]).mean()
    return toeplitz(lags[: len(window)]) - cross - cross[:, None] + own


def _integrated(steps: Array) -> Array:
    """Return the autocovariance of a series, from that of its first differences.

    They leave the series' variance open. It cancels within the known lags, but decides
    how `_extended` goes on. We take the one at which the later half of the lags adds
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
    gains = prediction_error((n_steps + 1) // 2) / prediction_error(n_steps)
    return variances[gains.argmin()] + np.append(0, np.cumsum(cross))


def _extended(lags: Array, n_lags: int) -> Array:
    """Continue an autocovariance by maximum entropy, to reach a distant baseline."""
    if n_lags <= len(lags) or len(lags) == 1:
        return np.pad(lags, (0, max(n_lags - len(lags), 0)))
    recursion = np.append(1, -solve_toeplitz(lags[:-1], lags[1:]))
    state = lfiltic([1], recursion, lags[:0:-1])
    rest, _ = lfilter([1], recursion, np.zeros(n_lags - len(lags)), zi=state)
    return np.concatenate([lags, rest])


def _within(inner: Array, outer: Array, sfreq: float) -> slice | None:
    start = round((inner[0] - outer[0]) * sfreq)
    fits = 0 <= start <= len(outer) - len(inner)
    return slice(start, start + len(inner)) if fits else None
