"""The files that make a result folder a BIDS derivative."""

import json
from pathlib import Path

from mne_kron3._cli.bids.layout import root_of
from mne_kron3._version import __version__

DESCRIPTION = "dataset_description.json"
IGNORED = ".bidsignore"


def description(sources: list[Path]) -> bytes:
    """Return the content of dataset_description.json."""
    fields = {
        "Name": "Noise in space, time and trials",
        "BIDSVersion": "1.9.0",
        "DatasetType": "derivative",
        "GeneratedBy": [{"Name": "mne-kron3", "Version": __version__}],
        "SourceDatasets": [
            {"URL": root.as_uri()}
            for root in sorted(set(filter(None, map(root_of, sources))))
        ],
    }
    return (json.dumps(fields, indent=2) + "\n").encode()


def ignored(folder: Path, patterns: list[str]) -> bytes:
    """Return the folder's .bidsignore with the patterns added."""
    path = folder / IGNORED
    lines = path.read_bytes().splitlines() if path.exists() else []
    lines += [x.encode() for x in patterns if x.encode() not in lines]
    return b"\n".join([*lines, b""])


def is_our_derivative(folder: Path) -> bool:
    """Tell whether this command has described the folder."""
    try:
        makers = json.loads((folder / DESCRIPTION).read_bytes())["GeneratedBy"]
        return makers[0]["Name"] == "mne-kron3"
    except (OSError, ValueError, LookupError, TypeError):
        return False
