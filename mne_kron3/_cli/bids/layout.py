"""The recordings of a BIDS data set, and the sidecars that apply to each."""

import os
import re
from pathlib import Path

from mne_kron3._cli.names import select
from mne_kron3._cli.recipe import UsageError
from mne_kron3._support.messages import listed

_DATATYPES = ("eeg", "ieeg", "meg", "nirs")
# A BTi recording is a folder without an ending.
_FORMATS = ".vhdr .edf .bdf .set .cdt .fif .ds .con .sqd .mefd .snirf"
_SIDECAR = r"(channels|events|electrodes)\.tsv|(events|coordsystem|{})\.json"
_KEYS = {"subject": "sub", "session": "ses", "task": "task"}


def entities(path: Path) -> dict[str, str]:
    """Return the key-value pairs in a file's name, such as ``{"sub": "01"}``."""
    pairs = re.findall(r"(?:^|_)([a-z]+)-([^_.]+)", path.name)
    # An index may have any number of leading zeros; a label is text.
    return {key: x.lstrip("0") if key in ("run", "split") else x for key, x in pairs}


def suffix(path: Path) -> str:
    """Return the last word of a file's name, which is a recording's data type."""
    return path.name.split("_")[-1].split(".")[0]


def root_of(path: Path) -> Path | None:
    """Return the root of the BIDS tree in which a recording has its proper place."""
    path = Path(os.path.abspath(path))  # noqa: PTH100
    labels, datatype = entities(path), suffix(path)
    folders = [f"{key}-{labels[key]}" for key in ("sub", "ses") if key in labels]
    folders.append(datatype)
    is_placed = list(path.parent.parts[-len(folders) :]) == folders
    if "sub" in labels and datatype in _DATATYPES and is_placed:
        return path.parents[len(folders)]
    return None


def is_recording(path: Path) -> bool:
    """Tell whether a file has the name, the format and the place of a recording."""
    return path.suffix.lower() in ("", *_FORMATS.split()) and bool(root_of(path))


def find_recordings(folder: Path, wanted: dict[str, list[str]]) -> list[Path]:
    """Return the recordings of a data set, or of one subject's or session's folder."""
    depths = ("", "*/", "ses-*/*/", "sub-*/*/", "sub-*/ses-*/*/")
    paths = sorted({x for depth in depths for x in folder.glob(f"{depth}sub-*_*")})
    found = [
        path
        for path in filter(is_recording, paths)
        # Elekta's calibration files are named like recordings.
        if entities(path).get("acq") not in ("calibration", "crosstalk")
    ]
    if not found:
        kinds = sorted({x.name.split("_")[-1] for x in paths if not is_sidecar(x)})
        raise UsageError(
            f"{folder} is a folder, but holds no BIDS recording of EEG, iEEG, MEG or "
            "NIRS, such as sub-01/eeg/sub-01_task-rest_eeg.vhdr. "
            + f"It has {listed(kinds)}. " * bool(kinds)
            + "Name the files themselves."
        )
    for option, words in wanted.items():
        if words:
            found = _having(found, option, words, folder)
    # These two do not suit the options of the recordings beside them.
    found = [x for x in found if suffix(x) != "nirs"] or found
    return [x for x in found if not _is_unasked_empty_room(x, wanted)] or found


def _is_unasked_empty_room(path: Path, wanted: dict[str, list[str]]) -> bool:
    labels = entities(path)
    if labels["sub"] == "emptyroom":
        return not (wanted.get("subject") or wanted.get("task"))
    is_noise = suffix(path) == "meg" and labels.get("task") == "noise"
    return is_noise and not wanted.get("task")


def _having(
    paths: list[Path], option: str, words: list[str], folder: Path
) -> list[Path]:
    key = _KEYS[option]
    known = sorted({entities(x)[key] for x in paths if key in entities(x)})
    bare = [re.sub(rf"\b{key}-|/$", "", x, flags=re.IGNORECASE) for x in words]
    try:
        labels = select(bare, known, option)
    except ValueError as error:
        raise UsageError(f"{folder}: {error}") from None
    return [path for path in paths if entities(path).get(key) in labels]


def is_sidecar(path: Path) -> bool:
    """Tell whether a file is one of the tables or descriptions of a data set."""
    return path.suffix in (".tsv", ".json") and bool(entities(path))


def applies_to(sidecar: Path, recording: Path) -> bool:
    """Tell whether the recording has each entity of the sidecar, as BIDS requires."""
    labels = entities(sidecar)
    labels.pop("space", None)  # Of electrodes. No recording has one.
    return labels.items() <= entities(recording).items()


def sidecars_of(path: Path) -> list[Path]:
    """Return the sidecars that apply to a recording, from the root down to its own."""
    path, root = Path(os.path.abspath(path)), root_of(path)  # noqa: PTH100
    if "sub" not in entities(path):
        return []
    folders = (
        [x for x in path.parents if x.is_relative_to(root)] if root else [path.parent]
    )
    pattern = _SIDECAR.format(re.escape(suffix(path)))
    return [
        other
        for folder in reversed(folders)
        for other in sorted(
            [*folder.glob("*.tsv"), *folder.glob("*.json")],
            key=lambda x: (len(entities(x)), x),
        )
        if re.fullmatch(pattern, other.name.split("_")[-1]) and applies_to(other, path)
    ]


def sidecars_read(path: Path, kind: str | None = None) -> list[Path]:
    """Return the sidecars that go into a result, or those such as "events.tsv"."""
    found = sidecars_of(path) if is_recording(path) else []
    return [x for x in found if kind in (None, x.name.split("_")[-1])]


def nearest(sidecars: list[Path]) -> Path | None:
    """Return the one table that counts among those of a kind: the most specific."""
    if not sidecars:
        return None
    *others, last = sidecars
    for other in others:
        if other.parent == last.parent and not applies_to(other, last):
            raise ValueError(
                f"Both {other.name} and {last.name} apply to it, which BIDS forbids. "
                "Keep one."
            )
    return last
