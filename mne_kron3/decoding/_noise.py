"""The noise of trials whose labels and units are unknown."""

import warnings
from dataclasses import dataclass, replace

import mne
import numpy as np

from mne_kron3._epochs.channels import projector
from mne_kron3._epochs.loading import load
from mne_kron3._epochs.preparation import prepare
from mne_kron3._epochs.screening import without_level
from mne_kron3._models.fitting import MODELS, fit_noise
from mne_kron3._models.options import Options
from mne_kron3._models.temporal.covariance import Window
from mne_kron3._models.window import WindowNoise
from mne_kron3._support.checks import check_option
from mne_kron3._support.types import Array

# No trial counts as quieter than this quantile of the fitted ones: it may be dead.
_QUIETEST = 0.02


@dataclass(frozen=True, eq=False)
class TrialNoise:
    """A fitted model, for one (p, q) trial at a time."""

    window: WindowNoise  # of the sensors
    mean: Array  # (p, q), about which a trial's variances are taken
    least: Array  # (n,): the smallest variances

    def variances(self, trials: Array) -> Array:
        """Return the (r, n) variances of each trial on its own."""
        return np.maximum(self.window.variances(trials - self.mean), self.least)


def fit_trials(
    trials: Array, info: mne.Info | None, model: str, keep_mean: bool
) -> tuple[TrialNoise, Array]:
    """Fit without labels. Also return the trials that are neither dead nor repeated."""
    check_option("model", model, MODELS)
    if len(trials) < 2:
        raise ValueError("X has 1 sample, but a fit needs several epochs.")
    options = Options(
        floor=1e-3, shrinkage="auto", tol=1e-3, model=model, keep_sample_mean=keep_mean
    )
    cleaning, cleaned = np.eye(trials.shape[1]), trials
    if info and info["projs"]:
        cleaning = projector(info["projs"], info.ch_names)
        cleaned = cleaning @ trials
    # With each channel at its own unit, tesla and volts need no telling apart.
    units = _amplitudes(cleaned)
    scaling = np.divide(1, units, out=np.zeros_like(units), where=units > 0)
    names, sfreq = (info.ch_names, info["sfreq"]) if info else (len(units), 1.0)
    plain = mne.create_info(names, sfreq, "eeg")
    epochs = mne.EpochsArray(cleaned * scaling[:, None], plain, verbose="error")
    recording = load(epochs)
    with warnings.catch_warnings():
        # A dimension of rounding error is one more without a response.
        warnings.filterwarnings("ignore", "The EEG data have rank")
        prepared = prepare(recording, options)
    noise, _ = fit_noise(prepared.residuals, options, overwrite=True)

    baseline, usable = prepared.residuals.baseline, prepared.screening.usable
    samples = Window(
        -prepared.stretch.start, trials.shape[2], baseline, recording.blank
    )
    window = _at_sensors(
        noise.in_window(samples),
        prepared.subspace.to_components * scaling @ cleaning,
        prepared.subspace.to_sensors,
        units,
    )
    weights = np.zeros(len(trials))
    if not keep_mean:
        weights[usable] = 1 / noise.variances.mean(axis=1)
        weights /= weights.sum()
    least = np.quantile(noise.variances, _QUIETEST, axis=0, method="lower")
    return TrialNoise(window, np.tensordot(weights, cleaned, 1), least), usable


def _at_sensors(
    window: WindowNoise, to_components: Array, basis: Array, units: Array
) -> WindowNoise:
    """Carry the noise over from an orthogonal ``basis`` of channels at their units."""
    spatial = window.spatial
    spatial = replace(
        spatial,
        matrix=spatial.matrix @ to_components,
        colouring=units[:, None] * (basis @ spatial.colouring),
        axes=basis / np.linalg.norm(basis, axis=0) @ spatial.axes,
        units=np.where(units > 0, units, 1),
    )
    # Only numbers that have gains come sorted by frequency.
    temporal = window.temporal
    if window.gains is None:
        temporal = temporal.by_frequency()
    return replace(window, spatial=spatial, temporal=temporal)


def _amplitudes(trials: Array) -> Array:
    """Return each channel's median amplitude where it is not flat, or else 0."""
    series = without_level(trials)
    sizes = np.sqrt(np.einsum("rit,rit->ri", series, series) / trials.shape[2])
    # A constant leaves rounding error when its level is subtracted.
    alive = sizes > np.maximum(1e-12 * np.abs(trials[..., 0]), 1e-9 * sizes.max(axis=0))
    pairs = zip(sizes.T, alive.T, strict=True)
    return np.array([np.median(x[live]) if live.any() else 0.0 for x, live in pairs])
