"""The work on one recording. It writes nothing where the user looks."""

import gc
import tempfile
import threading
import warnings
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import matplotlib
import mne
import numpy as np

from mne_kron3._cli.channels import picked
from mne_kron3._cli.reading import read_epochs
from mne_kron3._cli.recipe import Recipe
from mne_kron3._cli.tables import as_tsv
from mne_kron3._cli.wording import one_line, respell
from mne_kron3._covariance.compute import compute_covariance
from mne_kron3._covariance.covariance import Kron3Covariance
from mne_kron3._evoked.averaging import average
from mne_kron3._report.diagnosis import Diagnosis, diagnose
from mne_kron3._report.report import build_report, paragraph

ENDINGS = ("-cov.fif", "-cov.h5", "-trials.tsv", "-report.html")
AVERAGES = "-ave.fif"

# Warning filters and pyplot are global, and a Dask worker may have several threads.
_ONE_AT_A_TIME = threading.Lock()


@dataclass
class Outcome:
    """The files of one recording by their endings, or why there are none."""

    source: Path
    files: dict[str, bytes] = field(default_factory=dict)
    facts: dict[str, Any] = field(default_factory=dict)
    error: str = ""


def run_job(source: Path, recipe: Recipe) -> Outcome:
    """Fit one recording. A failure is returned, so that it harms no other."""
    with (
        _ONE_AT_A_TIME,
        mne.use_log_level("warning"),
        warnings.catch_warnings(record=True) as caught,
    ):
        warnings.simplefilter("ignore")
        warnings.simplefilter("always", RuntimeWarning)
        try:
            return _fit(source, recipe, caught)
        except Exception as error:
            # A warning may be the cause: a file that is cut off has too few events.
            before = "".join(f" Warning: {note}" for note in _notes(caught))
            return Outcome(source, error=respell(one_line(error)) + before)
        finally:
            gc.collect()  # Figures and MNE's objects hold their data in cycles.


def _notes(caught: list[warnings.WarningMessage]) -> list[str]:
    texts = (respell(one_line(item.message)) for item in caught)
    return list(dict.fromkeys(x if x.endswith((".", '"')) else f"{x}." for x in texts))


def _fit(
    source: Path, recipe: Recipe, caught: list[warnings.WarningMessage]
) -> Outcome:
    matplotlib.use("agg")
    epochs = read_epochs(source, recipe)
    names = ("tmin", "tmax", "model", "shrinkage", "rank", "floor", "tol", "max_iter")
    cov = compute_covariance(
        epochs,
        picks=picked(epochs.info, recipe.picks),
        keep_sample_mean=False,
        **{name: x for name, x in recipe.given().items() if name in names},
    )
    averages = _averages(epochs, cov) if recipe.events else []
    diagnosis = diagnose(cov, epochs)
    report = build_report(cov, diagnosis, source.name)
    if notes := _notes(caught):
        report.add_html(
            "".join(map(paragraph, notes)), "Warnings", tags=("covariance",)
        )
    with tempfile.TemporaryDirectory() as folder, mne.use_log_level("error"):
        fif, hdf5, tsv, html = (Path(folder, f"fit{x}") for x in ENDINGS)
        cov.save(fif)
        cov.save(hdf5)
        tsv.write_bytes(_trials_table(diagnosis))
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
        "message": " ".join(notes),
    }
    return Outcome(source, files, facts)


def _averages(epochs: mne.BaseEpochs, cov: Kron3Covariance) -> list[mne.Evoked]:
    evokeds = []
    for name, code in epochs.event_id.items():
        if (trials := np.flatnonzero(epochs.events[:, 2] == code)).size:
            evokeds.append(average(epochs[trials].pick(cov.ch_names), cov))
            evokeds[-1].comment = name
    return evokeds


def _trials_table(diagnosis: Diagnosis) -> bytes:
    rows = [
        (
            trial,
            int(diagnosis.recording.events[trial, 0]),
            diagnosis.event_names[trial],
            delta,
            ", ".join(name for name, _ in diagnosis.blamed(trial)),
        )
        for trial, delta in enumerate(diagnosis.delta.tolist())
    ]
    return as_tsv(("epoch", "sample", "event", "delta", "channels"), rows)
