"""Roots and inverse roots of covariance matrices."""

from dataclasses import dataclass

import numpy as np
from scipy.linalg import lapack

from mne_kron3._support.types import Array


def float_type(size: int) -> type:
    """Return float32 for an array so large that its rounding errors average out."""
    return np.float32 if size >= 2**20 else np.float64


def rounding_error(size: int) -> float:
    """Return the relative error of the eigenvalues of a matrix with this many rows."""
    return max(size, 30) * np.finfo(float).eps


@dataclass(frozen=True, eq=False)
class Whitener:
    """A map from p channels to k uncorrelated signals of variance 1, and back."""

    matrix: Array  # (k, p)
    colouring: Array  # (p, k): from whitened components back to the channels
    axes: Array  # (p, k), orthonormal: ``axes @ matrix`` stays closest to the channels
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
        keep = values > rounding_error(len(cov)) * size
        keep[: len(cov) - round(np.trace(projection))] = False
        roots, axes = np.sqrt(values[keep]), vectors[:, keep]
        matrix = (axes / roots).T / units @ projection
        log_det = 2 * float(np.log(roots).sum() + len(roots) * np.log(units).mean())
        return cls(matrix, units[:, None] * axes * roots, axes, units, log_det)


def whitener(cov: Array) -> Array:
    """Return the triangular W with W cov Wᵀ = I, or raise LinAlgError."""
    return lapack.dtrtri(np.linalg.cholesky(cov), lower=True)[0]


def nearest_orthogonal(matrix: Array) -> Array:
    """Return the orthogonal factor of a square matrix's polar decomposition.

    LAPACK's usual SVD can fail to converge on matrices that are orthogonal already.
    """
    values, vectors = np.linalg.eigh(matrix.T @ matrix)
    return matrix @ (vectors / np.sqrt(values)) @ vectors.T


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
    """Whiten within the complement of the orthonormal columns of ``ignored``.

    Returns the whitener, which maps those columns to zero, and the log determinant.
    """
    if not ignored.size:
        root = whitener(cov)
        return root, log_det(root)
    root = whitener(project_out(cov, ignored) + ignored @ ignored.T)
    return root - (root @ ignored) @ ignored.T, log_det(root)


def positive_eigh(cov: Array) -> tuple[Array, Array]:
    """Return the eigenvalues above rounding error, and their eigenvectors."""
    values, vectors = np.linalg.eigh(cov)
    keep = values > rounding_error(len(cov)) * values.max(initial=0)
    return values[keep], vectors[:, keep]


def whitened_change(old_whitener: Array, new: Array) -> float:
    """Return the largest relative change of variance, over all directions.

    A change of scale does not count: it only passes from one factor to another.
    """
    values = np.linalg.eigvalsh(old_whitener @ new @ old_whitener.T)
    return float(np.abs(values / abs(values.mean()) - 1).max())
