"""The three updates of the component model: variances, spectra and unmixing."""

import numpy as np
from scipy.ndimage import uniform_filter1d
from scipy.special import polygamma

from mne_kron3._models.variances import INFINITE_DOF, InverseGammaPrior, trial_levels
from mne_kron3._support.types import Array

# An estimate is kept as far as its square exceeds this multiple of its sampling
# variance. Adaptive estimates need more than 1, since they seek out what is large.
CHANCE_FACTOR = 3.0
# With a weaker prior a component can cancel one trial, and the likelihood has no bound.
_MIN_PRIOR_DOF = 4.0


def fit_variance_priors(powers: Array, size: float = INFINITE_DOF) -> InverseGammaPrior:
    """Fit how each component's variance scatters about the level of its trial.

    Each of the (r, k) ``powers`` is the mean square of ``size`` numbers. The k scales
    of the result have a geometric mean of 1.
    """
    logs = np.log(powers)
    start = InverseGammaPrior.fit(np.exp(logs - logs.mean(axis=1, keepdims=True)), size)
    dof, scales = np.clip(start.dof, _MIN_PRIOR_DOF, INFINITE_DOF), start.scale
    relative = powers / trial_levels(powers / scales, dof, size)
    # The most likely scales are a weighted mean, whose weights depend on them.
    for _ in range(6):
        weights = 1 / (dof * scales + size * relative)
        scales = np.average(relative, axis=0, weights=weights)
    return InverseGammaPrior(dof, scales / np.exp(np.log(scales).mean()))


def smooth_spectra(periodograms: Array, n_trials: float) -> Array:
    """Smooth (k, m) mean periodograms, and scale each to a geometric mean of 1.

    This is wavelet shrinkage of their logarithm. The detail at each scale is the
    difference of two moving averages, and is shrunk as far as chance explains it. So
    flat stretches become smooth, while peaks and lines stay sharp.
    """
    logs, m = np.log(periodograms), periodograms.shape[1]
    logs -= logs.mean(axis=1, keepdims=True)
    chance = CHANCE_FACTOR * polygamma(1, n_trials / 2)
    result, finer, width = np.zeros_like(logs), logs, 1
    while width < m:
        wider = 2 * width + 1
        coarser = uniform_filter1d(logs, wider) if wider < m else np.zeros_like(logs)
        detail = finer - coarser
        expected = chance * (1 / width - 1 / min(wider, m))
        observed = uniform_filter1d(detail**2, wider)
        result += detail * (1 - expected / np.maximum(observed, expected))
        finer, width = coarser, wider
    return np.exp(result)


def unmixing_step(products: Array, delta: Array, psd: Array) -> tuple[Array, float]:
    """Return a Newton step for the unmixing W, and the log-likelihood that it gains.

    Component a has the values y_a, with the variances σ_a² = δ_a × psd_a, and
    ``products[a, b]`` is the mean of y_a y_b / σ_a². For independent components the
    Hessian has one 2 × 2 block for each pair, as in quasi-Newton ICA. The step is a
    matrix to multiply W by, and the gain is per number.
    """
    # The mean of σ_b² / σ_a². Alike components would make a block singular.
    ratios = ((1 / delta).T @ delta / len(delta)) * ((1 / psd) @ psd.T / psd.shape[1])
    ratios += 0.01
    step = (products * ratios.T - products.T) / (ratios * ratios.T - 1)
    np.fill_diagonal(step, 0)
    improvement = float(np.vdot(step, products)) / (2 * len(step))
    # A norm below 1 keeps W invertible.
    norm = np.sqrt(np.linalg.eigvalsh(step.T @ step)[-1])
    return np.eye(len(step)) - step / max(norm / 0.9, 1), improvement
