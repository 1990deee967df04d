"""Small recordings on disk, and the command."""

import mne
import numpy as np
import pytest

from mne_kron3._cli.main import main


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
def recording(raw, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    raw.save("a_raw.fif")
    return "a_raw.fif"


@pytest.fixture
def fit(capsys):
    """Run ``mne-kron3 fit ... --out out``; return the status, output and errors."""

    def run(*arguments):
        status = main(["fit", *map(str, arguments), "--out", "out"])
        return status, *capsys.readouterr()

    return run
