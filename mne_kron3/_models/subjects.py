"""A design fitted to subjects, which differ in their precision and their channels."""

import numpy as np

from mne_kron3._models.design import Design, subtract_fitted
from mne_kron3._models.estimate import Estimate
from mne_kron3._support.types import Array


def can_be_fitted(design: Design, is_good: Array) -> Array:
    """Tell for each channel whether its (r, p) good subjects give a fit with errors."""

    def is_enough(rows: Array) -> bool:
        own = Design.spanning(design.matrix[rows])
        if own.n_terms < design.n_terms or not own.dof:
            return False
        return not (own.is_exact & ~design.is_exact[rows]).any()

    patterns, which = np.unique(is_good.T, axis=0, return_inverse=True)
    return np.array([is_enough(x) for x in patterns])[which.ravel()]


def precision_weights(
    data: Array, variances: Array, is_good: Array, design: Design
) -> Array:
    """Return the (r,) weights of a random-effects model, 1 / (τ² + own variance).

    ``variances`` (r, p) are those of the (r, p, q) effects, as means over time. τ², the
    variance between subjects, is DerSimonian and Laird's (1986), pooled over channels.
    It is taken at the time when it is largest, since that is where the effect lies, and
    a τ² too small would give the precise subjects more weight than they deserve there.
    """
    usual = np.nanmedian(np.where(is_good, variances, np.nan), axis=0)
    units = np.where(usual > 0, usual, np.inf)  # A reference electrode has no noise.
    is_good = is_good & (usual > 0)
    own = np.sum(variances / units * is_good, axis=1) / np.maximum(is_good.sum(1), 1)
    if not own.all():
        return np.ones(len(data))
    is_good[:, usual == 0] = True
    fit, residuals = design.least_squares(is_good / own[:, None]), data.copy()
    fit.subtract_fit(residuals)
    squares = np.einsum("rc,rct,rct->t", fit.weights / units, residuals, residuals)
    shares = (1 - fit.leverages) * is_good * (usual > 0)
    between = (squares.max() - shares.sum()) / np.sum(fit.weights * shares)
    return design.inverse_variance(own + max(between, 0)).weights[:, 0]


def fit_subjects(
    data: Array, design: Design, weights: Array, is_good: Array
) -> Estimate:
    """Fit each channel to the subjects in which it is good; overwrite the data."""
    by_channel = weights[:, None] * is_good
    coefficients = design.least_squares(by_channel).coefficients(data)
    subtract_fitted(data, design.matrix * ~design.is_exact[:, None], coefficients)
    fit = design.least_squares(np.column_stack([weights, by_channel]))
    channels = np.eye(data.shape[1])
    return Estimate(coefficients, data, fit, channels, channels)


def fill_in(data: Array, is_good: Array) -> None:
    """Predict each subject's bad channels from its good ones, in place.

    The regression pools all subjects' waveforms, so it is blind to labels and signs.
    """
    data *= is_good[..., None]
    if is_good.all():
        return
    units = np.sqrt(np.einsum("rct,rct->c", data, data))[:, None]
    units[units == 0] = 1
    for _ in range(5):
        scatter = sum(x @ x.T for x in data) / (units * units.T)
        precision = np.linalg.inv(scatter + 1e-3 * np.eye(len(scatter)))
        for own, good in zip(data, is_good, strict=True):
            known = precision[np.ix_(~good, good)] @ (own[good] / units[good])
            predicted = np.linalg.solve(precision[np.ix_(~good, ~good)], -known)
            own[~good] = units[~good] * predicted
