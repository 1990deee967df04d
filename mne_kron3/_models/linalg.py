"""Roots and inverse roots of covariance matrices."""

from dataclasses import dataclass
from itertools import pairwise

import numpy as np
from scipy.linalg import lapack

from mne_kron3._support.types import Array

# BLAS runs at full speed on products with this many rows. More strips save little.
_STRIP, _MOST_STRIPS = 24, 8


@dataclass(frozen=True, eq=False)
class Whitener:
    """A pseudo-inverse root of the covariance of p channels, of rank k."""

    matrix: Array  # (k, p)
    colouring: Array  # (p, k): from whitened components back to the channels
    axes: Array  # (p, k): the orthonormal map that stays closest to the channels
    units: Array  # (p,): the amplitude that counts as 1 in each channel
    log_det: float  # of the covariance, within its span

    @classmethod
    def of(
        cls, cov: Array, units: Array | None = None, projection: Array | None = None
    ) -> "Whitener":
        """Whiten what an orthogonal ``projection`` leaves of a covariance."""
        units = np.ones(len(cov)) if units is None else units
        projection = np.eye(len(cov)) if projection is None else projection
        scale = np.outer(units, units)
        values, vectors = np.linalg.eigh(projection @ cov @ projection / scale)
        # The rounding error is that of the whole, which the projection may dominate.
        size = max(values[-1], np.max(np.diagonal(cov / scale * projection)))
        keep = values > max(len(cov), 30) * np.finfo(float).eps * size
        keep[: len(cov) - round(np.trace(projection))] = False
        roots, axes = np.sqrt(values[keep]), vectors[:, keep]
        matrix = (axes / roots).T / units @ projection
        log_det = 2 * float(np.log(roots).sum() + len(roots) * np.log(units).mean())
        return cls(matrix, units[:, None] * axes * roots, axes, units, log_det)


def whitener(cov: Array) -> Array:
    """Return the triangular W with W cov Wᵀ = I, or raise LinAlgError."""
    return _invert_lower(np.linalg.cholesky(cov))


def _invert_lower(lower: Array) -> Array:
    # SciPy's LAPACK holds the GIL, so large matrices are halved into NumPy's products.
    if len(lower) <= 128:
        return lapack.dtrtri(lower, lower=True)[0]
    half = len(lower) // 2
    inverse = np.zeros_like(lower)
    first = inverse[:half, :half] = _invert_lower(lower[:half, :half])
    last = inverse[half:, half:] = _invert_lower(lower[half:, half:])
    inverse[half:, :half] = -last @ (lower[half:, :half] @ first)
    return inverse


def lower_product(lower: Array, data: Array, out: Array) -> Array:
    """Put ``lower @ data`` in ``out``, skipping most zeros of the triangles."""
    size = lower.shape[-1]
    n_strips = min(max(size // _STRIP, 1), _MOST_STRIPS)
    starts = [8 * round(strip * size / n_strips / 8) for strip in range(n_strips)]
    for start, stop in pairwise([*starts, size]):
        strip = lower[..., start:stop, :stop]
        np.matmul(strip, data[..., :stop, :], out=out[..., start:stop, :])
    return out


def as_lower(root: Array) -> Array:
    """Return a lower triangular L with LᵀL = RᵀR, which therefore whitens as R does."""
    return np.flip(np.linalg.qr(root[:, ::-1], mode="r")).copy()


def log_det(triangular_whitener: Array) -> float:
    """Return the log determinant of the covariance that a whitener belongs to."""
    return -2.0 * float(np.log(np.diagonal(triangular_whitener)).sum())


def project_out(cov: Array, basis: Array) -> Array:
    """Return Π cov Π, where Π removes the orthonormal columns of ``basis``."""
    if not basis.size:
        return cov
    cov = cov - basis @ (basis.T @ cov)
    return cov - (cov @ basis) @ basis.T


def whitener_without(cov: Array, ignored: Array) -> tuple[Array, float]:
    """Return a whitener blind to the orthonormal ``ignored``, and the log det."""
    if not ignored.size:
        root = whitener(cov)
        return root, log_det(root)
    root = whitener(project_out(cov, ignored) + ignored @ ignored.T)
    return root - (root @ ignored) @ ignored.T, log_det(root)


def positive_eigh(cov: Array) -> tuple[Array, Array]:
    """Return the eigenvalues above rounding error, and their eigenvectors."""
    values, vectors = np.linalg.eigh(cov)
    keep = values > max(len(cov), 30) * np.finfo(float).eps * values.max(initial=0)
    return values[keep], vectors[:, keep]


def whitened_change(old_whitener: Array, new: Array) -> float:
    """Return the largest relative change of variance, over all directions.

    A change of scale does not count: it only passes from one factor to another.
    """
    values = np.linalg.eigvalsh(old_whitener @ new @ old_whitener.T)
    return float(np.abs(values / abs(values.mean()) - 1).max())
