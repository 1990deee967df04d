"""Fixtures for EEG-fMRI. Without the extra, every module here is skipped."""

import shutil

import mne
import numpy as np
import pytest


class _NeedsExtra(pytest.Module):
    def collect(self):
        pytest.importorskip("nilearn")
        pytest.importorskip("mne", minversion="1.13")
        return super().collect()


def pytest_pycollect_makemodule(module_path, parent):
    return _NeedsExtra.from_parent(parent, path=module_path)


@pytest.fixture
def make_raw():
    """Return a maker of white-noise EEG, with a "volume" marker every 2 s from 1 s."""

    def make(n_volumes=20, sfreq=100.0, first_samp=0):
        info = mne.create_info(["O1", "O2", "Cz", "Fz"], sfreq, "eeg")
        shape = 4, round((2 * n_volumes + 2) * sfreq)
        data = 1e-5 * np.random.default_rng(0).standard_normal(shape)
        raw = mne.io.RawArray(data, info, first_samp=first_samp)
        onsets = 1 + 2.0 * np.arange(n_volumes)
        return raw.set_annotations(mne.Annotations(onsets, 0, "volume"))

    return make


@pytest.fixture(scope="session", params=["real", "simulated"])
def scanner_raw(request, tmp_path_factory):
    """Return a run of 300 volumes and 745 beats, whose signal counts its samples."""
    if request.param == "real":
        folder = tmp_path_factory.mktemp("scanner")
        raw = _real_markers(request.getfixturevalue("data_dir"), folder)
    else:
        raw = _simulated_markers()
    raw[0, :] = np.arange(raw.n_times)
    return raw


def _real_markers(data_dir, folder):
    for path in (data_dir / "fmri" / "scanner-markers").glob("sub-32*"):
        shutil.copyfile(path, folder / path.name)
    with (folder / "sub-32_task-rest_eeg.dat").open("wb") as file:
        file.truncate(162023 * 64 * 4)
    header = folder / "sub-32_task-rest_eeg.vhdr"
    return mne.io.read_raw_brainvision(header, verbose="error").pick(["O1"]).load_data()


def _simulated_markers():
    info = mne.create_info(["O1"], 250.0, "eeg")
    raw = mne.io.RawArray(np.zeros((1, 162023)), info).set_meas_date(10**9)
    beats = np.linspace(60, 161950, 745) + 40 * np.sin(np.arange(745))
    for name, samples in {
        "Scanner/Scan Start": 36 + 540 * np.arange(300),
        "Scanner/s ": 36 + 18 * np.arange(300),
        "Pulse Artifact/R": beats.round(),
    }.items():
        raw.annotations.append(samples / 250, 0, name)
    return raw
