"""Each trial's variances, and whether it is dead, ordinary or an artefact."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from scipy.special import betaln, digamma, gammaln, polygamma

from mne_kron3._models.design import Design
from mne_kron3._support.types import Array

# Degrees of freedom of a prior under which variances do not vary.
INFINITE_DOF = 1e7
# Stands in for a power of zero, so that its inverse and logarithm exist.
TINY = 1e-100
# What recurs in this share of the trials, as blinks may, is part of the noise.
_RECURRING = 0.1
# The loudness from which a trial is an artefact: among few trials, and among many.
_LOUD = (6, 20)
# A dead trial has under this share of the power of a live one.
_DEAD = 1 / 30


class InverseGammaPrior(NamedTuple):
    """The distribution of a variance: ``scale`` × ``dof`` / χ²(``dof``).

    A *power* is the mean square of ``size`` normal numbers that share such a variance.
    """

    dof: Any
    scale: Any

    @classmethod
    def fit(cls, powers: Array, size: Any = INFINITE_DOF) -> "InverseGammaPrior":
        """Match the mean and variance of the log powers along axis 0 (Smyth 2004).

        The variance that sampling explains, plus its standard error, is subtracted.
        """
        logs, n_free = np.log(powers), max(len(powers) - 1, 1)
        sampling = polygamma(1, size / 2) * (1 + np.sqrt(2 / n_free))
        spread = logs.var(axis=0) * len(powers) / n_free - sampling
        dof = 1 + 2 / np.maximum(spread, 2 / INFINITE_DOF)
        level = logs.mean(axis=0) - _mean_log_chi2(size) + _mean_log_chi2(dof)
        return cls(dof, np.exp(level))

    def posterior(self, powers: Array, size: Any) -> Array:
        """Return 1 / E[1 / variance], given the powers."""
        return (self.dof * self.scale + size * powers) / (self.dof + size)

    def log_density(self, powers: Array, size: Any) -> Array:
        """Return the log density of the numbers: that of a multivariate Student's t."""
        half, spread = size / 2, self.dof * self.scale
        level = gammaln(half) - betaln(self.dof / 2, half)
        tail = (self.dof / 2 + half) * np.log1p(size * powers / spread)
        return level - half * np.log(np.pi * spread) - tail


def trial_levels(powers: Array, prior_dof: Any, size: Any) -> Array:
    """Return each trial's overall level of variance, shape (r, 1).

    That is the most likely scale of the prior that its k powers share.
    """
    levels = np.exp(np.log(powers).mean(axis=1, keepdims=True))
    for _ in range(6):
        weights = prior_dof * size / (prior_dof * levels + size * powers)
        levels = ((weights * powers).sum(axis=1) / weights.sum(axis=1))[:, None]
    return levels


def shrink_to_trial_level(powers: Array, prior_dof: Any, size: Any) -> Array:
    """Return (r, k) variances: each power, shrunk toward the level of its trial."""
    prior = InverseGammaPrior(prior_dof, trial_levels(powers, prior_dof, size))
    return prior.posterior(powers, size)


def trial_variances(
    scaled: Array,
    design: Design,
    from_squares: Callable[[Array], Array],
    weighted_mean: bool = True,
) -> Array:
    """Estimate (r, g) variances by iteratively reweighted least squares.

    ``scaled`` holds (r, k, m) trials, and is overwritten by their residuals.
    ``from_squares`` turns the (r, k) sums of squared residuals, corrected for leverage,
    into variances. Those weight the next fit, until they no longer change.
    """

    def estimate(leverages: Any) -> Array:
        squares = np.einsum("rcj,rcj->rc", scaled, scaled)
        return from_squares(np.maximum(squares / (1 - leverages), TINY))

    if not (weighted_mean and design.n_terms):
        fit = design.least_squares()
        fit.subtract_fit(scaled)
        return estimate(fit.leverages)
    variances = estimate(0)
    for _ in range(100):
        fit = design.inverse_variance(variances)
        fit.subtract_fit(scaled)
        previous, variances = variances, estimate(fit.leverages)
        if np.abs(variances / previous - 1).max() < 1e-5:
            break
    return variances


def recurring_level(powers: Array) -> Array:
    """Return the power, along axis 0, that what recurs reaches and rare events do not.

    It is an upper quantile. Among few trials, it is the second largest.
    """
    quantile = 1 - max(_RECURRING, 1 / max(len(powers) - 1, 1))
    return np.exp(np.quantile(np.log(powers + TINY), quantile, axis=0))


def inclusion_weights(loudness: Array) -> Array:
    """Return how far each trial counts as noise: 1 if ordinary, 0 if an artefact.

    ``loudness`` is a power over that of ordinary trials. An artefact lies 4 deviations
    above their median on a log scale, and would add a tenth to the power of all; among
    very few or very many trials, fixed bounds replace that tenth. From that limit to
    twice as much the weight falls steadily, so that no result jumps.
    """
    logs = np.log(loudness + TINY)
    median = np.median(logs)
    # The quieter half shows the ordinary spread, however loud the other half is.
    spread = np.sqrt(np.mean((logs[logs <= median] - median) ** 2))
    limit = max(np.log(np.clip(len(logs) / 10, *_LOUD)), median + 4 * spread)
    return np.interp(logs, [limit, limit + np.log(2)], [1, 0])


def is_far_quieter(powers: Array) -> Array:
    """Tell which trials form a group of their own, far below the others in power."""
    logs = np.log(powers + TINY)
    # The low end of one wide spread is no group. The lowest of n normal numbers lies
    # about √(2 ln n) deviations out, so the fence is an interquartile range beyond it.
    fence = 1 + np.sqrt(1.2 * np.log(len(logs)))
    # If the group is large, the median trial is no live one to compare with.
    for reference, least_share in ((0.5, 0), (0.9, 0.3)):
        quiet = logs < np.quantile(logs, reference) + np.log(_DEAD)
        low, middle, high = np.quantile(logs[~quiet], [0.25, 0.5, 0.75])
        limit = middle - fence * (high - low)
        if quiet.mean() > least_share and np.median(logs[quiet]) <= limit:
            return quiet
    return np.zeros(len(powers), bool)


def _mean_log_chi2(dof: Any) -> Any:
    """Return the mean logarithm of χ²(``dof``) / ``dof``."""
    return digamma(dof / 2) - np.log(dof / 2)
