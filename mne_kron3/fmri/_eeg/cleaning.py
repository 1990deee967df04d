"""Gradient and heartbeat artefacts, removed by MNE over the whole run."""

import mne
import numpy as np

from mne_kron3._epochs.channels import blank_evoked, indices
from mne_kron3._support.checks import check_count
from mne_kron3._support.messages import logger, progress, warn
from mne_kron3._support.types import Array, Picks, Verbose
from mne_kron3.fmri._eeg.markers import Markers, beat_times, volume_times

# MNE holds several copies of what it corrects, so it gets this many samples at a time.
_BLOCK = 2**23


@mne.verbose
def remove_artifacts(
    raw: mne.io.BaseRaw,
    onsets: Markers,
    *,
    t_r: float,
    r_peaks: Markers | None = None,
    picks: Picks = None,
    n_neighbors: int = 8,
    n_components: int = 4,
    verbose: Verbose = None,
) -> mne.io.BaseRaw:
    """Remove the gradient and heartbeat artefacts of the scanner.

    Call it first, before any filtering or resampling.

    Parameters
    ----------
    raw : instance of mne.io.Raw
        One run, at its original sampling rate. It is not modified.
    onsets : str | array-like, shape (n_volumes,)
        The annotation that marks the start of each volume, or those times in
        seconds from the first sample of ``raw``. Include dummy scans.
    t_r : float
        The repetition time in seconds.
    r_peaks : str | array-like, shape (n_beats,) | None
        The annotation that marks each R peak, or those times in seconds from the
        first sample of ``raw``. None leaves the heartbeat artefact in.
    picks : str | array-like | slice | None
        The channels to clean. None takes all EEG, EOG, ECG and EMG channels, bad
        ones too. ECG channels keep their heartbeat.
    n_neighbors : int
        The number of volumes averaged into each gradient template.
    n_components : int
        The number of principal components fitted to each heartbeat.
    verbose : bool | str | int | None
        The log level, as in :func:`mne.verbose`.

    Returns
    -------
    raw : instance of mne.io.Raw
        A cleaned copy.

    Notes
    -----
    :func:`mne.preprocessing.remove_fmri_gradient_artifact` takes from each volume
    its linear trend and the mean of its neighbours. Here the first and last volumes
    are corrected too, each by its ``n_neighbors`` nearest, and so is a last volume
    that the recording cuts short. Scans without a marker keep their artefact: crop
    them away. Before and after the scans only the offset is removed.

    :func:`mne.preprocessing.apply_pca_obs` then removes the heartbeat artefact, except
    for a beat that either end of the recording cuts short.
    """
    check_count("n_neighbors", n_neighbors)
    check_count("n_components", n_components)
    starts = _volume_starts(raw, volume_times(raw, onsets, t_r), n_neighbors)
    beats = None if r_peaks is None else _whole_beats(raw, r_peaks, n_components)
    channels = _channels(raw, picks)

    raw = raw.copy().load_data()
    logger.info(f"Removing the gradient artefact from {len(starts)} volumes")
    step = max(1, _BLOCK // raw.n_times)
    for first in progress(range(0, len(channels), step), "Gradient artefact"):
        block = channels[first : first + step]
        data = raw.get_data(block)
        _check_finite(data, [raw.ch_names[index] for index in block])
        raw[block, :] = _remove_gradient(data, starts, n_neighbors)

    if beats is not None:
        logger.info(f"Removing the heartbeat artefact from {len(beats)} beats")
        types = raw.get_channel_types()
        for index in progress(channels, "Heartbeat artefact"):
            # The principal components of a flat channel are undefined.
            if types[index] != "ecg" and np.ptp(raw.get_data([index])) > 0:
                mne.preprocessing.apply_pca_obs(
                    raw, [index], qrs_times=beats, n_components=n_components, copy=False
                )
    return raw


def _remove_gradient(data: Array, starts: Array, n_neighbors: int) -> Array:
    # The longest spacing, so that no sample falls between two volumes.
    length = np.diff(starts).max()
    whole = starts[starts + length <= data.shape[1]]
    volumes = list(_subtract_templates(data, whole, length, n_neighbors))
    if len(whole) < len(starts):
        rest, last = data.shape[1] - starts[-1], starts[-n_neighbors - 1 :]
        volumes.append(_subtract_templates(data, last, rest, n_neighbors)[-1])

    clean = data.copy()
    for start, volume in zip(starts, volumes, strict=True):
        clean[:, start : start + volume.shape[1]] = volume
    # The volumes have lost their offset. A step to the rest would ring through filters.
    before, after = clean[:, : starts[0]], clean[:, starts[-1] + length :]
    for outside, near in ((before, before[:, -length:]), (after, after[:, :length])):
        if outside.size:
            outside -= near.mean(axis=1, keepdims=True)
    return clean


def _subtract_templates(
    data: Array, starts: Array, length: int, n_neighbors: int
) -> Array:
    """Return corrected volumes, (n_volumes, n_channels, length)."""
    # MNE skips volumes that lack neighbours on one side. So each end is padded with
    # the volumes just beyond its reach: for 8 neighbours, 5 6 7 8 | 0 1 2 3 4 5 ...
    before = n_neighbors // 2
    after = n_neighbors - before
    head, tail = starts[: n_neighbors + 1], starts[-n_neighbors - 1 :]
    padded = np.concatenate([head[after + 1 :], starts, tail[:after]])
    joined = data[:, (padded[:, None] + np.arange(length)).ravel()]

    # A new Raw starts at sample 0, which MNE takes for granted here.
    info = mne.create_info(len(data), 1.0, "eeg")
    corrected = mne.preprocessing.remove_fmri_gradient_artifact(
        mne.io.RawArray(joined, info, verbose=False),
        length * np.arange(len(padded)),
        window=(int(before), int(after)),
        copy=False,
    )
    volumes = corrected.get_data().reshape(len(data), len(padded), length)
    return volumes.swapaxes(0, 1)[before : before + len(starts)]


def _volume_starts(raw: mne.io.BaseRaw, times: Array, n_neighbors: int) -> Array:
    starts = raw.time_as_index(times, use_rounding=True).clip(max=raw.n_times - 1)
    steps = np.diff(starts)
    n_whole = np.sum(starts + steps.max() <= raw.n_times)
    if n_whole <= n_neighbors:
        raise ValueError(
            f"A template of {n_neighbors} neighbours needs {n_neighbors + 1} whole "
            f"volumes, but raw has {n_whole}. Lower n_neighbors."
        )
    if steps.min() < steps.max():
        warn(
            f"Volumes last from {steps.min()} to {steps.max()} samples, so the "
            "gradient artefact does not repeat exactly and part of it will remain. "
            "Clean before resampling, and lock the EEG clock to the scanner's."
        )
    return starts


def _whole_beats(raw: mne.io.BaseRaw, r_peaks: Markers, n_components: int) -> Array:
    """Return the times of the beats whose window lies inside the recording."""
    peaks = raw.time_as_index(beat_times(raw, r_peaks), use_rounding=True)
    # MNE's window is the median interval, and it fails on one that touches an end.
    while len(peaks) > n_components + 1:
        reach = np.median(np.diff(peaks)) / 2 + 2
        whole = (peaks > reach) & (peaks < raw.n_times - reach)
        if whole.all():
            # MNE rounds times down, so aim at the middle of each sample.
            return (peaks + 0.5) / raw.info["sfreq"]
        peaks = peaks[whole]
    raise ValueError(
        f"{n_components} components need at least {n_components + 2} whole heartbeats, "
        f"but r_peaks has {len(peaks)}. Mark every beat, or lower n_components."
    )


def _channels(raw: mne.io.BaseRaw, picks: Picks) -> list[int]:
    if picks is None:
        found = mne.pick_types(
            raw.info, eeg=True, eog=True, ecg=True, emg=True, exclude=()
        )
        if not len(found):
            raise ValueError("raw has no EEG, EOG, ECG or EMG channel. Give picks.")
        return found.tolist()
    return indices(raw.info, blank_evoked(raw.info).pick(picks).ch_names).tolist()


def _check_finite(data: Array, names: list[str]) -> None:
    finite = np.isfinite(data).all(axis=1)
    if not finite.all():
        raise ValueError(
            f"Channel {names[np.argmin(finite)]} holds NaN or infinite values. Drop "
            "it, or leave it out of picks."
        )
