"""Many recordings: which are to do, and what is said of each."""

import os
import sys
from contextlib import closing
from dataclasses import replace
from pathlib import Path

from mne_kron3._cli.bids import layout
from mne_kron3._cli.folder import Folder
from mne_kron3._cli.job import Job, Outcome
from mne_kron3._cli.parts import FOLDER_FORMATS, main_file
from mne_kron3._cli.recipe import Recipe, UsageError
from mne_kron3._cli.workers import run_locally, run_on_dask


def is_data_set(path: Path) -> bool:
    """Tell a folder of recordings from a recording that is a folder."""
    is_recording = path.suffix.lower() in FOLDER_FORMATS or layout.root_of(path)
    return path.is_dir() and not is_recording


def find_sources(paths: list[Path], labels: dict[str, list[str]]) -> dict[Path, Path]:
    """Return each recording once, with its path as the user would write it."""
    given = [f"--{name}" for name, words in labels.items() if words]
    if given and (others := [x for x in paths if not is_data_set(x)]):
        what = "is a recording" if others[0].exists() else "does not exist"
        raise UsageError(
            f"{given[0]} selects from a BIDS folder, but {others[0]} {what}."
        )
    # A pattern such as eeg/* brings the sidecars along.
    if not (paths := [x for x in paths if not layout.is_sidecar(x)]):
        raise UsageError("Those are BIDS sidecars. Name their recording, or the root.")
    sources: dict[Path, Path] = {}
    for path in paths:
        for file in (
            layout.find_recordings(path, labels) if is_data_set(path) else [path]
        ):
            main = main_file(file)
            if main != file and not is_data_set(path):
                print(f"{file}: read as part of {main}")
            # Links stay unresolved: data sets under git-annex have their names there.
            sources.setdefault(Path(os.path.abspath(main)), main)  # noqa: PTH100
    return sources


def run_cohort(
    shown: dict[Path, Path],
    folder: Folder,
    n_jobs: int,
    scheduler: str | None,
) -> int:
    """Fit what is not finished yet, and return the number of failures."""
    errors: dict[Path, str] = {}

    def fail(source: Path, message: str) -> None:
        errors[source] = message
        print(f"{shown[source]}: {message}", file=sys.stderr, flush=True)

    todo = []
    for source in shown:
        try:
            if not folder.is_finished(source):
                todo.append(source)
                continue
            print(f"{shown[source]}: finished already, skipped")
            if lack := folder.lack(source):
                print(f"{shown[source]}: warning: {lack}", file=sys.stderr)
        except OSError as error:
            fail(source, str(error))

    if folder.recipe.drop and len(shown) > 1:
        print(
            "mne-kron3: warning: --drop leaves the same epochs out of all "
            f"{len(shown)} recordings. For one of them, write --drop NAME:3,20-24.",
            file=sys.stderr,
        )
    jobs = [Job(x, _portable(folder.recipe_of(x)), folder.label(x)) for x in todo]
    if scheduler is None:
        # The one recording that is left of a cohort may be the one that kills.
        outcomes = run_locally(jobs, n_jobs if len(shown) > 1 else None)
    else:
        outcomes = run_on_dask(jobs, scheduler)
    try:
        with closing(outcomes):
            for outcome in outcomes:
                if outcome.error:
                    fail(outcome.source, outcome.error)
                    continue
                folder.store(outcome)
                _announce(outcome, shown[outcome.source], folder)
    finally:
        folder.summarize(errors)
    if len(shown) > 1:
        counts = f"{len(shown) - len(errors)} done, {len(errors)} failed"
        print(f"{counts}: {folder.summary}, {folder.overview}")
    return len(errors)


def _portable(recipe: Recipe) -> Recipe:
    """Return the recipe for a worker, which may have another working directory."""
    if recipe.montage and Path(recipe.montage).is_file():
        return replace(recipe, montage=str(Path(recipe.montage).absolute()))
    return recipe


def _announce(outcome: Outcome, file: Path, folder: Folder) -> None:
    facts, stem = outcome.facts, folder.path / folder.names[outcome.source]
    sizes = "{trials} trials, {channels} channels, rank {rank}".format(**facts)
    print(f"{file}: {sizes}. Wrote {stem}-*", flush=True)
    for warning in outcome.warnings:
        print(f"{file}: warning: {warning}", file=sys.stderr)
