"""What the scores of held-out trials tell: their true scale, and the classes' d′."""

from itertools import combinations

import numpy as np
from scipy.optimize import minimize_scalar
from scipy.special import log_softmax

from mne_kron3._support.types import Array

# The normal prior of log γ; see `fit_scales`. It leans to caution.
_PRIOR_MEAN, _PRIOR_WIDTH = -0.5, 0.5


def fit_scales(terms: Array, members: Array) -> Array:
    """Return the factors of the two discriminant terms that best predict the labels.

    ``terms`` has shape (2, r, n), and ``members`` (r, n) holds each trial's weight in
    the column of its class. If the true effects are γ times the estimated ones, the
    factors are γ and γ². As in Platt's scaling, γ maximises the likelihood of the
    labels. A prior keeps few or separable trials from giving extremes.
    """
    log_priors = np.log(members.sum(axis=0) / members.sum())
    exponents = np.array([1, 2])

    def negative_log_posterior(log_gamma: float) -> float:
        scores = np.tensordot(np.exp(exponents * log_gamma), terms, 1) + log_priors
        log_likelihood = np.sum(members * log_softmax(scores, axis=1))
        return ((log_gamma - _PRIOR_MEAN) / _PRIOR_WIDTH) ** 2 / 2 - log_likelihood

    best = minimize_scalar(negative_log_posterior, (_PRIOR_MEAN, 0))
    return np.exp(exponents * best.x)


def largest_d_prime(scores: Array, labels: Array, min_count: int) -> float:
    """Return the largest d′ of (r, n) scores, in classes of ``min_count`` trials."""
    largest = 0.0
    for a, b in combinations(np.flatnonzero(np.bincount(labels) >= min_count), 2):
        first, second = (
            scores[labels == x, a] - scores[labels == x, b] for x in (a, b)
        )
        if spread := np.sqrt((first.var(ddof=1) + second.var(ddof=1)) / 2):
            largest = max(largest, (first.mean() - second.mean()) / spread)
    return largest
