"""Tables in text files."""

import codecs
import csv
import io
from collections.abc import Iterable, Sequence
from pathlib import Path

from mne_kron3._support.messages import listed, warn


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


def check_tsv(path: Path, texts: Sequence[str], numbers: Sequence[str]) -> None:
    """Name the line where a BIDS table breaks the rules, which mne-bids does not."""
    lines = [(k, x.split("\t")) for k, x in enumerate(_lines(path), 1) if x]
    heads = lines[0][1] if lines else []
    if missing := [x for x in (*texts, *numbers) if x not in heads]:
        raise ValueError(
            f"{path.name} has no column {listed(map(repr, missing))}. Its first line "
            f"must have them between tabs; it has {listed(map(repr, heads)) or 'none'}."
        )
    for line, cells in lines[1:]:
        if len(cells) != len(heads):
            raise ValueError(
                f"Line {line} of {path.name} has {len(cells)} cells, not {len(heads)}."
            )
        for head in numbers:
            cell = cells[heads.index(head)].strip()
            # Mne-bids leaves out an event whose onset is empty.
            if _number(cell) is None and cell != "n/a" and (cell or head != "onset"):
                raise ValueError(
                    f"Line {line} of {path.name} has {cell!r} for {head}. It must be a "
                    "number or n/a."
                )


def read_positions(path: Path) -> dict[str, list[float]]:
    """Read the columns name, x, y and z: by their heads, or else the first four."""
    lines = _lines(path)
    delimiter = max("\t;,", key=lambda x: sum(line.count(x) > 2 for line in lines))
    rows = [
        (line, cells)
        for line, row in enumerate(csv.reader(lines, delimiter=delimiter), 1)
        if any(cells := [cell.strip() for cell in row])
    ]
    start, columns = _find_heads([cells for _, cells in rows])
    positions: dict[str, list[float]] = {}
    for line, cells in rows[start:]:
        if cells[0].startswith("#"):
            continue
        name, *texts = (cells[k] if k < len(cells) else "" for k in columns)
        values = [x for x in map(_coordinate, texts) if x is not None]
        if len(values) == 3:
            if positions.get(name, values) != values:
                warn(f"Line {line} of {path.name} replaces the position of {name!r}.")
            positions[name] = values
        elif len(cells) < 4 or {*texts} - {"", "n/a"}:
            raise ValueError(f"line {line} is no name with x, y and z: {listed(cells)}")
    return positions


def _find_heads(rows: list[list[str]]) -> tuple[int, list[int]]:
    """Return the row after the heads, and the columns of name, x, y and z."""
    for index, cells in enumerate(rows):
        heads = [cell.lower().lstrip("# ") for cell in cells]
        if len(heads) > 3 and {*"xyz"} <= {*heads}:
            axes = [heads.index(axis) for axis in "xyz"]
            others = [k for k in range(len(heads)) if k not in axes]
            named = [k for k in others if heads[k] in ("name", "label", "labels")]
            return index + 1, [(named or others)[0], *axes]
        if sum(_coordinate(cell) is not None for cell in cells) >= 3:
            break
    first = rows[0] if rows else []
    has_heads = len(first) > 3 and all(_coordinate(x) is None for x in first[1:4])
    return int(has_heads), [0, 1, 2, 3]


def _lines(path: Path) -> list[str]:
    content = path.read_bytes()
    if content.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        return content.decode("utf-16").splitlines()
    try:
        return content.decode("utf-8-sig").splitlines()
    except UnicodeDecodeError:
        return content.decode("cp1252", "replace").splitlines()


def _coordinate(text: str) -> float | None:
    return _number(text.replace("\N{MINUS SIGN}", "-"))


def _number(text: str) -> float | None:
    try:
        return float(text.replace(",", "."))
    except ValueError:
        return None
