"""Components after channels were picked, projected or regularised."""

import numpy as np
from scipy.linalg import null_space, qr

from mne_kron3._models.components.estimates import fit_priors, unmixing_step
from mne_kron3._models.components.fit import Separation
from mne_kron3._models.variances import INFINITE_DOF
from mne_kron3._support.types import Array

_MOST_STEPS, _LEAST_GAIN = 30, 1e-5


def separation_of(
    mixing: Array, gains: Array, freedom: Array, delta: Array
) -> Separation:
    """Return n components for n whitened channels that mix k others, (n, k)."""
    if n_new := null_space(mixing.T, 1e-7).shape[1]:
        # What the fitted data never had follows the single product.
        mixing = np.hstack([mixing, null_space(mixing.T, 1e-7)])
        gains = np.pad(gains, ((0, n_new), (0, 0)), constant_values=1)
        delta = np.pad(delta, ((0, 0), (0, n_new)), constant_values=1)
        freedom = np.pad(freedom, (0, n_new), constant_values=INFINITE_DOF)
    if mixing.shape[0] == mixing.shape[1]:
        return Separation(np.linalg.inv(mixing), gains, freedom, delta)
    return _fewer(mixing, gains, delta)


def _fewer(mixing: Array, gains: Array, delta: Array) -> Separation:
    """Take the fit's own steps, with the model's expectations in place of data."""
    mean_delta, mean_gains = delta.mean(axis=0), gains.mean(axis=1)
    kept = qr(mixing * np.sqrt(mean_delta * mean_gains), pivoting=True, mode="r")[1]
    unmixing = np.linalg.inv(mixing[:, kept[: len(mixing)]])
    weights = np.tile(1 / mean_gains.mean() * mean_gains, (len(mixing), 1))
    gain = np.inf
    for step in range(_MOST_STEPS + 1):
        loadings = unmixing @ mixing
        new_delta = delta @ (loadings**2 * weights).T
        over_trials = (1 / new_delta).T @ delta / len(delta)
        new_gains = (loadings**2 * over_trials) @ gains
        weights = (1 / new_gains) @ gains.T / gains.shape[1]
        if gain < _LEAST_GAIN or step == _MOST_STEPS:
            break
        products = (loadings * over_trials * weights) @ loadings.T
        change, gain = unmixing_step(products, new_delta, new_gains)
        unmixing = change @ unmixing
    law = fit_priors(new_delta)
    scaled = unmixing / np.sqrt(law.scale)[:, None]
    return Separation(scaled, new_gains, law.dof, new_delta / law.scale)
