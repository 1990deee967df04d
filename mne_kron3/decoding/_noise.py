"""The noise of trials whose units and channel types need not be known."""

import warnings
from dataclasses import dataclass, replace

import mne
import numpy as np

from mne_kron3._epochs.channels import projector
from mne_kron3._epochs.loading import Recording
from mne_kron3._epochs.preparation import prepare
from mne_kron3._epochs.screening import without_level
from mne_kron3._models.fitting import fit_noise
from mne_kron3._models.options import Options
from mne_kron3._models.temporal.covariance import Window
from mne_kron3._models.window import WindowNoise
from mne_kron3._support.messages import logger, warn
from mne_kron3._support.types import Array, Verbose
from mne_kron3.decoding._trials import Layout

# No trial counts as quieter than this quantile of the fitted ones: it may be dead.
_QUIETEST = 0.02
# Amplitudes that differ from the fitted ones by so many decades are in another unit.
_OTHER_UNIT = 4


@dataclass(frozen=True, eq=False)
class TrialNoise:
    """A fitted model, for one (p, q) trial at a time."""

    window: WindowNoise  # of the channels
    amplitudes: Array  # (p,): the usual ones; 0 for a flat channel
    least: Array  # (n,): the smallest variances
    usual: Array  # (n,): their medians
    quiet: float  # a low `loudness` among the fitted trials
    weights: Array  # (r,): 1/δ of the fitted trials; 0 for dead and repeated ones
    findings: tuple[str, ...]  # the fit's warnings, not yet given

    def variances(self, residuals: Array) -> Array:
        """Return the (r, n) variances of each trial on its own, about zero."""
        variances = self.window.variances(residuals, weighted_mean=False)
        return np.maximum(variances, self.least)

    def loudness(self, trials: Array) -> Array:
        """Return each trial's amplitude over the usual one; 0 if it is flat."""
        return _loudness(_amplitudes(trials), self.amplitudes)

    @mne.verbose
    def report(self, verbose: Verbose = None) -> None:
        """Tell the user what the fit found."""
        rank, n_channels = self.window.spatial.matrix.shape
        logger.info(
            "Fitted the noise of %d epochs: %d channels, rank %d",
            np.count_nonzero(self.weights),
            n_channels,
            rank,
        )
        for finding in self.findings:
            warn(finding)


def check_units(loudness: Array) -> None:
    """Warn if trials of this `TrialNoise.loudness` cannot be in the fitted unit."""
    logs = np.log10(loudness[loudness > 0])
    if logs.size and abs(logs.mean()) > _OTHER_UNIT:
        warn(
            f"X is {10 ** logs.mean():.0e} times as large as the epochs that were "
            "fitted. Give both in the same units."
        )


def fit_trials(
    trials: Array, layout: Layout, model: str, *, keep_mean: bool
) -> TrialNoise:
    """Fit (r, p, q) trials without labels, about zero or about their one mean."""
    if len(trials) < 2:
        raise ValueError("X has 1 sample, but a fit needs several epochs.")
    options = Options(
        floor=1e-3, shrinkage="auto", tol=1e-3, model=model, keep_sample_mean=keep_mean
    )
    info, cleaning = layout.info, np.eye(trials.shape[1])
    if info and info["projs"]:
        cleaning = projector(info["projs"], info.ch_names)
        trials = cleaning @ trials

    # With each channel at its own unit, tesla and volts need no telling apart. So all
    # pass as EEG, and the log of that is kept from the user.
    amplitudes = _amplitudes(trials)
    units = np.array([np.median(x[x > 0]) if x.any() else 0.0 for x in amplitudes.T])
    scaling = np.divide(1, units, out=np.zeros_like(units), where=units > 0)
    names, sfreq = (info.ch_names, info["sfreq"]) if info else (len(units), 1.0)
    with mne.use_log_level("error"), warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", RuntimeWarning)
        # A dimension of rounding error is only one more without a response.
        warnings.filterwarnings("ignore", "The EEG data have rank")
        plain = mne.create_info(names, sfreq, "eeg")
        recording = Recording.of_array(trials * scaling[:, None], plain, layout.tmin)
        prepared = prepare(recording, options)
        noise, _ = fit_noise(prepared.residuals, options, overwrite=True)

    first, baseline = -prepared.stretch.start, prepared.residuals.baseline
    window = _at_channels(
        noise.in_window(Window(first, trials.shape[2], baseline, recording.blank)),
        prepared.subspace.to_components * scaling @ cleaning,
        prepared.subspace.to_sensors,
        units,
    )
    usable, weights = prepared.screening.usable, np.zeros(len(trials))
    weights[usable] = 1 / noise.variances.mean(axis=1)
    return TrialNoise(
        window,
        units,
        np.quantile(noise.variances, _QUIETEST, axis=0, method="lower"),
        np.median(noise.variances, axis=0),
        np.quantile(_loudness(amplitudes[usable], units), _QUIETEST, method="lower"),
        weights,
        tuple(str(x.message) for x in caught if x.category is RuntimeWarning),
    )


def _at_channels(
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
    if window.relative_psd.size == 1:
        temporal = temporal.by_frequency()
    return replace(window, spatial=spatial, temporal=temporal)


def _amplitudes(trials: Array) -> Array:
    """Return the (r, p) root mean squares, with 0 where a channel is constant."""
    series = without_level(trials)
    sizes = np.sqrt(np.einsum("rit,rit->ri", series, series) / trials.shape[2])
    # A constant leaves rounding error when its level is subtracted.
    return sizes * (sizes > 1e-12 * np.abs(trials[..., 0]))


def _loudness(amplitudes: Array, usual: Array) -> Array:
    return np.mean(amplitudes[:, usual > 0] / usual[usual > 0], axis=1)
