"""BIDS: the recordings of a data set, their sidecars, and the derivative's files."""

import json
import os
import re
import warnings
from importlib.util import find_spec
from pathlib import Path
from typing import Any

import mne

from mne_kron3._cli.names import electrode, select
from mne_kron3._cli.recipe import UsageError
from mne_kron3._cli.tables import check_tsv
from mne_kron3._support.messages import listed, warn
from mne_kron3._version import __version__

DESCRIPTION = "dataset_description.json"
_INSTALL = (
    'needs mne-bids, the extra [bids]. In the source folder: pip install ".[bids]"'
)
_DATATYPES = ("eeg", "ieeg", "meg")
_FORMATS = (".vhdr", ".edf", ".bdf", ".set", ".fif", ".ds", ".con", ".sqd", ".mefd", "")
_SIDECAR = r"(channels|events|electrodes)\.tsv|(events|coordsystem|{})\.json"
# The columns of text and of numbers without which a table cannot be used.
_COLUMNS = {
    "channels.tsv": (("name", "type"), ()),
    "events.tsv": ((), ("onset", "duration")),
    "electrodes.tsv": (("name",), ("x", "y", "z")),
}
_KEYS = {"subject": "sub", "session": "ses", "task": "task"}


def is_installed() -> bool:
    """Tell whether sidecars can be read."""
    return find_spec("mne_bids") is not None


def root_of(path: Path) -> Path | None:
    """Return the root of the BIDS tree in which a recording has its proper place."""
    path = Path(os.path.abspath(path))  # noqa: PTH100
    labels, datatype = _entities(path), _suffix(path)
    folders = [f"{key}-{labels[key]}" for key in ("sub", "ses") if key in labels]
    folders.append(datatype)
    is_placed = list(path.parent.parts[-len(folders) :]) == folders
    if "sub" in labels and datatype in _DATATYPES and is_placed:
        return path.parents[len(folders)]
    return None


def find_recordings(folder: Path, wanted: dict[str, list[str]]) -> list[Path]:
    """Return the recordings of a data set, or of one subject's or session's folder."""
    depths = ("", "*/", "ses-*/*/", "sub-*/*/", "sub-*/ses-*/*/")
    paths = sorted({x for depth in depths for x in folder.glob(f"{depth}sub-*_*")})
    found = [
        path
        for path in paths
        if path.suffix.lower() in _FORMATS
        and root_of(path)
        # Elekta's calibration files are named like recordings.
        and _entities(path).get("acq") not in ("calibration", "crosstalk")
    ]
    if not found:
        raise UsageError(
            f"{folder} is a folder, but holds no BIDS recording such as "
            "sub-01/eeg/sub-01_task-rest_eeg.vhdr. Name the files themselves."
        )
    if not is_installed():
        raise ImportError(f"A BIDS folder {_INSTALL}")
    for option, words in wanted.items():
        if words:
            found = _having(found, option, words, folder)
    if not any(wanted.values()):  # An empty room has no events, and is no subject.
        found = [x for x in found if _entities(x)["sub"] != "emptyroom"] or found
    return found


def _having(
    paths: list[Path], option: str, words: list[str], folder: Path
) -> list[Path]:
    key = _KEYS[option]
    known = sorted({_entities(x)[key] for x in paths if key in _entities(x)})
    bare = [re.sub(rf"\b{key}-|/$", "", x, flags=re.IGNORECASE) for x in words]
    try:
        labels = select(bare, known, option)
    except ValueError as error:
        raise UsageError(f"{folder}: {error}") from None
    return [path for path in paths if _entities(path).get(key) in labels]


def is_sidecar(path: Path) -> bool:
    """Tell whether a file is one of the tables or descriptions of a data set."""
    return path.suffix in (".tsv", ".json") and bool(_entities(path))


def sidecars_of(path: Path) -> list[Path]:
    """Return the sidecars that may apply to a recording, inherited ones too."""
    path, root, labels = path.absolute(), root_of(path), _entities(path)
    if "sub" not in labels:
        return []
    folders = (
        [x for x in path.parents if x.is_relative_to(root)] if root else [path.parent]
    )
    return [
        other
        for folder in folders
        for other in sorted([*folder.glob("*.tsv"), *folder.glob("*.json")])
        if re.fullmatch(
            _SIDECAR.format(re.escape(_suffix(path))), other.name.split("_")[-1]
        )
        and all(labels.get(key, x) == x for key, x in _entities(other).items())
    ]


def sidecars_read(path: Path) -> list[Path]:
    """Return the sidecars that go into a recording's result."""
    return sidecars_of(path) if _is_proper(path) and is_installed() else []


def warn_of_unread(path: Path) -> None:
    """Name the sidecars that cannot be read, and say what would let them be."""
    if (found := sidecars_of(path)) and not sidecars_read(path):
        why = f"That {_INSTALL}"
        if not _is_proper(path):
            why = (
                "That needs a BIDS tree, format and name: sub-01/eeg/sub-01_*_eeg.edf."
            )
        warn(
            f"Its BIDS sidecars are not read ({listed(x.name for x in found)}), so "
            f"their bad channels, types, events and positions are ignored. {why}"
        )


def read(path: Path, **options: Any) -> mne.io.BaseRaw | mne.BaseEpochs:
    """Read a recording with its sidecars. ``options`` go to MNE's reader.

    The rows of channels.tsv may be in another order than the file's channels, or give
    them other names, but not both.
    """
    for table in sidecars_of(path):
        if columns := _COLUMNS.get(table.name.split("_")[-1]):
            check_tsv(table, *columns)
    try:
        return _read(path, options, "raise")
    except RuntimeError as error:
        if "on_ch_mismatch" not in str(error):
            raise
    with warnings.catch_warnings(action="ignore"), mne.use_log_level("error"):
        own, told = (_read(path, options, x).ch_names for x in ("warn", "rename"))
    if own != told and sorted(own) == sorted(told):
        return _read(path, options, "reorder")
    pairs = zip(own, told, strict=True)
    renamed = {x: y for x, y in pairs if electrode(x) != electrode(y)}
    changes = listed((f"{x!r} {y!r}" for x, y in renamed.items()), 4)
    if set(map(electrode, renamed)) & set(map(electrode, renamed.values())):
        raise ValueError(
            f"channels.tsv has other names in another order: it calls {changes}. "
            "Give it the file's names, or the file's order."
        )
    if renamed:
        warn(f"channels.tsv calls {changes}. Its names are used, row by row.")
    return _read(path, options, "rename")


def _read(path: Path, options: dict, mismatch: str) -> mne.io.BaseRaw | mne.BaseEpochs:
    import mne_bids

    where = mne_bids.get_bids_path_from_fname(path, check=False)
    if not path.suffix:  # BTi's folder.
        where.update(extension=".pdf")
    try:
        return mne_bids.read_raw_bids(where, options, on_ch_mismatch=mismatch)
    except json.JSONDecodeError as error:
        texts = {x.name: x.read_text("utf-8", "replace") for x in sidecars_of(path)}
        name = next((x for x in texts if texts[x] == error.doc), "A sidecar")
        raise ValueError(f"{name} is no JSON: {error}.") from error
    except KeyError as error:
        raise ValueError(f"{error} is missing.") from error
    except (RuntimeError, TypeError) as error:
        if not re.search("epoched|number of trials", str(error)):
            raise
        return mne_bids.read_epochs_bids(where, options, on_ch_mismatch=mismatch)


def derivative_files(sources: list[Path], endings: list[str]) -> dict[str, bytes]:
    """Return the files that make a folder a BIDS derivative, by their names."""
    description = {
        "Name": "Noise in space, time and trials",
        "BIDSVersion": "1.9.0",
        "DatasetType": "derivative",
        "GeneratedBy": [{"Name": "mne-kron3", "Version": __version__}],
        "SourceDatasets": [
            {"URL": root.as_uri()}
            for root in sorted(set(filter(None, map(root_of, sources))))
        ],
    }
    return {
        DESCRIPTION: (json.dumps(description, indent=2) + "\n").encode(),
        # BIDS has no names yet for covariances, averages or reports.
        ".bidsignore": "".join(f"*{ending}\n" for ending in endings).encode(),
    }


def is_our_derivative(folder: Path) -> bool:
    """Tell whether this command has described the folder."""
    try:
        makers = json.loads((folder / DESCRIPTION).read_bytes())["GeneratedBy"]
        return makers[0]["Name"] == "mne-kron3"
    except (OSError, ValueError, LookupError, TypeError):
        return False


def _is_proper(path: Path) -> bool:
    return path.suffix in (*_FORMATS, ".EDF") and root_of(path) is not None


def _entities(path: Path) -> dict[str, str]:
    return dict(re.findall(r"(?:^|_)([a-z]+)-([^_.]+)", path.name))


def _suffix(path: Path) -> str:
    return path.name.split("_")[-1].split(".")[0]
