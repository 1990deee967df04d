"""
Decoding over time
==================

Find when two conditions differ, and whether the same pattern returns later, with MNE's
``SlidingEstimator`` and ``GeneralizingEstimator``. The EEG is simulated.
"""

# %%
# The data
# --------
# Faces add a brief occipital response at 0.15 s, and a lasting central one at 0.45 s.

import matplotlib.pyplot as plt
import mne
import numpy as np
from mne.decoding import GeneralizingEstimator, SlidingEstimator
from numpy.lib.stride_tricks import sliding_window_view

import mne_kron3
from mne_kron3.decoding import EvokedClassifier

mne.set_log_level("warning")
montage = mne.channels.make_standard_montage("biosemi16")
info = mne.create_info(montage.ch_names, 32.0, "eeg").set_montage(montage)
places = np.array([channel["loc"][:3] for channel in info["chs"]])
times = np.arange(24) / 32

X = mne_kron3.simulate_epochs(info, n_epochs=500, n_times=24, rng=0).get_data()
is_face = np.arange(500) % 2 == 0
for channel, latency, width in [("Oz", 0.15, 0.04), ("Cz", 0.45, 0.12)]:
    distances = np.linalg.norm(places - places[info.ch_names.index(channel)], axis=1)
    wave = np.exp(-(((times - latency) / width) ** 2))
    X[is_face] += 12e-6 * np.outer(np.exp(-distances / 0.06), wave)
train, test = slice(200), slice(200, None)

# %%
# Train at each time, and test at every time
# ------------------------------------------
# A single time point has no spectra to tell components by, so the single product is as
# good as the component model here, and faster. The diagonal of the result is what
# ``SlidingEstimator`` gives.

classifier = EvokedClassifier("kronecker")
generalizing = GeneralizingEstimator(classifier, scoring="roc_auc", verbose=False)
aucs = generalizing.fit(X[train], is_face[train]).score(X[test], is_face[test])

# %%
# Slide a window instead
# ----------------------
# With an array of (epochs, channels, samples, windows), each classifier gets a short
# epoch, and can use the noise's correlation in time.

windows = sliding_window_view(X, 5, axis=2).swapaxes(2, 3)
sliding = SlidingEstimator(classifier, scoring="roc_auc", verbose=False)
sliding.fit(windows[train], is_face[train])
window_aucs = sliding.score(windows[test], is_face[test])

fig, (left, right) = plt.subplots(1, 2, figsize=(8.5, 3.4), layout="constrained")
left.plot(times, np.diagonal(aucs), "o-", label="One sample")
left.plot(times[2:-2], window_aucs, "o-", label="Five samples")
left.axhline(0.5, color="0.6", linewidth=0.8)
left.set(xlabel="Time (s)", ylabel="AUC of held-out trials", ylim=(0.4, 1.05))
left.legend(loc="upper left", ncols=2, frameon=False)
image = right.pcolormesh(times, times, aucs, cmap="RdBu_r", vmin=0, vmax=1)
right.set(xlabel="Testing time (s)", ylabel="Training time (s)", aspect="equal")
fig.colorbar(image, label="AUC")
