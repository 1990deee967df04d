"""The pieces of work that a worker gets. None writes where the user looks."""

import gc
import threading
import warnings
from collections.abc import Callable
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import matplotlib
import mne

from mne_kron3._cli.reading import Prepared, prepare
from mne_kron3._cli.recipe import Recipe
from mne_kron3._cli.recording import fit_recording
from mne_kron3._cli.study.question import Question
from mne_kron3._cli.study.subject import fit_subject
from mne_kron3._cli.wording import one_line, respell

# Warning filters and pyplot are global, and a Dask worker may have several threads.
_ONE_AT_A_TIME = threading.Lock()

# Files by their endings, facts for the manifest, and warnings.
Result = tuple[dict[str, bytes], dict[str, Any], list[str]]


@dataclass(frozen=True)
class Job:
    """A recording to fit."""

    source: Path
    recipe: Recipe
    label: str = ""  # its name in advice, if it is one of several
    # The subject whose only run it is. One reading then serves both.
    subject: "SubjectJob | None" = None


@dataclass(frozen=True)
class SubjectJob:
    """A subject's runs, to pool in one regression."""

    name: str
    runs: list[Job]
    question: Question
    reports: list[str]  # of the runs, relative to the output folder

    @property
    def source(self) -> Path:
        """The first run, by which the outcome is known."""
        return self.runs[0].source


@dataclass
class Outcome:
    """The files of a recording or a subject by their endings, or why there are none."""

    source: Path
    files: dict[str, bytes] = field(default_factory=dict)
    facts: dict[str, Any] = field(default_factory=dict)
    warnings: list[str] = field(default_factory=list)
    error: str = ""
    subject: "Outcome | None" = None


def run_job(job: Job | SubjectJob) -> Outcome:
    """Do one job. A failure is returned, so that it harms no other."""
    with _ONE_AT_A_TIME, mne.use_log_level("warning"):
        matplotlib.use("agg")
        try:
            return _subject(job, []) if isinstance(job, SubjectJob) else _recording(job)
        finally:
            gc.collect()  # Figures and MNE's objects hold their data in cycles.


def _recording(job: Job) -> Outcome:
    read: list[Prepared] = []

    def fit(warned: Callable[[], list[str]]) -> Result:
        keep_raw = job.subject is not None and job.subject.question.overlap
        read.append(prepare(job.source, job.recipe, keep_raw))
        return fit_recording(read[0], job.recipe, job.source.name, job.label, warned)

    outcome = _attempt(job.source, fit)
    if job.subject and not outcome.error:
        outcome.subject = _subject(job.subject, read)
    return outcome


def _subject(job: SubjectJob, read: list[Prepared]) -> Outcome:
    def fit(warned: Callable[[], list[str]]) -> Result:
        # Each recording's own report has told what there is to say of reading it.
        with warnings.catch_warnings(action="ignore"):
            keep_raw = job.question.overlap
            runs = read or [prepare(x.source, x.recipe, keep_raw) for x in job.runs]
        recipe = job.runs[0].recipe
        return fit_subject(runs, recipe, job.question, job.name, job.reports, warned)

    return _attempt(job.source, fit)


def _attempt(source: Path, fit: Callable[[Callable[[], list[str]]], Result]) -> Outcome:
    """Call ``fit`` with a function that returns the warnings so far."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("ignore")
        warnings.simplefilter("always", RuntimeWarning)

        def warned() -> list[str]:
            texts = (respell(one_line(item.message)) for item in caught)
            sentences = (x if x.endswith((".", '"')) else f"{x}." for x in texts)
            return list(dict.fromkeys(sentences))

        try:
            return Outcome(source, *fit(warned))
        except Exception as error:
            # A warning may be the cause: a file that is cut off has too few events.
            before = "".join(f" Warning: {text}" for text in warned())
            return Outcome(source, error=respell(one_line(error)) + before)
