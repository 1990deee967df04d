"""A recording's ``-job.json``: what went into its results, and what came out."""

import json
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from mne_kron3._cli.bids import layout
from mne_kron3._cli.parts import fingerprints, parts_of
from mne_kron3._cli.recipe import Recipe, flag
from mne_kron3._support.messages import listed

Manifest = dict[str, Any]

MANIFEST = "-job.json"
_FORMAT = 3  # The first two releases wrote no such number.
# What the first release watched beside the file itself.
_FORMER_PARTS = {".vhdr": (".eeg", ".dat", ".vmrk"), ".set": (".fdt",)}


def describe(source: Path, recipe: Recipe) -> Manifest:
    """Return all that a result depends on."""
    montage = [Path(recipe.montage).absolute()] if recipe.montage else []
    paths = [
        *parts_of(source),
        *layout.sidecars_read(source),
        *filter(Path.is_file, montage),
    ]
    return {
        "format": _FORMAT,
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
        changed = _changed(old, new)
    else:
        changed = _changed_since_former(old, new, written)
    return (
        f"from before {listed(Path(x).name for x in changed)} changed"
        if changed
        else ""
    )


def was_moved(old: Manifest, source: Path) -> bool:
    """Tell whether the recording of some results has left its place for this one."""
    before = Path(old["file"])
    if before.name != source.name or before.exists():
        return False
    roots = [getattr(layout.root_of(path), "name", None) for path in (before, source)]
    if roots[0] and roots[0] == roots[1]:  # The same study, even if it was edited.
        return True
    now = _by_name(fingerprints(parts_of(source)))
    return bool(now) and now <= _by_name(old.get("inputs", {}))


def lacks_sidecars(old: Manifest) -> bool:
    """Tell whether an earlier release made the results, and read no sidecars."""
    paths = map(Path, old.get("inputs", ()))
    return "format" not in old and not any(map(layout.is_sidecar, paths))


def _changed(old: Manifest, new: Manifest) -> list[str]:
    """Return the names of the inputs that were edited, added or removed."""
    source = Path(new["file"])
    names = {Path(x) for x, _ in _by_name(old["inputs"]) ^ _by_name(new["inputs"])}
    return sorted(
        str(name)
        for name in names
        # The second release watched the sidecars of a recording's siblings too.
        if not layout.is_sidecar(name)
        or (layout.applies_to(name, source) and not lacks_sidecars(old))
    )


def _by_name(inputs: dict[str, str]) -> set[tuple[str, str]]:
    return {(Path(path).name, fingerprint) for path, fingerprint in inputs.items()}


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
