"""The files of one recording: its covariance, its averages and its report."""

import tempfile
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path
from typing import Any

import mne

from mne_kron3._cli.channels import picked
from mne_kron3._cli.fif import covariance_for_fif, evokeds_as_bytes
from mne_kron3._cli.reading import Prepared
from mne_kron3._cli.recipe import Recipe
from mne_kron3._cli.tables import as_tsv
from mne_kron3._covariance.compute import compute_covariance
from mne_kron3._epochs.loading import load
from mne_kron3._report.channels import find_channel_faults
from mne_kron3._report.context import Context
from mne_kron3._report.diagnosis import MOST_CONDITIONS, Diagnosis, diagnose
from mne_kron3._report.overview import overview_facts
from mne_kron3._report.phrases import epoch_name
from mne_kron3._report.report import build_report
from mne_kron3._report.verdict import Verdict

ENDINGS = ("-cov.fif", "-cov.h5", "-trials.tsv", "-report.html")
AVERAGES = "-ave.fif"


def fit_recording(
    prepared: Prepared,
    recipe: Recipe,
    title: str,
    label: str,
    warned: Callable[[], list[str]],
) -> tuple[dict[str, bytes], dict[str, Any], list[str]]:
    """Return the files by their endings, the facts to record, and the warnings."""
    epochs, context = prepared.epochs, prepared.context
    window: dict = {"tmin": recipe.tmin, "tmax": recipe.tmax}
    picks = picked(epochs.info, recipe.picks)
    # Before the average reference, which gives a dead channel a signal.
    faults = find_channel_faults(load(epochs, picks, **window), context.pulses)
    epochs.apply_proj()

    names = ("model", "shrinkage", "rank", "floor", "tol", "max_iter")
    options = {name: x for name, x in recipe.given().items() if name in names}
    cov = compute_covariance(
        epochs, picks=picks, keep_sample_mean=False, **window, **options
    )
    diagnosis = diagnose(
        cov, epochs, faults, None if recipe.events else MOST_CONDITIONS
    )
    plain_cov = covariance_for_fif(cov)
    context = replace(context, is_command=True, label=label, warnings=warned())
    verdict = Verdict(cov, diagnosis, context)
    report = build_report(cov, diagnosis, context, verdict, title)

    with tempfile.TemporaryDirectory() as folder, mne.use_log_level("error"):
        fif, hdf5, tsv, html = paths = [Path(folder, f"fit{x}") for x in ENDINGS]
        plain_cov.save(fif)
        cov.save(hdf5)
        tsv.write_bytes(_trials_table(diagnosis, context))
        report.save(html, open_browser=False)
        files = {x: path.read_bytes() for x, path in zip(ENDINGS, paths, strict=True)}
    if recipe.events:
        files[AVERAGES] = evokeds_as_bytes([x.weighted for x in diagnosis.conditions])
    facts = {
        "channels": len(cov.ch_names),
        "rank": sum(cov.rank.values()),
        "samples": len(cov.times),
        "trials": len(cov.delta),
        "converged": bool(cov.converged),
        "message": " ".join(verdict.warnings),
    }
    return files, facts | overview_facts(diagnosis), verdict.warnings


def _trials_table(diagnosis: Diagnosis, context: Context) -> bytes:
    rows = [
        (
            epoch_name(diagnosis, context, trial),
            int(diagnosis.recording.events[trial, 0]),
            diagnosis.event_names[trial],
            delta,
            ", ".join(name for name, _ in diagnosis.loud_channels(trial)),
        )
        for trial, delta in enumerate(diagnosis.delta.tolist())
    ]
    return as_tsv(("epoch", "sample", "event", "delta", "channels"), rows)
