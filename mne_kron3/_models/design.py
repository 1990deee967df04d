"""The design matrix, and weighted least squares over trials."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.linalg import qr

from mne_kron3._support.threads import sum_over_blocks
from mne_kron3._support.types import Array

# Relative sizes below this are rounding error.
_ROUNDING = 1e-12


@dataclass(frozen=True, eq=False)
class Design:
    """The mean of trial i is Σⱼ ``matrix[i, j]`` Bⱼ, with (p, q) coefficients Bⱼ.

    There are r trials of p channels and q samples, and n terms. The (r, n) matrix has
    full column rank. Conditions have a column of 0 and 1 each, and a trial whose row is
    zero has no mean.
    """

    matrix: Array

    @classmethod
    def empty(cls, n_trials: int) -> "Design":
        """Return the design without terms, under which the data are the residuals."""
        return cls(np.empty((n_trials, 0)))

    @classmethod
    def of_conditions(cls, labels: Array, min_count: int = 1) -> "Design":
        """Return a column for each label that occurs at least ``min_count`` times."""
        names, counts = np.unique(labels, return_counts=True)
        return cls((labels[:, None] == names[counts >= min_count]).astype(float))

    @classmethod
    def spanning(cls, matrix: Array) -> "Design":
        """Keep as many columns of any matrix as are linearly independent."""
        matrix = matrix[:, matrix.any(axis=0)]
        if not matrix.size:
            return cls.empty(len(matrix))
        unit = matrix / np.linalg.norm(matrix, axis=0)
        triangle, order = qr(unit, mode="r", pivoting=True)
        rank = np.sum(np.diagonal(triangle) ** 2 > _ROUNDING)
        return cls(matrix[:, np.sort(order[:rank])])

    @property
    def n_terms(self) -> int:
        """The number of columns."""
        return self.matrix.shape[1]

    @property
    def dof(self) -> int:
        """The residual degrees of freedom: trials less terms."""
        return len(self.matrix) - self.n_terms

    @property
    def has_mean(self) -> Array:
        """For each trial, whether any term applies to it."""
        return np.count_nonzero(self.matrix, axis=1) > 0

    @cached_property
    def is_exact(self) -> Array:
        """Whether each trial's leverage is 1, as for the only one of a condition."""
        return self.least_squares().leverages[:, 0] > 1 - _ROUNDING**0.5

    @property
    def strata(self) -> Array:
        """A number for each trial, the same for trials that have the same terms."""
        is_absent = np.column_stack([self.has_mean, self.matrix == 0])
        return np.unique(is_absent, axis=0, return_inverse=True)[1].ravel()

    def for_residuals(self, trials: Array | slice = slice(None)) -> "Design":
        """Return a design of some trials that leaves each of them a residual.

        A trial with a leverage above ½, such as the only one of a condition or one with
        an extreme covariate, has too little residual to tell its variance. It gets no
        mean instead, so its response counts as noise.
        """
        design = Design.spanning(self.matrix[trials])
        while (
            is_high := design.least_squares().leverages > 0.5 + _ROUNDING**0.5
        ).any():
            design = Design.spanning(design.matrix * ~is_high)
        return design

    def least_squares(self, weights: Array | None = None) -> "LeastSquares":
        """Weight trials equally, by (r,) weights, or by (r, p) for each channel."""
        weights = np.ones(len(self.matrix)) if weights is None else weights
        return LeastSquares(self, weights.reshape(len(weights), -1))

    def inverse_variance(self, variances: Array) -> "LeastSquares":
        """Weight the trials by 1 / ``variances``, up to a leverage of ½.

        No trial then outweighs all others together. Otherwise the fit could slide onto
        one trial, whose residual, and so whose estimated variance, would fall to zero.
        The limit is exact for conditions, and approximate with covariates.
        """
        variances = np.minimum(variances, variances.min(axis=0) / _ROUNDING)
        free = self.least_squares(1 / variances)
        if (leverages := free.leverages).max() <= 0.5:
            return free
        odds = (1 - leverages) / np.maximum(leverages, _ROUNDING)
        return self.least_squares(free.weights * np.clip(odds, _ROUNDING, 1))


@dataclass(frozen=True, eq=False)
class LeastSquares:
    """A design X with (r, g) weights W, for data of shape (r, p, q).

    Either all p rows share their weights, and g is 1, or each has its own.
    """

    design: Design
    weights: Array

    @cached_property
    def solver(self) -> Array:
        """(XᵀWX)⁻¹XᵀW, shape (g, n, r): each trial's weight in each coefficient."""
        weighted = self.design.matrix.T * self.weights.T[:, None]
        return np.linalg.solve(weighted @ self.design.matrix, weighted)

    @cached_property
    def leverages(self) -> Array:
        """Each trial's weight in its own fitted value, shape (r, g)."""
        return np.einsum("rn,gnr->rg", self.design.matrix, self.solver)

    def coefficients(self, data: Array) -> Array:
        """Return the (n, p, q) coefficients."""
        solver = self.solver.astype(data.dtype)

        def project(block: slice) -> list[Array]:
            return [solver[..., block] @ data[block].swapaxes(0, 1)]

        # Each block returns all coefficients, so it must hold many more trials.
        least = max(len(data) // 8, 16 * self.design.n_terms)
        (total,) = sum_over_blocks(project, len(data), data[0].size, least)
        return np.ascontiguousarray(total.swapaxes(0, 1))

    def subtract_fit(self, data: Array) -> None:
        """Replace the data by their residuals, in place."""
        if self.design.n_terms:
            subtract_fitted(data, self.design.matrix, self.coefficients(data))

    def studentize(self, data: Array) -> None:
        """Replace the data by residuals over √(1 − leverage), in place.

        Those have the variance of the noise itself.
        """
        self.subtract_fit(data)
        data /= np.sqrt(1 - self.leverages)[..., None]


def subtract_fitted(data: Array, matrix: Array, coefficients: Array) -> None:
    """Subtract the (r, n) matrix times (n, p, q) coefficients from data, in place."""
    matrix, coefficients = (x.astype(data.dtype) for x in (matrix, coefficients))
    use_blas = len(coefficients) > 1  # It is slow for a single term.

    def subtract(block: slice) -> None:
        data[block] -= np.einsum(
            "rn,n...->r...", matrix[block], coefficients, optimize=use_blas
        )

    sum_over_blocks(subtract, len(data), data[0].size)
