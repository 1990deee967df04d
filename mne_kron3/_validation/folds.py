"""Trials split for cross-validation, with means that know nothing of the test set."""

import numpy as np

from mne_kron3._models.means import (
    KEEPS_MEAN,
    condition_means,
    leverages,
    number_conditions,
)
from mne_kron3._support.types import Array


def assign_folds(conditions: Array, n_folds: int) -> Array:
    """Cut each condition into consecutive stretches; return each trial's fold.

    Neighbouring trials are alike, and may overlap, so they stay together.
    """
    folds = np.empty(len(conditions), int)
    for condition in np.unique(conditions):
        members = np.flatnonzero(conditions == condition)
        n = len(members)
        if n >= n_folds:
            folds[members] = np.arange(n) * n_folds // n
        else:  # Small conditions take turns, or the last folds would stay empty.
            folds[members] = (np.sum(conditions < condition) + np.arange(n)) % n_folds
    return folds


def split_residuals(
    data: Array, conditions: Array, delta: Array, held_out: Array
) -> tuple[Array, Array]:
    """Return training and test trials, less the training means, at the variance δ."""
    training = np.flatnonzero(~held_out)
    labels = conditions[training]
    # The only training trial of a condition is its mean, and has no residual.
    shared = number_conditions(labels)
    lone = (shared == KEEPS_MEAN) & (labels != KEEPS_MEAN)
    shares = np.where(lone, 1.0, leverages(shared, delta[training]))
    means = condition_means(data[training], labels, shares)

    kept = training[~lone]
    train = data[kept] - means[conditions[kept]]
    train /= np.sqrt(1 - shares[~lone])[:, None, None]
    tested = conditions[held_out]
    counts = np.array([np.sum(labels == condition) for condition in tested], float)
    counts[tested == KEEPS_MEAN] = np.inf
    test = (data[held_out] - means[tested]) / np.sqrt(1 + 1 / counts)[:, None, None]
    return train, test
