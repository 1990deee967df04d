"""From a Raw and its events to a lagged design over blocks of good samples."""

from collections.abc import Mapping
from dataclasses import dataclass
from itertools import pairwise
from typing import Any

import numpy as np

from mne_kron3._epochs.continuous import runs_of
from mne_kron3._models.continuous.design import Blocks, LaggedDesign, Term
from mne_kron3._support.checks import check_number
from mne_kron3._support.messages import listed, logger, warn
from mne_kron3._support.types import Array

# XᵀWX is factorised for each component, at a cost that grows with the cube of this.
MAX_COLUMNS = 6000
# A block is as long as the longest window, within these limits: it needs some samples
# to show its variance, and a blink should not cost many seconds their weight.
_LEAST_SAMPLES, _MOST_SECONDS = 16, 2.0
# A cluster spans up to this many windows, and more if that would give too many.
_WINDOWS_PER_CLUSTER, _MOST_CLUSTERS = 3, 200


@dataclass(frozen=True, eq=False)
class Timeline:
    """The samples of a recording, after decimation."""

    sfreq: float
    pauses: Array  # the first sample after each
    is_bad: Array  # for each sample, whether it is in a bad span
    is_rejected: Array  # or in a step that ``reject`` or ``flat`` excludes


@dataclass(frozen=True, eq=False)
class RawTerms:
    """The named terms of a design, and where its blocks lie in the recording."""

    names: list[str]
    lags: list[range]  # each term's window, in samples from its events
    scales: Array  # the factors that brought each term's values to at most 1
    events: list[Array]  # for each term, its rows of ``events``
    design: LaggedDesign
    samples: Array  # (r, q): those of each block
    runs: Array  # (r,): see `runs_of`


def read_predictors(events: Array, event_id: Any, covariates: Any) -> dict[str, Array]:
    """Return each term's value at every event."""
    codes = events[:, 2]
    if event_id is None:
        event_id = np.unique(codes)
    if not isinstance(event_id, Mapping):
        event_id = {str(code): code for code in np.ravel(event_id)}
    values = {}
    for name, wanted in event_id.items():
        wanted = list(wanted) if np.iterable(wanted) else wanted
        values[str(name)] = np.isin(codes, wanted).astype(float)
    if covariates is not None and not hasattr(covariates, "items"):
        raise TypeError(
            "covariates must be a dict or a DataFrame with a value for each event, "
            f"got {type(covariates).__name__}."
        )
    for name, column in () if covariates is None else covariates.items():
        if str(name) in values:
            raise ValueError(f"Several terms are named {name!r}. Rename the covariate.")
        values[str(name)] = _covariate(str(name), column, len(events))
    if not values:
        raise ValueError("There are no terms. Give event_id or covariates.")
    return values


def read_windows(
    names: list[str], tmin: Any, tmax: Any, sfreq: float
) -> dict[str, range]:
    """Return each term's lags in samples, and refuse a design that is too large."""
    ends = []
    for option, given, default in (("tmin", tmin, -0.1), ("tmax", tmax, 1.0)):
        times = by_term(option, given, names, default)
        for time in times:
            check_number(option, time)
        ends.append([round(time * sfreq) for time in times])
    windows = {x: range(a, b + 1) for x, a, b in zip(names, *ends, strict=True)}
    if empty := listed(name for name in names if not windows[name]):
        raise ValueError(f"tmax lies before tmin for {empty}.")
    if (n_columns := sum(map(len, windows.values()))) > MAX_COLUMNS:
        raise ValueError(
            f"The windows of the {len(names)} terms have {n_columns} samples in all, "
            f"and the limit is {MAX_COLUMNS}. Low-pass the recording and set decim "
            f"{-(-n_columns // MAX_COLUMNS)} times as high, shorten the windows (they "
            "are in seconds), or merge event types in event_id."
        )
    return windows


def by_term(option: str, given: Any, names: list[str], default: Any) -> list[Any]:
    """Return an option for each term, from one value or a dict by name."""
    if not isinstance(given, Mapping):
        return [given] * len(names)
    given = {str(name): value for name, value in given.items()}
    if unknown := listed(repr(name) for name in given if name not in names):
        raise ValueError(
            f"{option} names {unknown}, but the terms are {listed(names, 20)}."
        )
    return [given.get(name, default) for name in names]


def lay_out(
    onsets: Array, values: dict[str, Array], windows: dict[str, range], time: Timeline
) -> RawTerms:
    """Build the design of the events at ``onsets``, which count from the first sample.

    Its time axis has a gap at each pause, which is wider than any window reaches. An
    event that is left out takes the samples of its window along, since they hold a
    response that no term accounts for.
    """
    n_times, longest = len(time.is_bad), max(map(len, windows.values()))
    gap = 1 + max(max(-x.start, x.stop) for x in windows.values())
    near = onsets.clip(-gap, n_times + gap)
    stretched = near + gap * (2 + np.searchsorted(time.pauses, near, "right"))
    runs = np.searchsorted(time.pauses, np.arange(n_times), "right")
    axis = np.arange(n_times) + gap * (2 + runs)

    is_kept = _kept_events(onsets, np.array([*values.values()]), time)
    is_good, is_reached = ~(time.is_bad | time.is_rejected), np.zeros(n_times, bool)
    for name, lags in windows.items():
        starts = stretched + lags.start
        is_good &= ~_covered(axis, starts[~is_kept & (values[name] != 0)], len(lags))
        is_reached |= _covered(axis, starts[is_kept & (values[name] != 0)], len(lags))

    names, events, terms, scales = [], [], [], []
    order, good = np.argsort(onsets, kind="stable"), axis[is_good]
    for name, lags in windows.items():
        starts = stretched + lags.start
        first, last = np.searchsorted(good, [starts, starts + len(lags)])
        rows = order[(is_kept & (values[name] != 0) & (last > first))[order]]
        if rows.size:
            scales.append(1 / np.abs(values[name][rows]).max())
            terms.append(Term(starts[rows], values[name][rows] * scales[-1], len(lags)))
            names.append(name)
            events.append(rows)
    if not names:
        raise ValueError(
            "No event is left. The first column of events must hold samples of this "
            "Raw, first_samp included, and bad spans, reject and flat must leave some."
        )
    if empty := listed(repr(name) for name in windows if name not in names):
        warn(f"There are no usable events of {empty}, so it has no term.")

    n_pieces = int(np.ceil(longest / time.sfreq / _MOST_SECONDS))
    q = max(-(-longest // n_pieces), _LEAST_SAMPLES)
    per_cluster = _WINDOWS_PER_CLUSTER * n_pieces
    samples, owns, clusters = _blocks(is_good, is_reached, runs, q, per_cluster)
    design = LaggedDesign(terms, Blocks(axis[samples], owns, clusters))
    lags_used = [windows[name] for name in names]
    runs = runs_of(samples[:, 0], time.pauses, n_times, time.sfreq)
    return RawTerms(names, lags_used, np.array(scales), events, design, samples, runs)


def _covariate(name: str, column: Any, n_events: int) -> Array:
    try:
        if hasattr(column, "to_numpy"):
            column = column.to_numpy(float, na_value=np.nan)
        column = np.array(column, float)
    except (TypeError, ValueError) as error:
        raise ValueError(
            f"The covariate {name!r} does not hold numbers. Give categories their own "
            "event codes, or a column of 0 and 1 each."
        ) from error
    if column.shape != (n_events,):
        raise ValueError(
            f"The covariate {name!r} has the shape {column.shape}, but there are "
            f"{n_events} events. Give one value for each, and 0 where it has none."
        )
    if (rows := np.flatnonzero(~np.isfinite(column))).size:
        raise ValueError(
            f"The covariate {name!r} is NaN or infinite for event {listed(rows)}. "
            "Give 0 to the events that it does not apply to."
        )
    return column


def _kept_events(onsets: Array, values: Array, time: Timeline) -> Array:
    is_outside = (onsets < 0) | (onsets >= len(time.is_bad))
    is_bad = ~is_outside & time.is_bad[np.where(is_outside, 0, onsets)]
    is_used = values.any(axis=0)
    for where, lost in (
        ("outside the recording", is_outside),
        ("in bad spans", is_bad),
    ):
        if n_lost := np.sum(lost & is_used):
            logger.warning(
                "%d of %d events lie %s, and are left out", n_lost, is_used.sum(), where
            )
    return ~(is_outside | is_bad)


def _covered(times: Array, starts: Array, length: int) -> Array:
    """Tell which times lie in any window of this length."""
    starts = np.sort(starts)
    begun, ended = (
        np.searchsorted(starts, x, "right") for x in (times, times - length)
    )
    return begun > ended


def _spans(mask: Array, runs: Array) -> Array:
    """Return the (m, 2) starts and ends of the stretches of true within one run."""
    edges = np.flatnonzero(np.diff(mask * (1 + runs), prepend=0, append=0))
    return np.column_stack([edges[:-1], edges[1:]])[mask[edges[:-1]]]


def _blocks(
    is_good: Array, is_reached: Array, runs: Array, q: int, per_cluster: int
) -> tuple[Array, Array, Array]:
    """Split each stretch that responses reach evenly, into blocks of q samples or less.

    A shorter block is filled up with the good samples around it, or else mirrored. An
    event that stands alone thus has one block and one cluster, as if it were an epoch.
    """
    owned: list[tuple[int, int]] = []
    clusters: list[int] = []
    for start, stop in _spans(is_good & is_reached, runs):
        n_blocks = -(-(stop - start) // q)
        owned += pairwise(start + np.arange(n_blocks + 1) * (stop - start) // n_blocks)
        n_clusters, first = -(-n_blocks // per_cluster), max(clusters[-1:] or [-1]) + 1
        clusters += (first + np.arange(n_blocks) * n_clusters // n_blocks).tolist()
    starts, stops = np.array(owned).T[..., None]
    around = _spans(is_good, runs)
    low, high = around[np.searchsorted(around[:, 0], starts[:, 0], "right") - 1].T
    low, high = low[:, None], high[:, None]
    wanted = np.maximum(np.minimum((starts + stops - q) // 2, high - q), low)
    wanted = wanted + np.arange(q)
    phase = (wanted - low) % (2 * (high - low))
    samples = low + np.minimum(phase, 2 * (high - low) - 1 - phase)
    n_clusters = clusters[-1] + 1
    merged = np.array(clusters) * min(n_clusters, _MOST_CLUSTERS) // n_clusters
    return samples, (wanted >= starts) & (wanted < stops), merged
