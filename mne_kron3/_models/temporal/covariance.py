"""A fitted Ψ, and what it says about any window of samples."""

from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Literal, TypeAlias

import numpy as np
from scipy import fft
from scipy.linalg import null_space, orth, toeplitz

from mne_kron3._models.options import LONG
from mne_kron3._models.temporal.cosine import CosineWhitener
from mne_kron3._models.temporal.lags import (
    extended,
    integrated,
    lags_of,
    times_toeplitz,
)
from mne_kron3._models.temporal.lines import lags_of_lines
from mne_kron3._models.temporal.spectra import expected_periodogram
from mne_kron3._models.temporal.trends import differenced, trend_basis
from mne_kron3._models.temporal.whiteners import TemporalWhitener
from mne_kron3._support.types import Array

# The first and last sample of the baseline whose mean was subtracted from each epoch.
# It is "unknown" if some level was subtracted, and None if none was.
Baseline: TypeAlias = tuple[int, int] | Literal["unknown"] | None


@dataclass(frozen=True, eq=False)
class Window:
    """Samples whose noise is asked for, counted from the first one that was fitted."""

    start: int
    n_times: int
    baseline: Baseline = None
    blank: Array | None = None  # (n_times,): true for samples that hold no noise
    ignore_trends: bool = False  # leave out the trends that the fit left out
    pass_band: bool = False  # leave out the stop band, where data have no density
    span: Array | None = None  # (n_times, m), orthonormal: leave out all else
    dense: bool = False  # whiten by a matrix, however long the window
    by_frequency: bool = False  # let each whitened number be near one frequency

    def baseline_weights(self) -> tuple[slice, Array]:
        """Return the window's place, and each sample's weight in the baseline's mean.

        Both refer to the shortest stretch that holds the window and its baseline.
        """
        if not isinstance(self.baseline, tuple):
            return slice(None), np.zeros(self.n_times)
        first, last = np.subtract(self.baseline, self.start)
        samples = np.arange(min(first, 0), max(last + 1, self.n_times))
        weights = ((samples >= first) & (samples <= last)) / (last + 1 - first)
        return slice(-samples[0], self.n_times - samples[0]), weights

    def before_baseline(self, filters: Array) -> Array:
        """Turn (m, n_times) filters into ones that first subtract the baseline."""
        place, weights = self.baseline_weights()
        combined = np.outer(filters.sum(axis=1), -weights)
        combined[:, place] += filters
        return combined


@dataclass(frozen=True, eq=False)
class TemporalCovariance:
    """Ψ of ``n_times`` samples, with the floor included.

    A Toeplitz Ψ describes stationary noise, so it also gives the covariance of a window
    at other times, or with another baseline.
    """

    values: Array  # the matrix of the samples as given; if long, a spectral density
    n_times: int
    structure: str
    trend_order: int  # 1 if each epoch's level was ignored, 2 if its slope was too
    floor: float  # the variance that the floor added
    baseline: Baseline
    lines: Array = field(default_factory=lambda: np.empty((0, 2)))  # beside a density

    @property
    def window(self) -> Window:
        """The samples that were fitted."""
        return Window(0, self.n_times, self.baseline)

    def normalized(self) -> tuple["TemporalCovariance", float]:
        """Return Ψ with a mean variance of 1, and the one that it had."""
        if self.structure == "identity":
            return self, 1.0
        if self.values.ndim == 2:
            level = float(np.diagonal(self.values).mean())
        else:
            lags, trends, cross = self._stationary(self.window)
            level = float(lags[0] - 2 * np.vdot(trends, cross) / self.n_times)
        values, floor = self.values / level, self.floor / level
        lines = self.lines / [1, level]
        return replace(self, values=values, floor=floor, lines=lines), level

    def lags(self, n_lags: int) -> Array:
        """Return the autocovariance before any trend was subtracted."""
        if self.values.ndim == 1:
            return lags_of(self.values, n_lags) + lags_of_lines(self.lines, n_lags)
        return extended(self._known_lags, n_lags)

    def periodogram(self) -> Array:
        """Return the mean periodogram of the fitted samples."""
        is_dense = self.values.ndim == 2
        return expected_periodogram(
            self.values if is_dense else self.lags(self.n_times)
        )

    def matrix(self, window: Window) -> Array:
        """Return the covariance of the window's samples."""
        if self.structure == "identity":
            return np.eye(window.n_times)
        if self._was_fitted(window):
            place = slice(window.start, window.start + window.n_times)
            return self.values[place, place]
        lags, trends, cross = self._stationary(window)
        matrix = toeplitz(lags)
        if trends.size:
            matrix -= np.hstack([trends, cross]) @ np.hstack([cross, trends]).T
        return matrix

    def whitener(self, window: Window) -> TemporalWhitener | CosineWhitener:
        """Return the whitener of the window's samples."""
        # In the pass band, the data have more of Ψ's variance than the floor has.
        n_times, min_share = window.n_times, 0.5 if window.pass_band else 0.0
        order = max(
            self._unknown_trends(window), self.trend_order * window.ignore_trends
        )
        is_exact = self.values.ndim == 2 and n_times <= self.n_times
        if n_times > LONG and not (is_exact or window.dense or window.span is not None):
            if self.structure != "identity":
                order = max(order, window.baseline is not None)
            lags = self.lags(n_times)
            return CosineWhitener(lags, order, self.floor, min_share, window.blank)
        ignored = trend_basis(n_times, min(order, n_times))
        if window.span is not None:
            ignored = null_space(window.span.T)
        elif window.blank is not None and window.blank.any():
            ignored = orth(np.hstack([ignored, np.eye(n_times)[:, window.blank]]))
        return TemporalWhitener.of(self.matrix(window), ignored, self.floor, min_share)

    def frequency_shares(self, window: Window, whitener: TemporalWhitener) -> Array:
        """Return how each of m whitened numbers draws on f frequencies, shape (m, f).

        The frequencies are evenly spaced from 0 to half a cycle per sample, and each
        row sums to 1.
        """
        filters = window.before_baseline(whitener.matrix)
        n_fft = 2 * max(filters.shape[1], self.n_times)
        density = expected_periodogram(self.lags(n_fft // 2), n_fft) - self.floor
        shares = np.abs(fft.rfft(filters, n_fft)) ** 2 * np.maximum(density, 1e-12)
        return shares / shares.sum(axis=1, keepdims=True)

    @cached_property
    def _known_lags(self) -> Array:
        """The autocovariance, recovered from that of the differences in time."""
        steps = differenced(self.values, self.trend_order)
        lags = steps[0]
        if self.structure != "toeplitz":
            lags = np.array([np.trace(steps, lag) for lag in range(len(steps))])
            lags /= len(steps)
        for _ in range(self.trend_order):
            lags = integrated(lags)
        return lags

    def _was_fitted(self, window: Window) -> bool:
        """Tell whether the window's covariance is a block of the fitted matrix."""
        inside = 0 <= window.start <= self.n_times - window.n_times
        alike = window.baseline == self.baseline or self.structure != "toeplitz"
        return self.values.ndim == 2 and inside and alike

    def _unknown_trends(self, window: Window) -> int:
        """Return the order of the trends about which Ψ has nothing to say."""
        if self._was_fitted(window) or self.structure == "identity":
            return 0
        if isinstance(window.baseline, tuple) and self.trend_order < 2:
            return 0
        return max(self.trend_order, window.baseline is not None)

    def _stationary(self, window: Window) -> tuple[Array, Array, Array]:
        """Return lags, U and V, with the covariance toeplitz(lags) − U Vᵀ − V Uᵀ."""
        n_times, order = window.n_times, self._unknown_trends(window)
        if order or window.baseline is None:
            place = slice(None)
            trends = weights = trend_basis(n_times, min(order, n_times))
        else:
            place, weights = window.baseline_weights()
            trends, weights = np.ones((n_times, 1)), weights[:, None]
        lags = self.lags(len(weights))
        if not trends.size:
            return lags, trends, trends
        cross = times_toeplitz(weights.T, lags).T
        return lags[:n_times], trends, cross[place] - trends @ (weights.T @ cross) / 2
