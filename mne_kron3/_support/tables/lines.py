"""From a file's bytes to lines, and from a line to cells."""

import csv
import re
from contextlib import suppress
from pathlib import Path

from mne_kron3._support.messages import warn

_COMMENT = re.compile(r'\s*"?(#(?!N/A|[A-Z/0]+[!?])|%|//|```)')
_WIDE_ENCODINGS = ("utf-32-le", "utf-32-be", "utf-16-le", "utf-16-be")
_MAX_MIB = 64


def read_lines(path: Path) -> dict[int, str]:
    """Return each line under its number, which counts from 1."""
    text = re.sub("[\ufeff\u200b]", "", _decode(path)).replace("\xa0", " ")
    return dict(enumerate(re.split(r"\r\n|\r|\n", text.rstrip("\x1a\0")), 1))


def is_comment(line: str) -> bool:
    """Tell whether a line starts as comments do, and not as Excel's #N/A does."""
    return bool(_COMMENT.match(line))


def split_line(line: str, separator: str) -> list[str]:
    """Return the cells. A space stands for any run of white space."""
    cells = line.split(None if separator == " " else separator)
    if '"' in line:
        line = line.strip() if separator == " " else line
        with suppress(csv.Error):  # The line is longer than the csv module allows.
            (quoted,) = csv.reader(
                [line + "\n"], delimiter=separator, skipinitialspace=True
            )
            # A quotation mark that is never closed is a part of its cell.
            cells = cells if quoted[-1].endswith("\n") else quoted
    return [cell.strip() for cell in cells]


def _decode(path: Path) -> str:
    with path.open("rb") as file:
        content = file.read(_MAX_MIB * 2**20 + 1)
    if len(content) > _MAX_MIB * 2**20:
        raise ValueError(f"it is over the limit of {_MAX_MIB} MiB. Save fewer columns.")
    if content.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0")):
        raise ValueError(
            "it is a workbook or an archive. Save the table as CSV or TSV."
        )
    if b"\0" in content.rstrip(b"\0"):
        return _decode_wide(content)
    try:
        return content.decode("utf-8")
    except UnicodeDecodeError:
        # Tables have too few letters to guess a code page from.
        warn(
            f"{path.name} is not UTF-8 and was read as Windows-1252. The numbers are "
            "right either way; if names look wrong, save it as UTF-8."
        )
        return content.decode("cp1252", errors="replace")


def _decode_wide(content: bytes) -> str:
    """Decode UTF-16 or UTF-32, which may lack a byte order mark."""
    texts = []
    for encoding in _WIDE_ENCODINGS:
        with suppress(UnicodeDecodeError):
            texts.append(content.decode(encoding).rstrip("\0"))
    # In the wrong byte order, digits pass for Chinese.
    texts = [x for x in texts if "\0" not in x and re.search(r"[0-9\t]", x)]
    if not texts:
        raise ValueError("it is not text. Save the table as CSV or TSV, in UTF-8.")
    return max(texts, key=lambda text: sum(map(str.isascii, text)))
