"""From a text file to rows of cells, however a tool or a spreadsheet saved it."""

import codecs
import csv
import re
from pathlib import Path
from typing import NamedTuple

from mne_kron3._support.messages import warn

MAX_BYTES = 64 * 2**20

# UTF-32's little-endian mark starts with UTF-16's, so it comes first.
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_WORKBOOKS = (b"PK\x03\x04", b"\xd0\xcf\x11\xe0")
# In order of preference. The comma is last, since it may be a decimal mark.
_SEPARATORS = ("\t", ";", "|", " ", ",")
_COMMENT = re.compile(r'\s*"?(#(?!N/A|[A-Z/0]+[!?])|%|//)')
_NUMBER = re.compile(r"[+\-−]?(\d+\.?\d*|\d*[.,]\d+)([eE][+\-−]?\d+)?")
_GROUPED = re.compile(r"(?<![\d.,])[1-9]\d{0,2} \d{3}(?!\d)")  # as in 13 240,5
_MISSING = frozenset({"", "n/a", "na", "nan", "#n/a", "null"})


class Row(NamedTuple):
    """The cells of a line, and its number in the file."""

    line: int
    cells: list[str]


def is_number(cell: str) -> bool:
    """Tell whether a cell is a number, with a decimal point or a decimal comma."""
    return _NUMBER.fullmatch(cell) is not None


def is_missing(cell: str) -> bool:
    """Tell whether a cell says that it has no value."""
    return cell.lower() in _MISSING


def read_rows(path: Path) -> list[Row]:
    """Return the lines that are neither empty nor comments, split into cells."""
    text = re.split(r"\r\n|\r|\n", _read_text(path))
    lines = {
        number: line
        for number, line in enumerate(text, 1)
        if line.strip() and not _COMMENT.match(line)
    }
    separator = _find_separator(list(lines.values()))
    rows = [Row(number, _split(line, separator)) for number, line in lines.items()]
    if all(len(row.cells) == 1 for row in rows[-2:]):
        _warn_of_blanks(rows, text, path)
        rows = _mark_missing(rows)
    return [row for row in rows if any(row.cells)]


def _mark_missing(rows: list[Row]) -> list[Row]:
    """Keep the ``""`` that pandas writes for a missing value in a single column."""
    words = (n for n, (cell, *_) in rows if not (is_number(cell) or is_missing(cell)))
    name_line = max(words, default=0)  # above it, they only set off a title
    return [
        Row(line, ["n/a"] if cells == [""] and line > name_line else cells)
        for line, cells in rows
    ]


def _warn_of_blanks(rows: list[Row], text: list[str], path: Path) -> None:
    """Warn of an empty line within a single column, where it may be an empty cell."""
    for line, cells in rows[1:]:
        if is_number(cells[0]) and not text[line - 2].strip():
            warn(
                f"Skipping empty lines in {path.name}, the first at line {line - 1}. "
                "If one stands for a missing value, write n/a there."
            )
            return


def _read_text(path: Path) -> str:
    with path.open("rb") as file:
        content = file.read(MAX_BYTES + 1)
    if len(content) > MAX_BYTES:
        raise ValueError(
            f"it is larger than the limit of {MAX_BYTES // 2**20} MiB. Save only the "
            "columns that you need."
        )
    if content.startswith(_WORKBOOKS):
        raise ValueError(
            "it is a workbook or an archive. Save the table as CSV or TSV."
        )

    text = _decode(content, path).rstrip("\x1a\0")
    if "\0" in text:
        raise ValueError("it is not text. Save the table as CSV or TSV, in UTF-8.")
    return text.replace("\ufeff", "").replace("\u200b", "").replace("\xa0", " ")


def _decode(content: bytes, path: Path) -> str:
    for mark, encoding in _MARKS.items():
        if content.startswith(mark):
            return content.decode(encoding, errors="replace")
    # In UTF-16 without a mark, every other byte of plain text is zero.
    for start, encoding in enumerate(("utf-16-be", "utf-16-le")):
        if content[start::2].count(0) > 0.4 * len(content):
            return content.decode(encoding, errors="replace")
    try:
        return content.decode("utf-8")
    except UnicodeDecodeError:
        if b"\0" not in content:
            warn(
                f"{path.name} is not UTF-8 and was read as Windows-1252. The numbers "
                "are right either way; if names look wrong, save it as UTF-8."
            )
        return content.decode("cp1252", errors="replace")


def _split(line: str, separator: str) -> list[str]:
    if '"' not in line:
        cells = line.split(None if separator == " " else separator)
    else:
        line = line.strip() if separator == " " else line
        try:
            cells = next(csv.reader([line], delimiter=separator, skipinitialspace=True))
        except csv.Error:  # a cell too long to be a name or a number
            cells = [line]
    return [cell.strip() for cell in cells]


def _find_separator(lines: list[str]) -> str:
    """Return the separator that leaves the largest share of cells as numbers."""
    # The end of the file, because titles stand at its start.
    sample = [line for line in lines if re.search(r"\d", line)][-20:]

    def share(separator: str) -> float:
        cells = [cell for line in sample for cell in _split(line, separator)]
        cells = [cell for cell in cells if not is_missing(cell)]
        return sum(map(is_number, cells)) / max(len(cells), 1)

    # Tabs and semicolons in most rows are there to separate, whatever lies between.
    for separator in "\t;":
        if 2 * sum(separator in line.strip() for line in sample) > len(sample):
            mixed = separator == "\t" and share(" ") == 1 > share(separator)
            return " " if mixed and not any(map(_GROUPED.search, sample)) else separator
    if sample and all(is_number(line.strip()) for line in sample[1:] or sample):
        return _single_column_or_two(lines)
    return max(_SEPARATORS, key=share)


def _single_column_or_two(lines: list[str]) -> str:
    """Tell whether lines such as ``1,5`` hold one decimal number or two integers."""
    numbers = [line.strip() for line in lines if is_number(line.strip())]
    if not all("," in number for number in numbers):
        return "\t"
    if any(re.search(r",0\d|^-0,", number) for number in numbers):
        return "\t"  # no integer is written so
    if names := [line for line in lines if not is_number(line.strip())]:
        return "," if len(_split(names[-1], ",")) == 2 else "\t"
    raise ValueError(
        f"{numbers[0]!r} may be one number with a decimal comma, or two. Add a row of "
        "column names, or save it with decimal points."
    )
