"""The real recordings that benchmarks and tests use. See doc/contributing.md."""

import os
from pathlib import Path

import mne


def data_dir() -> Path:
    default = Path(__file__).resolve().parents[2] / "shared" / "data"
    return Path(os.environ.get("MNE_KRON3_DATA", default)).resolve()


def montage_1005() -> mne.channels.DigMontage:
    builtin = mne.channels.get_builtin_montages()
    name = "colin27_1005" if "colin27_1005" in builtin else "standard_1005"
    return mne.channels.make_standard_montage(name)


def eegbci_file(subject: int, run: int, folder: Path | None = None) -> Path:
    name = f"S{subject:03d}/S{subject:03d}R{run:02d}.edf"
    return (folder or data_dir()) / "MNE-eegbci-data/files/eegmmidb/1.0.0" / name


def read_eegbci(subject: int, run: int, folder: Path | None = None) -> mne.io.BaseRaw:
    path = eegbci_file(subject, run, folder)
    raw = mne.io.read_raw_edf(path, preload=True, verbose="error")
    mne.datasets.eegbci.standardize(raw)
    return raw.set_montage(montage_1005())


def read_eeglab(folder: Path | None = None) -> mne.io.BaseRaw:
    path = (folder or data_dir()) / "eeglab/eeglab_data.set"
    raw = mne.io.read_raw_eeglab(path, preload=True, verbose="error")
    return raw.set_channel_types({"EOG1": "eog", "EOG2": "eog"})


def sample_info() -> mne.Info:
    """Return the 306 MEG and 60 EEG sensors of MNE's sample subject, with its SSP."""
    info = mne.io.read_info(data_dir() / "sample/test-ave.fif.gz", verbose="error")
    return mne.pick_info(info, mne.pick_types(info, meg=True, eeg=True, exclude=[]))
