"""From a file and the command's options to Epochs."""

from collections import Counter
from dataclasses import dataclass
from pathlib import Path

import mne
import numpy as np

from mne_kron3._cli.channels import mark_bads, read_montage, set_montage
from mne_kron3._cli.events import Events, choose_epochs, find_events
from mne_kron3._cli.fif import anonymous
from mne_kron3._cli.opening import open_recording
from mne_kron3._cli.recipe import Recipe
from mne_kron3._epochs.preprocessing import preprocess
from mne_kron3._models.options import MAX_TIMES
from mne_kron3._report.channels import MAX_VALUES, Mistyped, find_pulses
from mne_kron3._report.context import Context
from mne_kron3._support.messages import listed, warn

# No study has epochs of this many seconds that overlap this many times.
_MAX_OVERLAP = 20
# Samples per second that show a heartbeat.
_PULSE_RATE = 125
_IN_SECONDS = "Times are in seconds."


@dataclass(frozen=True)
class Prepared:
    """A recording's epochs, with a new reference that is not applied yet."""

    epochs: mne.BaseEpochs
    context: Context
    events: Events | None = None  # all that were chosen, in a continuous recording
    raw: mne.io.BaseRaw | None = None  # with the dropped epochs annotated as bad


def prepare(path: Path, recipe: Recipe, keep_raw: bool = False) -> Prepared:
    """Read a file, filter it and, if it is continuous, cut it."""
    inst, table = open_recording(path)
    mark_bads(inst, recipe.bads)
    if recipe.montage is not None:
        set_montage(inst, read_montage(recipe.montage))
    is_raw = isinstance(inst, mne.io.BaseRaw)
    band = _band(recipe, inst.info["sfreq"], is_raw)
    options: dict = {
        "l_freq": band[0],
        "h_freq": band[1],
        "sfreq": recipe.sfreq,
        "reference": {"average": "average", "keep": None}[
            recipe.reference or ("average" if is_raw else "keep")
        ],
        "verbose": "error",
    }
    events = pulses = None
    if is_raw:
        sfreq = recipe.sfreq or inst.info["sfreq"]
        window = _window(recipe, sfreq, inst.n_times / inst.info["sfreq"])
        if recipe.events:  # Before resampling, which can lose triggers.
            events = find_events(inst, table, recipe)
            _check_overlap(window, len(events.onsets), inst.times[-1])
        elif recipe.event_column:
            raise ValueError("--event-column needs --events, to name the conditions.")
        inst = preprocess(inst, **options)
        epochs = _cut(inst, events, *window)
        pulses = _pulses(inst) if events else None
    else:
        _check_window(inst, recipe)
        epochs = preprocess(choose_epochs(inst, table, recipe), **options)
    if beyond := [index for index in recipe.drop if index >= len(epochs)]:
        raise ValueError(
            f"--drop names epoch {listed(beyond)}, but they run from 0 to "
            f"{len(epochs) - 1}."
        )
    numbers = np.delete(np.arange(len(epochs)), recipe.drop)
    if is_raw and keep_raw:
        starts = epochs.events[recipe.drop, 0] / sfreq + epochs.times[0]
        inst.annotations.append(starts, len(epochs.times) / sfreq, "BAD_dropped")
    epochs.drop(sorted(set(recipe.drop)), verbose="error")
    epochs.info = anonymous(epochs.info)
    onsets = epochs.events[:, 0] / epochs.info["sfreq"]
    left_out = [_check_what_is_left(epochs, recipe, is_raw)]
    left_out += events.left_out if events else []
    context = Context(
        numbers=numbers,
        onsets=onsets - inst.first_time if is_raw else None,
        band=band,
        has_events=bool(recipe.events) or not is_raw,
        pulses=pulses,
        left_out=", ".join(filter(None, left_out)),
    )
    return Prepared(epochs, context, events, inst if is_raw and keep_raw else None)


def _band(
    recipe: Recipe, sfreq: float, is_raw: bool
) -> tuple[float | None, float | None]:
    """Return the edges of the filter to apply."""
    low = 0.5 * is_raw if recipe.l_freq is None else recipe.l_freq
    high = 40.0 * is_raw if recipe.h_freq is None else recipe.h_freq
    if low >= min(high or np.inf, sfreq / 2):
        raise ValueError(
            f"No band is left between --l-freq {low:g} and --h-freq {high:g}, in data "
            f"that end at {sfreq / 2:g} Hz."
        )
    if recipe.h_freq and high > sfreq / 2:
        warn(
            f"--h-freq {high:g} has no effect: sampled at {sfreq:g} Hz, the data end "
            f"at {sfreq / 2:g} Hz."
        )
    return low or None, high if 0 < high < sfreq / 2 else None


def _check_window(epochs: mne.BaseEpochs, recipe: Recipe) -> None:
    if recipe.duration is not None:
        raise ValueError("It holds epochs already. Leave out --duration.")
    first, last = epochs.times[[0, -1]]
    slack = 1.5 / min(epochs.info["sfreq"], recipe.sfreq or np.inf)
    for name, time in (("--tmin", recipe.tmin), ("--tmax", recipe.tmax)):
        if time is not None and not first - slack <= time <= last + slack:
            raise ValueError(
                f"{name} {time:g} lies outside its epochs, which run from {first:.4g} "
                f"to {last:.4g} s. {_IN_SECONDS}"
            )


def _check_overlap(window: tuple[float, float], n_events: int, length: float) -> None:
    """Refuse a window that was probably given in milliseconds, before memory fills."""
    tmin, tmax = window
    overlap = (tmax - tmin) * n_events / length
    if min(tmax - tmin, overlap) > _MAX_OVERLAP:
        raise ValueError(
            f"Epochs from {tmin:g} to {tmax:g} s would cover the recording of "
            f"{length:.0f} s {overlap:.0f} times. {_IN_SECONDS}"
        )


def _cut(
    raw: mne.io.BaseRaw, events: Events | None, tmin: float, tmax: float
) -> mne.Epochs:
    """Return epochs at the events, or else one after another."""
    sfreq = raw.info["sfreq"]
    if events is None:
        n_times = round(tmax * sfreq) + 1
        starts = np.arange(0, max(raw.n_times - n_times, 0) + 1, n_times)
        events = Events(starts / sfreq, np.full(len(starts), "fixed", object))
    event_id = {name: k for k, name in enumerate(dict.fromkeys(events.conditions), 1)}
    samples = raw.first_samp + np.round(events.onsets * sfreq).astype(int)
    # Of the events at one sample, this keeps the first that was asked for.
    samples, kept = np.unique(samples, return_index=True)
    for name, count in Counter(np.delete(events.conditions, kept)).items():
        warn(
            f"Of the events {name!r}, {count} fell on the same sample as another "
            "event, which counts instead. Fit them apart to have both."
        )
    codes = [event_id[name] for name in events.conditions[kept]]
    return mne.Epochs(
        raw,
        np.column_stack([samples, np.zeros_like(samples), codes]),
        event_id,
        tmin,
        tmax,
        baseline=None,
        preload=True,
        proj=False,
        on_missing="ignore",
        metadata=None if events.metadata is None else events.metadata.iloc[kept],
        verbose="error",
    )


def _pulses(raw: mne.io.BaseRaw) -> Mistyped:
    """Look at seconds from all over the recording: people blink between trials."""
    rows, n_times = mne.pick_types(raw.info, eeg=True), int(raw.info["sfreq"]) + 1
    if not rows.size or raw.n_times < n_times:
        return {}
    step = max(n_times // _PULSE_RATE, 1)
    stride = n_times * -(-len(rows) * raw.n_times // (step * MAX_VALUES))
    starts = range(0, raw.n_times - n_times + 1, stride)
    pieces = [raw.get_data(rows, x, x + n_times)[:, ::step].copy() for x in starts]
    names = np.array(raw.ch_names, object)[rows]
    return find_pulses(np.array(pieces), names, raw.info["sfreq"] / step)


def _window(recipe: Recipe, sfreq: float, length: float) -> tuple[float, float]:
    """Return the times of an epoch's first and last sample, if it can be cut."""
    if recipe.events:
        tmin = -0.2 if recipe.tmin is None else recipe.tmin
        tmax = 0.5 if recipe.tmax is None else recipe.tmax
        if tmin > tmax:
            raise ValueError(
                f"The window would run from {tmin:g} to {tmax:g} s. Give both --tmin "
                "and --tmax."
            )
        n_times = round(tmax * sfreq) - round(tmin * sfreq) + 1
        epoch = f"an epoch from {tmin:g} to {tmax:g} s"
    elif (recipe.tmin, recipe.tmax) != (None, None):
        raise ValueError(
            "--tmin and --tmax need --events. Without them, use --duration."
        )
    else:
        n_times = round((recipe.duration or 1.0) * sfreq)
        tmin, tmax = 0.0, (n_times - 1) / sfreq
        epoch = f"an epoch of {recipe.duration or 1.0:g} s"
    if n_times > round(length * sfreq) or max(tmin, -tmax) > length:
        raise ValueError(
            f"The recording lasts {length:.5g} s, too short for {epoch}. {_IN_SECONDS}"
        )
    if not 1 <= n_times <= MAX_TIMES:
        raise ValueError(
            f"At {sfreq:g} Hz, {epoch} has {n_times} samples, and must have 1 to "
            f"{MAX_TIMES}. Change its length, or --sfreq. {_IN_SECONDS}"
        )
    return tmin, tmax


def _check_what_is_left(epochs: mne.BaseEpochs, recipe: Recipe, was_cut: bool) -> str:
    """Return how many epochs are gone, and why."""
    words = {
        **dict.fromkeys(("NO_DATA", "TOO_SHORT"), "beyond the recording's ends"),
        "BAD boundary": "across a pause",
        "USER": "dropped",
    }
    counts = Counter(
        words.get(str(log[0]), f"for {str(log[0])!r}")
        for log in epochs.drop_log
        if log and "IGNORED" not in log
    )
    why = listed(f"{count} {reason}" for reason, count in counts.most_common())
    window = f"from {epochs.times[0]:.4g} to {epochs.times[-1]:.4g} s"
    if not len(epochs):
        raise ValueError(f"No epoch {window} is left: {why or 'the file has none'}.")
    gone = [
        repr(x)
        for x, code in epochs.event_id.items()
        if code not in epochs.events[:, 2]
    ]
    if recipe.events and gone:
        warn(f"No epoch of {listed(gone)} is left. Of all events: {why or 'none'}.")
    elif was_cut and counts.total() > len(epochs):
        warn(f"Only {len(epochs)} epochs {window} are left. The others: {why}.")
    return why
