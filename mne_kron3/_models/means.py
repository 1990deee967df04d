"""Each condition's mean, weighted by the reliability of its trials."""

import numpy as np
from scipy.sparse import csr_array

from mne_kron3._support.threads import sum_over_blocks
from mne_kron3._support.types import Array

KEEPS_MEAN = -1
_FEW_MEANS = 16  # for which a dense product is quicker than a sparse one


def number_conditions(labels: Array) -> Array:
    """Count conditions from 0. A lone trial gets `KEEPS_MEAN`, or it would vanish."""
    _, index, counts = np.unique(labels, return_inverse=True, return_counts=True)
    shared = (counts[index] > 1) & (labels != KEEPS_MEAN)
    conditions = np.full(len(labels), KEEPS_MEAN)
    conditions[shared] = np.unique(labels[shared], return_inverse=True)[1]
    return conditions


def leverages(conditions: Array, delta: Array) -> Array:
    """Return each trial's share in its condition's mean, in proportion to 1/δ.

    No trial outweighs all others together. Otherwise the mean could slide onto one
    trial, whose δ would fall to zero; and two trials could split their variance anyhow.
    """
    shares = np.zeros(delta.shape)
    for condition in range(conditions.max() + 1):
        members = np.flatnonzero(conditions == condition)
        weights = 1 / delta[members]
        weights = np.minimum(weights, np.sort(weights, axis=0)[:-1].sum(axis=0))
        shares[members] = weights / weights.sum(axis=0)
    return shares


def condition_means(trials: Array, conditions: Array, shares: Array) -> Array:
    """Return the means, with a last one of zeros for `KEEPS_MEAN` to index."""
    n_means = conditions.max() + 2
    flat = trials.reshape(len(trials), -1)

    def mix(block: slice) -> list[Array]:
        size = len(shares[block])
        where = (conditions[block] % n_means, np.arange(size))
        mixing = csr_array((shares[block], where), (n_means, size), flat.dtype)
        return [(mixing.toarray() if n_means <= _FEW_MEANS else mixing) @ flat[block]]

    # Each block returns all means, so it must hold many more trials than those.
    least = max(len(flat) // 8, 16 * n_means)
    (means,) = sum_over_blocks(mix, len(flat), flat.shape[1], least)
    return means.reshape(n_means, *trials.shape[1:])


def subtract_means(trials: Array, conditions: Array, shares: Array) -> None:
    """Subtract each condition's mean, in place."""
    if conditions.max() < 0:
        return
    means = condition_means(trials, conditions, shares).astype(trials.dtype, copy=False)
    is_shared = not conditions.any()  # One mean is broadcast, which spares a copy.

    def subtract(block: slice) -> None:
        trials[block] -= means[0] if is_shared else means[conditions[block]]

    sum_over_blocks(subtract, len(trials), trials[0].size)


def residual_power(white: Array, conditions: Array, shares: Array) -> Array:
    """Centre (r, p, q) in place; return each trial's sum of squares, less leverage."""
    subtract_means(white, conditions, shares)
    power = np.einsum("kij,kij->k", white, white) / (1 - shares)
    return np.maximum(power, 1e-100)


def weighted_residual_power(white: Array, conditions: Array) -> Array:
    """Refine that power and the means weighted by its inverse until they agree."""
    power = np.maximum(np.einsum("kij,kij->k", white, white), 1e-100)
    for _ in range(100):
        previous = power
        power = residual_power(white, conditions, leverages(conditions, previous))
        if np.abs(power / previous - 1).max() < 1e-6:
            break
    return power
