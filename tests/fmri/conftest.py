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


@pytest.fixture(scope="session")
def scanner_raw(data_dir, tmp_path_factory):
    """Return the markers of a real run, over a signal that counts its own samples."""
    folder = tmp_path_factory.mktemp("scanner")
    for path in (data_dir / "fmri" / "scanner-markers").glob("sub-32*"):
        shutil.copyfile(path, folder / path.name)
    with (folder / "sub-32_task-rest_eeg.dat").open("wb") as file:
        file.truncate(162023 * 64 * 4)
    raw = mne.io.read_raw_brainvision(
        folder / "sub-32_task-rest_eeg.vhdr", verbose="error"
    )
    raw.pick(["O1"]).load_data()
    raw[0, :] = np.arange(raw.n_times)
    return raw
