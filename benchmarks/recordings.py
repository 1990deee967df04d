"""The real recordings that benchmarks and tests use. See doc/contributing.md."""

import os
from pathlib import Path

import mne

# The two labelled classes of each recording; the second has the response of interest.
ERP_CLASSES = {
    **{f"speller{n:02d}": ("nontarget", "target") for n in range(6, 11)},
    "invaders": ("nontarget", "target"),
    "muse-p300": ("nontarget", "target"),
    "muse-n170": ("house", "face"),
    "n400": ("related", "unrelated"),
}
ERP = tuple(ERP_CLASSES)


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


def read_erp(name: str) -> mne.io.BaseRaw | mne.BaseEpochs:
    """Return one of `ERP` as it is stored: Epochs for "n400", and else Raw."""
    folder = data_dir() / "erp"
    if name == "n400":
        return mne.read_epochs(folder / "n400-epo.fif", verbose="error")
    path = folder / f"{name}_raw.fif"
    return mne.io.read_raw_fif(path, preload=True, verbose="error")


def erp_epochs(
    name: str,
    band: tuple[float | None, float | None] = (0.5, 16.0),
    tmin: float = 0.0,
    tmax: float = 0.8,
    sfreq: float = 40.0,
    baseline: tuple[float | None, float | None] | None = None,
) -> mne.BaseEpochs:
    """Return epochs at about ``sfreq``, with the codes 0 and 1 for `ERP_CLASSES`.

    "n400" comes filtered, corrected and at 50 Hz, and is only cropped.
    """
    inst = read_erp(name)
    codes = {label: code for code, label in enumerate(ERP_CLASSES[name])}
    with mne.use_log_level("error"):
        if isinstance(inst, mne.BaseEpochs):
            inst.events[:, 2] = inst.events[:, 2] == inst.event_id[ERP_CLASSES[name][1]]
            inst.event_id = codes
            return inst.crop(max(tmin, inst.tmin), min(tmax, inst.tmax))
        events, _ = mne.events_from_annotations(inst.filter(*band), codes)
        decim = max(round(inst.info["sfreq"] / sfreq), 1)
        return mne.Epochs(
            inst, events, codes, tmin, tmax, baseline, decim=decim, preload=True
        )


def sample_info() -> mne.Info:
    """Return the 306 MEG and 60 EEG sensors of MNE's sample subject, with its SSP."""
    info = mne.io.read_info(data_dir() / "sample/test-ave.fif.gz", verbose="error")
    return mne.pick_info(info, mne.pick_types(info, meg=True, eeg=True, exclude=[]))
