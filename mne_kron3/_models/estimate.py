"""Coefficients of a design under weights by component, together with their noise."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from mne_kron3._models.design import Design, LeastSquares, subtract_fitted
from mne_kron3._models.window import WindowNoise
from mne_kron3._support.threads import sum_over_blocks
from mne_kron3._support.types import Array

# Relative power that is the rounding error of data that were stored in float32.
_ROUNDING = 1e-11
_BLOCK_SIZE = 2**18


@dataclass(frozen=True, eq=False)
class Estimate:
    """A design fitted to (r, p, q) trials by weighted least squares.

    Each of k components is fitted with its own weights. Data outside their span, and
    any other channel, get each trial's overall weight: the harmonic mean of those.

    A contrast has a factor for each of the n terms. It may differ between the 1 + g
    columns of weights, and then has the shape (1 + g, n).
    """

    coefficients: Array  # (n, p, q)
    residuals: Array  # (r, p, q); of a trial that is fitted exactly, the trial itself
    fit: LeastSquares  # its weights: overall, then of each component or of all alike
    filters: Array  # (k, p)
    patterns: Array  # (p, k)

    @classmethod
    def of(
        cls, trials: Array, design: Design, weights: Array, filters: Array
    ) -> "Estimate":
        """Fit with (r, g) weights, for the components that (k, p) filters extract.

        The trials are overwritten by their residuals.
        """
        overall = overall_weights(weights)
        fit = design.least_squares(np.column_stack([overall, weights]))
        patterns = patterns_of(trials, overall, filters)
        extra = _differences(fit.solver)

        def add(block: slice) -> list[Array]:
            total = np.tensordot(fit.solver[0][:, block], trials[block], 1)
            if extra.any():
                sums = extra[..., block] @ (filters @ trials[block]).swapaxes(0, 1)
                total += patterns @ sums.swapaxes(0, 1)
            return [total]

        size, least = trials[0].size, 16 * design.n_terms
        (coefficients,) = sum_over_blocks(add, len(trials), size, least)
        subtract_fitted(trials, design.matrix * ~design.is_exact[:, None], coefficients)
        return cls(coefficients, trials, fit, filters, patterns)

    @property
    def is_by_component(self) -> bool:
        """Whether the components differ in their weights."""
        return bool(_differences(self.fit.weights.T).any())

    def inflate_residuals(self, noise: WindowNoise, inflation: Array) -> None:
        """Multiply the whitened numbers of the residuals by (k, m) factors."""
        inflate(self.residuals, self.patterns, noise, inflation)

    def pooled(self, trials: Array) -> Array:
        """Return the contrast that is the weighted mean of the marked trials."""
        weights = self.fit.weights[trials]
        return (weights / weights.sum(axis=0)).T @ self.fit.design.matrix[trials]

    def value(self, contrast: Array) -> Array:
        """Return the contrast of the coefficients, shape (p, q)."""
        if contrast.ndim == 1:
            return np.tensordot(contrast, self.coefficients, 1)
        sources = self.filters @ self.coefficients
        extra = np.einsum("cn,ncq->cq", _differences(contrast), sources)
        return self.value(contrast[0]) + self.patterns @ extra

    def influence(self, contrast: Array) -> Array:
        """Return each trial's factor in a contrast, shape (1 + g, r)."""
        return (contrast[..., None, :] @ self.fit.solver)[:, 0]

    def errors(self, contrast: Array) -> Iterator[Array]:
        """Yield the parts of `errors_in` at all channels, block by block."""
        identity = np.eye(len(self.patterns))
        return (
            self.errors_in(x, contrast, identity) for x in self.blocks(len(identity))
        )

    def blocks(self, n_rows: int) -> Iterator[slice]:
        """Split the trials so that parts with this many rows take little memory."""
        step = max(_BLOCK_SIZE // (n_rows * max(self.residuals.shape[1:])), 1)
        return (slice(x, x + step) for x in range(0, len(self.residuals), step))

    def errors_in(self, trials: slice, contrast: Array, mixing: Array) -> Array:
        """Return some trials' (b, s, q) parts in the error of a contrast.

        A part is the trial's influence times its residual over √(1 − leverage), and
        the squares of all parts sum to the HC2 sandwich variance. The s rows of
        ``mixing`` are combinations of the channels.
        """
        influence = (contrast[..., None, :] @ self.fit.solver[..., trials])[:, 0]
        factors = influence / np.sqrt(self._residual_shares[:, trials])
        maps = factors[0][:, None, None] * mixing
        if (extra := _differences(factors)).any():
            maps += mixing @ self.patterns * extra.T[:, None] @ self.filters
        return maps @ self.residuals[trials]

    def dof(self, contrast: Array) -> float:
        """Return Satterthwaite's degrees of freedom of a contrast's variance.

        For two conditions with equal weights, they are those of Welch's test.
        """
        weights = self.fit.weights[:, 0]
        variances = self.influence(contrast)[0] ** 2 / np.where(weights > 0, weights, 1)
        return satterthwaite_dof(variances, self._residual_shares[0])

    def of_other_channels(self, trials: Array) -> "Estimate":
        """Fit more channels of the same trials, with the overall weights."""
        no_filters = np.empty((0, trials.shape[1]))
        return Estimate.of(trials, self.fit.design, self.fit.weights[:, :1], no_filters)

    @cached_property
    def _residual_shares(self) -> Array:
        """1 − leverage, (1 + g, r): what a residual keeps of a trial's variance."""
        shares = np.where(self.fit.design.is_exact, 1, 1 - self.fit.leverages.T)
        return np.maximum(shares, _ROUNDING)


def overall_weights(weights: Array) -> Array:
    """Return 1 over the mean of the variances that (r, g) weights stand for."""
    with np.errstate(divide="ignore"):
        return 1 / np.mean(1 / weights, axis=1)


def inflate(
    residuals: Array, patterns: Array, noise: WindowNoise, inflation: Array
) -> None:
    """Multiply the whitened numbers of (r, p, q) residuals by factors, in place."""

    def add(block: slice) -> None:
        white = noise.temporal.whiten(noise.spatial.matrix @ residuals[block])
        residuals[block] += patterns @ noise.temporal.colour(white * (inflation - 1))

    sum_over_blocks(add, len(residuals), residuals[0].size)


def satterthwaite_dof(variances: Array, residual_shares: Array) -> float:
    """Return the degrees of freedom of a sum of squared parts with these variances."""
    relative = variances / variances.sum()
    return max(float(1 / np.sum(relative**2 / residual_shares)), 1.0)


def _differences(values: Array) -> Array:
    """Return the components' values less the overall one, which comes first."""
    differences = values[1:] - values[0]
    return differences * (np.abs(differences) > _ROUNDING * np.abs(values).max())


def patterns_of(trials: Array, weights: Array, filters: Array) -> Array:
    """Regress the channels on the components (Haufe et al. 2014).

    That gives the model's own patterns if the trials are like the fitted ones. After
    another reference, ICA or interpolation, it gives the patterns as they are now.
    Differences in time serve, so that large offsets cost no digits.
    """
    if not filters.size:
        return filters.T

    def scatter(block: slice) -> list[Array]:
        steps = np.diff(trials[block]) if trials.shape[2] > 1 else trials[block]
        return [np.tensordot(weights[block], steps @ steps.swapaxes(1, 2), 1)]

    (total,) = sum_over_blocks(scatter, len(trials), trials[0].size)
    cross = total @ filters.T
    return cross @ np.linalg.pinv(filters @ cross, _ROUNDING, hermitian=True)
