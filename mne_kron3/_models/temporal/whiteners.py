"""Whitening in time by a matrix. Long windows take `cosine.CosineWhitener`."""

from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from mne_kron3._models.linalg import project_out
from mne_kron3._support.types import Array

# In the pass band, the data have more of Ψ's variance than the floor has.
PASS_BAND = 0.5


@dataclass(frozen=True, eq=False)
class TemporalWhitener:
    """A pseudo-inverse root of the covariance of q samples, with m rows."""

    matrix: Array  # (m, q)
    axes: Array  # (q, m): orthonormal, from whitened numbers back to their samples
    variances: Array  # (m,): after whitening; below 1 where Ψ is mostly floor
    frequencies: Array = field(default_factory=lambda: np.empty(0))

    @classmethod
    def of(
        cls, psi: Array, ignored: Array, floor: float, least: float = 0.0
    ) -> "TemporalWhitener":
        """Whiten all but the orthonormal ``ignored`` and variances under ``least``."""
        values, vectors = np.linalg.eigh(project_out(psi, ignored))
        # The rounding error is that of Ψ as a whole, which the trends may dominate.
        keep = values > max(len(psi), 30) * np.finfo(float).eps * np.trace(psi)
        keep[: ignored.shape[1]] = False
        variances = np.clip(1 - floor / np.where(keep, values, np.inf), 0, 1)
        if (keep & (variances >= least)).any():
            keep &= variances >= least
        if not keep.any() or values[-1] < 1e-12:
            raise np.linalg.LinAlgError("No variance is left in the window.")
        axes = vectors[:, keep]
        return cls((axes / np.sqrt(values[keep])).T, axes, variances[keep])

    @cached_property
    def colouring(self) -> Array:
        """The (q, m) map from whitened numbers back to the noise in the samples."""
        return self.axes @ np.linalg.inv(self.matrix @ self.axes)

    @property
    def sample_variances(self) -> Array:
        """The noise variance of each sample before whitening, without the floor."""
        return self.colouring**2 @ self.variances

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
        """Rotate so that each number is nearest to one frequency, the lowest first."""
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
