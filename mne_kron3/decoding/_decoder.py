"""From labelled trials to the evidence for each class."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from mne_kron3._support.messages import listed
from mne_kron3._support.types import Array
from mne_kron3.decoding._artefacts import find_artefacts
from mne_kron3.decoding._discriminant import Discriminant, fit_discriminant
from mne_kron3.decoding._noise import TrialNoise, check_units, fit_trials
from mne_kron3.decoding._prior import ResponsePrior
from mne_kron3.decoding._trials import Layout

# Classes that lie this many standard deviations apart distort a fit without labels.
_FAR_APART = 4.0
# A trial with under this share of a quiet one's amplitude counts less and less.
_FADING = 0.5


@dataclass(frozen=True, eq=False)
class Decoder:
    """The noise and the class responses of (r, p, q) trials."""

    noise: TrialNoise
    means: Array  # (1 or n, p, q): a trial's variances are about the nearest
    discriminant: Discriminant  # of whitened trials

    def evidence(self, trials: Array) -> Array:
        """Return (r, n) log likelihoods, but for a constant in each trial."""
        white, means = self.noise.window.standardize(trials), self._white_means
        flat = means.reshape(len(means), -1)
        closeness = white.reshape(len(white), -1) @ flat.T - np.sum(flat**2, axis=1) / 2
        nearest, band = closeness.argmax(axis=1), self.discriminant.band
        variances, artefacts = find_artefacts(
            white[..., band] - means[..., band][nearest],
            self.noise.variances(trials - self.means[nearest]),
            self.noise.usual,
        )
        evidence = self.discriminant.evidence(white, variances, artefacts)
        loudness = self.noise.loudness(trials)
        check_units(loudness)
        # A dead amplifier shows no response, but that tells nothing of the class.
        alive = loudness / (_FADING * self.noise.quiet)
        return evidence * np.minimum(alive, 1)[:, None]

    def responses(self) -> Array:
        """Return the (n, p, q) responses at the channels."""
        window, found = self.noise.window, self.discriminant
        # What the whiteners leave out, such as a stop band, is the mean's.
        white = found.centre + found.responses - self._white_means
        return self.means + window.colour(white)

    @cached_property
    def _white_means(self) -> Array:
        return self.noise.window.standardize(self.means)


def fit_decoder(
    trials: Array, labels: Array, classes: Array, layout: Layout, model: str
) -> Decoder:
    """Fit trials whose ``labels`` count among ``classes``.

    The noise is fitted without labels, so that held-out trials give honest scales. But
    a very large response then passes for noise, and hides smaller ones or makes other
    classes look dead. In that case the noise is fitted again, about the class means.
    """
    noise = fit_trials(trials, layout, model, keep_mean=False)
    weights, counts = noise.weights, np.bincount(labels)
    is_lost = np.bincount(labels, weights) == 0
    if not is_lost.any():
        mean = np.tensordot(weights / weights.sum(), trials, 1)
        decoder = _decoder(trials, labels, noise, mean[None], trials - mean)
        if len(classes) == 2 or decoder.discriminant.separation < _FAR_APART:
            return decoder

    weights = np.where(is_lost[labels], 1, weights)
    # The only trial of a class has no residual, so it takes the mean of all.
    members = (labels == np.arange(len(classes))[:, None]) | (counts == 1)[:, None]
    shares = members * weights / (members @ weights)[:, None]
    means = np.tensordot(shares, trials, 1)
    # Flat trials stay flat, so that they are found again.
    residuals = trials - means[labels] * (noise.loudness(trials) > 0)[:, None, None]
    noise = fit_trials(residuals, layout, model, keep_mean=False)
    if lost := listed(classes[np.bincount(labels, noise.weights) == 0]):
        raise ValueError(
            f"Every epoch of class {lost} is flat. Check the data and the labels."
        )
    return _decoder(trials, labels, noise, means, residuals)


def _decoder(
    trials: Array, labels: Array, noise: TrialNoise, means: Array, residuals: Array
) -> Decoder:
    usable, window = noise.weights > 0, noise.window
    white = window.standardize(trials)[usable]
    variances = np.broadcast_to(noise.variances(residuals)[usable], white.shape[:2])
    prior = ResponsePrior(window)
    return Decoder(
        noise, means, fit_discriminant(white, variances, labels[usable], prior)
    )
