"""A recording's events.tsv: its onsets, its conditions and its other columns."""

from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

import mne
import numpy as np
import pandas as pd

from mne_kron3._cli.bids.layout import nearest, sidecars_read
from mne_kron3._cli.bids.sidecars import naming
from mne_kron3._cli.pauses import is_mark
from mne_kron3._support.messages import listed, warn
from mne_kron3._support.tables.cells import to_numbers
from mne_kron3._support.tables.named import read_named_table
from mne_kron3._support.types import Array

_LABELS = ("trial_type", "stim_type", "value")
# All other text, such as "NA" or "null", can be the name of a condition.
_MISSING = ("n/a", "N/A", "")


@dataclass(frozen=True)
class EventTable:
    """The r rows of events.tsv."""

    cells: pd.DataFrame  # as text, indexed by the line in the file
    onsets: Array  # (r,): seconds from the first stored sample, or NaN

    def labels(self, column: str | None = None) -> list[pd.Series]:
        """Return the ways to name each row, best first. None marks a missing name."""
        cells = self.cells.mask(self.cells.isin(_MISSING), None)
        if column is not None:
            return [cells[column]]
        found = [cells[x] for x in _LABELS if x in cells]
        return found or [pd.Series("n/a", cells.index, object)]

    def metadata(self) -> pd.DataFrame:
        """Return the table with numbers as numbers, and NaN for n/a."""
        columns = {}
        for name, cells in self.cells.items():
            columns[name] = cells.mask(cells.isin(_MISSING))
            with suppress(ValueError):  # It is text.
                columns[name] = to_numbers(cells.to_frame())[name]
        return pd.DataFrame(columns | {"onset": self.onsets})


def read_events(path: Path) -> EventTable | None:
    """Return the events.tsv that applies to a recording, if one does."""
    if not (sidecar := nearest(sidecars_read(path, "events.tsv"))):
        return None
    with naming(sidecar):
        cells = read_named_table(sidecar, ("onset",), ("duration", *_LABELS))
        return EventTable(cells, to_numbers(cells[["onset"]])["onset"].to_numpy())


def add_marks(raw: mne.io.BaseRaw, table: EventTable, path: Path) -> None:
    """Annotate the pauses and the bad spans that the table lists."""
    for labels in table.labels():
        marks = [x for x in labels.dropna().unique() if is_mark(x, path)]
        rows = labels.isin(marks).to_numpy() & np.isfinite(table.onsets)
        cells = table.cells[rows].reindex(columns=["duration"], fill_value="")
        with naming(Path("events.tsv")):
            durations = to_numbers(cells)["duration"].fillna(0).clip(lower=0)
        raw.annotations.append(
            table.onsets[rows] + raw.first_time, durations, list(labels[rows])
        )


def check_rows(table: EventTable, rows: Array, column: str | None, end: float) -> str:
    """Warn of rows that may be meant but are lost; return the count of nameless ones.

    ``rows`` are those that were chosen, and ``end`` is the recording's length.
    """
    lines, onsets = table.cells.index[rows], table.onsets[rows]
    for lost, why in (
        (np.isnan(onsets), "have n/a for their onset"),
        ((onsets < 0) | (onsets >= end), f"lie outside the recording of {end:g} s"),
    ):
        if lost.any():
            warn(
                f"{lost.sum()} of the chosen rows of events.tsv {why}, and are left "
                f"out: line {listed(lines[lost], 4)}."
            )
    labels, *others = table.labels(column)
    is_nameless = labels.isna().to_numpy(copy=True)
    is_nameless[rows] = False
    for values in others:
        is_alike = values.isin(values.iloc[rows].dropna()).to_numpy()
        if count := np.sum(is_nameless & is_alike):
            warn(
                f"{count} rows of events.tsv have the {values.name} of a chosen event, "
                f"but n/a for {labels.name}, and are left out. To choose by "
                f"{values.name}, use --event-column {values.name}."
            )
    count = is_nameless.sum()
    return f"{count} rows of events.tsv with n/a for {labels.name}" * bool(count)
