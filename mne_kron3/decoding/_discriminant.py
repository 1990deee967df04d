"""Class responses in whitened trials, and scores on an honest scale."""

from dataclasses import dataclass

import numpy as np
from scipy.linalg import helmert
from scipy.optimize import minimize
from scipy.special import log_softmax

from mne_kron3._support.types import Array
from mne_kron3.decoding._prior import ResponsePrior

_N_FOLDS = 5


@dataclass(frozen=True, eq=False)
class Discriminant:
    """The responses of n classes in (r, k, m) whitened trials with (r, k) variances."""

    centre: Array  # (k, m): the mean of all trials
    responses: Array  # (n, k, m), about the centre
    scales: Array  # (2,): of the two terms of the evidence

    def terms(self, white: Array, variances: Array) -> Array:
        """Return (2, r, n): each trial's match with each response, and its cost."""
        matches = (white - self.centre).swapaxes(0, 1) @ self.responses.transpose(
            1, 2, 0
        )
        energies = np.einsum("ncj,ncj->cn", self.responses, self.responses)
        precisions = 1 / variances
        match = np.einsum("rc,crn->rn", precisions, matches)
        return np.array([match, -precisions @ energies / 2])

    def evidence(self, white: Array, variances: Array) -> Array:
        """Return (r, n) log likelihoods, but for a constant in each trial."""
        match, cost = self.terms(white, variances)
        return self.scales[0] * match + self.scales[1] * cost


def fit_discriminant(
    white: Array, variances: Array, labels: Array, prior: ResponsePrior
) -> Discriminant:
    """Learn the responses, and scale their scores on trials that were held out."""
    counts = np.bincount(labels)
    # Neighbours in time share noise, so each class is cut into stretches.
    folds = np.full(len(labels), -1)
    for label in np.flatnonzero(counts > 1):
        folds[labels == label] = np.arange(counts[label]) * _N_FOLDS // counts[label]
    terms = np.zeros((2, len(labels), len(counts)))
    for fold in np.unique(folds[folds >= 0]):
        test = folds == fold
        trained = _responses(white, ~test[:, None] / variances, labels, prior)
        terms[:, test] = trained.terms(white[test], variances[test])
    whole = _responses(white, 1 / variances, labels, prior)
    return Discriminant(whole.centre, whole.responses, _calibrated(terms, labels))


def _responses(
    white: Array, precisions: Array, labels: Array, prior: ResponsePrior
) -> Discriminant:
    """Shrink the differences of the weighted class means."""
    members = labels == np.arange(labels.max() + 1)[:, None]
    totals = members @ precisions
    weights = members * precisions.T[:, None]
    means = (weights @ white.swapaxes(0, 1)).swapaxes(0, 1) / totals[..., None]
    # The noise of a mean is about (the class's factor) × (the component's).
    shares = totals / totals.sum(axis=0)
    units = totals.sum(axis=0)[:, None] ** -0.5
    contrasts = helmert(len(members))
    noise, turn = np.linalg.eigh(contrasts * np.mean(1 / shares, axis=1) @ contrasts.T)
    contrasts = turn.T @ contrasts
    shrunk = prior.shrink(np.tensordot(contrasts, means / units, 1), 1 / noise)
    responses = np.tensordot(contrasts.T, shrunk * units, 1)
    centre, offset = (np.einsum("nc,ncj->cj", shares, x) for x in (means, responses))
    return Discriminant(centre, responses - offset, np.ones(2))


def _calibrated(terms: Array, labels: Array) -> Array:
    """Return the scales under which held-out labels are most probable.

    If the true responses are γ times the learnt ones, and trials vary κ times as much
    along them as the noise does, the scales are γ/κ and γ²/κ. Both γ and κ have a
    standard log-normal prior, which keeps few or separable trials from extremes.
    """
    members = labels[:, None] == np.arange(terms.shape[2])
    log_priors = np.log(members.mean(axis=0))
    exponents = np.array([[1.0, -1.0], [2.0, -1.0]])

    def cost(logs: Array) -> tuple[float, Array]:
        parts = np.exp(exponents @ logs)[:, None, None] * terms
        log_p = log_softmax(parts.sum(axis=0) + log_priors, axis=1)
        slopes = np.einsum("irn,rn->i", parts, np.exp(log_p) - members)
        return logs @ logs / 2 - log_p[members].sum(), logs + slopes @ exponents

    best = minimize(cost, np.zeros(2), jac=True, bounds=[(-12, 12)] * 2, tol=1e-12)
    return np.exp(exponents @ best.x)
