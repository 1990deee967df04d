"""Recordings that BIDS calls epoched: trials that are stored one after another.

The onsets in their events.tsv count the stored samples, as if there were no gaps.
"""

import mne
import numpy as np

from mne_kron3._cli.bids.events import EventTable
from mne_kron3._support.types import Array


def cut_segments(
    raw: mne.io.BaseRaw, length: object, table: EventTable | None
) -> mne.BaseEpochs:
    """Return the trials of a file that MNE reads as continuous.

    ``length`` is the sidecar's EpochLength. Time 0 is where the file marks it, or else
    where the table has an event in most trials.
    """
    sfreq, marks = raw.info["sfreq"], raw.annotations
    samples = np.round((marks.onset - raw.first_time) * sfreq).astype(int)
    texts = [text.lower() for text in marks.description]
    starts = np.union1d(samples[[x.startswith("new segment") for x in texts]], [0])
    if len(steps := np.unique(np.diff(starts, append=raw.n_times))) == 1 < len(starts):
        n_times = int(steps[0])
    elif isinstance(length, int | float) and 1 <= length * sfreq <= raw.n_times:
        n_times = round(length * sfreq)
        # Some writers give the time from the first sample to the last.
        n_times += bool(raw.n_times % n_times and not raw.n_times % (n_times + 1))
    else:
        raise ValueError(
            f"Its sidecar calls it epoched, but has {length!r} for EpochLength. Give "
            "the length of a trial in seconds."
        )
    zeros = samples[[x.startswith("time 0") for x in texts]]
    if not zeros.size and table is not None:
        zeros = np.round(table.onsets[np.isfinite(table.onsets)] * sfreq).astype(int)
    zero = np.bincount(zeros % n_times, minlength=1).argmax()
    firsts = raw.first_samp + np.arange(0, raw.n_times - n_times + 1, n_times)
    # The marks between the trials would reject them all.
    marks.delete(np.flatnonzero(["boundary" in text for text in texts]))
    return mne.Epochs(
        raw,
        np.column_stack([firsts + zero, 0 * firsts, 0 * firsts + 1]),
        tmin=-zero / sfreq,
        tmax=(n_times - 1 - zero) / sfreq,
        baseline=None,
        preload=True,
        proj=False,
        verbose="error",
    )


def epochs_of_rows(epochs: mne.BaseEpochs, onsets: Array) -> Array:
    """Return the epoch that each onset is the event of, or -1.

    An event lies at its epoch's time 0, give or take a sample. In a table that lists
    the trials' starts, it lies at the first sample.
    """
    sfreq, n_times = epochs.info["sfreq"], len(epochs.times)
    samples = np.nan_to_num(onsets * sfreq, nan=-2.0 * n_times)
    index = {stored: k for k, stored in enumerate(epochs.selection)}
    candidates = []
    for offset in (-epochs.times[0] * sfreq, 0):
        stored = np.round((samples - offset) / n_times).astype(int)
        is_near = np.abs(samples - offset - stored * n_times) < 1.5
        found = np.array([index.get(k, -1) for k in stored], int)
        candidates.append(np.where(is_near, found, -1))
    return max(candidates, key=lambda found: len(set(found)))
