"""The tables that the command writes."""

import csv
import io
from collections.abc import Iterable, Sequence


def as_tsv(heads: Sequence[str], rows: Iterable[Sequence[object]]) -> bytes:
    """Return a table in which no text can add a cell or a row, or run as a formula."""

    def inert(cell: object) -> object:
        if not isinstance(cell, str):
            return cell
        text = "".join(x if x.isprintable() else ascii(x)[1:-1] for x in cell)
        return f"'{text}" if text.lstrip().startswith(("=", "+", "-", "@")) else text

    stream = io.StringIO()
    writer = csv.writer(stream, delimiter="\t", lineterminator="\n")
    writer.writerows(map(inert, row) for row in [heads, *rows])
    return stream.getvalue().encode()
