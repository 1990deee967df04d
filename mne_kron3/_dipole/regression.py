"""Weighted least squares in which every column of the data has a noise of its own.

Whitened data Y (k, m) are modelled as A S. Column j is weighted by the inverse Λⱼ of
diag(gainsⱼ) + Eⱼ Eⱼᵀ. One Kronecker product has gains of 1, the component model has
others, and an inexact head adds the errors E.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy.linalg import orth

from mne_kron3._support.types import Array


@dataclass(frozen=True)
class Regression:
    """Data and their noise, to be explained by the columns of a design A."""

    data: Array  # (k, m)
    gains: Array  # (k, m), or (k, 1) if all columns are alike
    variances: Array  # (m,): the noise is gains × variances, so less in the stop band
    time_courses: Array  # (m, q): what each column stands for at the samples
    errors: Array | None = None  # (h, k, m): what a standard error of each kind adds

    @cached_property
    def _precisions(self) -> Array:
        """Λ, of shape (m, k, k)."""
        assert self.errors is not None
        errors = np.ascontiguousarray(self.errors.T)
        noise = self.gains.T[:, None] * np.eye(len(self.data))
        return np.linalg.inv(noise + errors @ errors.swapaxes(1, 2))

    def weigh(self, data: Array) -> Array:
        """Multiply each column of (..., k, m) data by its Λ."""
        if self.errors is None:
            return data / self.gains
        stacked = np.ascontiguousarray(data.reshape(-1, *self.data.shape).T)
        return (self._precisions @ stacked).T.reshape(data.shape)

    def power(self, data: Array) -> float:
        """Return the χ² of (k, m) data."""
        return float(np.sum(data * self.weigh(data)))

    def gram(self, left: Array, right: Array) -> Array:
        """Return Lᵀ Λⱼ R, shape (..., m or 1, a, b), of (..., k, a) and (..., k, b)."""
        if self.errors is not None:
            weighted = [np.tensordot(left, x, (-2, 0)) for x in self._precisions]
            return np.stack([x @ right for x in weighted], axis=-3)
        if self.gains.shape[1] == 1:
            return ((left / self.gains).swapaxes(-1, -2) @ right)[..., None, :, :]
        products = left[..., None] * right[..., None, :]
        sums = (1 / self.gains.T) @ products.reshape(*products.shape[:-2], -1)
        return sums.reshape(*sums.shape[:-1], *products.shape[-2:])

    def spread(self, design: Array) -> Array:
        """Return roots (m or 1, c, c) of (Aᵀ Λⱼ A)⁻¹, the covariance of waveforms."""
        # Dipoles can have nearly equal fields, so A is not multiplied by itself.
        basis = orth(design, 1e-10)
        root = np.linalg.cholesky(np.linalg.inv(self.gram(basis, basis)))
        return np.linalg.pinv(basis.T @ design) @ root

    def solve(self, design: Array, data: Array | None = None) -> tuple[Array, Array]:
        """Return the waveforms (..., c, m) and the residual, of these or other data."""
        data = self.data if data is None else data
        left, values, right = np.linalg.svd(design, full_matrices=False)
        kept = values > 1e-10 * values[0]
        basis = left[:, kept]
        inverse = np.linalg.inv(self.gram(basis, basis))
        seen = basis.T @ self.weigh(data)
        if len(inverse) == 1:
            sizes = inverse[0] @ seen
        else:
            sizes = np.einsum("jab,...bj->...aj", inverse, seen)
        return right[kept].T / values[kept] @ sizes, data - basis @ sizes

    def at_samples(self, design: Array, samples: Array, data: Array) -> Array:
        """Return the waveforms (..., c, q) of ``samples``, whose columns are ``data``.

        What the columns leave out, as where Ψ is singular, is fitted without weights.
        """
        inverse = np.linalg.pinv(design, 1e-10)
        if self.errors is None and np.ptp(self.gains) == 0:
            return inverse @ samples
        change = self.solve(design, data)[0] - inverse @ data
        return inverse @ samples + change @ self.time_courses

    def for_search(self) -> "Regression":
        """Return data of unit power that rank all designs as these do."""
        data = self.data / np.sqrt(self.power(self.data))
        if self.gains.shape[1] == 1:
            # Only Y Yᵀ matters, so a long window costs no more than k samples.
            data = np.linalg.qr(data.T)[1].T
        return replace(self, data=data)
