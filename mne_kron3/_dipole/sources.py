"""Dipoles as columns of a design matrix, and their fields near a known position.

A dipole with the whitened lead field G (k, 3) and the axes O (3, c) gives the design
the columns G O. It has one axis if its orientation is fixed, and else two or three.
"""

from dataclasses import dataclass

import numpy as np

from mne_kron3._dipole.forward import STEP
from mne_kron3._support.types import Array

_PAIRS = np.triu_indices(3, 1)
_UNIT = np.eye(3)
# The ten offsets whose finite differences give all first and second derivatives.
STENCIL = STEP * np.vstack(
    [np.zeros(3), _UNIT, -_UNIT, _UNIT[_PAIRS[0]] + _UNIT[_PAIRS[1]]]
)


@dataclass(frozen=True)
class Sources:
    """Several dipoles, without their waveforms."""

    positions: Array  # (n, 3)
    axes: Array  # (n, 3, c)


def design_matrix(fields: Array, axes: Array) -> Array:
    """Return the design (..., k, n c) from (..., n, k, 3) lead fields."""
    return np.concatenate(np.moveaxis(fields @ axes, -3, 0), axis=-1)


def whitened(fields: Array, whitener: Array) -> Array:
    """Return ``whitener @ fields`` for a large stack of (p, 3) lead fields."""
    return np.tensordot(fields, whitener, (-2, 1)).swapaxes(-1, -2)


def principal_axes(fields: Array, n_moments: int) -> tuple[Array, Array]:
    """Return the largest singular values (n, c) and right vectors (n, 3, c).

    The vectors are the directions in which a dipole has the strongest field.
    """
    values, vectors = np.linalg.eigh(fields.swapaxes(1, 2) @ fields)
    values, vectors = values[:, ::-1], vectors[..., ::-1]
    strengths = np.sqrt(np.maximum(values, 1e-12 * values.max()))
    return strengths[:, :n_moments], vectors[..., :n_moments]


class TaylorExpansion:
    """Whitened lead fields to second order about (n, 3) centres.

    ``fields``, of shape (n, 10, p, 3), are those at the centres plus `STENCIL`.
    """

    def __init__(self, centers: Array, fields: Array, whitener: Array) -> None:
        samples = whitened(fields, whitener)
        self.centers, self.values, self._fields = centers, samples[:, 0], fields
        self.is_finite = bool(np.isfinite(samples).all())
        ahead, behind, across = np.split(samples[:, 1:] - samples[:, :1], 3, axis=1)
        i, j = _PAIRS
        second = np.empty((len(centers), 3, *ahead.shape[1:]))
        second[:, range(3), range(3)] = ahead + behind
        second[:, i, j] = second[:, j, i] = across - ahead[:, i] - ahead[:, j]
        # Channels and moments are flattened, so that `at` is two matrix products.
        self._gradient = (ahead - behind).reshape(len(centers), 3, -1) / (2 * STEP)
        self._hessian = second.reshape(len(centers), 3, -1) / STEP**2

    def at(self, positions: Array) -> tuple[Array, Array]:
        """Return the lead fields (n, k, 3) and their derivatives (n, 3, k, 3)."""
        shifts, n = (positions - self.centers)[:, None], len(positions)
        gradient = self._gradient + (shifts @ self._hessian).reshape(n, 3, -1)
        change = shifts @ (self._gradient + gradient) / 2
        return self.values + change.reshape(n, -1, 3), gradient.reshape(n, 3, -1, 3)

    def at_sensors(self, positions: Array) -> Array:
        """Return the lead fields (n, p, 3) without whitening."""
        identity = np.eye(self._fields.shape[2])
        return TaylorExpansion(self.centers, self._fields, identity).at(positions)[0]
