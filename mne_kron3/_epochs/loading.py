"""From one Epochs object, or a list of runs, to one array of our own."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import TypeAlias

import mne
import numpy as np

from mne_kron3._epochs.channels import good_channels, indices, pick_info, projector
from mne_kron3._models.options import check_limits
from mne_kron3._models.temporal.trends import find_nulls
from mne_kron3._support.checks import check_number, check_option
from mne_kron3._support.messages import listed, warn
from mne_kron3._support.threads import sum_over_blocks
from mne_kron3._support.types import Array, Picks

Runs: TypeAlias = mne.BaseEpochs | Sequence[mne.BaseEpochs]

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
    baseline: tuple[float, float] | None
    trend_order: int  # 1 if a level is known to be subtracted, 2 if a slope is too
    nulls: Array  # (q, n): weights over time that give zero in every epoch

    @property
    def labels(self) -> Array:
        """A number for each pair of run and event code: these share a mean."""
        pairs = np.column_stack([self.runs, self.events[:, 2]])
        return np.unique(pairs, axis=0, return_inverse=True)[1].ravel()

    def name(self, trial: int) -> str:
        """Name an epoch by its index in the object that the user gave."""
        run = self.runs[trial]
        index = trial - np.searchsorted(self.runs, run)
        return f"{index} of run {run}" if self.runs.any() else str(index)


def load(
    epochs: Runs,
    picks: Picks = None,
    tmin: float | None = None,
    tmax: float | None = None,
    on_mismatch: str = "raise",
) -> Recording:
    """Check the epochs, and copy their data. The epochs stay as they are."""
    check_option("on_mismatch", on_mismatch, ("raise", "warn", "ignore"))
    runs = as_runs(epochs)
    first = runs[0]
    names = good_channels(first.info, picks)
    window = time_window(first.times, first.info["sfreq"], tmin, tmax)
    check_limits(len(names), len(first.times[window]))
    info = pick_info(first.info, names)
    for index, run in enumerate(runs[1:], 1):
        _check_match(first, info, run, index, picks, on_mismatch)

    runs = [loaded(run) for run in runs]
    trials = [
        (epoch, rows)
        for run in runs
        if len(run)
        for rows in [indices(run.info, names)]
        for epoch in run.get_data(copy=False, verbose="error")
    ]
    if not trials:
        raise ValueError("There are no epochs. epochs.drop_log tells why they went.")
    data = np.empty((len(trials), len(names), len(first.times[window])))

    def copy(block: slice) -> None:
        for out, (epoch, rows) in zip(data[block], trials[block], strict=True):
            out[:] = epoch[rows, window]

    if np.iscomplexobj(trials[0][0]):
        raise TypeError("The epochs are complex. Give the real signal or its envelope.")
    sum_over_blocks(copy, len(data), data[0].size)

    # Neither epochs.baseline nor epochs.detrend can be relied on, so ask the data too.
    spread = np.linspace(0, len(trials) - 1, _N_PROBES).astype(int)
    probes = np.array(
        [trials[k][0][trials[k][1][7 * i % len(names)]] for i, k in enumerate(spread)]
    )
    probes = np.nan_to_num(probes, posinf=0, neginf=0)
    nulls, order = find_nulls(probes[:, window])
    declared = max(
        max(run.baseline is not None, 0 if run.detrend is None else run.detrend + 1)
        for run in runs
    )
    return Recording(
        data=data,
        info=info,
        times=first.times[window].copy(),
        events=np.concatenate([run.events for run in runs]),
        selection=np.concatenate([run.selection for run in runs]),
        runs=np.repeat(np.arange(len(runs)), [len(run) for run in runs]),
        baseline=baseline_of(first),
        trend_order=int(max(order, declared, find_nulls(probes)[1])),
        nulls=nulls,
    )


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
                "Cut it into trials with mne.Epochs(raw, events), or with "
                "mne.make_fixed_length_epochs(raw) for resting data."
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


def baseline_of(inst: mne.BaseEpochs | mne.Evoked) -> tuple[float, float] | None:
    """Return the recorded baseline interval in seconds."""
    if inst.baseline is None:
        return None
    start, stop = inst.baseline
    return (
        float(inst.times[0] if start is None else start),
        float(inst.times[-1] if stop is None else stop),
    )


def time_window(
    times: Array, sfreq: float, tmin: float | None, tmax: float | None
) -> slice:
    """Return the samples from ``tmin`` to ``tmax``, both included, as `crop` does."""
    keep = np.ones(len(times), bool)
    for name, value, sign in (("tmin", tmin, 1), ("tmax", tmax, -1)):
        if value is not None and value != -sign * np.inf:
            check_number(name, value)
            keep &= sign * (times * sfreq - round(value * sfreq)) >= -0.5
    if not keep.any():
        raise ValueError(
            f"No sample lies between tmin={tmin} and tmax={tmax}: the data run from "
            f"{times[0]:g} to {times[-1]:g} s."
        )
    first, last = np.flatnonzero(keep)[[0, -1]]
    return slice(first, last + 1)


def _check_match(
    first: mne.BaseEpochs,
    info: mne.Info,
    run: mne.BaseEpochs,
    index: int,
    picks: Picks,
    on_mismatch: str,
) -> None:
    def differ(what: str, cure: str) -> str:
        return f"Runs 0 and {index} differ in their {what}. {cure}"

    names = info.ch_names
    if odd := sorted(set(names) ^ set(good_channels(run.info, picks))):
        cure = "Give all runs the same channels and bads: see mne.equalize_channels."
        raise ValueError(differ(f"good channels: {listed(odd)}", cure))
    spans = [
        f"{len(x.times)} samples at {x.info['sfreq']:g} Hz from {x.times[0]:g} s"
        for x in (first, run)
    ]
    same_length = len(first.times) == len(run.times)
    atol = 0.01 / info["sfreq"]
    if not (same_length and np.allclose(first.times, run.times, rtol=0, atol=atol)):
        cure = "Resample and crop them alike."
        raise ValueError(differ(f"times: {spans[0]}, against {spans[1]}", cure))
    matrices = [projector(x.info["projs"], names) for x in (first, run)]
    if not np.allclose(matrices[0], matrices[1], atol=1e-6):
        descriptions = [[p["desc"] for p in x.info["projs"]] for x in (first, run)]
        what = f"projectors: {descriptions[0]}, against {descriptions[1]}"
        raise ValueError(differ(what, "Give all runs the same ones."))
    if not {"mag", "grad"} & set(info.get_channel_types()):
        return
    if first.compensation_grade != run.compensation_grade:
        cure = "Use apply_gradient_compensation."
        raise ValueError(differ("compensation grade", cure))
    poses = [
        np.eye(4) if x.info["dev_head_t"] is None else x.info["dev_head_t"]["trans"]
        for x in (first, run)
    ]
    if on_mismatch != "ignore" and not np.allclose(poses[0], poses[1], atol=1e-6):
        message = differ(
            "head position (info['dev_head_t'])",
            "Align them with maxwell_filter(destination=...), or set on_mismatch.",
        )
        if on_mismatch == "raise":
            raise ValueError(message)
        warn(message)
