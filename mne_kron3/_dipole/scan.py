"""How much one more dipole, or one more pair, would explain at each grid point."""

import numpy as np

from mne_kron3._dipole.regression import Regression
from mne_kron3._support.types import Array

# Orientations and waveforms are fitted in turns. A start needs no more turns than this.
_N_TURNS = 3


def scan(
    fields: Array, regression: Regression, known: Array, n_moments: int, fixed: bool
) -> tuple[Array, Array]:
    """Return the power (g,) that dipoles explain, and their axes (g, n, 3, c).

    ``fields`` (g, n, k, 3) are those of the n dipoles that are tried together at each
    of g points, and ``known`` is the design of those that are placed already.
    """
    n_points, n, n_rows, _ = fields.shape
    fields = fields.swapaxes(1, 2).reshape(n_points, n_rows, 3 * n)
    grams, left = regression.gram(fields, fields), regression.data
    if known.size:
        shared = regression.gram(fields, known) @ regression.spread(known)
        grams = grams - shared @ shared.swapaxes(2, 3)
        left = regression.solve(known)[1]
    seen = regression.weigh(left).T @ fields

    # In this basis, the moments of each dipole have fields of equal strength.
    own = np.einsum("gnanb->gnab", grams.mean(axis=1).reshape(-1, n, 3, n, 3))
    values, vectors = np.linalg.eigh(own)
    values = np.maximum(values, 1e-12 * values.max())
    axes = (vectors / np.sqrt(values[:, :, None]))[..., -n_moments:]
    grams, seen = _along(axes, grams, seen)
    if fixed:
        turns = _orientations(grams, seen, n)
        grams, seen = _along(turns, grams, seen)
        axes = axes @ turns
    return np.sum(seen * _solve(grams, seen), axis=(1, 2)), axes


def _orientations(grams: Array, seen: Array, n: int) -> Array:
    """Return the (g, n, c, 1) directions that explain most."""
    each = seen.reshape(*seen.shape[:2], n, -1).swapaxes(1, 2)
    turns = np.linalg.eigh(each.swapaxes(2, 3) @ each)[1][..., -1:]
    if n == grams.shape[1] == 1:
        return turns
    for _ in range(_N_TURNS):
        waveforms = _solve(*_along(turns, grams, seen)).repeat(turns.shape[2], axis=2)
        waveforms /= np.linalg.norm(waveforms, axis=1, keepdims=True) + 1e-100
        normal = np.einsum("gja,gjab,gjb->gab", waveforms, grams, waveforms)
        pull = np.sum(waveforms * seen, axis=1, keepdims=True)
        turns = _solve(normal[:, None], pull).reshape(turns.shape)
        turns /= np.linalg.norm(turns, axis=2, keepdims=True) + 1e-100
    return turns


def _along(axes: Array, grams: Array, seen: Array) -> tuple[Array, Array]:
    """Restrict the normal equations to the (g, n, a, b) axes of each dipole."""
    n_points, n, a, b = axes.shape
    blocks = np.einsum("gnab,nl->gnalb", axes, np.eye(n)).reshape(-1, n * a, n * b)
    half = (grams.reshape(n_points, -1, n * a) @ blocks).reshape(*grams.shape[:3], -1)
    return blocks.swapaxes(1, 2)[:, None] @ half, seen @ blocks


def _solve(grams: Array, seen: Array) -> Array:
    """Solve (g, m or 1, c, c) equations, of order 1 but perhaps singular."""
    grams = grams + 1e-9 * np.eye(grams.shape[3])
    if grams.shape[3] == 1:
        return seen / grams[..., 0]
    if grams.shape[1] == 1:
        return seen @ np.linalg.inv(grams[:, 0])
    return np.linalg.solve(grams, seen[..., None])[..., 0]
