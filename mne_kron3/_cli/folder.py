"""The output folder: whose files are which, and what is finished.

Each recording has a ``-job.json`` that names its input and options. It is written
before the results, so that a rerun can tell an interrupted job from foreign files.
"""

import itertools
import json
import re
from collections import Counter
from collections.abc import Iterator
from dataclasses import asdict
from pathlib import Path
from typing import Any

from mne_kron3._cli.job import ENDINGS, Outcome, as_tsv
from mne_kron3._cli.reading import Recipe
from mne_kron3._support.files import atomic_write

_JOB = "-job.json"
_FACTS = ("channels", "rank", "samples", "trials", "converged", "message")
_HEADS = ("file", "name", "status", *_FACTS)
_SIDECARS = {".vhdr": (".eeg", ".dat", ".vmrk"), ".set": (".fdt",)}
# File systems allow 255 bytes, of which the endings need some.
_LONGEST_NAME = 200


class Folder:
    """The results in one folder, and a name of its own for each source."""

    def __init__(
        self, path: Path, sources: list[Path], recipe: Recipe, overwrite: bool
    ) -> None:
        self.path, self.summary = path, path / "summary.tsv"
        self._recipe, self._overwrite = recipe, overwrite
        if path.exists() and not path.is_dir():
            raise NotADirectoryError(f"--out {path} is a file. Name a folder.")
        path.mkdir(parents=True, exist_ok=True)
        is_ours = not self.summary.exists() or self.summary.read_bytes().startswith(
            as_tsv(_HEADS, [])
        )
        if not (is_ours or overwrite):
            raise FileExistsError(_in_the_way(self.summary))
        self._jobs = dict(_read_jobs(path))
        self.names = {Path(job["file"]): name for name, job in self._jobs.items()}
        self._name_new([source for source in sources if source not in self.names])

    def is_finished(self, source: Path) -> bool:
        """Tell whether to skip a source. Raise if other results are in its way."""
        if self._overwrite:
            return False
        name = self.names[source]
        present = [path for path in self._paths(name) if path.exists()]
        if self._is_current(source):
            return len(present) == len(ENDINGS)
        if present and name in self._jobs:
            raise FileExistsError(
                f"{self.path} has its results from other options, or from before it "
                "changed. Use --overwrite, or another --out."
            )
        if name not in self._jobs and self._job_path(name).exists():
            present.append(self._job_path(name))
        if present:
            raise FileExistsError(_in_the_way(present[0]))
        return False

    def store(self, outcome: Outcome) -> None:
        """Write a job's files, each whole or not at all."""
        name = self.names[outcome.source]
        if self._overwrite:
            # Old files must never pass for results of the new options.
            for path in self._paths(name):
                path.unlink(missing_ok=True)
        self._jobs[name] = self._identity(outcome.source) | outcome.facts
        _write(self._job_path(name), json.dumps(self._jobs[name], indent=1).encode())
        for ending, path in zip(ENDINGS, self._paths(name), strict=True):
            if not path.exists():
                _write(path, outcome.files[ending])

    def summarize(self, errors: dict[Path, str]) -> None:
        """List all that is finished here, and this run's failures."""
        rows = []
        for source, name in sorted(self.names.items()):
            job = self._jobs.get(name)
            if source in errors:
                status, job = "failed", {"message": errors[source]}
            elif job and all(path.exists() for path in self._paths(name)):
                status = "done"
            else:
                status, job = "pending", {}
            rows.append((str(source), name, status, *map(job.get, _FACTS)))
        content = as_tsv(_HEADS, rows)
        if not self.summary.exists() or self.summary.read_bytes() != content:
            _write(self.summary, content)

    def _name_new(self, sources: list[Path]) -> None:
        """Give each the shortest name that no other has or could want."""
        wishes = Counter(name.lower() for x in sources for name in set(_names(x)))
        taken = {name.lower() for name in self.names.values()}
        for source in sources:
            own = [name for name in _names(source) if wishes[name.lower()] == 1]
            numbered = (f"{_names(source)[0]}-{k}" for k in itertools.count(1))
            candidates = itertools.chain(own, numbered)
            self.names[source] = next(x for x in candidates if x.lower() not in taken)
            taken.add(self.names[source].lower())

    def _is_current(self, source: Path) -> bool:
        job = self._jobs.get(self.names[source], {})
        return all(job.get(key) == x for key, x in self._identity(source).items())

    def _identity(self, source: Path) -> dict[str, Any]:
        stats = [path.stat() for path in _parts(source) if path.is_file()]
        return {
            "file": str(source),
            "sizes_and_times": [[stat.st_size, int(stat.st_mtime)] for stat in stats],
            "options": {k: x for k, x in asdict(self._recipe).items() if x or x == 0},
        }

    def _paths(self, name: str) -> list[Path]:
        return [self.path / f"{name}{ending}" for ending in ENDINGS]

    def _job_path(self, name: str) -> Path:
        return self.path / f"{name}{_JOB}"


def _parts(source: Path) -> list[Path]:
    """Return the files that may hold a part of a recording."""
    if source.is_dir():
        return sorted(source.rglob("*"))
    return [source, *map(source.with_suffix, _SIDECARS.get(source.suffix.lower(), ()))]


def _names(source: Path) -> list[str]:
    """Return a file's stem, and that stem after more and more of its folders."""
    stem = re.sub(r"([-_]epo)?\.\w+(\.gz)?$", "", source.name) or "recording"
    parts = [*source.parent.parts[1:], stem]
    names = ["_".join(parts[-depth:]) for depth in range(1, len(parts) + 1)]
    short = [x for x in names if len(x.encode(errors="replace")) <= _LONGEST_NAME]
    return short or [stem[: _LONGEST_NAME // 4]]


def _read_jobs(folder: Path) -> Iterator[tuple[str, dict[str, Any]]]:
    for path in folder.glob(f"*{_JOB}"):
        try:
            job = json.loads(path.read_bytes())
        except ValueError:
            continue
        if isinstance(job, dict) and isinstance(job.get("file"), str):
            yield path.name.removesuffix(_JOB), job


def _in_the_way(path: Path) -> str:
    return f"{path} exists already. Use --overwrite, or another --out."


def _write(path: Path, content: bytes) -> None:
    with atomic_write(path, overwrite=True) as scratch:
        scratch.write_bytes(content)
