"""From cells of text to numbers, with a decimal point or a decimal comma."""

import re
from typing import TYPE_CHECKING

import numpy as np

if TYPE_CHECKING:
    from pandas import DataFrame

NUMBER = re.compile(r"[+\-−]?(\d+\.?\d*|\d*[.,]\d+)([eE][+\-−]?\d+)?")
MISSING = re.compile(r"(?i)|#?n/a|nan?|null")
_MAYBE_THOUSANDS = re.compile(r"[+\-−]?[1-9]\d{0,2}[.,]\d{3}")


def matches(cells: "DataFrame", pattern: re.Pattern[str]) -> "DataFrame":
    """Tell for each cell whether all of it matches the pattern."""
    import pandas as pd

    found = np.frompyfunc(pattern.fullmatch, 1, 1)(cells.to_numpy(object))
    return pd.DataFrame(found.astype(bool), cells.index, cells.columns)


def to_numbers(cells: "DataFrame", other_cure: str = "") -> "DataFrame":
    """Return the cells as floats, with NaN where they are missing.

    Any other text is an error that names its line. ``other_cure`` ends the advice.
    """
    texts = cells.where(matches(cells, NUMBER), "nan")
    values = texts.map(lambda x: float(x.replace(",", ".").replace("−", "-")))
    values = values.astype(float)
    is_wrong = ~(np.isfinite(values) | matches(cells, MISSING))
    for row, column in np.argwhere(is_wrong.to_numpy())[:1]:
        raise ValueError(
            f"line {cells.index[row]} has {cells.iat[row, column][:40]!r} in column "
            f"{cells.columns[column]!r}, which is not a finite number. Write plain "
            f"numbers, without units or thousands separators{other_cure}."
        )
    if "," in "".join(cells.to_numpy(object).flat):
        _check_decimal_marks(cells)
    return values


def _check_decimal_marks(cells: "DataFrame") -> None:
    """Refuse a table with commas, if a point or a comma may separate thousands."""
    is_ambiguous = matches(cells, _MAYBE_THOUSANDS)
    has_mark = matches(cells, re.compile(".*[.,].*"))
    # Where the comma is the only mark, one cell such as 1,5 shows what all mean.
    if "." in "".join(cells.to_numpy(object).flat) or is_ambiguous.equals(has_mark):
        for row, column in np.argwhere(is_ambiguous.to_numpy())[:1]:
            raise ValueError(
                f"line {cells.index[row]} has {cells.iat[row, column]!r}, whose mark "
                "may stand for decimals or thousands. Save it with decimal points "
                "throughout, and no thousands separators."
            )
