"""Fit the noise model to trials whose units and channel types need not be known."""

import warnings
from dataclasses import dataclass, replace

import mne
import numpy as np

from mne_kron3._epochs.channels import projector
from mne_kron3._epochs.loading import Recording
from mne_kron3._epochs.preparation import prepare
from mne_kron3._models.design import Design
from mne_kron3._models.fitting import fit_noise
from mne_kron3._models.linalg import Whitener
from mne_kron3._models.options import Options
from mne_kron3._models.temporal.covariance import Window
from mne_kron3._models.window import WindowNoise
from mne_kron3._support.messages import logger, warn
from mne_kron3._support.types import Array, Verbose
from mne_kron3.decoding._amplitudes import channel_amplitudes, positive_medians
from mne_kron3.decoding._trials import Layout


@dataclass(frozen=True, eq=False)
class ChannelNoise:
    """The noise of r fitted trials, at their p channels and in their own units."""

    window: WindowNoise
    median_variances: Array  # (g,): δ of a typical trial
    is_usable: Array  # (r,): false for dead and repeated trials
    messages: tuple[str, ...]  # the fit's warnings, which `report` gives

    @mne.verbose
    def report(self, verbose: Verbose = None) -> None:
        """Tell the user what the fit found."""
        rank, n_channels = self.window.spatial.matrix.shape
        logger.info(
            "Fitted the noise of %d epochs: %d channels, rank %d",
            self.is_usable.sum(),
            n_channels,
            rank,
        )
        for message in self.messages:
            warn(message)


def fit_channel_noise(
    trials: Array, design: Design, layout: Layout, model: str, selection: Array
) -> ChannelNoise:
    """Fit the residuals that a design leaves of (r, p, q) trials.

    ``selection`` holds the trials' indices in the user's data, for messages.
    """
    if len(trials) < 2:
        raise ValueError("X has 1 sample, but a fit needs several epochs.")
    options = Options(floor=1e-3, shrinkage="auto", tol=1e-3, model=model)
    info, projection = layout.info, np.eye(trials.shape[1])
    if info and info["projs"]:
        projection = projector(info["projs"], info.ch_names)
        trials = projection @ trials

    # Once each channel is divided by its amplitude, tesla and volts need no telling
    # apart. All pass as EEG, so the fit's own log would mislead and is not shown.
    units = positive_medians(channel_amplitudes(trials).T)
    scaling = np.divide(1, units, out=np.zeros_like(units), where=units > 0)
    names, sfreq = (info.ch_names, info["sfreq"]) if info else (len(units), 1.0)
    with mne.use_log_level("error"), warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", RuntimeWarning)
        # Too high a rank is harmless: the extra dimension has no class difference.
        warnings.filterwarnings("ignore", "The EEG data have rank")
        as_eeg = mne.create_info(names, sfreq, "eeg")
        recording = _Selection.of_array(trials * scaling[:, None], as_eeg, layout.tmin)
        recording.selection = selection
        prepared = prepare(recording, options, design=design)
        noise, _ = fit_noise(prepared.residuals, options, overwrite=True)

    first, baseline = -prepared.stretch.start, prepared.residuals.baseline
    window = noise.in_window(Window(first, trials.shape[2], baseline, recording.blank))
    spatial = _at_channels(
        window.spatial,
        prepared.subspace.to_components * scaling @ projection,
        prepared.subspace.to_sensors,
        units,
    )
    return ChannelNoise(
        window=replace(
            window, spatial=spatial, temporal=window.temporal.by_frequency()
        ),
        median_variances=np.median(noise.variances, axis=0),
        is_usable=np.isin(np.arange(len(trials)), prepared.screening.usable),
        messages=tuple(str(x.message) for x in caught if x.category is RuntimeWarning),
    )


class _Selection(Recording):
    """Some of the user's trials, which messages name by their original index."""

    def name(self, trial: int) -> str:
        return str(self.selection[trial])


def _at_channels(
    spatial: Whitener, to_basis: Array, basis: Array, units: Array
) -> Whitener:
    """Carry a whitener over from an orthogonal basis of the scaled channels."""
    return replace(
        spatial,
        matrix=spatial.matrix @ to_basis,
        colouring=units[:, None] * (basis @ spatial.colouring),
        axes=basis / np.linalg.norm(basis, axis=0) @ spatial.axes,
        units=np.where(units > 0, units, 1),
    )
