"""Dipoles as columns of a linear model, and their fields near a known place.

Whitened data Y (k, m) are modelled as A S. A dipole with lead field G (k, 3) and axes
O (3, c) gives A the columns G O: one if its orientation is fixed, else two or three.
"""

from dataclasses import dataclass

import numpy as np

from mne_kron3._support.types import Array

# Finite differences at this distance in metres are good to about 1e-4.
_STEP = 2e-4
_PAIRS = np.triu_indices(3, 1)
_UNIT = np.eye(3)
STENCIL = _STEP * np.vstack(
    [np.zeros(3), _UNIT, -_UNIT, _UNIT[_PAIRS[0]] + _UNIT[_PAIRS[1]]]
)


@dataclass(frozen=True)
class Sources:
    """Several dipoles, without their waveforms."""

    positions: Array  # (n, 3)
    axes: Array  # (n, 3, c)


def columns(fields: Array, axes: Array) -> Array:
    """Return A, shape (..., k, n c), from (..., n, k, 3) lead fields."""
    return np.concatenate(np.moveaxis(fields @ axes, -3, 0), axis=-1)


def whitened(fields: Array, whitener: Array) -> Array:
    """Return ``whitener @ fields`` for a large stack of (p, 3) lead fields."""
    return np.tensordot(fields, whitener, (-2, 1)).swapaxes(-1, -2)


def principal_axes(fields: Array, n_moments: int) -> tuple[Array, Array]:
    """Return the gains (n, c) and directions (n, 3, c) of the strongest moments."""
    values, vectors = np.linalg.eigh(fields.swapaxes(1, 2) @ fields)
    values, vectors = values[:, ::-1], vectors[..., ::-1]
    gains = np.sqrt(np.maximum(values, 1e-12 * values.max()))
    return gains[:, :n_moments], vectors[..., :n_moments]


class Expansion:
    """Whitened lead fields to second order about (n, 3) centres.

    ``fields``, of shape (n, 10, p, 3), are those at the centres plus `STENCIL`.
    """

    def __init__(self, centers: Array, fields: Array, whitener: Array) -> None:
        samples = whitener @ fields
        self.centers, self.values, self._fields = centers, samples[:, 0], fields
        self.is_finite = bool(np.isfinite(samples).all())
        ahead, behind, across = np.split(samples[:, 1:] - samples[:, :1], 3, axis=1)
        self._slopes = (ahead - behind) / (2 * _STEP)
        i, j = _PAIRS
        second = np.empty((len(centers), 3, *ahead.shape[1:]))
        second[:, range(3), range(3)] = ahead + behind
        second[:, i, j] = second[:, j, i] = across - ahead[:, i] - ahead[:, j]
        self._curvatures = second / _STEP**2

    def at(self, positions: Array) -> tuple[Array, Array]:
        """Return the lead fields (n, k, 3) and their derivatives (n, 3, k, 3)."""
        shifts = positions - self.centers
        slopes = self._slopes + np.einsum("nx,nxykm->nykm", shifts, self._curvatures)
        rise = np.einsum("nx,nxkm->nkm", shifts, self._slopes + slopes) / 2
        return self.values + rise, slopes

    def at_sensors(self, positions: Array) -> Array:
        """Return the lead fields (n, p, 3) without whitening."""
        identity = np.eye(self._fields.shape[2])
        return Expansion(self.centers, self._fields, identity).at(positions)[0]
