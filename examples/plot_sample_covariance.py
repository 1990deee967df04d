"""
The noise covariance of the sample dataset
==========================================

Estimate the noise of MNE's auditory and visual experiment in space, time and trials,
draw each factor, and check the whitening.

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
epochs = mne.Epochs(raw, events, event_id, reject={"eog": 150e-6}, preload=True)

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
