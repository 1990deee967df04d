"""A recording's ``-job.json``: what went into its results, and what came out."""

import json
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from mne_kron3._cli import bids
from mne_kron3._cli.parts import fingerprints, parts_of
from mne_kron3._cli.recipe import Recipe, flag
from mne_kron3._support.messages import listed

Manifest = dict[str, Any]

MANIFEST = "-job.json"
# What the first release watched beside the file itself.
_FORMER_PARTS = {".vhdr": (".eeg", ".dat", ".vmrk"), ".set": (".fdt",)}


def describe(source: Path, recipe: Recipe) -> Manifest:
    """Return all that a result depends on."""
    montage = [Path(recipe.montage).absolute()] if recipe.montage else []
    paths = [
        *parts_of(source),
        *bids.sidecars_read(source),
        *filter(Path.is_file, montage),
    ]
    return {
        "file": str(source),
        "options": recipe.given(),
        "inputs": fingerprints(paths),
    }


def difference(old: Manifest, new: Manifest, written: float) -> str:
    """Say how results that were written at that time are out of date, if they are."""
    before, now = old.get("options", {}), new["options"]
    if options := [flag(x) for x in before | now if before.get(x) != now.get(x)]:
        return f"from other options ({listed(options)})"
    if "inputs" in old:
        before, now = old["inputs"], new["inputs"]
        changed = [x for x in before | now if before.get(x) != now.get(x)]
    else:
        changed = _changed_since_former(old, new, written)
    return (
        f"from before {listed(Path(x).name for x in changed)} changed"
        if changed
        else ""
    )


def _changed_since_former(old: Manifest, new: Manifest, written: float) -> list[str]:
    """Judge a manifest of the first release: the sizes and times of some inputs."""
    source = Path(new["file"])
    endings = _FORMER_PARTS.get(source.suffix.lower(), ())
    watched = [source, *map(source.with_suffix, endings)]
    if source.is_dir():
        watched = sorted(source.rglob("*"))
    stats = [path.stat() for path in watched if path.is_file()]
    if old.get("sizes_and_times") != [[x.st_size, int(x.st_mtime)] for x in stats]:
        return [new["file"]]
    others = set(map(Path, new["inputs"])) - set(watched)
    return sorted(str(path) for path in others if path.stat().st_mtime > written)


def read_manifests(folder: Path) -> Iterator[tuple[str, Manifest]]:
    """Yield each recording's name in the folder, with its manifest."""
    for depth in ("", "sub-*/*/", "sub-*/ses-*/*/"):
        for path in folder.glob(f"{depth}*{MANIFEST}"):
            try:
                job = json.loads(path.read_bytes())
            except ValueError:
                continue
            if isinstance(job, dict) and isinstance(job.get("file"), str):
                yield path.relative_to(folder).as_posix().removesuffix(MANIFEST), job
