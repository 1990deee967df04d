"""A table of numbers whose columns are not known beforehand, and may have no names."""

import re
from itertools import zip_longest
from pathlib import Path
from typing import TYPE_CHECKING

from mne_kron3._support.messages import warn
from mne_kron3._support.tables.cells import MISSING, NUMBER, matches
from mne_kron3._support.tables.lines import is_comment, read_lines, split_line

if TYPE_CHECKING:
    from pandas import DataFrame, Series

# Missing, or what a program or a spreadsheet writes where a calculation failed.
_NO_VALUE = re.compile(MISSING.pattern + r"|[+\-−]?(inf|infinity|∞)|#[a-z/0]+[!?]")
_UNIT = re.compile(r"|-|\[.*\]|\(.*\)|mm|deg(rees)?|°|rad(ians)?|m?s|bpm|%|a\.?u\.?")
_SPACED_THOUSANDS = re.compile(r"(?<![\d.,])[1-9]\d{0,2} \d{3}(?!\d)")  # 13 240,5
_SKIP = "Correct it, or start it with # to skip it."


def read_numeric_table(path: Path, unnamed: str = "column") -> "DataFrame":
    """Return the cells below any titles and names, as text, indexed by their line.

    The data start at the first row that is mostly numbers. Columns without a name are
    called ``unnamed`` and their number.
    """
    import pandas as pd

    rows = _read_rows(path)
    lengths = rows.map(len)
    cells = pd.DataFrame(
        zip_longest(*rows, fillvalue=""), columns=rows.index, dtype=object
    ).T
    filled, numbers = cells != "", matches(cells, NUMBER)
    ends = (filled * (cells.columns + 1)).max(axis=1)
    # A row of data, even a damaged one, is mostly values or resembles the last row.
    values = filled & (numbers | matches(cells, _NO_VALUE))
    is_data = 2 * values.sum(axis=1) > filled.sum(axis=1)
    if numbers.tail(1).any(axis=None):
        is_data |= numbers.eq(numbers.iloc[-1]).all(axis=1) & lengths.eq(
            lengths.iloc[-1]
        )
    if not is_data.any():
        raise ValueError(
            "it holds no rows of numbers. Expected cells that are separated "
            "by tabs, commas, semicolons or spaces."
        )
    start = is_data.argmax()
    below = [cell for row in rows.iloc[start + 1 : start + 2] for cell in row[1:]]
    if below and all(re.search(r"[.,]\d", cell) for cell in below):
        start += _is_sequence(rows.iloc[start])  # pandas names columns 0, 1, 2, ...

    body, lengths, ends = (part.iloc[start:] for part in (cells, lengths, ends))
    width = ends[lengths == lengths.mode().max()].max()
    names = _find_names(rows.iloc[:start], width)
    width = max(width, len(names))
    if (ragged := (lengths < width) | (ends > width)).any():
        line = ragged.idxmax()
        raise ValueError(
            f"line {line} has {ends[line]} cells, but the table has {width} columns. "
            + _SKIP
        )

    columns: dict[str, pd.Series] = {}
    for place, name in enumerate(names + [""] * (width - len(names))):
        column = body[place].tolist()
        is_index = names and (_is_sequence(column) or _is_sequence(column, start=1))
        if name or (any(column) and not is_index):  # as pandas and R write one
            columns[name or f"{unnamed}_{len(columns) + 1}"] = body[place]
    return pd.DataFrame(columns)


def _read_rows(path: Path) -> "Series":
    """Return the cells of each line that is neither empty nor a comment."""
    import pandas as pd

    lines = read_lines(path)
    kept = {n: x for n, x in lines.items() if x.strip() and not is_comment(x)}
    separator = _find_separator(list(kept.values()))
    rows = {n: split_line(line, separator) for n, line in kept.items()}

    if all(len(row) == 1 for row in list(rows.values())[-2:]):  # a single column
        numbers = [n for n, row in rows.items() if NUMBER.fullmatch(row[0])]
        if gaps := [
            n - 1 for n in numbers if n > min(rows) and not lines[n - 1].strip()
        ]:
            warn(
                f"Skipping empty lines in {path.name}, the first at line {gaps[0]}. "
                "If one stands for a missing value, write n/a there."
            )
        # Below the name, "" is how pandas writes a missing value.
        words = {n for n in rows if not MISSING.fullmatch(rows[n][0])} - set(numbers)
        name = max(words, default=0)
        rows |= {n: ["n/a"] for n in rows if n > name and rows[n] == [""]}
    return pd.Series({n: row for n, row in rows.items() if any(row)}, dtype=object)


def _find_separator(lines: list[str]) -> str:
    """Return the separator that leaves the largest share of cells as numbers."""
    # The end of the file, because titles stand at its start.
    sample = [line for line in lines if re.search(r"\d", line)][-20:]

    def share(separator: str) -> float:
        cells = [cell for line in sample for cell in split_line(line, separator)]
        cells = [cell for cell in cells if not MISSING.fullmatch(cell)]
        return sum(bool(NUMBER.fullmatch(cell)) for cell in cells) / max(len(cells), 1)

    # Tabs and semicolons in most rows are there to separate, whatever lies between.
    for separator in "\t;":
        if 2 * sum(separator in line.strip() for line in sample) > len(sample):
            mixed = separator == "\t" and share(" ") == 1 > share(separator)
            return (
                " "
                if mixed and not any(map(_SPACED_THOUSANDS.search, sample))
                else separator
            )
    if not (sample and all(NUMBER.fullmatch(x.strip()) for x in sample[1:] or sample)):
        return max("\t;| ,", key=share)  # the comma last: it may be a decimal mark

    # Lines such as 1,5 hold one number or two. No integer starts as 05 or is -0.
    numbers = [line.strip() for line in lines if NUMBER.fullmatch(line.strip())]
    if any(re.search(r"^[^,]*$|,0\d|^-0,", number) for number in numbers):
        return "\t"
    if names := [line for line in lines if not NUMBER.fullmatch(line.strip())]:
        return "," if len(split_line(names[-1], ",")) == 2 else "\t"
    raise ValueError(
        f"{numbers[0]!r} may be one number with a decimal comma, or two. Add a row of "
        "column names, or save it with decimal points."
    )


def _is_sequence(cells: list[str], start: int = 0) -> bool:
    """Tell whether the cells count up from ``start``, as an index does."""
    cells = cells[1:] if cells[:1] == [""] else cells
    return len(cells) > 1 and cells == [str(start + n) for n in range(len(cells))]


def _find_names(above: "Series", width: int) -> list[str]:
    """Return the last row above the data and their units, unless it is a title."""
    if above.empty:
        return []
    has_units = len(above) > 1 and all(map(_UNIT.fullmatch, above.iloc[-1]))
    line = above.index[-1 - has_units]
    row, names = above[line], list(filter(None, above[line]))
    if width == 1 and line > above.index[0] and re.search(r"^\W*\d|\d[.,]\d", names[0]):
        raise ValueError(
            f"line {line} has {names[0]!r}, which may be a name or a damaged number. "
            "Correct it, or if it is the name, start the lines above with #."
        )
    is_short = len(row) < width or (len(names) == 1 and width > 2)
    has_numbers = any(map(NUMBER.fullmatch, names))
    # Names that are one short must not pass for a title: they would be lost.
    if is_short and (has_numbers or len(names) <= max(1, width // 2)):
        return []
    if is_short or (has_numbers and not _is_sequence(row)):
        raise ValueError(f"line {line} is neither {width} names nor numbers. {_SKIP}")
    if twice := [name for name in names if names.count(name) > 1]:
        raise ValueError(f"line {line} names two columns {twice[0]!r}. {_SKIP}")
    return row[: row.index(names[-1]) + 1]
