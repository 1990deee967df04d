"""From one Epochs object, or a list of runs, to one array of our own."""

import logging
from collections.abc import Sequence
from dataclasses import dataclass
from typing import TypeAlias

import mne
import numpy as np

from mne_kron3._epochs.channels import good_channels, indices, pick_info
from mne_kron3._epochs.matching import check_runs, fingerprints_of
from mne_kron3._epochs.samples import baseline_in, find_baseline, find_blanks, shifted
from mne_kron3._models.design import Design
from mne_kron3._models.options import MAX_TIMES, check_limits
from mne_kron3._models.temporal.covariance import Baseline
from mne_kron3._models.temporal.trends import find_nulls
from mne_kron3._support.checks import check_number, check_option
from mne_kron3._support.messages import logger
from mne_kron3._support.threads import sum_over_blocks
from mne_kron3._support.types import Array, Picks

Runs: TypeAlias = mne.BaseEpochs | Sequence[mne.BaseEpochs]

# So many time series are searched for traces of baselines, detrending and blanking.
_N_PROBES = 64


@dataclass
class Recording:
    """The good channels of all epochs within the window, and where they came from."""

    data: Array  # (r, p, q), a copy that later steps change in place
    info: mne.Info
    times: Array
    events: Array
    selection: Array
    runs: Array
    fingerprints: Array  # see `fingerprints_of`
    probes: Array  # (n, q): a sample of the time series, before any mean is subtracted
    baseline: Baseline  # counted from the first of ``times``
    trend_order: int  # 1 if a level is known to be subtracted, 2 if a slope is too
    blank: Array  # (q,): true for samples that hold no noise
    blank_times: tuple[float, ...]  # of such samples anywhere in the epoch
    # Each epoch's index in the user's object, if some of that were left out
    given_indices: Array | None = None

    @classmethod
    def of_array(cls, data: Array, info: mne.Info, tmin: float = 0.0) -> "Recording":
        """Take over (r, p, q) trials of one kind, over all channels of ``info``."""
        r, p, q = data.shape
        check_limits(p, q)
        times, order = tmin + np.arange(q) / info["sfreq"], np.arange(r)
        probes = _probes([(trial, np.arange(p)) for trial in data])
        blank = find_blanks(probes, r)
        return cls(
            data=data,
            info=info,
            times=times,
            events=np.column_stack([order, np.zeros(r, int), np.ones(r, int)]),
            selection=order,
            runs=np.zeros(r, int),
            fingerprints=fingerprints_of(data),
            probes=probes,
            baseline=baseline_in(probes),
            trend_order=find_nulls(probes)[1],
            blank=blank,
            blank_times=tuple(times[blank].tolist()),
        )

    def noise_design(self, keep_sample_mean: bool = False) -> Design:
        """Return a mean for each event code in each run, or no mean at all."""
        if keep_sample_mean:
            return Design.empty(len(self.data))
        pairs = np.column_stack([self.runs, self.events[:, 2]])
        labels = np.unique(pairs, axis=0, return_inverse=True)[1].ravel()
        design = Design.of_conditions(labels, min_count=2)
        if n_lone := np.sum(~design.has_mean):
            logger.log(
                logging.WARNING if 2 * n_lone > len(labels) > 1 else logging.INFO,
                "    %d epochs are alone in their event code, so their response counts "
                "as noise. mne.epochs.combine_event_ids merges codes.",
                n_lone,
            )
        return design

    def name(self, trial: int) -> str:
        """Name an epoch by its index in the object that the user gave."""
        run = self.runs[trial]
        index = trial - np.searchsorted(self.runs, run)
        if self.given_indices is not None:
            index = self.given_indices[trial]
        return f"{index} of run {run}" if self.runs.any() else str(index)


def load(
    epochs: Runs,
    picks: Picks = None,
    tmin: float | None = None,
    tmax: float | None = None,
    on_mismatch: str = "raise",
    max_times: int = MAX_TIMES,
) -> Recording:
    """Check the epochs, and copy their data. The epochs stay as they are."""
    check_option("on_mismatch", on_mismatch, ("raise", "warn", "ignore"))
    runs = as_runs(epochs)
    first = runs[0]
    names = good_channels(first.info, picks)
    check_runs(runs, picks, on_mismatch)
    shared = _shared_samples(runs)
    times, sfreq = first.times[shared[0]], first.info["sfreq"]
    window = time_window(times, sfreq, tmin, tmax)
    check_limits(len(names), len(times[window]), max_times)
    if any(
        len(x.times[time_window(x.times, sfreq, tmin, tmax)]) > len(times[window])
        for x in runs
    ):
        ends = times[window][[0, -1]]
        logger.warning("The runs differ in length: using %g to %g s of each", *ends)

    runs = [loaded(run) for run in runs]
    trials = [
        (epoch[:, samples], rows)
        for run, samples in zip(runs, shared, strict=True)
        if len(run)
        for rows in [indices(run.info, names)]
        for epoch in run.get_data(copy=False, verbose="error")
    ]
    if not trials:
        raise ValueError("There are no epochs. epochs.drop_log tells why they went.")
    data = np.empty((len(trials), len(names), len(times[window])))

    def copy(block: slice) -> None:
        for out, (epoch, rows) in zip(data[block], trials[block], strict=True):
            out[:] = epoch[rows, window]

    if np.iscomplexobj(trials[0][0]):
        raise TypeError("The epochs are complex. Give the real signal or its envelope.")
    sum_over_blocks(copy, len(data), data[0].size)

    # Neither epochs.baseline nor epochs.detrend can be relied on, so ask the data too.
    probes = _probes(trials)
    blank = find_blanks(probes, len(trials))
    baseline = find_baseline(first, probes, shared[0].start)
    declared = max(
        max(run.baseline is not None, 0 if run.detrend is None else run.detrend + 1)
        for run in runs
    )
    return Recording(
        data=data,
        info=pick_info(first.info, names),
        times=times[window].copy(),
        events=np.concatenate([run.events for run in runs]),
        selection=np.concatenate([run.selection for run in runs]),
        runs=np.repeat(np.arange(len(runs)), [len(run) for run in runs]),
        fingerprints=fingerprints_of(data),
        probes=probes[:, window],
        baseline=shifted(baseline, -window.start),
        trend_order=int(max(declared, find_nulls(probes)[1])),
        blank=blank[window],
        blank_times=tuple(times[blank].tolist()),
    )


def _probes(trials: list[tuple[Array, Array]]) -> Array:
    """Return some time series, spread over the trials and their rows that count."""
    chosen = (trials[k] for k in np.linspace(0, len(trials) - 1, _N_PROBES, dtype=int))
    series = [x[rows[7 * i % len(rows)]] for i, (x, rows) in enumerate(chosen)]
    return np.nan_to_num(series, posinf=0, neginf=0)


def as_runs(epochs: Runs) -> list[mne.BaseEpochs]:
    """Return a list of Epochs, or say how to get one."""
    runs = list(epochs) if isinstance(epochs, list | tuple) else [epochs]
    if not runs:
        raise ValueError("The list of Epochs is empty.")
    for run in runs:
        if isinstance(run, mne.BaseEpochs):
            continue
        cure = "Wrap an array in mne.EpochsArray, or read a file with mne.read_epochs."
        if isinstance(run, mne.io.BaseRaw):
            cure = (
                "For an empty room or a rest, use mne_kron3.compute_raw_covariance. "
                "Or cut trials with mne.Epochs or mne.make_fixed_length_epochs."
            )
        elif isinstance(run, mne.Evoked):
            cure = "An average has no trials left: give the Epochs that it came from."
        raise TypeError(f"Expected Epochs, got {type(run).__name__}. {cure}")
    return runs


def loaded(epochs: mne.BaseEpochs) -> mne.BaseEpochs:
    """Return Epochs in memory. Loading drops bad epochs, so lazy ones are copied."""
    if epochs.preload:
        return epochs
    with mne.use_log_level("error"):
        epochs = epochs.copy()
        return epochs.load_data() if len(epochs.events) else epochs.drop_bad()


def time_window(
    times: Array, sfreq: float, tmin: float | None, tmax: float | None
) -> slice:
    """Return the samples from ``tmin`` to ``tmax``, both included, as `crop` does."""
    keep = np.ones(len(times), bool)
    phase = round(times[0] * sfreq, 3) % 1  # not 0 if resampling moved the samples
    for name, value, sign in (("tmin", tmin, 1), ("tmax", tmax, -1)):
        if value is not None and value != -sign * np.inf:
            check_number(name, value)
            keep &= sign * (times * sfreq - phase - round(value * sfreq - phase)) > -0.5
    if not keep.any():
        raise ValueError(
            f"No sample lies between tmin={tmin} and tmax={tmax}: the data run from "
            f"{times[0]:g} to {times[-1]:g} s."
        )
    first, last = np.flatnonzero(keep)[[0, -1]]
    return slice(int(first), int(last) + 1)


def _shared_samples(runs: list[mne.BaseEpochs]) -> list[slice]:
    """Return, for each run, the samples whose times all runs have."""
    sfreq = runs[0].info["sfreq"]
    starts = [round((run.times[0] - runs[0].times[0]) * sfreq) for run in runs]
    stop = min(x + len(run.times) for x, run in zip(starts, runs, strict=True))
    if stop <= max(starts):
        spans = ", ".join(f"{run.times[0]:g} to {run.times[-1]:g} s" for run in runs)
        raise ValueError(
            f"The runs share no times: {spans}. Align them with shift_time."
        )
    return [slice(max(starts) - start, stop - start) for start in starts]
