"""
Decoding single trials
======================

Tell targets from standards in simulated EEG, from few trials and despite blinks.
Nothing is downloaded. For real recordings and stronger peers, see the evidence page.
"""

# %%
# The data
# --------
# A fifth of the trials hold a small central response at 0.3 s.

import matplotlib.pyplot as plt
import mne
import numpy as np
from sklearn.discriminant_analysis import LinearDiscriminantAnalysis
from sklearn.metrics import roc_auc_score
from sklearn.pipeline import make_pipeline

import mne_kron3
from mne_kron3.decoding import EvokedClassifier

mne.set_log_level("warning")
rng = np.random.default_rng(0)
montage = mne.channels.make_standard_montage("biosemi16")
info = mne.create_info(montage.ch_names, 40.0, "eeg").set_montage(montage)
places = np.array([channel["loc"][:3] for channel in info["chs"]])
times = np.arange(32) / 40


def wave(channel, latency):
    """Return a peak of 1 at a channel and a time, shape (n_channels, n_times)."""
    distances = np.linalg.norm(places - places[info.ch_names.index(channel)], axis=1)
    return np.outer(
        np.exp(-distances / 0.06), np.exp(-(((times - latency) / 0.08) ** 2))
    )


X = mne_kron3.simulate_epochs(info, n_epochs=1000, n_times=32, rng=rng).get_data()
y = np.where(np.arange(1000) % 5 == 0, "target", "standard")
response = 12e-6 * wave("Cz", 0.3)
X[y == "target"] += response
train, test = slice(400), slice(400, None)

# %%
# How many trials does it need?
# -----------------------------

classifiers = {
    "EvokedClassifier": EvokedClassifier(),
    "Shrinkage LDA": make_pipeline(
        mne.decoding.Vectorizer(), LinearDiscriminantAnalysis("lsqr", "auto")
    ),
}
sizes = [50, 100, 200, 400]
fig, ax = plt.subplots(figsize=(5, 3.5), layout="constrained")
for name, classifier in classifiers.items():
    scores = [classifier.fit(X[:n], y[:n]).decision_function(X[test]) for n in sizes]
    aucs = [roc_auc_score(y[test], x) for x in scores]
    ax.plot(sizes, aucs, "o-", label=name)
    print(f"{name}: AUC = {aucs[1]:.2f} from {sizes[1]} trials")
ax.set(xlabel="Training trials", ylabel="AUC of held-out trials", ylim=(0.5, 1))
ax.legend()

# %%
# What did it learn?
# ------------------
# The difference of the learnt responses keeps what seems real, and little of the noise.

standard, target = classifiers["EvokedClassifier"].get_evokeds(info, tmin=0)
differences = {
    "Plain means": X[train][y[train] == "target"].mean(axis=0)
    - X[train][y[train] == "standard"].mean(axis=0),
    "Learnt": target.data - standard.data,
    "True": response,
}
fig, axes = plt.subplots(1, 3, figsize=(9, 3), sharey=True, layout="constrained")
for ax, (name, difference) in zip(axes, differences.items(), strict=True):
    ax.plot(times, 1e6 * difference.T, "k", linewidth=0.6)
    ax.set(title=name, xlabel="Time (s)")
axes[0].set_ylabel("Target − standard (µV)")

# %%
# A blink in every test trial
# ---------------------------
# Neither classifier has seen one. A blink should make the log odds less sure, not wild.

blinks = 300e-6 * np.array([wave("Fp1", x) for x in rng.uniform(0, 0.8, 600)])
fig, axes = plt.subplots(1, 2, figsize=(8, 3.5), layout="constrained")
for ax, (name, classifier) in zip(axes, classifiers.items(), strict=True):
    clean, spoilt = (classifier.decision_function(X[test] + x) for x in (0, blinks))
    for label in classifier.classes_:
        ax.plot(clean[y[test] == label], spoilt[y[test] == label], ".", label=label)
    ax.axline((0, 0), slope=1, color="k", linewidth=0.6)
    ax.set(title=name, xlabel="Log odds of a target")
    print(f"{name}: AUC = {roc_auc_score(y[test], spoilt):.2f} with blinks")
axes[0].set_ylabel("The same with a blink")
axes[0].legend()
