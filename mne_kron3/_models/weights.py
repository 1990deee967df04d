"""The weights of trials in an average or a regression.

They are those of an M-estimator for Student's t: 1 over the variance that a trial's own
residual suggests, under a prior that the noise model fixes. So a weight is the same
function of the residual in every condition, however many trials there are.
"""

from typing import NamedTuple

import numpy as np

from mne_kron3._models.design import Design
from mne_kron3._models.variances import (
    TINY,
    InverseGammaPrior,
    trial_levels,
    trial_variances,
)
from mne_kron3._models.window import WindowNoise, effective_dof
from mne_kron3._support.types import Array

# The prior's degrees of freedom, unless a component was found to vary more. Where all
# variances are equal, weights that differ by chance then add about 1 / (2 × this) to
# the variance of a mean.
PRIOR_DOF = 32


class Weights(NamedTuple):
    """The (r, g) weights, and how much they add to the error of a fit.

    A weight falls as its residual grows, so a fit pulls its residuals toward zero. The
    error of each of the (k, m) whitened numbers is ``inflation`` times what they show:
    Huber's correction, the mean weight over the mean slope of weight × residual.
    """

    values: Array
    inflation: Array


def trial_weights(
    noise: WindowNoise,
    sample_cov: Array,
    trials: Array,
    design: Design,
    which: Array | None = None,
) -> Weights:
    """Weight (r, p, q) trials, or those in ``which``, by their residuals.

    δ counts all frequencies alike, but the strong ones make the noise of a mean.
    Unwhitened power would follow those, but has too few degrees of freedom for stable
    weights. So the residuals are whitened halfway in time: each frequency counts by the
    square root of its usual power.
    """
    shares = np.maximum(noise.temporal.variances, TINY)
    usual, spectra = _usual_noise(noise, sample_cov)
    emphasis = np.sqrt(spectra) * np.ones_like(usual)
    expected = noise.mean_by_group(emphasis @ shares)
    dof = effective_dof((emphasis * shares).reshape(len(expected), -1))
    level_prior = InverseGammaPrior(PRIOR_DOF, 1.0)
    prior_dof = np.minimum(noise.prior_dof, PRIOR_DOF)

    def from_squares(squares: Array) -> Array:
        observed = noise.mean_by_group(squares) / expected
        levels = trial_levels(observed, prior_dof, dof)
        prior = InverseGammaPrior(prior_dof, level_prior.posterior(levels, dof.sum()))
        return prior.posterior(observed, dof)

    scaled = noise.standardize(trials, which)
    scaled *= np.sqrt(emphasis / usual)
    variances = trial_variances(scaled, design, from_squares)
    fit = design.inverse_variance(variances)

    # rise / expected is the derivative of a variance by one squared residual, directly
    # and through the trial's level. The mean slope of weight × residual is then the
    # mean weight times 1 − pull.
    direct, of_level = dof / (prior_dof + dof), dof.sum() / (PRIOR_DOF + dof.sum())
    rise = (direct + (1 - direct) * of_level / len(dof)) * len(dof) / len(usual)
    factors = rise / expected * fit.weights / fit.weights.sum(axis=0) / variances
    pull = 2 * np.einsum("rc,rcj,rcj->cj", factors, scaled, scaled)
    # 1 / (1 − pull) to second order, which stays finite if one number is all the noise.
    return Weights(fit.weights, 1 + pull + pull**2)


def _usual_noise(noise: WindowNoise, sample_cov: Array) -> tuple[Array, Array]:
    """Return an ordinary trial's (k, 1) variances, and the (k, m) spectra.

    ``sample_cov`` is the (p, p) covariance of one of its samples. That bounds the
    model's variances, since among few trials Γ takes in one electrode's artefact.
    """
    spatial, pooled = noise.spatial, noise.temporal.powers * noise.temporal.variances
    spectra = noise.relative_psd * np.maximum(pooled / pooled.sum(), TINY)
    observed = np.sum(spatial.matrix @ sample_cov * spatial.matrix, axis=1)
    usual = np.clip(observed / spectra.sum(axis=1), TINY, noise.level_prior.scale)
    return usual[:, None], spectra
