"""The files that make up a recording, and whether any has changed."""

import hashlib
import itertools
import re
from collections.abc import Iterable
from pathlib import Path

import mne
import numpy as np
from mne.io.constants import FIFF
from scipy.io import loadmat

# By the ending of the file that is read: those of the same stem that go with it.
_COMPANIONS = {
    ".vhdr": (".eeg", ".dat", ".vmrk"),
    ".ahdr": (".eeg", ".amrk"),
    ".set": (".fdt",),
    ".cdt": (".cdt.dpa", ".cdt.dpo", ".cdt.cef", ".cdt.ceo"),
    ".lay": (".dat",),
    ".dat": (".dap", ".rs3", ".cef", ".ceo"),
    ".eeg": (".21e", ".pnt", ".log"),
    ".cnt": (".evt", ".seg"),
    ".data": (".head",),
    ".bin": (".txt", ".pos"),
}
FOLDER_FORMATS = (".ds", ".mff", ".mefd")
NAMED_IN_HEADER = re.compile(rb"^(DataFile|MarkerFile)=([^\r\n]*)", re.M | re.I)
_LARGEST_HASHED = 2**24


def any_case(path: Path) -> Path:
    """Return the path, or else the one file whose name differs in case alone."""
    if path.exists() or not path.parent.is_dir():
        return path
    alike = [x for x in path.parent.iterdir() if x.name.lower() == path.name.lower()]
    return alike[0] if len(alike) == 1 else path


def named_in_header(header: Path, name: bytes) -> Path:
    """Return the file that a BrainVision header means by a name."""
    try:
        text = name.decode()
    except UnicodeDecodeError:
        text = name.decode("latin-1")
    return any_case(header.parent / text.strip().replace("$b", header.stem))


def parts_of(source: Path) -> list[Path]:
    """Return the files that hold a recording, itself first."""
    if source.is_dir():
        return sorted(x for x in source.rglob("*") if x.is_file())
    ending = source.suffix.lower()
    found = [any_case(source.with_suffix(x)) for x in _COMPANIONS.get(ending, ())]
    if ending in (".vhdr", ".ahdr") and source.is_file():
        names = NAMED_IN_HEADER.findall(source.read_bytes())
        found += [named_in_header(source, name) for _, name in names]
    if ending == ".set" and any(source.parent.glob("*.[fF][dD][tT]")):
        found += _eeglab_data(source)
    found += _continuations(source)
    return [x for x in dict.fromkeys([source, *found]) if x.is_file()]


def main_file(path: Path) -> Path:
    """Return the file to open for the recording that ``path`` is a part of."""
    path = any_case(path)
    headers = [
        any_case(path.with_name(path.name[: -len(ending)] + main))
        for main, endings in _COMPANIONS.items()
        for ending in endings
        if path.name.lower().endswith(ending) and path.name.lower() != ending
    ]
    if ".fif" in path.name.lower():
        unpadded = re.sub(r"_split-\d+", "_split-1", path.name)
        headers += map(path.with_name, (_with_split(path.name, 1), unpadded))
        headers.append(path.with_name(re.sub(r"-\d+(?=\.\w+$)", "", path.name)))
    owners = (x for x in headers if x != path and x.is_file() and path in parts_of(x))
    return next(owners, path)


def is_later_part(path: Path) -> bool:
    """Tell whether a FIF file continues another."""
    if re.search(r"_split-(?!0*1_)\d+_", path.name):
        return True
    if not re.search(r"-\d+\.fif$", path.name):
        return False
    try:
        roles = mne.io.show_fiff(path, tag=FIFF.FIFF_REF_ROLE, verbose="error")
    except Exception:  # The job will tell what is wrong with it.
        return False
    return bool(re.search(rf"FIFF_REF_ROLE.*\[{FIFF.FIFFV_ROLE_PREV_FILE:d}\]", roles))


def _eeglab_data(source: Path) -> list[Path]:
    """Return the file that a .set names for its samples. It need not share its stem."""
    try:
        fields = loadmat(source, variable_names=("EEG", "data"), simplify_cells=True)
        name = fields.get("EEG", fields)["data"]
    except Exception:  # MATLAB's newer format, or damage that the job will report.
        return []
    return [any_case(source.parent / name)] if isinstance(name, str) else []


def _with_split(name: str, index: int) -> str:
    """Return the name with another index of its part, padded with zeros alike."""
    return re.sub(r"(?<=_split-)\d+", lambda x: f"{index:0{len(x[0])}}", name)


def _continuations(first: Path) -> list[Path]:
    """Return the later parts of a split FIF. Their names alone prove nothing."""
    if ".fif" not in first.name.lower():
        return []
    if re.search(r"_split-0*1(?!\d)", first.name):
        names = (_with_split(first.name, k) for k in itertools.count(2))
    else:
        names = (f"{first.stem}-{k}{first.suffix}" for k in itertools.count(1))
    later = list(itertools.takewhile(Path.is_file, map(first.with_name, names)))
    if not later:
        return []
    try:
        raw = mne.io.read_raw_fif(
            first, allow_maxshield="yes", on_split_missing="ignore", verbose="error"
        )
        read = {Path(x).resolve() for x in raw.filenames}
        return [x for x in later if x.resolve() in read]
    except Exception:  # Epochs do not tell their files, but end as each part does.
        whole = _events(first)
        return [
            path
            for path, tail in zip(later, map(_events, later), strict=True)
            if 0 < len(tail) < len(whole) and np.array_equal(whole[-len(tail) :], tail)
        ]


def _events(path: Path) -> np.ndarray:
    try:
        return mne.read_epochs(path, preload=False, verbose="error").events
    except Exception:  # The job will tell what is wrong with it.
        return np.zeros((0, 3))


def fingerprints(paths: Iterable[Path]) -> dict[str, str]:
    """Return a digest of each small file, and the size and time of each large one."""
    return {str(path): _fingerprint(path) for path in paths}


def _fingerprint(path: Path) -> str:
    try:
        stat = path.stat()
        if stat.st_size > _LARGEST_HASHED:
            return f"{stat.st_size} bytes at {stat.st_mtime_ns} ns"
        with path.open("rb") as file:
            return hashlib.file_digest(file, "sha256").hexdigest()
    except OSError:
        return "unreadable"
