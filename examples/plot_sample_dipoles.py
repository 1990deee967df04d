"""
Auditory dipoles in the sample dataset
======================================

A tone evokes a response in both auditory cortices. Fit a dipole to each with
:func:`mne_kron3.fit_dipoles`, and then compare the two ears at those positions.

The figures in this documentation come from a stand-in for the dataset: **a simulated
recording** on the sample subject's sensors. Run the script to see the real one.
"""

# %%
import matplotlib.pyplot as plt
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
# Two dipoles, one window
# -----------------------
# Each keeps its position and orientation, and the noise is whitened in time too. The
# fit and its limits allow for the errors of a real coregistration.

window = {"tmin": 0.05, "tmax": 0.13}
dipoles, residual = mne_kron3.fit_dipoles(
    evoked, cov, bem, trans, n_dipoles=2, **window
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

# %%
# Another condition at the same positions
# ---------------------------------------
# To compare conditions, keep the dipoles where they are and fit only their time
# courses. The bands are 95% intervals.

pos, ori = [x.pos[0] for x in dipoles], [x.ori[0] for x in dipoles]
other = mne_kron3.average(epochs["auditory/left"], cov)
left_ear, _ = mne_kron3.fit_dipoles(other, cov, bem, trans, pos=pos, ori=ori, **window)

fig, axes = plt.subplots(1, 2, figsize=(8, 2.8), sharey=True, layout="constrained")
for name, courses in {"Right ear": dipoles, "Left ear": left_ear}.items():
    for ax, course in zip(axes, courses, strict=True):
        moment, band = 1e9 * course.amplitude, 1e9 * course.conf["qlong"]
        ax.plot(1e3 * course.times, moment, label=name)
        ax.fill_between(1e3 * course.times, moment - band, moment + band, alpha=0.25)
        side = "Left" if course.pos[0, 0] < 0 else "Right"
        ax.set(title=f"{side} hemisphere", xlabel="Time (ms)")
axes[0].set_ylabel("Moment (nAm)")
axes[0].legend(frameon=False)
