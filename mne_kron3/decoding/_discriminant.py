"""Class responses in whitened trials, and scores on an honest scale."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy.linalg import helmert
from scipy.optimize import minimize
from scipy.special import log_softmax

from mne_kron3._support.types import Array
from mne_kron3.decoding._prior import ResponsePrior

_N_FOLDS = 5
# The responses' band has this share of their energy, and at least so many numbers.
_SHARE, _NARROWEST = 0.95, 8
# The normal prior of log γ and log κ: means that overshoot a little, and noise that
# is a little louder than the model's.
_USUAL_LOGS, _LOG_WIDTH = np.array([-0.3, 0.3]), 0.5


@dataclass(frozen=True, eq=False)
class Discriminant:
    """The responses of n classes in (r, k, m) whitened trials with (r, k) variances."""

    centre: Array  # (k, m): the mean of all trials
    responses: Array  # (n, k, m), about the centre
    scales: tuple[float, float] = (1.0, 1.0)  # of the two terms of the evidence
    separation: float = 0.0  # d′ of the farthest two classes, in held-out trials

    @cached_property
    def band(self) -> Array:
        """The indices of the numbers that hold nearly all of the responses."""
        energies = np.einsum("ncj,ncj->j", self.responses, self.responses)
        order = np.argsort(-energies)
        needed = np.searchsorted(np.cumsum(energies[order]), _SHARE * energies.sum())
        return order[: max(needed + 1, _NARROWEST)]

    def terms(self, white: Array, variances: Array) -> Array:
        """Return (2, r, n): each trial's match with each response, and its cost."""
        precisions = np.broadcast_to(1 / variances, white.shape[:2])
        energies = np.einsum("ncj,ncj->cn", self.responses, self.responses)
        weighted = (white - self.centre) * precisions[..., None]
        responses = self.responses.reshape(len(self.responses), -1)
        match = weighted.reshape(len(white), -1) @ responses.T
        return np.array([match, -precisions @ energies / 2])

    def evidence(self, white: Array, variances: Array, artefacts: Array) -> Array:
        """Return (r, n) log likelihoods, but for a constant in each trial.

        The last two arguments are those that `find_artefacts` returns.
        """
        match, cost = self.terms(white, variances)
        for filters in np.moveaxis(artefacts, 2, 0):
            courses = np.einsum("rc,rcj->rj", filters, white) - filters @ self.centre
            responses = filters @ self.responses
            match -= np.einsum("rj,nrj->rn", courses, responses)
            cost += np.einsum("nrj,nrj->rn", responses, responses) / 2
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
    scales = _calibrated(terms, labels)
    return replace(whole, scales=scales, separation=_separation(terms[0], labels))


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
    # Contrasts of the classes, turned so that their noise is independent.
    contrasts = helmert(len(members))
    noise, turn = np.linalg.eigh(contrasts * np.mean(1 / shares, axis=1) @ contrasts.T)
    contrasts = turn.T @ contrasts
    shrunk = prior.shrink(np.tensordot(contrasts, means / units, 1), 1 / noise)
    responses = np.tensordot(contrasts.T, shrunk * units, 1)
    centre, offset = (np.einsum("nc,ncj->cj", shares, x) for x in (means, responses))
    return Discriminant(centre, responses - offset)


def _separation(matches: Array, labels: Array) -> float:
    """Return the largest d′ of (r, n) scores, among classes of several trials."""
    classes = np.flatnonzero(np.bincount(labels) >= _N_FOLDS)
    if len(classes) < 2:
        return 0.0
    leads = [
        matches[labels == x][:, [x]] - matches[labels == x][:, classes] for x in classes
    ]
    means = np.array([x.mean(axis=0) for x in leads])
    spreads = np.array([x.var(axis=0, ddof=1) for x in leads])
    return np.max((means + means.T) / np.sqrt((spreads + spreads.T) / 2 + 1e-100))


def _calibrated(terms: Array, labels: Array) -> tuple[float, float]:
    """Return the scales under which held-out labels are most probable.

    If the true responses are γ times the learnt ones, and trials vary κ times as much
    along them as the noise does, the scales are γ/κ and γ²/κ. Their prior keeps few
    or separable trials from giving extremes.
    """
    members = labels[:, None] == np.arange(terms.shape[2])
    log_priors = np.log(members.mean(axis=0))
    exponents = np.array([[1.0, -1.0], [2.0, -1.0]])

    def cost(logs: Array) -> tuple[float, Array]:
        parts = np.exp(exponents @ logs)[:, None, None] * terms
        log_p = log_softmax(parts.sum(axis=0) + log_priors, axis=1)
        slopes = np.einsum("irn,rn->i", parts, np.exp(log_p) - members)
        z = (logs - _USUAL_LOGS) / _LOG_WIDTH
        return z @ z / 2 - log_p[members].sum(), z / _LOG_WIDTH + slopes @ exponents

    best = minimize(cost, _USUAL_LOGS, jac=True, bounds=[(-12, 12)] * 2, tol=1e-12)
    return tuple(np.exp(exponents @ best.x))
