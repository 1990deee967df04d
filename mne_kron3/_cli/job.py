"""The work on one recording. It writes nothing where the user looks."""

import csv
import io
import tempfile
import threading
import warnings
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from pathlib import Path

import matplotlib
import mne

from mne_kron3._cli.reading import Recipe, read_epochs
from mne_kron3._covariance.compute import compute_covariance
from mne_kron3._report.diagnosis import Diagnosis, diagnose
from mne_kron3._report.report import build_report, paragraph

ENDINGS = ("-cov.fif", "-cov.h5", "-trials.tsv", "-report.html")

# Warning filters and pyplot are global, and a Dask worker may have several threads.
_ONE_AT_A_TIME = threading.Lock()


@dataclass
class Outcome:
    """The files of one recording by their endings, or why there are none."""

    source: Path
    files: dict[str, bytes] = field(default_factory=dict)
    facts: dict[str, object] = field(default_factory=dict)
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
            return Outcome(source, error=one_line(error))


def _fit(
    source: Path, recipe: Recipe, caught: list[warnings.WarningMessage]
) -> Outcome:
    matplotlib.use("agg")
    epochs = read_epochs(source, recipe)
    cov = compute_covariance(
        epochs, tmin=recipe.tmin, tmax=recipe.tmax, shrinkage=recipe.shrinkage or 0.0
    )
    diagnosis = diagnose(cov, epochs)
    report = build_report(cov, diagnosis, source.name)
    notes = list(dict.fromkeys(one_line(item.message) for item in caught))
    if notes:
        report.add_html(
            "".join(map(paragraph, notes)), "Warnings", tags=("covariance",)
        )
    with tempfile.TemporaryDirectory() as folder, mne.use_log_level("error"):
        fif, hdf5, tsv, html = paths = [Path(folder, f"fit{x}") for x in ENDINGS]
        cov.save(fif)
        cov.save(hdf5)
        tsv.write_bytes(_trials_table(diagnosis))
        report.save(html, open_browser=False)
        files = dict(zip(ENDINGS, map(Path.read_bytes, paths), strict=True))
    facts = {
        "channels": len(cov.ch_names),
        "rank": sum(cov.rank.values()),
        "samples": len(cov.times),
        "trials": len(cov.delta),
        "converged": bool(cov.converged),
        "message": " ".join(notes),
    }
    return Outcome(source, files, facts)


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


def as_tsv(heads: Sequence[str], rows: Iterable[Sequence[object]]) -> bytes:
    """Return a table in which no text can add a cell or a row, or run as a formula."""

    def inert(cell: object) -> object:
        if not isinstance(cell, str):
            return cell
        text = "".join(x if x.isprintable() else ascii(x)[1:-1] for x in cell)
        return f"'{text}" if text.lstrip().startswith(("=", "+", "-", "@")) else text

    stream = io.StringIO()
    writer = csv.writer(stream, delimiter="\t", lineterminator="\n")
    writer.writerows(map(inert, row) for row in [heads, *rows])
    return stream.getvalue().encode()


def one_line(error: object) -> str:
    """Return the message of an error or a warning without line breaks."""
    text = " ".join(str(error).split())
    expected = isinstance(error, ValueError | OSError | ImportError | Warning)
    return text if text and expected else f"{type(error).__name__}: {text}"
