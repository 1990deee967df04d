"""The noise in a window of samples: whitening, variances, likelihood and draws."""

from dataclasses import dataclass

import numpy as np
from scipy.special import logsumexp
from scipy.stats import invgamma

from mne_kron3._models.design import Design
from mne_kron3._models.linalg import Whitener
from mne_kron3._models.temporal.cosine import CosineWhitener
from mne_kron3._models.temporal.edges import EdgeTaper
from mne_kron3._models.temporal.whiteners import TemporalWhitener
from mne_kron3._models.variances import (
    TINY,
    InverseGammaPrior,
    shrink_to_trial_level,
    trial_levels,
    trial_variances,
)
from mne_kron3._support.threads import sum_over_blocks
from mne_kron3._support.types import Array

# Where the likelihood is integrated over a trial's log level, in standard deviations.
_NODES = np.linspace(-6, 6, 25)


@dataclass(frozen=True, eq=False)
class WindowNoise:
    """A `Noise` over q samples. Trials have shape (r, p, q).

    The two whiteners turn a trial into uncorrelated coefficients, called *whitened
    numbers*: k components by m basis functions in time. Number (c, j) has
    the variance δ_c × ``relative_psd[c, j]`` × ``temporal.variances[j]``.
    """

    spatial: Whitener
    temporal: TemporalWhitener | CosineWhitener
    relative_psd: Array  # (k, m), or (1, 1) if all components are alike
    prior_dof: Array  # (g,): as in `Noise`
    level_prior: InverseGammaPrior  # of a trial's overall level
    taper: EdgeTaper  # for `whiten` alone

    def standardize(self, trials: Array, which: Array | None = None) -> Array:
        """Return (r, k, m) numbers that are white but for each trial's variances.

        ``which`` picks some of the trials, without a copy of them.
        """
        rows = np.arange(len(trials)) if which is None else which
        k, m = len(self.spatial.matrix), len(self.temporal.variances)
        white, sizes = np.empty((len(rows), k, m)), np.sqrt(self.relative_psd)

        def whiten(block: slice) -> None:
            series = self.temporal.whiten(trials[rows[block]])
            np.divide(self.spatial.matrix @ series, sizes, out=white[block])

        least = min(m, 1024) // trials.shape[1]
        sum_over_blocks(whiten, len(rows), trials[0].size, least)
        return white

    def variances(
        self,
        trials: Array,
        design: Design | None = None,
        weighted_mean: bool = True,
        which: Array | None = None,
    ) -> Array:
        """Return δ, shape (r, g), about the design's fit or else about zero."""
        white = self.standardize(trials, which)
        shares = np.maximum(self.temporal.variances, TINY)
        size = effective_dof(shares)

        def from_squares(squares: Array) -> Array:
            powers = self.mean_by_group(squares) / max(shares.sum(), 1e-3)
            return shrink_to_trial_level(powers, self.prior_dof, size)

        design = design or Design.empty(len(white))
        return trial_variances(white, design, from_squares, weighted_mean)

    def whiten(self, trials: Array, variances: Array) -> Array:
        """Whiten by symmetric roots, so that channels and samples keep their meaning.

        The ends of the window are tapered to the power of the rest.
        """
        white = self.standardize(trials)
        white /= np.sqrt(variances)[..., None]
        series = self.temporal.to_samples(white)
        series *= self.taper.factors
        return self.spatial.axes @ series

    def colour(self, white: Array) -> Array:
        """Undo `standardize`."""
        scaled = white * np.sqrt(self.relative_psd)
        return self.temporal.colour(self.spatial.colouring @ scaled)

    def sample(self, variances: Array, rng: np.random.Generator) -> Array:
        """Draw a trial for each row of variances, without Ψ's floor of white noise."""
        shape = (len(variances), len(self.spatial.matrix), len(self.temporal.variances))
        white = rng.standard_normal(shape) * np.sqrt(variances)[..., None]
        return self.colour(white * np.sqrt(self.temporal.variances))

    def log_likelihood(self, trials: Array) -> Array:
        """Return each zero-mean trial's log density, its variances integrated out."""
        white = self.standardize(trials)
        _, k, m = white.shape
        log_det = m * self.spatial.log_det + k * self.temporal.log_det
        log_det += k * m * np.log(self.relative_psd).mean()
        powers = self.mean_by_group(np.einsum("rcj,rcj->rc", white, white) / m)
        size = k * m // powers.shape[1]
        return self._log_density(np.maximum(powers, TINY), size) - log_det / 2

    def mean_by_group(self, values: Array) -> Array:
        """Average the last axis, of k components, over those that share a variance."""
        return values.reshape(*values.shape[:-1], len(self.prior_dof), -1).mean(axis=-1)

    def _log_density(self, powers: Array, size: int) -> Array:
        """Integrate each δ in closed form, and the trial's level on a grid."""
        dof, (level_dof, level_scale) = self.prior_dof, self.level_prior
        # The grid follows a normal approximation to the posterior of the log level.
        information, half = np.sum(dof * size / (dof + size + 2)) / 2, level_dof / 2
        likeliest = np.log(trial_levels(powers, dof, size))
        width = (information + half) ** -0.5
        centres = (information * likeliest + half * np.log(level_scale)) * width**2
        logs = centres + width * _NODES
        terms = invgamma.logpdf(np.exp(logs), half, scale=half * level_scale) + logs
        for node, levels in enumerate(np.exp(logs).T):
            prior = InverseGammaPrior(dof, levels[:, None])
            terms[:, node] += prior.log_density(powers, size).sum(axis=1)
        return logsumexp(terms, axis=1) + np.log(width * (_NODES[1] - _NODES[0]))


def effective_dof(variances: Array) -> Array:
    """Return Satterthwaite's degrees of freedom of sums of squares (last axis).

    The squared numbers are independent and normal, with these variances.
    """
    return variances.sum(axis=-1) ** 2 / np.sum(variances**2, axis=-1)
