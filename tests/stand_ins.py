"""Simulated recordings with the layout of the real ones, for a clone without those."""

import mne
import numpy as np

from benchmarks.recordings import data_dir, montage_1005
from mne_kron3._simulation.eeg import realistic_eeg
from mne_kron3._simulation.factors import plausible_gamma

IN_USE = not data_dir().is_dir()

_EEGLAB = (
    "FPz EOG1 F3 Fz F4 EOG2 FC5 FC1 FC2 FC6 T7 C3 C4 Cz T8 CP5 CP1 CP2 CP6 P7 P3 Pz P4 "
    "P8 PO7 PO3 POz PO4 PO8 O1 Oz O2"
)


def eeglab():
    """Return 238 s of 30 EEG and 2 EOG channels, with 80 targets and 74 responses."""
    names, rng = _EEGLAB.split(), np.random.default_rng(0)
    info = mne.create_info(
        names, 128.0, [x[:3].lower() if "EOG" in x else "eeg" for x in names]
    )
    info.set_montage(montage_1005(), match_case=False)
    (data,) = realistic_eeg(info, 1, 238 * 128, rng)
    data += 2e-6 * rng.standard_normal(data.shape)
    data[[1, 5]] += data[0]
    targets = 1 + 2.96 * np.arange(80)
    wave = 2e-5 * np.exp(-0.5 * ((np.arange(100) / 128 - 0.35) / 0.08) ** 2)
    for start in np.round(128 * targets).astype(int):
        data[:, start : start + 100] += np.outer(np.linspace(0, 1, 32), wave)
    onsets = np.append(targets, targets[6:] + rng.uniform(0.35, 0.6, 74))
    marks = mne.Annotations(onsets, 0, ["square"] * 80 + ["rt"] * 74)
    return mne.io.RawArray(data, info).set_annotations(marks)


def sample():
    """Return 306 MEG and 60 EEG sensors with four projectors, and a covariance."""
    meg = mne.channels.read_meg_canonical_info("neuromag")
    names = [f"MEG {name[-4:]}" for name in meg.ch_names]
    names += [f"EEG {number:03d}" for number in range(1, 61)]
    info = mne.create_info(names, 600.0, [*meg.get_channel_types(), *["eeg"] * 60])
    for ours, theirs in zip(info["chs"], meg["chs"], strict=False):
        ours.update(loc=theirs["loc"].copy(), coil_type=theirs["coil_type"])
    montage = mne.channels.make_standard_montage("mgh60")
    montage.rename_channels(lambda name: f"EEG {name[-3:]}")
    info.set_montage(montage)
    info["dev_head_t"] = mne.transforms.Transform("meg", "head", np.eye(4))
    info["dev_head_t"]["trans"][2, 3] = 0.05
    noise = np.random.default_rng(0).standard_normal((366, 10))
    evoked = mne.EvokedArray(1e-13 * noise, info)
    evoked.add_proj(mne.compute_proj_evoked(evoked, n_grad=0, n_mag=3, n_eeg=0))
    info = evoked.set_eeg_reference(projection=True).info
    return info, mne.Covariance(plausible_gamma(info), names, [], [], 1000)
