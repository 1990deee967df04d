"""The predicted baseline: subtract as much of the baseline's mean level as persists.

Subtracting the whole level adds its noise to every sample. For component c, the best
linear prediction of the noise at time t is k_c(t) × level, where k_c(t) is
cov(x_t, level) / var(level). That is the baseline as a regressor (Alday 2019), with the
slopes taken from the noise model.
"""

from dataclasses import dataclass

import numpy as np
from scipy import fft

from mne_kron3._models.estimate import Estimate
from mne_kron3._models.noise import Noise
from mne_kron3._support.threads import sum_over_blocks
from mne_kron3._support.types import Array

# A mean level within this many standard errors of zero is taken for noise.
_OFFSET_T = 3.0


@dataclass(frozen=True, eq=False)
class SharedError:
    """The error that all trials share, because their common offset was estimated."""

    of_constant: Array  # (n,): the coefficients that data of all ones would have
    parts: Array  # (r, k): each trial's part in each component's offset
    courses: Array  # (k, q): what an offset of 1 does to the corrected data

    def of(self, contrast: Array, patterns: Array, trials: slice) -> Array:
        """Return some trials' (b, s, q) parts in a contrast, given (s, k) patterns."""
        parts = self.parts[trials, None] * np.mean(contrast @ self.of_constant)
        return patterns * parts @ self.courses


def subtract_baseline(estimate: Estimate, samples: slice) -> None:
    """Subtract the whole level from the coefficients and residuals, in place."""
    for data in (estimate.coefficients, estimate.residuals):
        data -= data[..., samples].mean(axis=2, keepdims=True)


def subtract_predicted_baseline(
    estimate: Estimate, noise: Noise, samples: slice
) -> SharedError:
    """Subtract k_c(t) × level from the coefficients and residuals, in place.

    An amplifier's offset lasts in full, and does not average out. So a level that is
    common to all trials is subtracted whole, as far as it exceeds chance.
    """
    fit, filters = estimate.fit, estimate.filters
    of_terms, of_trials = (
        x[..., samples].mean(axis=2) @ filters.T
        for x in (estimate.coefficients, estimate.residuals)
    )
    # A trial that is fitted exactly has no residual to tell of the level's variance.
    shares = fit.weights[:, 1:] * ~fit.design.is_exact[:, None]
    shares /= shares.sum(axis=0)
    variances = np.sum(shares * of_trials**2, axis=0)
    if not np.ptp(fit.weights):
        # `slopes` compares with the harmonic mean of δ, which is what weights leave.
        variances /= noise.variances.mean(axis=0) * np.mean(1 / noise.variances, axis=0)
    fading = 1 - slopes(noise, samples, estimate.residuals.shape[2], variances)

    parts = shares * of_trials
    means = np.sum(shares * (fit.design.matrix @ of_terms) + parts, axis=0)
    offset_shares = share_beyond_chance(means, parts)
    of_constant = fit.solver[0].sum(axis=1)
    of_terms -= np.outer(of_constant, offset_shares * means)
    of_trials -= np.outer(1 - fit.design.matrix @ of_constant, offset_shares * means)

    subtract_baseline(estimate, samples)
    estimate.coefficients[:] += estimate.patterns * of_terms[:, None] @ fading

    def restore(block: slice) -> None:
        estimate.residuals[block] += estimate.patterns * of_trials[block, None] @ fading

    sum_over_blocks(restore, len(of_trials), estimate.residuals[0].size)
    return SharedError(of_constant, offset_shares * parts, -fading)


def share_beyond_chance(means: Array, parts: Array) -> Array:
    """Return how much of (k,) mean levels is an offset, given (r, k) error parts."""
    chance = _OFFSET_T**2 * np.sum(parts**2, axis=0)
    return 1 - chance / np.maximum(means**2, chance + 1e-300)


def slopes(noise: Noise, samples: slice, n_times: int, observed: Array) -> Array:
    """Return k_c(t), shape (k, q), given each component's ``observed`` var(level).

    What that has beyond the model's variance is a drift too slow for the model to see,
    and lasts through the epoch.
    """
    n_fft = fft.next_fast_len(4 * n_times, real=True)
    spectra, mean = noise.spectra(n_fft), np.zeros(n_times)
    mean[samples] = 1 / len(mean[samples])
    covariances = fft.irfft(spectra * fft.rfft(mean, n_fft), n_fft)[:, :n_times]
    covariances = covariances / np.mean(1 / noise.variances, axis=0)[:, None]
    variances = covariances @ mean
    drift = np.maximum(observed - variances, 0)
    return (covariances + drift[:, None]) / (variances + drift)[:, None]
