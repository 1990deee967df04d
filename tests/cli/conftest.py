"""Small recordings on disk, and the command."""

import mne
import numpy as np
import pytest

from mne_kron3 import Kron3Covariance
from mne_kron3._cli import cohort
from mne_kron3._cli.job import Outcome
from mne_kron3._cli.main import main
from mne_kron3._cli.recording import AVERAGES, ENDINGS


@pytest.fixture(autouse=True)
def _in_a_folder_of_its_own(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.fixture
def raw():
    """Return 40 s of noise with annotations and triggers, that start after sample 0."""
    names = ["Fz.", "EEG CZ-Ref", "pz", "Oz", "C3", "C4", "STI 014"]
    info = mne.create_info(names, 200.0, ["eeg"] * 6 + ["stim"])
    data = 1e-5 * np.random.default_rng(0).standard_normal((7, 8000))
    data[6] = 0
    data[6, 301:7500:400] = 5
    raw = mne.io.RawArray(data, info, first_samp=1000)
    labels = ["left", "=right\t1"] * 15
    return raw.set_annotations(mne.Annotations(2 + np.arange(30), 0, labels))


@pytest.fixture
def eeg(raw):
    """Return the same EEG as other formats hold it: from sample 0, with no triggers."""
    info = mne.create_info(["Fz", "Cz", "Pz", "Oz", "C3", "C4"], 200.0, "eeg")
    annotations = mne.Annotations(2 + np.arange(30), 0, ["left", "right"] * 15)
    return mne.io.RawArray(raw.get_data("eeg"), info).set_annotations(annotations)


@pytest.fixture
def recording(raw):
    raw.save("a_raw.fif")
    return "a_raw.fif"


@pytest.fixture
def fit(capsys, monkeypatch):
    """Run ``mne-kron3 fit ... --out out``; return the status, output and errors."""
    # Drawing takes most of the time, and the report's own tests cover it.
    for name in ("add_figure", "plot_averages", "plot_whiteness"):
        monkeypatch.setattr(f"mne_kron3._report.report.{name}", lambda *_: None)
    monkeypatch.setattr("mne_kron3._report.responses.plot_responses", lambda *_: None)
    for name in ("plot_summary", "plot_components"):
        monkeypatch.setattr(Kron3Covariance, name, lambda *_, **__: None)

    def run(*arguments, out="out"):
        try:
            status = main(["fit", *map(str, arguments), "--out", out])
        except SystemExit as stop:
            status = stop.code
        return status, *capsys.readouterr()

    return run


@pytest.fixture
def quick(monkeypatch):
    """Replace the fit by files that tell their source and options; list the calls."""
    calls = []

    def run(jobs, n_jobs):
        for job in jobs:
            source, recipe = job.source, job.recipe
            calls.append(source)
            facts = {"trials": 1, "channels": 1, "rank": 1, "message": ""}
            endings = [*ENDINGS, AVERAGES] if recipe.events else ENDINGS
            content = f"{source} {recipe.sfreq}".encode()
            yield Outcome(source, dict.fromkeys(endings, content), facts)

    monkeypatch.setattr(cohort, "run_locally", run)
    return calls
