"""The components' noise in a window of samples."""

from dataclasses import dataclass, field

import numpy as np
from scipy.special import logsumexp
from scipy.stats import invgamma

from mne_kron3._models.components.estimates import component_variances, trial_effects
from mne_kron3._models.means import leverages, weighted_residual_power
from mne_kron3._models.variances import VarianceLaw, dimensions
from mne_kron3._models.window import WeightedMean, WindowNoise, safe_step
from mne_kron3._support.types import Array

# A component that is this much quieter than usual may be a channel that has stopped.
_QUIETEST = 0.25
# The power of the spectrum by which frequencies count: halfway from white to as given.
_EMPHASIS = 0.5
_NODES = np.linspace(-6, 6, 25)


@dataclass(frozen=True, eq=False)
class ComponentWindowNoise(WindowNoise):
    """Noise with a variance for each trial and component."""

    freedom: Array = field(kw_only=True)  # (k,): of δ_rc about its trial's level

    def _variances(self, white: Array, conditions: Array, weighted: bool) -> Array:
        delta = np.ones(white.shape[:2])
        if weighted:
            delta *= weighted_residual_power(white, conditions)[:, None]
        n_numbers = max(self.temporal.variances.sum(), 1e-3)
        for _ in range(2 if weighted and conditions.max() >= 0 else 1):
            shares = leverages(conditions, delta)
            for condition in range(conditions.max() + 1):
                own = shares * (conditions == condition)[:, None]
                white[conditions == condition] -= np.einsum("rc,rcj->cj", own, white)
            powers = np.einsum("rcj,rcj->rc", white, white) / (n_numbers * (1 - shares))
            powers = np.maximum(powers, 1e-100)
            delta = component_variances(powers, self.freedom, self._size)
        return delta

    def _refined(
        self,
        trials: Array,
        errors: Array,
        plain: Array,
        weights: Array,
        variances: Array,
    ) -> WeightedMean:
        filters, patterns = self.spatial.matrix, self.spatial.colouring
        sources = filters @ errors
        powers = np.einsum("rct,rct->rc", sources, sources)
        own = plain[:, None] / capped(self._toward_strong_band(sources, variances))
        changes = own / own.sum(axis=0) - weights[:, None]
        shifts = np.einsum("rc,rct->ct", changes, filters @ trials)
        steps = safe_step(-weights @ (changes * powers), np.sum(shifts**2, axis=1))
        correction = patterns @ (steps[:, None] * shifts)
        sources *= (steps * changes)[:, :, None]
        extra = patterns @ sources

        # Patterns overlap, so the sum is checked at the channels too.
        metric = self.spatial.units**-2
        gain = -weights @ (np.einsum("rit,rit->ri", errors, extra) @ metric)
        step = safe_step(gain, np.sum(correction**2, axis=1) @ metric)
        errors *= weights[:, None, None]
        extra *= step
        errors += extra
        return WeightedMean(weights, step * correction, errors)

    def _toward_strong_band(self, sources: Array, variances: Array) -> Array:
        """Follow the strongest frequencies, as far as they vary by more than chance.

        δ counts all frequencies alike, but those make the noise of a mean.
        """
        temporal = self.temporal
        emphasis = (self.gains * temporal.powers * temporal.variances) ** _EMPHASIS
        white = temporal.whiten(sources) * np.sqrt(emphasis / self.gains)
        powers = np.einsum("rcj,rcj->rc", white, white)
        shares = emphasis * temporal.variances + 1e-100
        sizes = shares.sum(axis=1) ** 2 / np.sum(shares**2, axis=1)
        sizes = np.minimum(sizes, dimensions(white, variances.mean(axis=1)))
        excess = np.maximum(powers / variances, 1e-100)
        return variances * VarianceLaw.of(excess, sizes).posterior(excess, sizes)

    def _log_density(self, powers: Array, size: int) -> Array:
        """Integrate each δ_rc in closed form, and the trial's level on a grid."""
        levels = trial_effects(powers, self.freedom, size)
        sharpness = np.sum(self.freedom * size / (self.freedom + size + 2)) / 2
        half = self.law.freedom / 2
        centres = sharpness * np.log(levels) + half * np.log(self.law.scale)
        width = (sharpness + half) ** -0.5
        logs = centres * width**2 + width * _NODES
        terms = invgamma.logpdf(np.exp(logs), half, scale=half * self.law.scale) + logs
        for node, column in enumerate(np.exp(logs).T):
            law = VarianceLaw(self.freedom, column[:, None])
            terms[:, node] += law.log_density(powers, size).sum(axis=1)
        return logsumexp(terms, axis=1) + np.log(width * (_NODES[1] - _NODES[0]))


def capped(variances: Array) -> Array:
    """Raise the (r, k) variances that lie far under their trial's and component's."""
    usual = np.median(variances, axis=0)
    levels = np.median(variances / usual, axis=1, keepdims=True)
    return np.maximum(variances, _QUIETEST * levels * usual)
