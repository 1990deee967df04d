"""The output folder: whose files are which, and what is finished.

A recording's manifest is written before its results, so that a rerun can tell an
interrupted job from foreign files.
"""

import hashlib
import json
from pathlib import Path

from mne_kron3._cli.bids import derivative as bids
from mne_kron3._cli.bids.layout import sidecars_read
from mne_kron3._cli.exclusions import Exclusions
from mne_kron3._cli.file_names import name_new
from mne_kron3._cli.job import Outcome
from mne_kron3._cli.manifest import (
    MANIFEST,
    Manifest,
    describe,
    difference,
    lacks_sidecars,
    read_manifests,
    was_moved,
)
from mne_kron3._cli.recipe import Recipe, UsageError
from mne_kron3._cli.recording import AVERAGES, ENDINGS
from mne_kron3._cli.tables import as_tsv
from mne_kron3._report.overview import overview_page
from mne_kron3._report.page import OPENING
from mne_kron3._support.files import atomic_write

_FACTS = ("channels", "rank", "samples", "trials", "converged", "message")
_HEADS = ("file", "name", "status", *_FACTS)


class Folder:
    """The results in one folder, and a name of its own for each source."""

    def __init__(
        self,
        path: Path,
        sources: list[Path],
        recipe: Recipe,
        exclusions: Exclusions,
        *,
        overwrite: bool,
        derivative: bool,
    ) -> None:
        self.path, self.summary = path, path / "summary.tsv"
        self.overview = path / "overview.html"
        self.overwrite = overwrite
        if any(x.exists() and not x.is_dir() for x in (path, *path.parents)):
            raise UsageError(f"--out {path} is a file, or lies in one. Name a folder.")
        is_described = bids.is_our_derivative(path)
        if derivative and not is_described and (path / bids.DESCRIPTION).exists():
            raise UsageError(
                f"--out {path} is another BIDS data set. Name a folder of its own, "
                "such as derivatives/kron3."
            )
        self._derivative = derivative or is_described
        if not overwrite:
            check_is_ours(self.summary, as_tsv(_HEADS, []))
            check_is_ours(self.overview, OPENING.encode())
        self._jobs = dict(read_manifests(path))
        self._started: dict[Path, Manifest] = {}
        self.names = {Path(job["file"]): name for name, job in self._jobs.items()}
        self._follow([source for source in sources if source not in self.names])
        new = [source for source in sources if source not in self.names]
        self.names |= name_new(new, self.names, self._derivative)
        self.recipe, self._own_recipes = exclusions.recipes(recipe, self.names)
        path.mkdir(parents=True, exist_ok=True)
        if derivative and not is_described:
            _write(path / bids.DESCRIPTION, bids.description(list(self.names)))
        endings = [*ENDINGS, AVERAGES, MANIFEST, self.summary.name, self.overview.name]
        self.ignore_in_bids([f"*{ending}" for ending in endings])

    def ignore_in_bids(self, patterns: list[str]) -> None:
        """In a derivative, tell the validator of files for which BIDS has no names."""
        if self._derivative:
            update(self.path / bids.IGNORED, bids.ignored(self.path, patterns))

    def digest(self, source: Path) -> str:
        """Return a hash of a recording's options and inputs, wherever they lie."""
        now = self._started[source]
        state = json.dumps([now["options"], sorted(now["inputs"].values())])
        return hashlib.sha256(state.encode()).hexdigest()

    def recipe_of(self, source: Path) -> Recipe:
        """Return the options for one recording."""
        return self._own_recipes.get(source, self.recipe)

    def label(self, source: Path) -> str:
        """Return what advice must call a recording, so that it affects no other."""
        is_alone = len(self.names) == 1 and not self._derivative
        return "" if is_alone else self.names[source].rpartition("/")[2]

    def is_finished(self, source: Path) -> bool:
        """Tell whether to skip a source. Raise if other results are in its way."""
        name = self.names[source]
        # Now, so that a file that changes during the fit is noticed next time.
        self._started[source] = now = describe(source, self.recipe_of(source))
        if self.overwrite:
            return False
        manifest = self._file(name, MANIFEST)
        endings = [*ENDINGS, AVERAGES] if self.recipe.events else ENDINGS
        present = [x for x in endings if self._file(name, x).exists()]
        if name not in self._jobs:
            if foreign := present + [MANIFEST] * manifest.exists():
                raise FileExistsError(in_the_way(self._file(name, foreign[0])))
            return False
        change = difference(self._jobs[name], now, manifest.stat().st_mtime)
        if change and present and not self._only_excludes_more(source, now):
            raise FileExistsError(
                f"{self.path} has its results {change}. Use --overwrite, or another "
                "--out."
            )
        return not change and self._is_whole(name)

    def lack(self, source: Path) -> str:
        """Say what finished results lack because an earlier release made them."""
        job = self._jobs[self.names[source]]
        has_unread = lacks_sidecars(job) and sidecars_read(source)
        lacks = ["its BIDS sidecars"] * bool(has_unread)
        lacks += ["averages"] * bool(self.recipe.events and "inputs" not in job)
        return " and ".join(lacks) and (
            f"An earlier version fitted it, without {' and '.join(lacks)}. Use "
            "--overwrite to fit it again."
        )

    def store(self, outcome: Outcome) -> None:
        """Write a job's files, each whole or not at all."""
        name, job = self.names[outcome.source], self._started[outcome.source]
        before = self._jobs.get(name, {})
        if self.overwrite or any(
            before.get(x) != job[x] for x in ("inputs", "options")
        ):
            # Old files must never pass for results of this job.
            for ending in {*before.get("endings", ENDINGS), *outcome.files}:
                if ending in (*ENDINGS, AVERAGES):
                    self._file(name, ending).unlink(missing_ok=True)
        self._jobs[name] = job | {"endings": list(outcome.files)} | outcome.facts
        _write(
            self._file(name, MANIFEST), json.dumps(self._jobs[name], indent=1).encode()
        )
        for ending, content in outcome.files.items():
            if not self._file(name, ending).exists():
                _write(self._file(name, ending), content)

    def summarize(self, errors: dict[Path, str], results: str = "") -> None:
        """List all that is finished here and this run's failures, below any results."""
        rows = []
        for source, name in sorted(self.names.items()):
            if source in errors:
                status, job = "failed", {"message": errors[source]}
            elif name in self._jobs and self._is_whole(name):
                status, job = "done", self._jobs[name]
            else:
                status, job = "pending", {}
            rows.append(job | {"file": str(source), "name": name, "status": status})
        update(self.summary, as_tsv(_HEADS, [[*map(x.get, _HEADS)] for x in rows]))
        was_written = _is_ours(self.overview, OPENING.encode())
        if len(rows) > 1 or self._derivative or results or was_written:
            update(self.overview, overview_page(rows, results).encode(errors="replace"))

    def _only_excludes_more(self, source: Path, now: Manifest) -> bool:
        """Tell whether all that is new is a --drop or --bads that names the source.

        That asks for a new fit as clearly as --overwrite, and spares the others.
        """
        name = self.names[source]
        old = self._jobs[name]
        for key in ("drop", "bads"):
            before, after = (set(x.get("options", {}).get(key, ())) for x in (old, now))
            if not set(getattr(self.recipe, key)) <= before <= after:
                return False
        excluded = {
            x: now["options"][x] for x in ("drop", "bads") if x in now["options"]
        }
        old = old | {"options": old.get("options", {}) | excluded}
        return not difference(old, now, self._file(name, MANIFEST).stat().st_mtime)

    def _follow(self, sources: list[Path]) -> None:
        """Let recordings that were moved keep their results."""
        gone = [path for path in self.names if not path.exists()]
        for source in sources:
            for old in gone:
                if was_moved(self._jobs[self.names[old]], source):
                    self.names[source] = self.names.pop(old)
                    gone.remove(old)
                    break

    def _is_whole(self, name: str) -> bool:
        endings = self._jobs[name].get("endings", ENDINGS)
        return all(self._file(name, ending).exists() for ending in endings)

    def _file(self, name: str, ending: str) -> Path:
        return self.path / f"{name}{ending}"


def check_is_ours(path: Path, start: bytes) -> None:
    """Raise if a file exists, and does not start as this command's do."""
    if path.exists() and not _is_ours(path, start):
        raise FileExistsError(in_the_way(path))


def in_the_way(path: Path) -> str:
    """Return the message for a file that must not be replaced."""
    return f"{path} exists already. Use --overwrite, or another --out."


def _is_ours(path: Path, start: bytes) -> bool:
    return path.is_file() and path.read_bytes().startswith(start)


def update(path: Path, content: bytes) -> None:
    """Write a file whole or not at all, unless it has that content already."""
    if not path.exists() or path.read_bytes() != content:
        _write(path, content)


def _write(path: Path, content: bytes) -> None:
    path.parent.mkdir(parents=True, exist_ok=True)
    with atomic_write(path, overwrite=True) as scratch:
        scratch.write_bytes(content)
