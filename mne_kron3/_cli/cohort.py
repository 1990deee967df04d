"""Many recordings: which are to do, and what is said of each."""

import os
import sys
from collections.abc import Sequence
from contextlib import closing
from dataclasses import replace
from pathlib import Path

from mne_kron3._cli.bids import layout
from mne_kron3._cli.folder import Folder
from mne_kron3._cli.job import Job, Outcome
from mne_kron3._cli.parts import FOLDER_FORMATS, main_file
from mne_kron3._cli.recipe import Recipe, UsageError
from mne_kron3._cli.study.results import Study
from mne_kron3._cli.workers import AnyJob, Outcomes, run_locally, run_on_dask
from mne_kron3._support.messages import listed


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


def check_one_task(sources: list[Path]) -> None:
    """Refuse to pool a subject's tasks that were not named."""
    tasks = sorted({layout.entities(x).get("task", "") for x in sources} - {""})
    if len(tasks) > 1:
        raise UsageError(
            f"The data set has the tasks {listed(tasks)}. Choose one with --task, or "
            "name several there to pool them."
        )


class Cohort:
    """The work on the recordings, and then on the subjects and their group."""

    def __init__(
        self,
        shown: dict[Path, Path],
        folder: Folder,
        n_jobs: int,
        scheduler: str | None,
    ) -> None:
        self._shown, self._folder = shown, folder
        self._n_jobs, self._scheduler = n_jobs, scheduler
        self._errors: dict[Path, str] = {}
        self._jobs = {
            x: Job(x, _portable(folder.recipe_of(x)), folder.label(x)) for x in shown
        }

    def run(self, study: Study | None) -> bool:
        """Do what is not finished yet, and tell whether nothing failed."""
        folder, count = self._folder, len(self._shown)
        if folder.recipe.drop and count > 1:
            print(
                "mne-kron3: warning: --drop leaves the same epochs out of all "
                f"{count} recordings. For one of them, write --drop NAME:3,20-24.",
                file=sys.stderr,
            )
        results, is_answered = "", True
        try:
            done = self._fit_recordings(study)
            if study:
                self._fit_subjects(study, done)
                results, is_answered = study.conclude(self._errors)
        finally:
            folder.summarize(self._errors, results)
        if count > 1:
            counts = f"{count - len(self._errors)} done, {len(self._errors)} failed"
            print(f"{counts}: {folder.summary}, {folder.overview}")
        return is_answered and not self._errors

    def _fit_recordings(self, study: Study | None) -> set[str]:
        """Return the subjects that were fitted along with their only run."""
        todo = {x: job for x, job in self._jobs.items() if self._is_to_do(x)}
        for name, runs in study.subjects.items() if study else ():
            if study and len(runs) == 1 and (job := todo.get(runs[0])):
                todo[job.source] = replace(job, subject=study.job(name, [job]))
        done = set()
        with closing(self._outcomes(list(todo.values()))) as outcomes:
            for outcome in outcomes:
                if outcome.error:
                    self._fail(outcome.source, outcome.error)
                    continue
                self._folder.store(outcome)
                _announce(outcome, self._shown[outcome.source], self._folder)
                subject = todo[outcome.source].subject
                if study and subject and outcome.subject:
                    study.store(subject, outcome.subject)
                    done.add(subject.name)
        return done

    def _fit_subjects(self, study: Study, done: set[str]) -> None:
        todo = {}
        for name, runs in study.subjects.items():
            left = [self._jobs[x] for x in runs if x not in self._errors]
            if name not in done and (job := study.job(name, left)):
                todo[job.source] = job
        with closing(self._outcomes(list(todo.values()))) as outcomes:
            for outcome in outcomes:
                study.store(todo[outcome.source], outcome)

    def _is_to_do(self, source: Path) -> bool:
        try:
            if not self._folder.is_finished(source):
                return True
            print(f"{self._shown[source]}: finished already, skipped")
            if lack := self._folder.lack(source):
                print(f"{self._shown[source]}: warning: {lack}", file=sys.stderr)
        except OSError as error:
            self._fail(source, str(error))
        return False

    def _outcomes(self, jobs: Sequence[AnyJob]) -> Outcomes:
        if self._scheduler is not None:
            return run_on_dask(jobs, self._scheduler)
        # The one recording that is left of a cohort may be the one that kills.
        return run_locally(jobs, self._n_jobs if len(self._shown) > 1 else None)

    def _fail(self, source: Path, message: str) -> None:
        self._errors[source] = message
        print(f"{self._shown[source]}: {message}", file=sys.stderr, flush=True)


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
