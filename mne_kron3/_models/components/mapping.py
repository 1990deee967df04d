"""Components after channels were picked, projected or regularised."""

import numpy as np
from scipy.linalg import qr

from mne_kron3._models.components.estimates import fit_variance_priors, unmixing_step
from mne_kron3._models.components.fit import MAX_STEPS, TOLERANCE, Separation
from mne_kron3._models.variances import INFINITE_DOF
from mne_kron3._support.types import Array


def separation_of(
    mixing: Array, psd: Array, prior_dof: Array, delta: Array
) -> Separation:
    """Return n components for n whitened channels, which mix the k fitted components.

    ``mixing`` has shape (n, k). The other arguments are as in `Separation`.
    """
    powers, directions = np.linalg.eigh(mixing @ mixing.T)
    unreached = directions[:, powers < 1e-13 * powers[-1]]
    if n_new := unreached.shape[1]:
        # Directions that the fitted data never had follow the single product.
        mixing = np.hstack([mixing, unreached])
        psd = np.pad(psd, ((0, n_new), (0, 0)), constant_values=1)
        delta = np.pad(delta, ((0, 0), (0, n_new)), constant_values=1)
        prior_dof = np.pad(prior_dof, (0, n_new), constant_values=INFINITE_DOF)
    if mixing.shape[0] == mixing.shape[1]:
        return Separation(np.linalg.inv(mixing), psd, prior_dof, delta)
    return _fewer_components(mixing, psd, delta)


def _fewer_components(mixing: Array, psd: Array, delta: Array) -> Separation:
    """Take the fit's own steps, with the model's expectations in place of data."""
    n, r, m = len(mixing), len(delta), psd.shape[1]
    # Start by extracting the n fitted components that are largest and most distinct.
    variances = delta.mean(axis=0) * psd.mean(axis=1)
    order = qr(mixing * np.sqrt(variances), pivoting=True, mode="r")[1]
    unmixing = np.linalg.inv(mixing[:, order[:n]])

    # For each new component and each old one: the mean ratio of the old spectrum to the
    # new, and likewise of δ.
    psd_ratios = psd.mean(axis=1) / psd.mean()
    change = np.eye(n)
    for _ in range(MAX_STEPS):
        unmixing = change @ unmixing
        loadings = unmixing @ mixing
        new_delta = delta @ (loadings**2 * psd_ratios).T
        delta_ratios = (1 / new_delta).T @ delta / r
        new_psd = (loadings**2 * delta_ratios) @ psd
        psd_ratios = (1 / new_psd) @ psd.T / m
        products = (loadings * delta_ratios * psd_ratios) @ loadings.T
        change, improvement = unmixing_step(products, new_delta, new_psd)
        if improvement < TOLERANCE:
            break
    prior = fit_variance_priors(new_delta)
    scaled = unmixing / np.sqrt(prior.scale)[:, None]
    return Separation(scaled, new_psd, prior.dof, new_delta / prior.scale)
