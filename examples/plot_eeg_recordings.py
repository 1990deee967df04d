"""
From an EEG recording to a dipole
=================================

Preprocess, estimate the noise, look at it, and give it to :func:`mne.fit_dipole`.

Both recordings are real: EEGLAB's tutorial data (Makeig et al.), and a run of the
PhysioNet EEG Motor Movement/Imagery Dataset (Schalk et al. 2004, Goldberger et al.
2000). The first is read from the folder that ``MNE_KRON3_DATA`` names.
"""

# %%
import os
from pathlib import Path

import mne

import mne_kron3

mne.set_log_level("warning")


def analyse(raw, event_names, peak_window):
    """Fit the noise, and then a dipole at the peak of the response."""
    raw = mne_kron3.preprocess(raw, l_freq=0.5, h_freq=40.0)
    events, ids = mne.events_from_annotations(raw)
    epochs = mne.Epochs(raw, events, {name: ids[name] for name in event_names})

    cov = mne_kron3.compute_covariance(epochs, model="components")
    print(cov)
    cov.plot_summary()
    cov.plot_components()

    evoked = mne_kron3.average(epochs, cov)
    _, peak = evoked.get_peak("eeg", *peak_window)
    sphere = mne.make_sphere_model("auto", "auto", evoked.info)
    dipole, _ = mne.fit_dipole(evoked.crop(peak, peak), cov, sphere)
    position = (1e3 * dipole.pos[0]).round().tolist()
    print(f"At {peak:.3f} s a dipole at {position} mm explains {dipole.gof[0]:.0f}%")


# %%
# Visual targets, 30 channels
# ---------------------------
# MNE corrects the baseline by default, so Ψ is not quite stationary: the band shows
# how each lag's covariance varies over the epoch. Among the components, look for
# alpha, with a peak at 10 Hz, and for blinks, which are frontal and in few trials.

data_dir = Path(os.environ.get("MNE_KRON3_DATA", "../shared/data"))
raw = mne.io.read_raw_eeglab(data_dir / "eeglab/eeglab_data.set")
raw.set_channel_types({"EOG1": "eog", "EOG2": "eog"})
analyse(raw, ["square"], (0.15, 0.3))

# %%
# Cues to move a hand, 64 channels
# --------------------------------

files = mne.datasets.eegbci.load_data(1, [3, 7], update_path=False)
raw = mne.concatenate_raws([mne.io.read_raw_edf(file) for file in files])
mne.datasets.eegbci.standardize(raw)
raw.set_montage("easycap-M1", on_missing="ignore")
raw.info["bads"] = ["T9", "T10"]  # This montage has no place for them.
analyse(raw, ["T1", "T2"], (0.15, 0.3))
