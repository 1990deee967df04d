"""The events that were asked for, from events.tsv, annotations or trigger channels."""

from collections.abc import Callable
from dataclasses import dataclass, field

import mne
import numpy as np
import pandas as pd

from mne_kron3._cli.bids.epoched import epochs_of_rows
from mne_kron3._cli.bids.events import EventTable, check_rows
from mne_kron3._cli.names import find_names, not_found, plain, select, with_tags
from mne_kron3._cli.recipe import Recipe
from mne_kron3._cli.triggers import find_triggers
from mne_kron3._support.messages import listed, warn
from mne_kron3._support.types import Array

Groups = dict[str, Array]  # by the name of an event: its rows, or its samples


@dataclass(frozen=True)
class Events:
    """A recording's r chosen events, by condition in the order asked."""

    onsets: Array  # (r,): seconds from the first sample
    conditions: Array  # (r,): names
    metadata: pd.DataFrame | None = None  # r rows of events.tsv
    left_out: list[str] = field(default_factory=list)  # counts of rows, with reasons


def find_events(
    raw: mne.io.BaseRaw, table: EventTable | None, recipe: Recipe
) -> Events:
    """Return the events of a continuous recording. A table replaces its annotations."""
    sfreq, column = raw.info["sfreq"], _column(table, recipe)
    if table is None:
        events, ids = mne.events_from_annotations(
            raw, None, regexp=None, verbose="error"
        )
        onsets = (events[:, 0] - raw.first_samp) / sfreq
        sources = [{str(x): np.flatnonzero(events[:, 2] == ids[x]) for x in ids}]
    else:
        onsets, sources = table.onsets, _rows_by_name(table, column, recipe.events)
    n_rows, problems = len(onsets), list[str]()
    if column is None and not set(recipe.events) <= set(sources[0]):
        triggers, problems = find_triggers(raw)
        sources.append({})
        for code, samples in triggers.items():
            sources[-1][code] = len(onsets) + np.arange(len(samples))
            onsets = np.append(onsets, samples / sfreq)
        if table is None:  # An exact code then wins over a tag of an annotation.
            sources = [sources[0] | sources[1] | sources[0]]
    rows, conditions = _choose(sources, recipe.events, lambda x: _hint(table, x))
    for problem in problems * bool(rows.max() >= n_rows):
        warn(problem)
    if table is None:
        return Events(onsets[rows], conditions)
    end = raw.n_times / sfreq
    nameless = check_rows(table, rows[rows < n_rows], column, end)
    is_inside = (onsets[rows] >= 0) & (onsets[rows] < end)
    outside = f"{np.sum(~is_inside)} rows of events.tsv with no onset in the recording"
    rows, conditions = rows[is_inside], conditions[is_inside]
    if not rows.size:
        raise ValueError("No chosen row of events.tsv is left. Onsets are in seconds.")
    metadata = table.metadata().reset_index(drop=True).reindex(rows)
    left_out = [nameless, outside * (not is_inside.all())]
    return Events(onsets[rows], conditions, metadata, list(filter(None, left_out)))


def choose_epochs(
    epochs: mne.BaseEpochs, table: EventTable | None, recipe: Recipe
) -> mne.BaseEpochs:
    """Return the chosen epochs, named as in events.tsv, the metadata or the file."""
    index = np.arange(len(epochs))
    if table is not None:
        index = epochs_of_rows(epochs, table.onsets)
        if 2 * len(set(index) - {-1}) <= len(epochs):
            warn(
                "The onsets in events.tsv are not those of its stored epochs, so the "
                "file's own conditions are used."
            )
            table, index = None, np.arange(len(epochs))
    if table is None and recipe.event_column and epochs.metadata is not None:
        cells = epochs.metadata.astype(object).fillna("n/a").astype(str).astype(object)
        table = EventTable(cells.rename(columns=str), np.zeros(len(cells)))
        metadata = epochs.metadata
    elif table is not None:
        metadata = table.metadata()
    column = _column(table, recipe)
    sources = [] if table is None else _rows_by_name(table, column, recipe.events)
    is_in_file = not find_names(recipe.events, [[*epochs.event_id]], "event")[1]
    is_in_table = find_names(recipe.events, [[*x] for x in sources], "event")[0]
    if table is None or (recipe.events and is_in_file and not (is_in_table or column)):
        return _by_own_names(epochs, recipe.events)

    if not (
        wanted := recipe.events
    ):  # Every epoch stays, whether it has a name or not.
        names = np.full(len(epochs), "n/a", object)
        rows = np.full(len(epochs), -1)
        for name, own in reversed(sources[0].items()):
            own = own[index[own] >= 0]
            names[index[own]], rows[index[own]] = name, own
        return _relabelled(epochs, np.arange(len(epochs)), names, metadata, rows)
    rows, names = _choose(sources, wanted, lambda x: _hint(table, x))
    kept, first = np.unique(index[rows], return_index=True)
    kept, first = kept[kept >= 0], first[kept >= 0]
    if lost := len(rows) - len(kept):
        warn(f"{lost} of the chosen rows of events.tsv have no epoch of their own.")
    if not kept.size:
        raise ValueError("No chosen event lies at the time 0 of a stored epoch.")
    order = [x for x in dict.fromkeys(names) if x in set(names[first])]
    return _relabelled(epochs, kept, names[first], metadata, rows[first], order)


def _relabelled(
    epochs: mne.BaseEpochs,
    kept: Array,
    names: Array,
    metadata: pd.DataFrame,
    rows: Array,
    order: list[str] | None = None,
) -> mne.BaseEpochs:
    """Return the kept epochs with these names, and these rows of the metadata."""
    epochs = epochs[kept]
    epochs.event_id = {x: k for k, x in enumerate(dict.fromkeys(order or names), 1)}
    epochs.events[:, 2] = [epochs.event_id[name] for name in names]
    epochs.metadata = metadata.reset_index(drop=True).reindex(rows)
    return epochs


def _by_own_names(epochs: mne.BaseEpochs, wanted: list[str]) -> mne.BaseEpochs:
    if not wanted:
        return epochs
    names, unknown = find_names(wanted, [list(epochs.event_id)], "event")
    _report_unknown(unknown, list(epochs.event_id), bool(names))
    return epochs[with_tags(names, epochs.event_id)]


def _column(table: EventTable | None, recipe: Recipe) -> str | None:
    if recipe.event_column is None:
        return None
    if table is None:
        raise ValueError(
            "--event-column needs an events.tsv in BIDS, or epochs with metadata, and "
            "it has neither."
        )
    return select([recipe.event_column], table.cells, "column of events")[0]


def _rows_by_name(
    table: EventTable, column: str | None, wanted: list[str]
) -> list[Groups]:
    """Return the table's rows by trial_type, by value, and by pairs as in "word/7"."""
    labels = table.labels(column)
    if len(labels) > 1:
        pairs = labels[0].str.cat(labels[-1].fillna("na"), "/")
        # Only those that are asked for, or each would match by its tags.
        asked = {plain(x) for word in wanted for x in word.split(",")}
        labels.append(pairs.where(pairs.map(plain, na_action="ignore").isin(asked)))
    return [dict(x.groupby(x, sort=False).indices) for x in labels]


def _choose(
    sources: list[Groups], wanted: list[str], hint: Callable[[list[str]], str]
) -> tuple[Array, Array]:
    """Return the rows of the wanted events, and the name of each."""
    names, unknown = find_names(wanted, [list(x) for x in sources], "event")
    found: Groups = {}
    for source in sources:
        found |= {name: rows for name, rows in source.items() if name not in found}
    _report_unknown(unknown, list(found), bool(names), hint(unknown))
    spellings = set(map(plain, names))
    for source in sources:
        twins = [x for x in source if plain(x) in spellings and x not in names]
        if twins and set(names) & set(source):
            warn(f"Spelled otherwise, and so left out: {listed(map(repr, twins))}.")
    counts = [len(found[name]) for name in names]
    rows = np.concatenate([found[name] for name in names])
    return rows, np.repeat(np.array(names, object), counts)


def _report_unknown(
    unknown: list[str], known: list[str], has_others: bool, hint: str = ""
) -> None:
    """Raise if no event was found. A run that lacks some still serves for the rest."""
    message = not_found(unknown, known, "event") + hint
    if not has_others:
        raise ValueError(message)
    if unknown:
        warn(f"{message} The other events are fitted.")


def _hint(table: EventTable | None, unknown: list[str]) -> str:
    """Name another column of the table that holds the unknown events."""
    words = set(map(plain, unknown))
    for name, cells in table.cells.items() if table is not None and words else ():
        if words & set(map(plain, cells.unique())):
            return f" The column {name!r} has it: use --event-column {name}."
    return ""
