"""The noise in a window of samples, and what follows from it for any trials there."""

from dataclasses import dataclass

import numpy as np

from mne_kron3._models.linalg import Whitener
from mne_kron3._models.means import (
    KEEPS_MEAN,
    leverages,
    residual_power,
    subtract_means,
    weighted_residual_power,
)
from mne_kron3._models.temporal.cosine import CosineWhitener
from mne_kron3._models.temporal.whiteners import TemporalWhitener
from mne_kron3._models.variances import VarianceLaw, dimensions, stand_out
from mne_kron3._support.threads import sum_over_blocks
from mne_kron3._support.types import Array

# A trial's δ may be this many times smaller than its plain power suggests.
_HIDDEN = 5


@dataclass(frozen=True, eq=False)
class WeightedMean:
    """The mean of (r, p, q) trials: their sum with ``weights``, plus ``correction``."""

    weights: Array  # (r,), which serve other channels too
    correction: Array  # (p, q), where components have weights of their own
    # (r, p, q): each trial's part in the mean's error. Their squares sum to its noise.
    errors: Array


@dataclass(frozen=True, eq=False)
class WindowNoise:
    """Noise with one variance per trial. Trials have shape (r, p, q).

    After both whiteners, number (c, j) of a trial with the variance δ is independent
    of the others, and has the variance δ × ``gains[c, j]`` × ``temporal.variances[j]``.
    """

    spatial: Whitener
    temporal: TemporalWhitener | CosineWhitener
    law: VarianceLaw  # of a trial's δ
    gains: Array | None = None  # None is 1 throughout

    def standardize(self, trials: Array) -> Array:
        """Return (r, k, m) numbers that are white but for each trial's variances."""
        k, m = len(self.spatial.matrix), len(self.temporal.variances)
        white = np.empty((len(trials), k, m))

        def whiten(block: slice) -> None:
            white[block] = self.spatial.matrix @ self.temporal.whiten(trials[block])
            if self.gains is not None:
                white[block] /= np.sqrt(self.gains)

        least = min(m, 1024) // trials.shape[1]
        sum_over_blocks(whiten, len(trials), trials[0].size, least)
        return white

    def variances(
        self, trials: Array, conditions: Array | None = None, weighted_mean: bool = True
    ) -> Array:
        """Return (r, n) variances about the conditions' means, or else about zero."""
        if conditions is None:
            conditions = np.full(len(trials), KEEPS_MEAN)
        return self._variances(self.standardize(trials), conditions, weighted_mean)

    def whiten(self, trials: Array, variances: Array) -> Array:
        """Whiten, staying as close to each channel and sample as can be."""
        white = self.standardize(trials)
        white /= np.sqrt(variances)[..., None]
        return self.temporal.to_samples(self.spatial.axes @ white)

    def sample(self, variances: Array, rng: np.random.Generator) -> Array:
        """Draw a trial for each row of variances, without the floor."""
        shape = (len(variances), len(self.spatial.matrix), len(self.temporal.variances))
        white = rng.standard_normal(shape) * np.sqrt(variances)[..., None]
        gains = 1 if self.gains is None else self.gains
        white *= np.sqrt(gains * self.temporal.variances)
        return self.temporal.colour(self.spatial.colouring @ white)

    def log_likelihood(self, trials: Array) -> Array:
        """Return each zero-mean trial's log density, its variances integrated out."""
        white = self.standardize(trials)
        _, k, m = white.shape
        log_det = m * self.spatial.log_det + k * self.temporal.log_det
        if self.gains is not None:
            log_det += np.log(self.gains).sum()
        powers = np.einsum("rcj,rcj->rc", white, white) / m
        return self._log_density(np.maximum(powers, 1e-100), m) - log_det / 2

    def mean(self, trials: Array, conditions: Array, counts: Array) -> WeightedMean:
        """Weight distinct trials, drawn ``counts`` times each, by their precision.

        The weights go only so far from the plain ones as the data show no harm.
        """
        plain = counts / counts.sum()
        variances = self._for_weights(trials, conditions)
        delta = variances.mean(axis=1)
        weights = plain / delta / np.sum(plain / delta)
        errors, shares = trials.copy(), leverages(conditions, delta)
        subtract_means(errors, conditions, shares)
        errors /= np.sqrt(1 - shares)[:, None, None]

        metric = self.spatial.units**-2
        powers = np.einsum("rit,rit->ri", errors, errors) @ metric
        shift = np.sum(np.tensordot(weights - plain, trials, 1) ** 2, axis=1) @ metric
        gain = np.sum(plain * (plain - weights) * powers)
        weights = plain + safe_step(gain, shift) * (weights - plain)
        return self._refined(trials, errors, plain, weights, variances)

    @property
    def _size(self) -> float:
        """The degrees of freedom of one component's power in a trial."""
        shares = np.maximum(self.temporal.variances, 1e-9)
        return float(shares.sum() ** 2 / np.sum(shares**2))

    def _variances(self, white: Array, conditions: Array, weighted: bool) -> Array:
        if weighted:
            power = weighted_residual_power(white, conditions)
        else:
            equal = leverages(conditions, np.ones(len(white)))
            power = residual_power(white, conditions, equal)
        n_numbers = white.shape[1] * max(self.temporal.variances.sum(), 1e-3)
        return power[:, None] / n_numbers

    def _for_weights(self, trials: Array, conditions: Array) -> Array:
        """Return variances that differ only by what is more than chance."""
        white = self.standardize(trials)
        variances = self._variances(white, conditions, True)
        levels = variances.mean(axis=1)
        filled = dimensions(white.reshape(len(white), 1, -1), levels)[0]
        size = min(self._size * white.shape[1], filled)
        reliable = VarianceLaw.of(levels, size).posterior(levels, size)
        # With fewer trials than channels, Γ can take in one electrode's artefact and
        # leave its δ ordinary.
        powers = trials.var(axis=2) * self.spatial.units**-2
        usual = np.median(powers.sum(axis=1)) + 1e-100
        excess = np.sum(powers * stand_out(powers), axis=1) / usual
        least = np.median(reliable) * excess / _HIDDEN
        return variances * (np.maximum(reliable, least) / levels)[:, None]

    def _refined(
        self,
        trials: Array,
        errors: Array,
        plain: Array,
        weights: Array,
        variances: Array,
    ) -> WeightedMean:
        errors *= weights[:, None, None]
        return WeightedMean(weights, np.zeros(trials.shape[1:]), errors)

    def _log_density(self, powers: Array, size: int) -> Array:
        return self.law.log_density(powers.mean(axis=1), size * powers.shape[1])


def safe_step(gain: Array, shift: Array) -> Array:
    """Return how much of a change of weights is no worse than none, from 0 to 1.

    A share λ of it adds λ² ``shift`` − 2 λ ``gain`` to the mean's squared error, bias
    included (Stein's estimate). Here ``shift`` is the squared change of the mean, and
    ``gain`` is minus its covariance with the mean. For ideal weights the two are equal.
    """
    return np.clip(2 * gain / np.maximum(shift, 1e-300), 0, 1)
