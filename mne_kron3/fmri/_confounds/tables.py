"""From rows of cells to named columns of numbers."""

import re
from collections import Counter

import numpy as np

from mne_kron3._support.types import Array
from mne_kron3.fmri._confounds.text import Row, is_missing, is_number

_THOUSANDS = re.compile(r"[+\-−]?[1-9]\d{0,2}[.,]\d{3}")
# What a program or a spreadsheet writes where a calculation failed.
_FAILED = re.compile(r"[+\-−]?(inf|infinity|∞)|#[a-z/0]+[!?]", re.IGNORECASE)
_NUMERAL = re.compile(r"^\W*\d|\d[.,]\d")
_UNIT = re.compile(r"|-|\[.*\]|\(.*\)|mm|deg(rees)?|°|rad(ians)?|m?s|bpm|%|a\.?u\.?")


def find_table(rows: list[Row]) -> tuple[dict[str, int], list[Row]]:
    """Return each column's place by its name, and the rows below titles and names."""
    start = next((index for index, row in enumerate(rows) if _is_data(row, rows)), None)
    if start is None:
        raise ValueError(
            "it holds no rows of numbers. Expected one row per volume, with cells "
            "separated by tabs, commas, semicolons or spaces."
        )
    if _is_numbering(rows[start].cells) and _has_fractions(rows[start + 1 :]):
        start += 1  # pandas calls nameless columns 0, 1, 2, ...
    body = rows[start:]
    width = _width(body)
    header = _find_header(rows[:start], width)

    names = [""] * width
    if header is not None:
        names = _filled(header.cells)
        width = max(width, len(names))
        names += [""] * (width - len(names))
    for row in body:
        if len(row.cells) < width or any(row.cells[width:]):
            raise ValueError(
                f"line {row.line} has {len(_filled(row.cells))} cells, but the table "
                f"has {width} columns. Correct it, or start it with # to skip it."
            )

    columns: dict[str, int] = {}
    for place, name in enumerate(names):
        if not name and _is_padding([row.cells[place] for row in body], header):
            continue
        if header is not None and name in columns:
            raise ValueError(
                f"line {header.line} names two columns {name!r}. Rename one; if the "
                "line holds units, start it with # to skip it."
            )
        columns[name or f"confound_{len(columns) + 1}"] = place
    return columns, body


def parse_numbers(body: list[Row], columns: dict[str, int]) -> Array:
    """Return the given columns as (n_rows, n_columns), with NaN where missing."""
    values = np.full((len(body), len(columns)), np.nan)
    for index, row in enumerate(body):
        for column, (name, place) in enumerate(columns.items()):
            if is_missing(cell := row.cells[place]):
                continue
            plain = cell.replace(",", ".").replace("−", "-")
            if not is_number(cell) or np.isinf(value := float(plain)):
                raise ValueError(
                    f"line {row.line} has {cell[:40]!r} in column {name!r}, which is "
                    "not a finite number. Write plain numbers, without units or "
                    "thousands separators, or leave that column out with columns=."
                )
            values[index, column] = value
    _check_decimal_marks(body, list(columns.values()))
    return values


def holds_words(body: list[Row], place: int) -> bool:
    """Tell whether a column is text, such as remarks, and not damaged numbers."""
    cells = [row.cells[place] for row in body if not is_missing(row.cells[place])]
    return bool(cells) and all(cell[0].isalpha() for cell in cells)


def _check_decimal_marks(body: list[Row], places: list[int]) -> None:
    """Refuse a table in which a point or a comma may separate thousands."""
    cells = [(row.line, row.cells[place]) for row in body for place in places]
    commas = [(line, cell) for line, cell in cells if "," in cell]
    if not commas:
        return
    points = [(line, cell) for line, cell in cells if "." in cell]
    for marked, others in ((commas, points), (points, commas)):
        doubtful = [item for item in marked if _THOUSANDS.fullmatch(item[1])]
        # Where it is the only mark, one cell such as 1,5 shows what the others mean.
        if doubtful and (others or len(doubtful) == len(marked)):
            line, cell = doubtful[0]
            raise ValueError(
                f"line {line} has {cell!r}, whose mark may stand for decimals or "
                "thousands. Save it with decimal points throughout, and no thousands "
                "separators."
            )


def _filled(cells: list[str]) -> list[str]:
    """Return the cells up to the last that is not empty."""
    last = max(place for place, cell in enumerate(cells) if cell)
    return cells[: last + 1]


def _width(body: list[Row]) -> int:
    """Return the number of columns, which a few damaged rows do not change."""
    usual = Counter(len(row.cells) for row in body).most_common(1)[0][0]
    return max(len(_filled(row.cells)) for row in body if len(row.cells) == usual)


def _is_data(row: Row, rows: list[Row]) -> bool:
    """Tell a row of data, even a damaged one, from a title or a row of names."""
    cells = [cell for cell in row.cells if cell]
    n_values = sum(map(_is_value, cells))
    if 2 * n_values > len(cells):
        return True
    # With many columns of text, data are known by having numbers where the end has.
    pattern = [is_number(cell) for cell in row.cells]
    return any(pattern) and pattern == [is_number(cell) for cell in rows[-1].cells]


def _is_value(cell: str) -> bool:
    return is_number(cell) or is_missing(cell) or bool(_FAILED.fullmatch(cell))


def _is_numbering(cells: list[str], start: int = 0) -> bool:
    cells = cells[1:] if cells[:1] == [""] else cells
    return len(cells) > 1 and cells == [str(start + n) for n in range(len(cells))]


def _has_fractions(rows: list[Row]) -> bool:
    """Tell whether every column but an index is written with decimals."""
    cells = rows[0].cells[1:] if rows else []
    return bool(cells) and all(re.search(r"[.,]\d", cell) for cell in cells)


def _is_padding(cells: list[str], header: Row | None) -> bool:
    """Tell whether a nameless column is empty, or the row index of pandas or R."""
    is_index = _is_numbering(cells) or _is_numbering(cells, start=1)
    return not any(cells) or (header is not None and is_index)


def _find_header(above: list[Row], width: int) -> Row | None:
    """Return the row of names, which is the last above the data unless a title is."""
    if not above:
        return None
    row = above[-1]
    if len(above) > 1 and all(map(_UNIT.fullmatch, row.cells)):
        row = above[-2]
    names = [cell for cell in row.cells if cell]
    if width == 1 and row is not above[0] and _NUMERAL.search(names[0]):
        raise ValueError(
            f"line {row.line} has {names[0]!r}, which may be a name or a damaged "
            "number. Correct it, or if it is the name, start the lines above with #."
        )
    if len(row.cells) < width or (len(names) == 1 and width > 2):
        # Names that are one short must not pass for a title: they would be lost.
        if len(names) <= max(1, width // 2) or any(map(is_number, names)):
            return None
    elif not any(map(is_number, names)) or _is_numbering(row.cells):
        return row
    raise ValueError(
        f"line {row.line} is neither {width} column names nor {width} numbers. Correct "
        "it, or start it with # to skip it."
    )
