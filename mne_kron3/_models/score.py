"""A studentised score test of one contrast, with its null found by permutation.

The data are fitted once, under the null hypothesis, and only the tested regressor is
rearranged (the method of Smith in Winkler et al. 2014; for signs, the standardised
score test of De Santis et al. 2022). So nothing learnt from the data has seen it.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.linalg import null_space

from mne_kron3._models.design import Design, LeastSquares
from mne_kron3._models.permutation import Permutations, SignFlips
from mne_kron3._models.variances import TINY
from mne_kron3._support.types import Array

# Relative differences below this are rounding error.
ROUNDING = 1e-9


@dataclass(frozen=True, eq=False)
class Hypothesis:
    """A contrast of a design, as one regressor beside a null model."""

    rows: Array  # the units that bear on the contrast; all below is of these alone
    null: Design
    scheme: SignFlips | Permutations  # of the regressor, orthogonal to the other terms

    @classmethod
    def of(cls, matrix: Array, contrast: Array, runs: Array) -> "Hypothesis":
        """Permute within runs if the null model has a mean, or else flip signs."""
        regressor = contrast @ Design(matrix).least_squares().solver[0]
        regressor /= np.abs(regressor).max()
        rows = np.flatnonzero(np.abs(regressor) > ROUNDING)
        # Equal values must stay equal, for the count of arrangements.
        regressor, runs = regressor[rows].round(10), runs[rows]
        others = matrix[rows] @ null_space(contrast[None])
        basis, sizes, _ = np.linalg.svd(others, full_matrices=False)
        basis = basis[:, sizes > ROUNDING * np.abs(matrix).max()]
        if not np.allclose(basis @ basis.sum(axis=0), 1):
            return cls(rows, Design(basis), SignFlips(regressor))
        of_runs = Design.of_conditions(runs).matrix
        null = Design.spanning(np.hstack([of_runs, basis]))
        return cls(rows, null, Permutations(regressor, runs))

    @property
    def regressor(self) -> Array:
        """What the null model leaves of the regressor."""
        values = self.scheme.values
        return values - self.null.matrix @ (
            self.null.least_squares().solver[0] @ values
        )


@dataclass(frozen=True, eq=False)
class Scores:
    """Each unit's weighted residual under the null model, in k whitened components."""

    values: Array  # (r, k, q)
    fit: LeastSquares  # of the null model
    emphasis: Array  # (k,): each component's share in the statistic

    @classmethod
    def of(cls, white: Array, fit: LeastSquares, emphasis: Array) -> "Scores":
        """Overwrite (r, k, q) whitened data by their scores."""
        fit.subtract_fit(white)
        white *= fit.weights[..., None]
        return cls(white, fit, emphasis / emphasis.sum())

    def statistic(self, regressors: Array) -> Array:
        """Return the (b, q) statistic of (b, r) regressors. Its null mean is about 1.

        Each component's squared score is divided by its HC2 sandwich variance, which
        keeps the test true where counts and noise are both unequal.
        """
        r, k, q = self.values.shape
        sums = (regressors @ self.values.reshape(r, -1)).reshape(-1, k, q)
        # (g, r, b): what the null model leaves of the regressors, under each weighting.
        left = regressors.T - self.fit.design.matrix @ (self.fit.solver @ regressors.T)
        variances = (self._powers.T[:, None] @ left**2)[:, 0].T
        # A rearranged regressor may fall within the null model, and then has no score.
        least = ROUNDING * self._powers.mean(axis=0) + TINY
        factors = self.emphasis / np.maximum(variances, least)
        return (factors[:, None] @ np.square(sums, out=sums))[:, 0]

    @cached_property
    def _powers(self) -> Array:
        squares = np.einsum("rct,rct->rc", self.values, self.values)
        shares = np.maximum(1 - self.fit.leverages, ROUNDING)
        return squares / shares / self.values.shape[2]


@dataclass(frozen=True, eq=False)
class Outcome:
    """The observed statistic, and how it stands among the rearranged ones."""

    statistic: Array  # (q,)
    threshold: Array  # (q,): the 95th percentile of the null at each time
    p: float
    spans: list[tuple[slice, float]]  # above the threshold, with corrected p-values


def compare_with_null(statistics: Iterator[Array], n_first: int = 1000) -> Outcome:
    """Rank the first row of some (b, q) batches among all rows.

    The window is judged by its sum, and a span by its mass among the largest masses
    (Maris and Oostenveld 2007). No span is more significant than the window. Only the
    first ``n_first`` rows are kept, for the threshold.
    """
    first: list[Array] = []
    while sum(map(len, first)) < n_first and (x := next(statistics, None)) is not None:
        first.append(x)
    observed = first[0][0].copy()
    threshold = np.quantile(np.concatenate(first)[:n_first], 0.95, axis=0)
    edges = np.flatnonzero(
        np.diff(_excess(observed, threshold) > 0, prepend=0, append=0)
    )
    spans = [slice(*x) for x in edges.reshape(-1, 2).tolist()]
    masses = np.array([_excess(observed, threshold)[x].sum() for x in spans])

    n_rows, n_larger, n_heavier = 0, 0, np.zeros(len(spans))
    for source in (first, statistics):
        for batch in source:
            n_rows += len(batch)
            n_larger += np.sum(batch.sum(axis=1) >= observed.sum() * (1 - ROUNDING))
            largest = _largest_masses(_excess(batch, threshold))
            n_heavier += np.sum(largest[:, None] >= masses * (1 - ROUNDING), axis=0)
    corrected = (np.maximum(n_heavier, n_larger) / n_rows).tolist()
    p = float(n_larger / n_rows)
    return Outcome(observed, threshold, p, list(zip(spans, corrected, strict=True)))


def _excess(statistic: Array, threshold: Array) -> Array:
    """Return the statistic where it reaches the threshold, and 0 elsewhere."""
    return statistic * (statistic >= threshold * (1 - ROUNDING))


def _largest_masses(excess: Array) -> Array:
    """Return the largest sum of neighbouring positive values in each row."""
    totals = np.cumsum(excess, axis=1)
    at_last_gap = np.maximum.accumulate(totals * (excess == 0), axis=1)
    return np.max(totals - at_last_gap, axis=1)
