"""The table in a text file, however a tool or a spreadsheet saved it.

``pandas.read_csv`` must be told the separator, the decimal mark and the header, and
misreads in silence if told wrongly. So cells stay text until those are known.
"""

import csv
import re
from itertools import zip_longest
from pathlib import Path

import numpy as np
import pandas as pd
from charset_normalizer import from_bytes

from mne_kron3._support.messages import warn

NUMBER = re.compile(r"[+\-−]?(\d+\.?\d*|\d*[.,]\d+)([eE][+\-−]?\d+)?")
MISSING = re.compile(r"(?i)|#?n/a|nan?|null")
# Missing, or what a program or a spreadsheet writes where a calculation failed.
_NO_VALUE = re.compile(MISSING.pattern + r"|[+\-−]?(inf|infinity|∞)|#[a-z/0]+[!?]")
_UNIT = re.compile(r"|-|\[.*\]|\(.*\)|mm|deg(rees)?|°|rad(ians)?|m?s|bpm|%|a\.?u\.?")
_THOUSANDS = re.compile(r"[+\-−]?[1-9]\d{0,2}[.,]\d{3}")
_GROUPED = re.compile(r"(?<![\d.,])[1-9]\d{0,2} \d{3}(?!\d)")  # as in 13 240,5
_COMMENT = re.compile(r'\s*"?(#(?!N/A|[A-Z/0]+[!?])|%|//|```)')
_WIDE = ["utf_16", "utf_16_le", "utf_16_be", "utf_32", "utf_32_le", "utf_32_be"]
_MAX_MIB = 64
_SKIP = "Correct it, or start it with # to skip it."


def read_table(path: Path) -> pd.DataFrame:
    """Return the cells below titles and names, as text, indexed by their line."""
    rows = _read_rows(path)
    lengths = rows.map(len)
    cells = pd.DataFrame(
        zip_longest(*rows, fillvalue=""), columns=rows.index, dtype=object
    ).T
    filled, numbers = cells != "", is_like(cells, NUMBER)
    ends = (filled * (cells.columns + 1)).max(axis=1)
    # A row of data, even a damaged one, is mostly values or resembles the last row.
    values = filled & (numbers | is_like(cells, _NO_VALUE))
    is_data = 2 * values.sum(axis=1) > filled.sum(axis=1)
    if numbers.tail(1).any(axis=None):
        is_data |= numbers.eq(numbers.iloc[-1]).all(axis=1) & lengths.eq(
            lengths.iloc[-1]
        )
    if not is_data.any():
        raise ValueError(
            "it holds no rows of numbers. Expected one row per volume, with cells "
            "separated by tabs, commas, semicolons or spaces."
        )
    start = is_data.argmax()
    below = [cell for row in rows.iloc[start + 1 : start + 2] for cell in row[1:]]
    if below and all(re.search(r"[.,]\d", cell) for cell in below):
        start += _counts(rows.iloc[start])  # pandas calls nameless columns 0, 1, 2, ...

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
        is_index = names and (_counts(column) or _counts(column, start=1))
        if name or (any(column) and not is_index):  # as pandas and R write one
            columns[name or f"confound_{len(columns) + 1}"] = body[place]
    return pd.DataFrame(columns)


def to_numbers(table: pd.DataFrame) -> pd.DataFrame:
    """Return the cells as numbers, with NaN where they are missing."""
    plain = table.where(is_like(table, NUMBER), "nan")
    values = plain.map(lambda cell: float(cell.replace(",", ".").replace("−", "-")))
    wrong = ~(np.isfinite(values.astype(float)) | is_like(table, MISSING))
    for row, column in np.argwhere(wrong.to_numpy())[:1]:
        raise ValueError(
            f"line {table.index[row]} has {table.iat[row, column][:40]!r} in column "
            f"{table.columns[column]!r}, which is not a finite number. Write plain "
            "numbers, without units or thousands separators, or leave that column out "
            "with columns=."
        )
    if "," in "".join(table.to_numpy(object).flat):
        _check_decimal_marks(table)
    return values


def _check_decimal_marks(table: pd.DataFrame) -> None:
    """Refuse a table with commas, if a point or a comma may separate thousands."""
    doubtful = is_like(table, _THOUSANDS)
    marked = is_like(table, re.compile(".*[.,].*"))
    # Where the comma is the only mark, one cell such as 1,5 shows what all mean.
    if "." in "".join(table.to_numpy(object).flat) or doubtful.equals(marked):
        for row, column in np.argwhere(doubtful.to_numpy())[:1]:
            raise ValueError(
                f"line {table.index[row]} has {table.iat[row, column]!r}, whose mark "
                "may stand for decimals or thousands. Save it with decimal points "
                "throughout, and no thousands separators."
            )


def is_like(cells: pd.DataFrame, pattern: re.Pattern[str]) -> pd.DataFrame:
    """Tell for each cell whether all of it matches."""
    matches = np.frompyfunc(pattern.fullmatch, 1, 1)(cells.to_numpy(object))
    return pd.DataFrame(matches.astype(bool), cells.index, cells.columns)


def _read_text(path: Path) -> str:
    with path.open("rb") as file:
        content = file.read(_MAX_MIB * 2**20 + 1)
    if len(content) > _MAX_MIB * 2**20:
        raise ValueError(f"it is over the limit of {_MAX_MIB} MiB. Save fewer columns.")
    if content.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0")):
        raise ValueError(
            "it is a workbook or an archive. Save the table as CSV or TSV."
        )
    if b"\0" in content.rstrip(b"\0"):
        readings = map(str, from_bytes(content, cp_isolation=_WIDE, threshold=np.inf))
        # In the wrong byte order, digits pass for Chinese.
        text = max(readings, key=lambda x: sum(map(str.isascii, x)), default="\0")
        if "\0" in text.rstrip("\0") or not re.search("[0-9]", text):
            raise ValueError("it is not text. Save the table as CSV or TSV, in UTF-8.")
        return text
    try:
        return content.decode("utf-8")
    except UnicodeDecodeError:
        # Tables have too few letters to guess a code page from.
        warn(
            f"{path.name} is not UTF-8 and was read as Windows-1252. The numbers are "
            "right either way; if names look wrong, save it as UTF-8."
        )
        return content.decode("cp1252", errors="replace")


def _read_rows(path: Path) -> pd.Series:
    """Return the cells of each line that is neither empty nor a comment."""
    text = re.sub("[\ufeff\u200b]", "", _read_text(path)).replace("\xa0", " ")
    lines = dict(enumerate(re.split(r"\r\n|\r|\n", text.rstrip("\x1a\0")), 1))
    kept = {n: x for n, x in lines.items() if x.strip() and not _COMMENT.match(x)}
    separator = _find_separator(list(kept.values()))
    rows = {n: _split(line, separator) for n, line in kept.items()}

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


def _split(line: str, separator: str) -> list[str]:
    cells = line.split(None if separator == " " else separator)
    if '"' in line and len(line) < csv.field_size_limit():
        line = line.strip() if separator == " " else line
        cells = next(csv.reader([line], delimiter=separator, skipinitialspace=True))
    return [cell.strip() for cell in cells]


def _find_separator(lines: list[str]) -> str:
    """Return the separator that leaves the largest share of cells as numbers."""
    # The end of the file, because titles stand at its start.
    sample = [line for line in lines if re.search(r"\d", line)][-20:]

    def share(separator: str) -> float:
        cells = [cell for line in sample for cell in _split(line, separator)]
        cells = [cell for cell in cells if not MISSING.fullmatch(cell)]
        return sum(bool(NUMBER.fullmatch(cell)) for cell in cells) / max(len(cells), 1)

    # Tabs and semicolons in most rows are there to separate, whatever lies between.
    for separator in "\t;":
        if 2 * sum(separator in line.strip() for line in sample) > len(sample):
            mixed = separator == "\t" and share(" ") == 1 > share(separator)
            return " " if mixed and not any(map(_GROUPED.search, sample)) else separator
    if not (sample and all(NUMBER.fullmatch(x.strip()) for x in sample[1:] or sample)):
        return max("\t;| ,", key=share)  # the comma last: it may be a decimal mark

    # Lines such as 1,5 hold one number or two. No integer starts as 05 or is -0.
    numbers = [line.strip() for line in lines if NUMBER.fullmatch(line.strip())]
    if any(re.search(r"^[^,]*$|,0\d|^-0,", number) for number in numbers):
        return "\t"
    if names := [line for line in lines if not NUMBER.fullmatch(line.strip())]:
        return "," if len(_split(names[-1], ",")) == 2 else "\t"
    raise ValueError(
        f"{numbers[0]!r} may be one number with a decimal comma, or two. Add a row of "
        "column names, or save it with decimal points."
    )


def _counts(cells: list[str], start: int = 0) -> bool:
    cells = cells[1:] if cells[:1] == [""] else cells
    return len(cells) > 1 and cells == [str(start + n) for n in range(len(cells))]


def _find_names(above: pd.Series, width: int) -> list[str]:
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
    if is_short or (has_numbers and not _counts(row)):
        raise ValueError(f"line {line} is neither {width} names nor numbers. {_SKIP}")
    if twice := [name for name in names if names.count(name) > 1]:
        raise ValueError(f"line {line} names two columns {twice[0]!r}. {_SKIP}")
    return row[: row.index(names[-1]) + 1]
