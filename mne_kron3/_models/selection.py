"""Folds of trials, for choices that are made on held-out data."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import reduce
from typing import NamedTuple

import numpy as np

from mne_kron3._models.design import Design, subtract_fitted
from mne_kron3._models.kronecker.shrinkage import shrink
from mne_kron3._models.linalg import positive_eigh
from mne_kron3._support.threads import sum_over_blocks
from mne_kron3._support.types import Array

# From this many numbers on, products are in float32.
_FLOAT32_SIZE = 2**20


@dataclass(frozen=True, eq=False)
class FoldScatters:
    """Spatial covariances, for those f folds that leave residuals on both sides."""

    whole: Array  # (k, k), of all trials
    train: Array  # (f, k, k), without each fold
    test: Array  # (f, k, k), within each fold
    test_dof: Array  # (f,), each fold's number of independent trials
    held_out: list[Array]  # each fold's trials
    coefficients: list[Array]  # (n, k, q), of the design without each fold


class _Regression(NamedTuple):
    """A weighted fit of the design to some trials."""

    trials: Array
    coefficients: Array
    scatter: Array  # of the residuals
    dof: float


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
    delta: Array,
    inclusion: Array,
    design: Design,
    folds: Array,
    transform: Callable[[Array], Array] = np.asarray,
) -> FoldScatters:
    """Return the spatial scatter Σ Xₖ Xₖᵀ / δₖ of residuals, per degree of freedom.

    Each trial counts as far as its ``inclusion``, from 0 to 1. The design is fitted
    anew to the training trials. What a fold then adds to their scatter is independent
    of it, which residuals about a shared fit are not.
    """
    dtype, roots = _working_type(data), np.sqrt(inclusion / delta)
    terms = design.matrix * roots[:, None]

    def sums_of(trials: Array) -> list[Array]:
        def add(block: slice) -> list[Array]:
            rows = trials[block]
            scaled = transform(data[rows].astype(dtype, copy=False))
            scaled *= roots[rows, None, None].astype(dtype)
            products = (scaled @ scaled.swapaxes(1, 2)).sum(axis=0)
            return [products, np.tensordot(terms[rows].T.astype(dtype), scaled, 1)]

        return sum_over_blocks(add, len(trials), data[0].size)

    def regress(trials: Array, products: Array, cross: Array) -> _Regression:
        values, vectors = positive_eigh(terms[trials].T @ terms[trials])
        inverse = vectors / values @ vectors.T
        coefficients = np.tensordot(inverse, cross, 1)
        explained = (coefficients @ cross.swapaxes(1, 2)).sum(axis=0)
        leverages = np.sum(terms[trials] @ inverse * terms[trials], axis=1)
        dof = round(inclusion[trials] @ (1 - leverages), 6)
        return _Regression(trials, coefficients, products - explained, dof)

    members = [folds == fold for fold in np.unique(folds)]
    sums = [sums_of(np.flatnonzero(trials)) for trials in members]
    products, cross = (reduce(np.add, x) for x in zip(*sums, strict=True))
    whole = regress(np.ones(len(data), bool), products, cross)
    parts = [
        regress(~trials, products - own_products, cross - own_cross)
        for trials, (own_products, own_cross) in zip(members, sums, strict=True)
    ]
    parts = [part for part in parts if 0 < part.dof < whole.dof]
    test_dof = np.array([whole.dof - part.dof for part in parts])
    tests = [whole.scatter - part.scatter for part in parts]
    return FoldScatters(
        whole=whole.scatter / (whole.dof or 1),
        train=np.array([part.scatter / part.dof for part in parts]),
        test=np.array([x / dof for x, dof in zip(tests, test_dof, strict=True)]),
        test_dof=test_dof,
        held_out=[np.flatnonzero(~part.trials) for part in parts],
        coefficients=[part.coefficients for part in parts],
    )


def held_out_powers(
    data: Array, design: Design, scatters: FoldScatters, shrinkage: float
) -> Array:
    """Return each trial's residual power, whitened by the scatter of the other folds.

    The median trial has a power of 1, and so has one that could not be held out.
    """
    dtype, powers = _working_type(data), np.zeros(len(data))

    def measure_fold(trials: Array, train: Array, coefficients: Array) -> None:
        values, vectors = positive_eigh(shrink(train, shrinkage))
        filters: Array = (vectors / np.sqrt(values)).T.astype(dtype)

        def measure(block: slice) -> None:
            residuals: Array = data[trials[block]].astype(dtype, copy=False)
            subtract_fitted(residuals, design.matrix[trials[block]], coefficients)
            white = filters @ residuals
            powers[trials[block]] = np.einsum("rcj,rcj->r", white, white)

        sum_over_blocks(measure, len(trials), data[0].size)

    for fold, trials in enumerate(scatters.held_out):
        measure_fold(trials, scatters.train[fold], scatters.coefficients[fold])
    usual = np.median(powers[powers > 0]) if powers.any() else 1.0
    return np.where(powers > 0, powers / usual, 1)


def _working_type(data: Array) -> type:
    return np.float32 if data.size >= _FLOAT32_SIZE else np.float64
