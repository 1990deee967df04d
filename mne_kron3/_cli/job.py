"""The work on one recording. It writes nothing where the user looks."""

import gc
import tempfile
import threading
import warnings
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import matplotlib
import mne

from mne_kron3._cli.channels import picked
from mne_kron3._cli.fif import anonymous, covariance_for_fif, for_fif
from mne_kron3._cli.reading import prepare
from mne_kron3._cli.recipe import Recipe
from mne_kron3._cli.tables import as_tsv
from mne_kron3._cli.wording import one_line, respell
from mne_kron3._covariance.compute import compute_covariance
from mne_kron3._epochs.loading import load
from mne_kron3._report.channels import find_channel_faults
from mne_kron3._report.context import Context
from mne_kron3._report.diagnosis import MOST_CONDITIONS, Diagnosis, diagnose
from mne_kron3._report.overview import overview_facts
from mne_kron3._report.report import build_report
from mne_kron3._report.verdict import Verdict, epoch_name

ENDINGS = ("-cov.fif", "-cov.h5", "-trials.tsv", "-report.html")
AVERAGES = "-ave.fif"

# Warning filters and pyplot are global, and a Dask worker may have several threads.
_ONE_AT_A_TIME = threading.Lock()


@dataclass(frozen=True)
class Job:
    """A recording to fit."""

    source: Path
    recipe: Recipe
    label: str = ""  # its name in advice, if it is one of several


@dataclass
class Outcome:
    """The files of one recording by their endings, or why there are none."""

    source: Path
    files: dict[str, bytes] = field(default_factory=dict)
    facts: dict[str, Any] = field(default_factory=dict)
    warnings: list[str] = field(default_factory=list)
    error: str = ""


def run_job(job: Job) -> Outcome:
    """Fit one recording. A failure is returned, so that it harms no other."""
    with (
        _ONE_AT_A_TIME,
        mne.use_log_level("warning"),
        warnings.catch_warnings(record=True) as caught,
    ):
        warnings.simplefilter("ignore")
        warnings.simplefilter("always", RuntimeWarning)
        try:
            return _fit(job, caught)
        except Exception as error:
            # A warning may be the cause: a file that is cut off has too few events.
            before = "".join(f" Warning: {note}" for note in _notes(caught))
            return Outcome(job.source, error=respell(one_line(error)) + before)
        finally:
            gc.collect()  # Figures and MNE's objects hold their data in cycles.


def _notes(caught: list[warnings.WarningMessage]) -> list[str]:
    texts = (respell(one_line(item.message)) for item in caught)
    return list(dict.fromkeys(x if x.endswith((".", '"')) else f"{x}." for x in texts))


def _fit(job: Job, caught: list[warnings.WarningMessage]) -> Outcome:
    source, recipe = job.source, job.recipe
    matplotlib.use("agg")
    prepared = prepare(source, recipe)
    epochs, context = prepared.epochs, prepared.context
    epochs.info = anonymous(epochs.info)
    window: dict = {"tmin": recipe.tmin, "tmax": recipe.tmax}
    picks = picked(epochs.info, recipe.picks)
    # Before the average reference, which gives a dead channel a signal.
    faults = find_channel_faults(load(epochs, picks, **window), context.pulsing)
    epochs.apply_proj()

    names = ("model", "shrinkage", "rank", "floor", "tol", "max_iter")
    options = {name: x for name, x in recipe.given().items() if name in names}
    cov = compute_covariance(
        epochs, picks=picks, keep_sample_mean=False, **window, **options
    )
    diagnosis = diagnose(
        cov, epochs, faults, None if recipe.events else MOST_CONDITIONS
    )
    averages = [for_fif(x.weighted) for x in diagnosis.conditions if recipe.events]
    plain_cov = covariance_for_fif(cov)
    context = replace(context, is_command=True, warnings=_notes(caught))
    verdict = Verdict(cov, diagnosis, context)
    report = build_report(cov, diagnosis, context, verdict, source.name)

    with tempfile.TemporaryDirectory() as folder, mne.use_log_level("error"):
        fif, hdf5, tsv, html = (Path(folder, f"fit{x}") for x in ENDINGS)
        plain_cov.save(fif)
        cov.save(hdf5)
        tsv.write_bytes(_trials_table(diagnosis, context))
        report.save(html, open_browser=False)
        if averages:
            mne.write_evokeds(Path(folder, f"fit{AVERAGES}"), averages)
        files = {
            path.name.removeprefix("fit"): path.read_bytes()
            for path in sorted(Path(folder).iterdir())
        }
    facts = {
        "channels": len(cov.ch_names),
        "rank": sum(cov.rank.values()),
        "samples": len(cov.times),
        "trials": len(cov.delta),
        "converged": bool(cov.converged),
        "message": " ".join(verdict.warnings),
    }
    return Outcome(source, files, facts | overview_facts(diagnosis), verdict.warnings)


def _trials_table(diagnosis: Diagnosis, context: Context) -> bytes:
    rows = [
        (
            epoch_name(diagnosis, context, trial),
            int(diagnosis.recording.events[trial, 0]),
            diagnosis.event_names[trial],
            delta,
            ", ".join(name for name, _ in diagnosis.blamed(trial)),
        )
        for trial, delta in enumerate(diagnosis.delta.tolist())
    ]
    return as_tsv(("epoch", "sample", "event", "delta", "channels"), rows)
