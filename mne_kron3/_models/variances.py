"""The law of trial variances, and estimates drawn toward it."""

from typing import Any, NamedTuple

import numpy as np
from scipy.special import betaln, digamma, gammaln, polygamma
from scipy.stats import median_abs_deviation

from mne_kron3._support.types import Array

# Degrees of freedom of variances that do not vary.
CONSTANT = 1e7
_MOST_COMPARED = 32  # trials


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


def stand_out(powers: Array) -> Array:
    """Tell which powers lie far above the spread of the others along axis 0."""
    logs = np.log(powers + 1e-300)
    return logs > np.median(logs, axis=0) + 4 * median_abs_deviation(
        logs, scale="normal"
    )


def dimensions(white: Array, delta: Array) -> Array:
    """Return how many directions (r, n, m) residuals fill, for each of the n.

    That follows from the angles between trials. Where the model is wrong, a few
    directions hold most of the power, and a trial's variance is mostly chance.
    """
    rows = white[np.argsort(delta)[:: -(-len(delta) // _MOST_COMPARED)]].swapaxes(0, 1)
    rows /= np.maximum(np.linalg.norm(rows, axis=2, keepdims=True), 1e-100)
    cosines = (rows @ rows.swapaxes(1, 2))[:, *np.triu_indices(rows.shape[1], 1)]
    spread = cosines.var(axis=1) if cosines.size else np.zeros(len(rows))
    return 1 / np.maximum(spread, 1e-9)


def mean_log(freedom: Any) -> Any:
    """Return the mean logarithm of χ²(``freedom``) / ``freedom``."""
    return digamma(freedom / 2) - np.log(freedom / 2)
