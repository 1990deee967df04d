"""From a Raw to steps or blocks, around its pauses, bad spans and rejected steps."""

from itertools import pairwise
from typing import TypeAlias

import mne
import numpy as np

from mne_kron3._epochs.channels import indices, projector
from mne_kron3._epochs.loading import Recording, load, loaded
from mne_kron3._support.checks import check_number, check_positive
from mne_kron3._support.messages import listed
from mne_kron3._support.types import Array, Picks

Limit: TypeAlias = dict[str, float] | None

# MNE marks a join as "BAD boundary" and "EDGE boundary", EEGLAB as "boundary", and
# BrainVision as "New Segment/".
_PAUSES = ("edge", "boundary", "bad boundary", "new segment")
# A shorter stretch between pauses keeps its mean, which is mostly slow activity.
_LEAST_SECONDS = 5.0
# About this many numbers are read at a time.
_READ_SIZE = 2**20


class Steps(Recording):
    """The steps of a Raw, as trials."""

    first_samp = 0

    def name(self, trial: int) -> str:
        """Name a step by its time, as in "the epoch at 1.2 s"."""
        return (
            f"at {(self.events[trial, 0] - self.first_samp) / self.info['sfreq']:g} s"
        )


def check_raw(raw: mne.io.BaseRaw, for_epochs: str) -> None:
    """Raise unless this is a Raw. ``for_epochs`` names the function for Epochs."""
    if not isinstance(raw, mne.io.BaseRaw):
        cure = f"For Epochs, use {for_epochs}."
        if isinstance(raw, list | tuple):
            cure = "Join several recordings with mne.concatenate_raws."
        raise TypeError(f"Expected Raw, got {type(raw).__name__}. {cure}")


def pauses_of(raw: mne.io.BaseRaw) -> Array:
    """Return the first sample after each pause or join, counted from the start."""
    # EEGLAB's marks lie between two samples, and their duration is what was cut out.
    starts, _ = _annotated(raw, _PAUSES)
    samples = np.unique(np.ceil(starts - 0.25).astype(int))
    return samples[(samples > 0) & (samples < raw.n_times)]


def in_bad_spans(raw: mne.io.BaseRaw) -> Array:
    """Tell for each sample whether an annotation that begins with "bad" covers it."""
    is_bad = np.zeros(raw.n_times, bool)
    spans = np.round(_annotated(raw, ("bad",))).astype(int).clip(0)
    for start, stop in spans.T:
        is_bad[start:stop] = True
    return is_bad


def _epochs_at(
    raw: mne.io.BaseRaw,
    starts: Array,
    n_times: int,
    reject: Limit,
    flat: Limit,
    reject_by_annotation: bool,
) -> mne.Epochs:
    """Return lazy Epochs of the steps from ``starts`` on that MNE does not reject."""
    events = np.outer(starts + raw.first_samp, [1, 0, 0]) + np.array([0, 0, 1])
    with mne.use_log_level("error"):
        return mne.Epochs(
            raw,
            events,
            tmin=0,
            tmax=(n_times - 1) / raw.info["sfreq"],
            baseline=None,
            reject=reject,
            flat=flat,
            proj=False,
            reject_by_annotation=reject_by_annotation,
        )


def in_rejected_steps(
    raw: mne.io.BaseRaw,
    n_times: int,
    reject: Limit,
    flat: Limit,
) -> Array:
    """Tell for each sample whether its step fails a limit on peak-to-peak amplitude."""
    is_rejected = np.zeros(raw.n_times, bool)
    if reject or flat:
        n_times = min(n_times, raw.n_times)
        # The last step reaches back, to be as long as the others.
        starts = np.arange(0, raw.n_times, n_times).clip(max=raw.n_times - n_times)
        steps = _epochs_at(raw, starts, n_times, reject, flat, False)
        log = steps.drop_bad(verbose="error").drop_log
        is_rejected = np.repeat([bool(x) for x in log], n_times)[: raw.n_times]
    return is_rejected


def load_steps(
    raw: mne.io.BaseRaw,
    times: tuple[float | None, float | None, float | None],
    limits: tuple[Limit, Limit, bool],
    picks: Picks,
    max_times: int,
) -> Steps:
    """Cut the steps of `mne.compute_raw_covariance`, and subtract their mean.

    ``times`` are its tmin, tmax and tstep, and ``limits`` its three ways to reject.
    """
    starts, n_times = _grid(raw, *times)
    pauses, sfreq = pauses_of(raw), raw.info["sfreq"]
    first, last = (
        np.searchsorted(pauses, x, "right") for x in (starts, starts + n_times - 1)
    )
    if not (starts := starts[first == last]).size:
        raise ValueError("Every step crosses a pause. Choose a shorter tstep.")
    if not len(epochs := loaded(_epochs_at(raw, starts, n_times, *limits))):
        reasons = listed(sorted({x for log in epochs.drop_log for x in log}))
        raise ValueError(
            f"All {len(starts)} steps were rejected, because of {reasons}. Check "
            "reject, flat and the annotations, or choose a shorter tstep."
        )
    steps = Steps(**vars(load(epochs, picks, max_times=max_times)))
    steps.first_samp = raw.first_samp

    runs = runs_of(steps.events[:, 0] - raw.first_samp, pauses, raw.n_times, sfreq)
    subtract_means(steps.data, runs)
    return steps


def runs_of(samples: Array, pauses: Array, n_times: int, sfreq: float) -> Array:
    """Return the run of each sample. A short run counts with the one before."""
    is_long = np.diff(pauses, prepend=0, append=n_times) >= _LEAST_SECONDS * sfreq
    return np.cumsum(is_long).clip(1)[np.searchsorted(pauses, samples, "right")]


def subtract_means(data: Array, runs: Array) -> Array:
    """Subtract each run's mean from (r, p, q) data, and return the (p,) mean of all."""
    total = np.zeros(data.shape[1])
    for own in np.split(data, np.flatnonzero(np.diff(runs)) + 1):
        # Zeros that pad a file are no part of the mean, and a NaN is named later.
        means = own.mean(axis=2)
        counts = np.isfinite(means) & (means != 0)
        level = np.sum(means, axis=0, where=counts) / counts.sum(axis=0).clip(1)
        own -= (level * counts)[..., None]
        total += level * len(own)
    return total / len(data)


def load_blocks(raw: mne.io.BaseRaw, names: list[str], p: int, samples: Array) -> Array:
    """Return (r, P, q) data at (r, q) samples, given P names.

    The first p are the good data channels, to which the projectors are applied.
    """
    rows, (r, q) = indices(raw.info, names), samples.shape
    data, projection = (
        np.empty((r, len(rows), q)),
        projector(raw.info["projs"], names[:p]),
    )
    is_pending = not all(proj["active"] for proj in raw.info["projs"])
    pieces = samples[:, 0] // max(_READ_SIZE // len(rows), 1)
    for first, stop in pairwise([0, *np.flatnonzero(np.diff(pieces)) + 1, r]):
        own, out = samples[first:stop], data[first:stop]
        read = raw.get_data(rows, int(own.min()), int(own.max()) + 1, verbose="error")
        if np.iscomplexobj(read):
            raise TypeError(
                "The data are complex. Give the real signal or its envelope."
            )
        out[:] = read[:, own - own.min()].swapaxes(0, 1)
        if (broken := np.argwhere(~np.isfinite(out[:, :p]))).size:
            block, row, place = broken[0]
            raise ValueError(
                f"NaN or infinity in channel {names[row]}, at "
                f"{own[block, place] / raw.info['sfreq']:g} s. Mark the channel as "
                "bad, or annotate that span as bad."
            )
        if is_pending:
            out[:, :p] = projection @ out[:, :p]
    return data


def _grid(
    raw: mne.io.BaseRaw, tmin: float | None, tmax: float | None, tstep: float | None
) -> tuple[Array, int]:
    """Return the first sample of each step, and their length."""
    sfreq = raw.info["sfreq"]
    duration = raw.n_times / sfreq
    tmin, tmax = tmin or 0, duration if tmax is None else tmax
    check_number("tmin", tmin, 0, duration)
    check_number("tmax", tmax, tmin)
    start, stop = round(tmin * sfreq), min(round(tmax * sfreq), raw.n_times)
    if tstep is not None:
        check_positive("tstep", tstep)
    # The covariance of a sample is cross-validated over steps, so one would not do.
    step = (stop - start) // 10 if tstep is None else tstep * sfreq
    if not 1 <= (n_times := round(step)) <= stop - start:
        raise ValueError(
            f"tstep={tstep} means {n_times} samples, but it must mean from 1 to the "
            f"{stop - start} that lie between tmin={tmin:g} and tmax={tmax:g} s."
        )
    return np.arange(start, stop - n_times + 1, max(step, 1)).astype(int), n_times


def _annotated(raw: mne.io.BaseRaw, prefixes: tuple[str, ...]) -> Array:
    """Return the (2, n) starts and ends, in samples, of some annotations."""
    marks = raw.annotations
    chosen = np.array([x.lower().startswith(prefixes) for x in marks.description], bool)
    onsets = marks.onset[chosen] - raw.first_time
    return np.array([onsets, onsets + marks.duration[chosen]]) * raw.info["sfreq"]
