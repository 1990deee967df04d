"""
Auditory dipoles in the sample dataset
======================================

A tone evokes a response in both auditory cortices. Fit one dipole at its peak with
:func:`mne.fit_dipole`, and then both over a window with :func:`mne_kron3.fit_dipoles`.

The figures in this documentation come from a stand-in for the dataset: **a simulated
recording** on the sample subject's sensors. Run the script to see the real one.
"""

# %%
import mne

import mne_kron3

mne.set_log_level("warning")
data_path = mne.datasets.sample.data_path(update_path=False)
folder, subjects_dir = data_path / "MEG" / "sample", data_path / "subjects"
bem = mne.read_bem_solution(subjects_dir / "sample/bem/sample-5120-bem-sol.fif")
trans = mne.read_trans(folder / "sample_audvis_raw-trans.fif")

raw = mne.io.read_raw_fif(folder / "sample_audvis_filt-0-40_raw.fif")
raw.info["bads"] = ["MEG 2443", "EEG 053"]
events = mne.read_events(folder / "sample_audvis_filt-0-40_raw-eve.fif")
event_id = {"auditory/left": 1, "auditory/right": 2}
epochs = mne.Epochs(raw, events, event_id, reject={"eog": 150e-6}, preload=True)
epochs.pick("meg")

cov = mne_kron3.compute_covariance(epochs)
evoked = mne_kron3.average(epochs["auditory/right"], cov)

# %%
# One dipole, one sample
# ----------------------
# MNE takes the covariance as it takes its own, and uses its spatial part. The
# other hemisphere's field is left unexplained.

_, peak = evoked.get_peak("grad", tmin=0.07, tmax=0.12)
single, _ = mne.fit_dipole(evoked.copy().crop(peak, peak), cov, bem, trans)
print(mne_kron3.dipole_table(single))

# %%
# Two dipoles, one window
# -----------------------
# Each keeps its position and orientation, and the noise is whitened in time too. The
# fit and its limits allow for the errors of a real coregistration.

dipoles, residual = mne_kron3.fit_dipoles(
    evoked, cov, bem, trans, tmin=0.05, tmax=0.13, n_dipoles=2
)
print(mne_kron3.dipole_table(dipoles))

# %%
# With the subject's MRI the views are slices, and without it the BEM's outlines. The
# residual should look like noise.

fig = mne_kron3.plot_dipoles(
    dipoles,
    evoked,
    residual,
    bem=bem,
    trans=trans,
    subject="sample",
    subjects_dir=subjects_dir,
)
