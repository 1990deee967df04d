"""One epoch per volume, and the way back from epochs to volumes."""

import mne
import numpy as np
import pandas as pd

from mne_kron3._support.checks import check_number
from mne_kron3._support.types import Array, Verbose
from mne_kron3.fmri._eeg.markers import Markers, volume_times

_SHORTEST_EPOCH = 0.1  # seconds: one cycle of alpha


@mne.verbose
def volume_epochs(
    raw: mne.io.BaseRaw,
    onsets: Markers,
    *,
    t_r: float,
    trim: float = 0.5,
    n_dummy: int = 0,
    verbose: Verbose = None,
) -> mne.Epochs:
    """Cut one epoch per fMRI volume.

    Parameters
    ----------
    raw : instance of mne.io.Raw
        One run, cleaned and filtered.
    onsets : str | array-like, shape (n_markers,)
        The annotation that marks the start of each volume, or those times in
        seconds from the first sample of ``raw``. A missing or doubled marker is an
        error that names it.
    t_r : float
        The repetition time in seconds. It must agree with the markers.
    trim : float
        The seconds left out at each end of a volume, so that neighbouring epochs
        are nearly independent, as the model assumes.
    n_dummy : int
        The number of first markers that belong to no volume of the BOLD image.
    verbose : bool | str | int | None
        The log level, as in :func:`mne.verbose`.

    Returns
    -------
    epochs : instance of mne.Epochs
        Loaded epochs of ``t_r - 2 * trim`` seconds, without baseline correction.
        Time 0 is the start of the volume. Those that overlap a bad annotation or the
        end of the recording are dropped.

    Notes
    -----
    ``epochs.metadata`` has the columns ``volume`` (from 0), ``n_volumes`` and
    ``t_r``. They last through dropping, selecting and saving, and let the regressors
    give one value for every volume of the run.
    """
    check_number("trim", trim, low=0)
    times = volume_times(raw, onsets, t_r, n_dummy)
    sfreq = raw.info["sfreq"]
    shortest = max(_SHORTEST_EPOCH, 2 / sfreq)
    if t_r - 2 * trim < shortest - 1e-9:
        raise ValueError(
            f"t_r={t_r:g} s is too short for trim={trim:g} s at each end: an epoch "
            f"needs at least {shortest:g} s. Lower trim, for example to {t_r / 6:.2g}; "
            "neighbouring epochs are then less independent."
        )

    n_volumes = len(times)
    events = np.zeros((n_volumes, 3), int)
    events[:, 0] = raw.first_samp + raw.time_as_index(times, use_rounding=True)
    events[:, 2] = 1
    first, n_times = round(trim * sfreq), round((t_r - 2 * trim) * sfreq)
    return mne.Epochs(
        raw,
        events,
        {"volume": 1},
        tmin=first / sfreq,
        tmax=(first + n_times - 1) / sfreq,
        baseline=None,
        preload=True,
        metadata=pd.DataFrame(
            {"volume": range(n_volumes), "n_volumes": n_volumes, "t_r": float(t_r)}
        ),
    )


def loaded(epochs: mne.BaseEpochs) -> mne.BaseEpochs:
    """Return a loaded copy: loading drops bad epochs, which is a modification."""
    if not isinstance(epochs, mne.BaseEpochs):
        raise TypeError(
            f"epochs must be MNE Epochs, got {type(epochs).__name__}. Make them with "
            "volume_epochs."
        )
    epochs = epochs.copy().load_data()
    if not len(epochs):
        raise ValueError("All epochs were dropped. See epochs.drop_log for why.")
    return epochs


def volume_numbers(epochs: mne.BaseEpochs) -> tuple[Array, int]:
    """Return the volume of each loaded epoch, and the number of volumes in the run."""
    table = epochs.metadata
    if table is not None and {"volume", "n_volumes"} <= set(table):
        volumes, counts = table["volume"].to_numpy(), set(table["n_volumes"])
    elif "volume" in epochs.event_id or ("IGNORED",) not in epochs.drop_log:
        # Without the metadata, MNE's own record serves if every event was a volume.
        volumes, counts = epochs.selection, {len(epochs.drop_log)}
    else:
        raise ValueError(
            "These epochs were selected among other events, so their volumes are "
            "unknown. Make them with volume_epochs."
        )
    if len(counts) > 1 or len(set(volumes)) < len(volumes):
        raise ValueError(
            "epochs holds a volume twice, or several runs. Pass one run at a time."
        )
    return volumes, int(counts.pop())
