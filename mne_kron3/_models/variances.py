"""The law of trial variances, and estimates drawn toward it."""

from typing import Any, NamedTuple

import numpy as np
from scipy.special import betaln, digamma, gammaln, polygamma

from mne_kron3._support.types import Array

# Degrees of freedom of variances that do not vary.
CONSTANT = 1e7


class VarianceLaw(NamedTuple):
    """The inverse-gamma law of ``scale`` × ``freedom`` / χ²(``freedom``)."""

    freedom: Any
    scale: Any

    @classmethod
    def of(cls, powers: Array, size: Any = CONSTANT) -> "VarianceLaw":
        """Match the logarithms of mean squares of ``size`` numbers, along axis 0.

        Only a spread that chance leaves unexplained by a standard error counts.
        """
        logs, n_free = np.log(powers), max(len(powers) - 1, 1)
        chance = polygamma(1, size / 2) * (1 + np.sqrt(2 / n_free))
        spread = logs.var(axis=0) * len(powers) / n_free - chance
        freedom = 1 + 2 / np.maximum(spread, 2 / CONSTANT)
        level = logs.mean(axis=0) - mean_log(size) + mean_log(freedom)
        return cls(freedom, np.exp(level))

    def posterior(self, powers: Array, size: Any) -> Array:
        """Return the variances whose inverses are expected, given mean squares."""
        return (self.freedom * self.scale + size * powers) / (self.freedom + size)

    def log_density(self, powers: Array, size: Any) -> Array:
        """Return the log density of ``size`` normal numbers whose variance is drawn."""
        half, spread = size / 2, self.freedom * self.scale
        level = gammaln(half) - betaln(self.freedom / 2, half)
        tail = (self.freedom / 2 + half) * np.log1p(size * powers / spread)
        return level - half * np.log(np.pi * spread) - tail


def mean_log(freedom: Any) -> Any:
    """Return the mean logarithm of χ²(``freedom``) / ``freedom``."""
    return digamma(freedom / 2) - np.log(freedom / 2)
