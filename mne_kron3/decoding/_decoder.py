"""Linear discriminant analysis under the noise model, from trials to likelihoods.

1. The noise is fitted without the labels, and whitens the trials (`_noise`).
2. The class means are weighted by 1/δ, and their differences are shrunk toward a
   smooth, brief response by empirical Bayes (`_responses`, `_prior`).
3. Cross-validation within the training trials scales the scores, so that they give
   true probabilities (`_calibration`).
4. A new trial is compared with each class mean. Spatial directions in which it holds
   an artefact count for less (`_precision`).

Shapes: r trials of p channels and q samples, or of k components and m frequencies once
they are whitened; n classes.
"""

from dataclasses import dataclass

import numpy as np

from mne_kron3._models.design import Design
from mne_kron3._models.estimate import Estimate
from mne_kron3._models.selection import assign_folds
from mne_kron3._support.messages import listed
from mne_kron3._support.types import Array
from mne_kron3.decoding._amplitudes import channel_amplitudes
from mne_kron3.decoding._calibration import fit_scales, largest_d_prime
from mne_kron3.decoding._labels import TrainingSet
from mne_kron3.decoding._noise import ChannelNoise, fit_channel_noise
from mne_kron3.decoding._precision import Precision
from mne_kron3.decoding._prior import ResponsePrior
from mne_kron3.decoding._responses import Responses
from mne_kron3.decoding._trials import Layout

_N_FOLDS = 5
# Classes that lie this many standard deviations apart distort a fit without labels.
_LARGE_D_PRIME = 4.0
# The most that δ of a new trial counts for, over that of a typical fitted trial.
_MAX_VARIANCE_RATIO = 2.0


@dataclass(frozen=True, eq=False)
class Decoder:
    """The noise and the class responses."""

    noise: ChannelNoise
    noise_means: Array  # (1 or n, k, m): the whitened means that it was fitted about
    responses: Responses
    scales: Array  # (2,): of the two discriminant terms
    d_prime: float  # of the two classes that lie farthest apart
    class_means: Array  # (n, p, q): weighted, at the channels, not shrunk
    counts: Array  # (n,): the trials in them

    def log_likelihoods(self, trials: Array) -> Array:
        """Return (r, n) log likelihoods, up to a constant in each trial."""
        window, usual = self.noise.window, self.noise.median_variances
        white = window.standardize(trials)
        residuals = _less_nearest(white, self.noise_means)
        # A quiet trial is not trusted more than a usual one: its amplifier may have
        # stopped. One artefact can raise δ in every component, so δ is capped, and the
        # rest is put down to the artefact's own direction.
        variances = window.variances(window.colour(residuals))
        variances = np.clip(variances, usual, _MAX_VARIANCE_RATIO * usual)
        # An artefact at other frequencies does not disturb the comparison of classes.
        precision = Precision.of_residuals(
            residuals[..., self.responses.band], variances
        )
        terms = self.responses.discriminant_terms(white, precision)
        # A dead amplifier shows no response, but that tells nothing of the class.
        is_live = channel_amplitudes(trials).any(axis=1, keepdims=True)
        return np.tensordot(self.scales, terms, 1) * is_live

    def channel_responses(self) -> Array:
        """Return the (n, p, q) shrunk responses at the channels."""
        window = self.noise.window
        mean = np.average(self.class_means, axis=0, weights=self.counts)
        # What the whiteners leave out, such as a stop band, stays as in the mean.
        white = self.responses.common + self.responses.effects
        return mean + window.colour(white - window.standardize(mean[None]))


def fit_decoder(training: TrainingSet, layout: Layout, model: str) -> Decoder:
    """Fit the noise, the responses and the scales.

    A noise fit that knew the labels would take the chance differences between the
    classes for signal, and the held-out trials could not reveal it. But without labels
    a very large response passes for noise, and hides the smaller ones or makes the
    other classes look dead. Only then is the noise fitted again, about the class means.
    """
    trials, labels, selection = training.trials, training.labels, training.selection
    one_mean = Design(np.ones((len(trials), 1)))
    noise = fit_channel_noise(trials, one_mean, layout, model, selection)
    decoder = _fit_responses(training, noise, one_mean)
    has_every_class = np.bincount(labels, noise.is_usable).all()
    may_hide_others = len(training.classes) > 2 and decoder.d_prime > _LARGE_D_PRIME
    if has_every_class and not may_hide_others:
        return decoder

    # The means are subtracted beforehand, since dead trials are told by their power.
    by_class = Design.of_conditions(labels, min_count=2)
    has_mean = by_class.has_mean & _is_live(training, noise)
    residuals = trials - has_mean[:, None, None] * decoder.class_means[labels]
    noise = fit_channel_noise(residuals, by_class, layout, model, selection)
    return _fit_responses(training, noise, by_class)


def _is_live(training: TrainingSet, noise: ChannelNoise) -> Array:
    """Tell which trials to learn the responses from."""
    labels = training.labels
    is_live = noise.is_usable.copy()
    # If a whole class seems dead beside the others, it is merely quieter.
    is_quiet = (np.bincount(labels, is_live) == 0)[labels]
    is_live[is_quiet] = channel_amplitudes(training.trials[is_quiet]).any(axis=1)
    if flat := listed(training.classes[np.bincount(labels, is_live) == 0]):
        raise ValueError(
            f"Every epoch of class {flat} is flat. Check the data and the labels."
        )
    return is_live


def _fit_responses(
    training: TrainingSet, noise: ChannelNoise, noise_design: Design
) -> Decoder:
    live, window = _is_live(training, noise), noise.window
    trials, labels = training.trials[live], training.labels[live]  # copies
    weights = training.weights[live] / training.weights[live].mean()
    by_class, prior = Design.of_conditions(labels), ResponsePrior(window)
    white = window.standardize(trials)
    noise_design = noise_design.for_residuals(live)
    # As in new trials, a quiet one is not trusted more than a usual one. With few
    # samples it may simply lie near the mean, and would draw its class there.
    delta = np.maximum(window.variances(trials, noise_design), noise.median_variances)
    variances = np.broadcast_to(delta, white.shape[:2])

    # Neighbours in time share their noise, so a fold is one stretch of each class.
    # The only trial of a class cannot be held out.
    folds = assign_folds(np.arange(len(labels)), _N_FOLDS, labels, n_stretches=_N_FOLDS)
    folds[np.bincount(labels)[labels] == 1] = -1
    terms = np.zeros((2, len(labels), by_class.n_terms))
    for fold in np.unique(folds[folds >= 0]):
        test = folds == fold
        trained = Responses.fit(white, variances, weights * ~test, by_class, prior)
        precision = Precision.of_variances(variances[test])
        terms[:, test] = trained.discriminant_terms(white[test], precision)

    estimate = Estimate.of(
        trials, by_class, weights[:, None] / delta, window.spatial.matrix
    )
    fit = noise_design.least_squares(1 / variances)
    return Decoder(
        noise=noise,
        noise_means=fit.coefficients(white),
        responses=Responses.fit(white, variances, weights, by_class, prior),
        scales=fit_scales(terms, by_class.matrix * weights[:, None]),
        d_prime=largest_d_prime(terms[0], labels, _N_FOLDS),
        class_means=estimate.coefficients,
        counts=np.bincount(labels),
    )


def _less_nearest(white: Array, means: Array) -> Array:
    """Subtract from each trial the mean that is nearest to it."""
    products = np.tensordot(white, means, ((1, 2), (1, 2)))
    nearest = np.argmax(products - np.sum(means**2, axis=(1, 2)) / 2, axis=1)
    return white - means[nearest]
