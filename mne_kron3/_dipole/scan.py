"""How much χ² one more dipole, or one more pair, would explain at each grid point.

Each point has the normal equations ``grams @ waveforms = projections``, with one set
for each column of the data: ``grams`` is AᵀΛA, shape (n_points, m or 1, c, c), and
``projections`` is AᵀΛy, shape (n_points, m, c).
"""

import numpy as np

from mne_kron3._dipole.regression import Regression
from mne_kron3._support.types import Array

# Iterations of alternating least squares. They need only give a starting point.
_N_ITERATIONS = 3


def scan(
    fields: Array, regression: Regression, known: Array, n_moments: int, fixed: bool
) -> tuple[Array, Array]:
    """Return the χ² (n_points,) that dipoles explain, and their axes.

    ``fields`` (n_points, n, k, 3) are those of the n dipoles that are tried together at
    each point, and ``known`` is the design of those that are placed already. The axes
    have the shape (n_points, n, 3, c), with c = 1 if the orientation is ``fixed``.
    """
    n_points, n, n_rows, _ = fields.shape
    fields = fields.swapaxes(1, 2).reshape(n_points, n_rows, 3 * n)
    grams, residual = regression.gram(fields, fields), regression.data
    if known.size:
        # Partial the known dipoles out of both the data and the new fields.
        overlap = regression.gram(fields, known) @ regression.cov_root(known)
        grams = grams - overlap @ overlap.swapaxes(2, 3)
        residual = regression.solve(known)[1]
    projections = regression.weighted(residual).T @ fields

    # Scale each dipole's principal axes so that their fields are equally strong.
    blocks = np.einsum("gnanb->gnab", grams.mean(axis=1).reshape(-1, n, 3, n, 3))
    values, vectors = np.linalg.eigh(blocks)
    values = np.maximum(values, 1e-12 * values.max())
    axes = (vectors / np.sqrt(values[:, :, None]))[..., -n_moments:]
    grams, projections = _restrict(axes, grams, projections)
    if fixed:
        directions = _best_directions(grams, projections, n)
        grams, projections = _restrict(directions, grams, projections)
        axes = axes @ directions
    return np.sum(projections * _solve(grams, projections), axis=(1, 2)), axes


def _best_directions(grams: Array, projections: Array, n: int) -> Array:
    """Return the (n_points, n, c, 1) directions that explain most."""
    by_dipole = projections.reshape(*projections.shape[:2], n, -1).swapaxes(1, 2)
    directions = np.linalg.eigh(by_dipole.swapaxes(2, 3) @ by_dipole)[1][..., -1:]
    if n == grams.shape[1] == 1:
        return directions  # For one dipole in white noise the eigenvector is exact.
    for _ in range(_N_ITERATIONS):
        waveforms = _solve(*_restrict(directions, grams, projections))
        waveforms = waveforms.repeat(directions.shape[2], axis=2)
        waveforms /= np.linalg.norm(waveforms, axis=1, keepdims=True) + 1e-100
        matrix = np.einsum("gja,gjab,gjb->gab", waveforms, grams, waveforms)
        vector = np.sum(waveforms * projections, axis=1, keepdims=True)
        directions = _solve(matrix[:, None], vector).reshape(directions.shape)
        directions /= np.linalg.norm(directions, axis=2, keepdims=True) + 1e-100
    return directions


def _restrict(axes: Array, grams: Array, projections: Array) -> tuple[Array, Array]:
    """Restrict the normal equations to the (n_points, n, a, b) axes of each dipole."""
    n_points, n, a, b = axes.shape
    blocks = np.einsum("gnab,nl->gnalb", axes, np.eye(n)).reshape(-1, n * a, n * b)
    half = (grams.reshape(n_points, -1, n * a) @ blocks).reshape(*grams.shape[:3], -1)
    return blocks.swapaxes(1, 2)[:, None] @ half, projections @ blocks


def _solve(grams: Array, projections: Array) -> Array:
    """Solve normal equations whose entries are near 1, but which may be singular."""
    grams = grams + 1e-9 * np.eye(grams.shape[3])
    if grams.shape[3] == 1:
        return projections / grams[..., 0]
    if grams.shape[1] == 1:
        return projections @ np.linalg.inv(grams[:, 0])
    return np.linalg.solve(grams, projections[..., None])[..., 0]
