"""Whitening in time by a matrix. Long windows take `cosine.CosineWhitener`."""

from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from mne_kron3._models.linalg import project_out, rounding_error
from mne_kron3._support.types import Array


@dataclass(frozen=True, eq=False)
class TemporalWhitener:
    """A map from q samples to m uncorrelated numbers, and back.

    Ψ includes the floor, which the data lack. So the numbers have a variance of nearly
    1 in the pass band, and of nearly 0 in a filter's stop band.
    """

    matrix: Array  # (m, q)
    axes: Array  # (q, m): orthonormal, from whitened numbers back to their samples
    variances: Array  # (m,): of the whitened numbers
    # (m,), in cycles per sample; known only after `by_frequency`
    frequencies: Array = field(default_factory=lambda: np.empty(0))

    @classmethod
    def of(
        cls, psi: Array, ignored: Array, floor: float, min_share: float = 0.0
    ) -> "TemporalWhitener":
        """Whiten Ψ, leaving out the orthonormal columns of ``ignored``.

        Also left out are directions in which the data have less than ``min_share`` of
        the variance, and the floor has the rest.
        """
        values, vectors = np.linalg.eigh(project_out(psi, ignored))
        # The rounding error is that of Ψ as a whole, which the trends may dominate.
        keep = values > rounding_error(len(psi)) * np.trace(psi)
        keep[: ignored.shape[1]] = False
        variances = np.clip(1 - floor / np.where(keep, values, np.inf), 0, 1)
        if (keep & (variances >= min_share)).any():
            keep &= variances >= min_share
        if not keep.any() or values[-1] < 1e-12:
            raise np.linalg.LinAlgError("No variance is left in the window.")
        axes = vectors[:, keep]
        return cls((axes / np.sqrt(values[keep])).T, axes, variances[keep])

    @cached_property
    def colouring(self) -> Array:
        """The (q, m) map from whitened numbers back to the noise in the samples."""
        return self.axes @ np.linalg.inv(self.matrix @ self.axes)

    @property
    def powers(self) -> Array:
        """About the variance that each whitened number had before."""
        return 1 / np.sum(self.matrix**2, axis=1)

    @property
    def log_det(self) -> float:
        """The log determinant of the covariance within the span of ``axes``."""
        return -2 * float(np.linalg.slogdet(self.matrix @ self.axes)[1])

    def whiten(self, samples: Array) -> Array:
        """Turn the last axis into whitened numbers."""
        return _times(samples, self.matrix.T)

    def transposed(self, white: Array) -> Array:
        """Apply the transpose of `whiten`."""
        return _times(white, self.matrix)

    def colour(self, white: Array) -> Array:
        """Undo `whiten`."""
        return _times(white, self.colouring.T)

    def to_samples(self, white: Array) -> Array:
        """Rotate whitened numbers to where they stay closest to their samples."""
        return _times(white, self.axes.T)

    def from_samples(self, samples: Array) -> Array:
        """Apply the transpose of `to_samples`."""
        return _times(samples, self.axes)

    def by_frequency(self) -> "TemporalWhitener":
        """Rotate so that each number is nearest to one frequency, the lowest first.

        Cosines are the eigenvectors of the sum of squared differences, so those of that
        sum within the whitened span are as near to cosines as can be.
        """
        steps = np.diff(self.axes, axis=0)
        roughness, rotation = np.linalg.eigh(steps.T @ steps)
        return TemporalWhitener(
            rotation.T @ self.matrix,
            self.axes @ rotation,
            self.variances @ rotation**2,
            np.arcsin(np.sqrt(np.clip(roughness / 4, 0, 1))) / np.pi,
        )


def _times(data: Array, matrix: Array) -> Array:
    rows = data.reshape(-1, data.shape[-1]) @ matrix.astype(data.dtype, copy=False)
    return rows.reshape(*data.shape[:-1], matrix.shape[1])
