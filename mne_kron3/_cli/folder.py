"""The output folder: whose files are which, and what is finished.

A recording's manifest is written before its results, so that a rerun can tell an
interrupted job from foreign files.
"""

import itertools
import json
import re
from collections import Counter
from pathlib import Path

from mne_kron3._cli.bids import derivative as bids
from mne_kron3._cli.bids.layout import root_of, sidecars_read
from mne_kron3._cli.exclusions import Exclusions
from mne_kron3._cli.job import AVERAGES, ENDINGS, Outcome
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
from mne_kron3._cli.tables import as_tsv
from mne_kron3._report.overview import OPENING, overview_page
from mne_kron3._support.files import atomic_write

_FACTS = ("channels", "rank", "samples", "trials", "converged", "message")
_HEADS = ("file", "name", "status", *_FACTS)
# File systems allow 255 bytes, of which the endings need some.
_LONGEST_NAME = 200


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
        self._overwrite = overwrite
        if any(x.exists() and not x.is_dir() for x in (path, *path.parents)):
            raise UsageError(f"--out {path} is a file, or lies in one. Name a folder.")
        is_described = bids.is_our_derivative(path)
        if derivative and not is_described and (path / bids.DESCRIPTION).exists():
            raise UsageError(
                f"--out {path} is another BIDS data set. Name a folder of its own, "
                "such as derivatives/kron3."
            )
        self._derivative = derivative or is_described
        starts = {self.summary: as_tsv(_HEADS, []), self.overview: OPENING.encode()}
        for file, start in starts.items():
            if file.exists() and not (_is_ours(file, start) or overwrite):
                raise FileExistsError(_in_the_way(file))
        self._jobs = dict(read_manifests(path))
        self._started: dict[Path, Manifest] = {}
        self.names = {Path(job["file"]): name for name, job in self._jobs.items()}
        self._follow([source for source in sources if source not in self.names])
        self._name_new([source for source in sources if source not in self.names])
        self.recipe, self._own_recipes = exclusions.recipes(recipe, self.names)
        path.mkdir(parents=True, exist_ok=True)
        if derivative and not is_described:
            _write(path / bids.DESCRIPTION, bids.description(list(self.names)))
        if self._derivative:
            ours = [*ENDINGS, AVERAGES, MANIFEST, self.summary.name, self.overview.name]
            _update(path / bids.IGNORED, bids.ignored(path, ours))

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
        if self._overwrite:
            return False
        manifest = self._file(name, MANIFEST)
        endings = [*ENDINGS, AVERAGES] if self.recipe.events else ENDINGS
        present = [x for x in endings if self._file(name, x).exists()]
        if name not in self._jobs:
            if foreign := present + [MANIFEST] * manifest.exists():
                raise FileExistsError(_in_the_way(self._file(name, foreign[0])))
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
        name, job = self.names[outcome.source], self._started.pop(outcome.source)
        before = self._jobs.get(name, {})
        if self._overwrite or any(
            before.get(x) != job[x] for x in ("inputs", "options")
        ):
            # Old files must never pass for results of this job.
            for ending in {*before.get("endings", ENDINGS), *outcome.files}:
                if ending in (*ENDINGS, AVERAGES):
                    self._file(name, ending).unlink(missing_ok=True)
        self._jobs[name] = job | {"endings": list(outcome.files)} | outcome.facts
        manifest = self._file(name, MANIFEST)
        manifest.parent.mkdir(parents=True, exist_ok=True)
        _write(manifest, json.dumps(self._jobs[name], indent=1).encode())
        for ending, content in outcome.files.items():
            if not self._file(name, ending).exists():
                _write(self._file(name, ending), content)

    def summarize(self, errors: dict[Path, str]) -> None:
        """List all that is finished here, and this run's failures."""
        rows = []
        for source, name in sorted(self.names.items()):
            if source in errors:
                status, job = "failed", {"message": errors[source]}
            elif name in self._jobs and self._is_whole(name):
                status, job = "done", self._jobs[name]
            else:
                status, job = "pending", {}
            rows.append(job | {"file": str(source), "name": name, "status": status})
        _update(self.summary, as_tsv(_HEADS, [[*map(x.get, _HEADS)] for x in rows]))
        if (
            len(rows) > 1
            or self._derivative
            or _is_ours(self.overview, OPENING.encode())
        ):
            _update(self.overview, overview_page(rows).encode(errors="replace"))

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

    def _name_new(self, sources: list[Path]) -> None:
        """Give each the shortest name that no other has or could want."""
        options = {x: _names(x, self._derivative) for x in [*self.names, *sources]}
        wishes = Counter(x for own in options.values() for x in {*map(str.lower, own)})
        taken = {name.lower() for name in self.names.values()}
        for source in sources:
            own = [name for name in options[source] if wishes[name.lower()] == 1]
            numbered = (f"{options[source][0]}-{k}" for k in itertools.count(1))
            candidates = itertools.chain(own, numbered)
            self.names[source] = next(x for x in candidates if x.lower() not in taken)
            taken.add(self.names[source].lower())

    def _is_whole(self, name: str) -> bool:
        endings = self._jobs[name].get("endings", ENDINGS)
        return all(self._file(name, ending).exists() for ending in endings)

    def _file(self, name: str, ending: str) -> Path:
        return self.path / f"{name}{ending}"


def _names(source: Path, derivative: bool) -> list[str]:
    """Return a file's stem, and that stem after more and more of its folders."""
    stem = (
        re.sub(r"([-_]epo)?\.\w+(\.gz)?$", "", source.name, flags=re.I) or "recording"
    )
    stem = re.sub(r"_split-0*1(?=_|$)", "", stem)
    if derivative and (root := root_of(source)):
        return [(source.parent.relative_to(root) / stem).as_posix()]
    parts = [*source.parent.parts[1:], stem]
    names = ["_".join(parts[-depth:]) for depth in range(1, len(parts) + 1)]
    short = [x for x in names if len(x.encode(errors="replace")) <= _LONGEST_NAME]
    return short or [stem[: _LONGEST_NAME // 4]]


def _in_the_way(path: Path) -> str:
    return f"{path} exists already. Use --overwrite, or another --out."


def _is_ours(path: Path, start: bytes) -> bool:
    return path.is_file() and path.read_bytes().startswith(start)


def _update(path: Path, content: bytes) -> None:
    if not path.exists() or path.read_bytes() != content:
        _write(path, content)


def _write(path: Path, content: bytes) -> None:
    with atomic_write(path, overwrite=True) as scratch:
        scratch.write_bytes(content)
