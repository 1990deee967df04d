"""
The noise covariance of the sample dataset
==========================================

Estimate the noise of MNE's auditory and visual experiment in space, time and trials,
draw each factor, check the whitening, and compare with the empty room.

The figures in this documentation come from a stand-in for the dataset: **a simulated
recording** on the sample subject's sensors. Run the script to see the real one.
"""

# %%
import mne

import mne_kron3

mne.set_log_level("warning")
folder = mne.datasets.sample.data_path(update_path=False) / "MEG" / "sample"
raw = mne.io.read_raw_fif(folder / "sample_audvis_filt-0-40_raw.fif")
raw.info["bads"] = ["MEG 2443", "EEG 053"]
events = mne.read_events(folder / "sample_audvis_filt-0-40_raw-eve.fif")
event_id = {
    "auditory/left": 1,
    "auditory/right": 2,
    "visual/left": 3,
    "visual/right": 4,
}
# Magnetometers and EEG alone keep the example quick.
picks, reject = ["mag", "eeg", "eog"], {"eog": 150e-6}
epochs = mne.Epochs(raw, events, event_id, picks=picks, reject=reject, preload=True)

# %%
# Estimate the three factors
# --------------------------
# Each condition's mean is subtracted, so the whole epoch serves as noise. The bad
# channels, the projectors and the baseline correction are allowed for.

cov = mne_kron3.compute_covariance(epochs)
print(cov)

# %%
# Γ is the covariance between sensors. Its diagonal is their variance.

cov.plot_spatial()

# %%
# Ψ is the covariance between samples. Baseline correction makes it depend on the time
# as well as on the lag, which the band shows.

cov.plot_temporal()

# %%
# Δ holds one variance for each trial.

cov.plot_trials()

# %%
# Use it in MNE
# -------------
# To MNE, the result is the :class:`mne.Covariance` of one sample. The weighted average
# carries the ``nave`` that goes with it, so the whitened global field power is near 1
# where there is no response.

evoked = mne_kron3.average(epochs["auditory/left"], cov)
evoked.plot_white(cov)

# %%
# The empty room
# --------------
# A continuous recording needs no events: it is cut into steps, and each is a trial. It
# must be prepared as the subject's was, with the same bad channels and projectors, band
# and rate. Without the brain, only a part of the noise is left.

empty = mne.io.read_raw_fif(folder / "ernoise_raw.fif").pick("mag").crop(0, 29)
empty.info["bads"] = [name for name in raw.info["bads"] if name in empty.ch_names]
empty.del_proj().add_proj(epochs.copy().pick("mag").info["projs"])
empty.load_data().filter(None, 40).resample(raw.info["sfreq"]).apply_proj()
room = mne_kron3.compute_raw_covariance(empty, tstep=0.5)
room.plot_spatial()

subject = cov.copy().pick_channels(room.ch_names)
print(f"The room has {room.data.trace() / subject.data.trace():.0%} of the noise")
