"""Folds of trials, for choices that are made on held-out data."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from mne_kron3._models.design import Design
from mne_kron3._models.linalg import positive_eigh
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


def assign_folds(
    keys: Array,
    n_folds: int,
    strata: Array | None = None,
    n_stretches: int | None = None,
) -> Array:
    """Sort the trials of each stratum by ``keys``, and deal them to the folds in turn.

    Sorted by δ and dealt one by one, the folds are alike, whatever the order of the
    trials. Sorted by time and dealt in ``n_stretches`` consecutive stretches,
    neighbours stay together, as they must if they overlap. Returns each trial's fold.
    """
    strata = np.zeros(len(keys)) if strata is None else strata
    order, folds, n_dealt = np.argsort(keys, kind="stable"), np.empty(len(keys), int), 0
    for stratum in np.unique(strata):
        members = order[strata[order] == stratum]
        n = min(n_stretches or len(members), len(members))
        folds[members] = n_dealt + np.arange(len(members)) * n // len(members)
        n_dealt += n
    return folds % n_folds


def split_residuals(
    data: Array, design: Design, delta: Array, held_out: Array
) -> tuple[Array, Array]:
    """Return training and test trials less the training fit, at the variance δ.

    A training trial that is fitted exactly has no residual, and is left out.
    """
    # Terms that no training trial has are not fitted.
    design = Design(design.matrix[:, design.matrix[~held_out].any(axis=0)])
    fit = Design(design.matrix[~held_out]).inverse_variance(delta[~held_out])
    residuals = data - np.tensordot(design.matrix, fit.coefficients(data[~held_out]), 1)
    left = 1 - fit.leverages[:, 0]
    kept = ~np.isclose(left, 0)
    train = residuals[~held_out][kept] / np.sqrt(left[kept])[:, None, None]
    # The fit's own error adds to that of a new trial.
    added = np.sum(
        (design.matrix[held_out] @ fit.design.least_squares().solver[0]) ** 2, 1
    )
    return train, residuals[held_out] / np.sqrt(1 + added)[:, None, None]


def fold_scatters(
    data: Array,
    weights: Array,
    design: Design,
    folds: Array,
    transform: Callable[[Array], Array] = np.asarray,
) -> FoldScatters:
    """Sum Xₖ Xₖᵀ times ``weights`` per independent trial; fold −1 is left out.

    Training trials are centred among themselves. What a fold then adds to their
    scatter is independent of it, which residuals about a shared mean are not.
    """
    dtype = np.float32 if data.size >= _MANY else np.float64
    step, terms = max(_BLOCK_SIZE // data[0].size, 1), design.matrix.T

    def visit(fold: int) -> tuple[Array, Array, Array]:
        trials = np.flatnonzero(folds == fold)
        scatter, sums = np.zeros(()), np.zeros(())
        for block in np.array_split(trials, -(-len(trials) // step)):
            roots = np.sqrt(weights[block]).astype(dtype)
            epochs = transform(data[block].astype(dtype, copy=False))
            epochs = epochs * roots[:, None, None]
            scatter = scatter + (epochs @ epochs.swapaxes(1, 2)).sum(axis=0)
            sums = sums + np.tensordot(
                (terms[:, block] * roots).astype(dtype), epochs, 1
            )
        return scatter, sums, terms[:, trials] * weights[trials] @ terms[:, trials].T

    parts = [
        np.array(x)
        for x in zip(*thread_map(visit, range(folds.max() + 1)), strict=True)
    ]

    def centred(chosen: Array) -> tuple[Array, int]:
        scatter, sums, gram = (x[chosen].sum(axis=0, dtype=float) for x in parts)
        values, vectors = positive_eigh(gram)
        means = np.tensordot((vectors / np.sqrt(values)).T, sums, 1)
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
