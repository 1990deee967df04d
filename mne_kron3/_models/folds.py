"""Spatial scatters with one fold of the trials left out, for cross-validation."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from mne_kron3._support.threads import thread_map
from mne_kron3._support.types import Array

_BLOCK_SIZE = 2**17
# From this many numbers on, products are in float32.
_MANY = 2**20


@dataclass(frozen=True, eq=False)
class FoldScatters:
    """Covariances (k, k) of all trials, and (f, k, k) without and within each fold."""

    whole: Array
    train: Array
    test: Array


def deal_folds(conditions: Array, delta: Array, n_folds: int) -> Array:
    """Deal each condition's trials by δ, so that their order does not matter."""
    return np.argsort(np.lexsort([delta, conditions])) % n_folds


def fold_scatters(
    data: Array,
    weights: Array,
    conditions: Array,
    folds: Array,
    transform: Callable[[Array], Array] = np.asarray,
) -> FoldScatters:
    """Sum Xₖ Xₖᵀ times ``weights`` per independent trial; fold −1 is left out.

    Training trials are centred among themselves. What a fold then adds to their
    scatter is independent of it, which residuals about a shared mean are not.
    """
    dtype = np.float32 if data.size >= _MANY else np.float64
    step, n_means = max(_BLOCK_SIZE // data[0].size, 1), conditions.max() + 1
    members = conditions == np.arange(n_means)[:, None]

    def visit(fold: int) -> tuple[Array, Array, Array]:
        trials = np.flatnonzero(folds == fold)
        scatter, sums = np.zeros(()), np.zeros(())
        for block in np.array_split(trials, -(-len(trials) // step)):
            roots = np.sqrt(weights[block]).astype(dtype)
            epochs = transform(data[block].astype(dtype, copy=False))
            epochs = epochs * roots[:, None, None]
            scatter = scatter + (epochs @ epochs.swapaxes(1, 2)).sum(axis=0)
            sums = sums + np.tensordot(members[:, block] * roots, epochs, 1)
        return scatter, sums, members[:, trials] @ weights[trials]

    parts = [
        np.array(x)
        for x in zip(*thread_map(visit, range(folds.max() + 1)), strict=True)
    ]

    def centred(chosen: Array) -> tuple[Array, int]:
        scatter, sums, totals = (x[chosen].sum(axis=0, dtype=float) for x in parts)
        means = sums[totals > 0] / np.sqrt(totals[totals > 0, None, None])
        n_trials = np.isin(folds, np.flatnonzero(chosen)).sum() - len(means)
        return scatter - np.tensordot(means, means, ((0, 2), (0, 2))), n_trials

    every = np.arange(folds.max() + 1)
    total, n_total = centred(every >= 0)
    rests = [x for fold in every if 0 < (x := centred(every != fold))[1] < n_total]
    return FoldScatters(
        total / max(n_total, 1),
        np.array([rest / n for rest, n in rests]),
        np.array([(total - rest) / (n_total - n) for rest, n in rests]),
    )
