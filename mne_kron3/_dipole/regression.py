"""Generalised least squares for the waveforms of dipoles whose fields are known.

The data Y, shape (k, m), are whitened in space and in time. They are modelled as A S,
where the design A (k, c) holds the dipoles' fields and S (c, m) their waveforms. The
columns of Y are independent, and column j is weighted by the precision matrix

    Λⱼ = (diag(noise_varⱼ) + Eⱼ Eⱼᵀ)⁻¹.

Under a single Kronecker product ``noise_var`` is 1, and under the component model it
is each component's relative spectrum. E holds the errors of an inexact head, if any.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy.linalg import orth

from mne_kron3._support.types import Array

# Singular values of a design below this fraction of the largest count as zero.
_RCOND = 1e-10


@dataclass(frozen=True)
class Regression:
    """Data and their noise, to be explained by the columns of a design."""

    data: Array  # (k, m)
    noise_var: Array  # (k, m), or (k, 1) if all columns are alike
    # (m,): the fraction of ``noise_var`` that a column really holds. It is below 1 in a
    # filter's stop band, which whitening does not amplify in full. The sum is the
    # effective number of samples.
    noise_fraction: Array
    time_basis: Array  # (m, q): the time course that each column stands for
    # (h, k, m): what one standard deviation of each of h errors adds to the data
    model_errors: Array | None = None

    @cached_property
    def _precisions(self) -> Array:
        """Λ, of shape (m, k, k)."""
        assert self.model_errors is not None
        errors = np.ascontiguousarray(self.model_errors.T)
        noise = self.noise_var.T[:, None] * np.eye(len(self.data))
        return np.linalg.inv(noise + errors @ errors.swapaxes(1, 2))

    def weighted(self, data: Array) -> Array:
        """Multiply each column of (..., k, m) data by its Λ."""
        if self.model_errors is None:
            return data / self.noise_var
        stacked = np.ascontiguousarray(data.reshape(-1, *self.data.shape).T)
        return (self._precisions @ stacked).T.reshape(data.shape)

    def chi_square(self, data: Array) -> float:
        """Return the weighted sum of squares of (k, m) data."""
        return float(np.sum(data * self.weighted(data)))

    def gram(self, left: Array, right: Array) -> Array:
        """Return Lᵀ Λⱼ R, shape (..., m or 1, a, b), of (..., k, a) and (..., k, b)."""
        if self.model_errors is not None:
            weighted = [np.tensordot(left, x, (-2, 0)) for x in self._precisions]
            return np.stack([x @ right for x in weighted], axis=-3)
        if self.noise_var.shape[1] == 1:
            return ((left / self.noise_var).swapaxes(-1, -2) @ right)[..., None, :, :]
        products = left[..., None] * right[..., None, :]
        sums = (1 / self.noise_var.T) @ products.reshape(*products.shape[:-2], -1)
        return sums.reshape(*sums.shape[:-1], *products.shape[-2:])

    def cov_root(self, design: Array) -> Array:
        """Return square roots (m or 1, c, c) of the waveforms' covariance (AᵀΛⱼA)⁻¹."""
        # Two dipoles can have nearly equal fields, so A is orthogonalised first.
        basis = orth(design, _RCOND)
        root = np.linalg.cholesky(np.linalg.inv(self.gram(basis, basis)))
        return np.linalg.pinv(basis.T @ design) @ root

    def solve(self, design: Array, data: Array | None = None) -> tuple[Array, Array]:
        """Return the waveforms (..., c, m) and the residual, of these or other data."""
        data = self.data if data is None else data
        left, values, right = np.linalg.svd(design, full_matrices=False)
        kept = values > _RCOND * values[0]
        basis = left[:, kept]
        inverse = np.linalg.inv(self.gram(basis, basis))
        projections = basis.T @ self.weighted(data)
        if len(inverse) == 1:
            coefs = inverse[0] @ projections
        else:
            coefs = np.einsum("jab,...bj->...aj", inverse, projections)
        return right[kept].T / values[kept] @ coefs, data - basis @ coefs

    def solve_in_time(self, design: Array, samples: Array, data: Array) -> Array:
        """Return the waveforms (..., c, q) at the original samples.

        ``samples`` (..., k, q) are whitened in space only, and ``data`` (..., k, m) are
        the same in the columns of this regression. What those columns leave out, as
        where Ψ is singular, is fitted by ordinary least squares.
        """
        inverse = np.linalg.pinv(design, _RCOND)
        if self.model_errors is None and np.ptp(self.noise_var) == 0:
            return inverse @ samples
        due_to_weights = self.solve(design, data)[0] - inverse @ data
        return inverse @ samples + due_to_weights @ self.time_basis

    @cached_property
    def normalized(self) -> "Regression":
        """The same problem for a search: the data's χ² is 1, in fewest columns."""
        data = self.data / np.sqrt(self.chi_square(self.data))
        if self.noise_var.shape[1] == 1:
            # Only Y Yᵀ matters, so a long window costs no more than k samples.
            data = np.linalg.qr(data.T)[1].T
        return replace(self, data=data)
