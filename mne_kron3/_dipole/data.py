"""The channels and samples of an average that a fit uses, and checks of them."""

import mne
import numpy as np

from mne_kron3._covariance.applying import check_evoked
from mne_kron3._dipole.constraints import Constraints
from mne_kron3._epochs.channels import has_average_reference
from mne_kron3._epochs.loading import time_window
from mne_kron3._support.messages import listed, logger
from mne_kron3._support.types import Array


def prepare(
    evoked: mne.Evoked, tmin: float | None, tmax: float | None
) -> tuple[mne.Evoked, list[str], slice]:
    """Return a copy with an average reference, and the channels and samples to fit."""
    if not isinstance(evoked, mne.Evoked):
        raise TypeError(
            f"Expected an Evoked, got {type(evoked).__name__}. Use mne_kron3.average "
            "for Epochs, or take one condition from a list."
        )
    rows = mne.pick_types(evoked.info, meg=True, eeg=True, ref_meg=False)
    if not rows.size:
        raise ValueError(
            "There is no good MEG or EEG channel to fit. Check info['bads'] and the "
            "channel types."
        )
    names = [evoked.ch_names[row] for row in rows]
    window = time_window(evoked.times, evoked.info["sfreq"], tmin, tmax)
    evoked = evoked.copy()
    check_evoked(evoked, names, window)
    # Projectors would spread a bad channel's NaN over the residual.
    evoked.data = np.nan_to_num(evoked.data, posinf=0, neginf=0)
    if "eeg" in evoked.get_channel_types(names):
        _refer_to_average(evoked, names)
    return evoked, names, window


def _refer_to_average(evoked: mne.Evoked, names: list[str]) -> None:
    """Project the reference out of data, noise and lead fields alike."""
    bipolar = mne.io.constants.FIFF.FIFFV_COIL_EEG_BIPOLAR
    pairs = {ch["ch_name"] for ch in evoked.info["chs"] if ch["coil_type"] == bipolar}
    if pairs := pairs & set(names):
        raise ValueError(
            f"The bipolar channels {listed(sorted(pairs))} do not share the EEG's "
            "reference. Drop them, or fit the data from before set_bipolar_reference."
        )
    if not has_average_reference(evoked.info):
        logger.info("    Adding the EEG average reference as a projector")
        evoked.set_eeg_reference(projection=True, ch_type="eeg", verbose="error")


def check_determined(white: Array, constraints: Constraints) -> None:
    """Raise unless the whitened data hold more numbers than the fit has parameters."""
    (rank, n_samples), n_dipoles = white.shape, constraints.n_dipoles
    n_waveforms = 1 if constraints.fixed_orientation else 3
    n_others = 3 * constraints.fits_positions + 2 * constraints.fits_orientations
    if (rank - n_dipoles * n_waveforms) * n_samples < n_dipoles * n_others:
        raise ValueError(
            f"{n_dipoles} dipoles have more parameters than data of rank {rank} over "
            f"{n_samples} samples can determine. Use more channels or fewer dipoles."
        )
    if not white.any():
        raise ValueError(
            "The data are zero throughout the window. Check tmin and tmax."
        )
