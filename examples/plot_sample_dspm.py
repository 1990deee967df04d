"""
A dSPM inverse of the sample dataset
====================================

Give the covariance and the weighted average to MNE's minimum-norm inverse. It reads
``cov.data``, the covariance of one sample. The trials' variances enter through the
average and its ``nave``.

The figures in this documentation come from a stand-in for the dataset: **a simulated
recording** on the sample subject's sensors. Run the script to see the real one.
"""

# %%
import matplotlib.pyplot as plt
import mne
import numpy as np
from mne.minimum_norm import apply_inverse, make_inverse_operator

import mne_kron3

mne.set_log_level("warning")
folder = mne.datasets.sample.data_path(update_path=False) / "MEG" / "sample"
raw = mne.io.read_raw_fif(folder / "sample_audvis_filt-0-40_raw.fif")
raw.info["bads"] = ["MEG 2443", "EEG 053"]
events = mne.read_events(folder / "sample_audvis_filt-0-40_raw-eve.fif")
event_id = {"auditory/left": 1, "auditory/right": 2}
epochs = mne.Epochs(raw, events, event_id, reject={"eog": 150e-6}, preload=True)
epochs.pick("meg")

cov = mne_kron3.compute_covariance(epochs)
evoked = mne_kron3.average(epochs["auditory/left"], cov)

forward = mne.read_forward_solution(folder / "sample_audvis-meg-vol-7-fwd.fif")
inverse = make_inverse_operator(evoked.info, forward, cov, rank=cov.rank)
stc = apply_inverse(evoked, inverse, lambda2=1 / 9, method="dSPM")

# %%
# dSPM is in units of the noise, so it is near 1 before the stimulus. It is somewhat
# less there: the covariance is the mean over the epoch, and baseline correction moves
# variance from the baseline to later samples.

before = np.sqrt(np.mean(stc.copy().crop(None, 0).data ** 2))
print(f"Root mean square before the stimulus: {before:.2f}")

positions = 1e3 * forward["source_rr"]
fig, ax = plt.subplots(figsize=(6, 3.5), layout="constrained")
for name, side in (("left", positions[:, 0] < 0), ("right", positions[:, 0] > 0)):
    courses = stc.data[side]
    ax.plot(1e3 * stc.times, courses[courses.max(axis=1).argmax()], label=name)
ax.set(xlabel="Time (ms)", ylabel="dSPM", title="The strongest source on each side")
ax.legend()

# %%
# The map at the peak, as the largest value along each line of sight, in head
# coordinates.

_, peak = stc.get_peak(tmin=0.07, tmax=0.12)
values = stc.copy().crop(peak, peak).data[:, 0]
order = values.argsort()
fig, axes = plt.subplots(1, 2, figsize=(7, 3.5), layout="constrained")
for ax, vertical, label in zip(axes, (1, 2), ("Anterior", "Superior"), strict=True):
    x, y = positions[order][:, [0, vertical]].T
    points = ax.scatter(x, y, c=values[order], s=60, cmap="Reds", vmin=0)
    ax.set(xlabel="Right (mm)", ylabel=f"{label} (mm)", aspect="equal")
fig.colorbar(points, ax=axes, label=f"dSPM at {1e3 * peak:.0f} ms")
plt.show()
