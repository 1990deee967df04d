"""The density of trials that a fit has not seen."""

import numpy as np
from scipy.optimize import minimize_scalar
from scipy.special import betaln, gammaln

from mne_kron3._models.linalg import log_det, whitener
from mne_kron3._support.types import Array

# Degrees of freedom of the law of δ: from very wide to no spread worth the name.
_FREEDOM_RANGE = (1e-1, 1e8)
_SCALE_STEPS = 50


def log_densities(
    gamma: Array, psi: Array, train: Array, test: Array, varying: bool
) -> Array:
    """Return the log density of each (k, m) trial in ``test``.

    Its covariance is δ Ψ ⊗ Γ. The one δ of all trials or, if ``varying``, the law
    that δ is drawn from, is learnt from ``train`` alone.
    """
    spatial, temporal = whitener(gamma), whitener(psi)
    size = test[0].size
    log_volume = len(psi) * log_det(spatial) + len(gamma) * log_det(temporal)
    seen, unseen = (
        np.array([np.sum((spatial @ trial @ temporal.T) ** 2) for trial in trials])
        for trials in (train, test)
    )
    if varying:
        return _log_t(unseen, size, *_fit_t(seen, size)) - log_volume / 2
    delta = seen.mean() / size
    return -(size * np.log(2 * np.pi * delta) + log_volume + unseen / delta) / 2


def _log_t(distances: Array, size: int, freedom: float, scale: float) -> Array:
    """Return the log of a multivariate t density: a normal with an inverse-gamma δ."""
    half, spread = size / 2, freedom * scale
    constant = gammaln(half) - betaln(freedom / 2, half) - half * np.log(np.pi * spread)
    return constant - (freedom / 2 + half) * np.log1p(distances / spread)


def _fit_t(distances: Array, size: int) -> tuple[float, float]:
    """Return the most likely degrees of freedom and scale, given squared distances."""

    def with_scale(log_freedom: float) -> tuple[float, float]:
        freedom, scale = np.exp(log_freedom), np.median(distances) / size
        for _ in range(_SCALE_STEPS):
            weights = 1 / (freedom * scale + distances)
            scale = np.average(distances, weights=weights) / size
        return freedom, scale

    def cost(log_freedom: float) -> float:
        return -_log_t(distances, size, *with_scale(log_freedom)).sum()

    return with_scale(minimize_scalar(cost, bounds=np.log(_FREEDOM_RANGE)).x)
