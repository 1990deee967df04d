"""A studentised score test of one contrast, with its null found by permutation.

The data are fitted once, under the null hypothesis, and only the tested regressor is
rearranged (the method of Smith in Winkler et al. 2014; for signs, the standardised
score test of De Santis et al. 2022). So nothing learnt from the data has seen it.
"""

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
        has_mean = np.allclose(basis @ basis.sum(axis=0), 1)
        if has_mean:
            basis = np.hstack([Design.of_conditions(runs).matrix, basis])
        # What the null model fits exactly, as a run of one trial, has no score.
        kept = ~Design.spanning(basis).is_exact
        null = Design.spanning(np.where(np.abs(basis) > ROUNDING, basis, 0)[kept])
        if has_mean:
            return cls(rows[kept], null, Permutations(regressor[kept], runs[kept]))
        return cls(rows[kept], null, SignFlips(regressor[kept]))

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

    values: Array  # (r, k, q), over times or frequencies
    fit: LeastSquares  # of the null model
    modes: Array  # (k, k): weighted combinations of the components

    @classmethod
    def of(cls, white: Array, fit: LeastSquares, modes: Array) -> "Scores":
        """Overwrite (r, k, q) whitened data by their scores."""
        fit.subtract_fit(white)
        white *= fit.weights[..., None]
        return cls(white, fit, modes / np.linalg.norm(modes))

    def power(self, regressors: Array) -> Array:
        """Return the (b, q) sums of squares of (b, r) regressors: about 1 in noise."""
        sums = self._studentised(regressors)
        return np.einsum("bct,bct->bt", sums, sums)

    def norm(self, regressors: Array) -> Array:
        """Return the (b,) sums of the fourth powers of the scores' singular values.

        Noise spreads over all singular values, and a response, which is a few patterns
        with their time courses, falls on a few. A sum of squares cannot tell these
        apart, and often misses even a huge effect in a few units.
        """
        sums = self._studentised(regressors)
        sums = sums if sums.shape[1] < sums.shape[2] else sums.swapaxes(1, 2)
        products = sums @ sums.swapaxes(1, 2)
        return np.einsum("bij,bij->b", products, products)

    def _studentised(self, regressors: Array) -> Array:
        """Return the (b, k, q) scores of the modes.

        Each component's score is divided by its HC2 sandwich standard error, which
        keeps the test true where counts and noise are both unequal.
        """
        r, k, q = self.values.shape
        sums = (regressors @ self.values.reshape(r, -1)).reshape(-1, k, q)
        # (g, r, b): what the null model leaves of the regressors, under each weighting.
        left = regressors.T - self.fit.design.matrix @ (self.fit.solver @ regressors.T)
        variances = (self._powers.T[:, None] @ left**2)[:, 0].T
        # A rearranged regressor may fall within the null model, and then has no score.
        least = ROUNDING * self._powers.mean(axis=0) + TINY
        sums /= np.sqrt(np.maximum(variances, least))[..., None]
        return self.modes @ sums

    @cached_property
    def _powers(self) -> Array:
        squares = np.einsum("rct,rct->rc", self.values, self.values)
        shares = np.maximum(1 - self.fit.leverages, ROUNDING)
        return squares / shares / self.values.shape[2]
