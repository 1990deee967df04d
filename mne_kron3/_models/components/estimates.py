"""The updates of the component model: variances, spectra and the unmixing matrix."""

import numpy as np
from scipy.ndimage import uniform_filter1d
from scipy.special import polygamma

from mne_kron3._models.variances import INFINITE_DOF, InverseGammaPrior, trial_levels
from mne_kron3._support.types import Array

# With fewer degrees of freedom a component can null one trial, and the fit diverges.
_LEAST_FREEDOM = 4.0
# A detail of a spectrum is kept as far as its square exceeds this many variances.
_THRESHOLD = 3.0
# Components that are alike have no curvature between them.
_RIDGE = 0.01
_LONGEST_STEP = 0.9


def fit_priors(
    powers: Array, size: float = INFINITE_DOF, trust: float = 1.0
) -> InverseGammaPrior:
    """Return each component's law about its trial's level, spread by ``trust``."""
    logs = np.log(powers)
    start = InverseGammaPrior.fit(np.exp(logs - logs.mean(axis=1, keepdims=True)), size)
    freedom = np.clip(start.dof / max(trust, 1e-9), _LEAST_FREEDOM, INFINITE_DOF)
    scales = start.scale
    relative = powers / trial_levels(powers / scales, freedom, size)
    for _ in range(6):
        weights = 1 / (freedom * scales + size * relative)
        scales = np.average(relative, axis=0, weights=weights)
    return InverseGammaPrior(freedom, scales / np.exp(np.log(scales).mean()))


def smoothed(spectra: Array, n_trials: float) -> Array:
    """Return the logarithm of (k, m) spectra, less the details that may be chance.

    Each scale of a Haar decomposition is shrunk on its own, so peaks and lines stay.
    """
    coarse = np.log(spectra)
    coarse -= coarse.mean(axis=1, keepdims=True)
    chance = _THRESHOLD * polygamma(1, n_trials / 2)
    result, width = np.zeros_like(coarse), 1
    logs, size = coarse, spectra.shape[1]
    while width < size:
        wider = 2 * width + 1
        smooth = uniform_filter1d(logs, wider) if wider < size else 0 * logs
        detail = coarse - smooth
        noise = chance * (1 / width - 1 / min(wider, size))
        local = uniform_filter1d(detail**2, wider)
        result += detail * np.maximum(1 - noise / np.maximum(local, 1e-12), 0)
        coarse, width = smooth, wider
    return result


def unmixing_step(products: Array, delta: Array, gains: Array) -> tuple[Array, float]:
    """Return I − E for W ← (I − E) W, and the expected gain in nats per number.

    ``products[a, b]`` is the mean of y_a y_b / σ_a², with σ² = δ × gain. Newton's
    equations fall apart into one 2 × 2 system for each pair of components.
    """
    curvature = ((1 / delta).T @ delta) * ((1 / gains) @ gains.T)
    curvature = curvature / (len(delta) * gains.shape[1]) + _RIDGE
    step = (products * curvature.T - products.T) / (curvature * curvature.T - 1)
    np.fill_diagonal(step, 0)
    gain = float(np.vdot(step, products)) / (2 * len(step))
    length = np.sqrt(np.linalg.eigvalsh(step.T @ step)[-1])
    step *= _LONGEST_STEP / max(length, _LONGEST_STEP)
    return np.eye(len(step)) - step, gain
