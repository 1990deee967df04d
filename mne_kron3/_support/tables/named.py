"""A table that must have certain columns, as those of BIDS must."""

from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING

from mne_kron3._support.messages import listed
from mne_kron3._support.tables.lines import is_comment, read_lines, split_line

if TYPE_CHECKING:
    from pandas import DataFrame

_SEPARATORS = "\t;,| "


class MissingColumnsError(ValueError):
    """No line of a file names all the required columns."""


def read_named_table(
    path: Path, required: Sequence[str], optional: Sequence[str] = ()
) -> "DataFrame":
    """Return the cells below the header, as text, indexed by their line.

    The header is the first line that holds the required names, and it shows the
    separator too. Those and the optional names may be in any case, and have spaces for
    underscores. Empty rows, comments and repeats of the header are skipped.
    """
    import pandas as pd

    lines = read_lines(path)
    start, separator, names = _find_header(lines, required)
    names = _respelled(names, optional)
    header = split_line(lines[start], separator)
    width = max(place for place, name in enumerate(names, 1) if name)
    rows = {}
    for number in range(start + 1, len(lines) + 1):
        cells = split_line(lines[number], separator)
        # A name may start as a comment does, but then other cells follow it.
        is_remark = is_comment(lines[number]) and (
            len(cells) < width or not any(cells[1:])
        )
        if not any(cells) or is_remark or cells == header:
            continue
        if len(cells) < width or any(cells[len(names) :]):
            raise ValueError(
                f"line {number} has {len(cells)} cells, but the table has {width} "
                "columns. Write n/a where a value is missing."
            )
        rows[number] = cells[:width]
    table = pd.DataFrame(list(rows.values()), list(rows), names[:width], dtype=object)
    return table.loc[:, table.columns != ""]


def _find_header(
    lines: dict[int, str], required: Sequence[str]
) -> tuple[int, str, list[str]]:
    """Return the header's line, the separator and the columns' names."""
    for number, line in lines.items():
        if not all(name in line.lower() for name in required):
            continue
        for separator in _SEPARATORS:
            names = _respelled(split_line(line.lstrip("# "), separator), required)
            # A title may mention the names, but is no row of a table.
            is_title = separator == " " and not _has_row_of(len(names), lines, number)
            if not set(required) <= set(names) or is_title:
                continue
            if twice := [x for x in names if x and names.count(x) > 1]:
                raise ValueError(f"line {number} names two columns {twice[0]!r}.")
            return number, separator, names
    first = next((line for line in lines.values() if line.strip()), "")
    raise MissingColumnsError(
        f"no line names the columns {listed(map(repr, required))}. "
        + (f"It starts with {first[:80]!r}." if first else "It is empty.")
    )


def _respelled(names: list[str], known: Sequence[str]) -> list[str]:
    """Turn "Trial Type" into "trial_type", if that is known and not there already."""
    keys = {name: name.lower().replace(" ", "_") for name in names}
    absent = set(known) - set(names)
    return [keys[name] if keys[name] in absent else name for name in names]


def _has_row_of(width: int, lines: dict[int, str], header: int) -> bool:
    """Tell whether spaces split the next line that is not empty into as many cells."""
    below = (x for number, x in lines.items() if number > header and x.strip())
    return len(split_line(next(below, ""), " ")) == width
