"""
Sensor connectivity when some epochs are noisy
==============================================

Take the correlation and partial correlation between sensors from Γ. Each epoch counts
by 1/δ, so broadly noisy ones move them much less than they move a plain covariance.

The resting EEG is real, from the PhysioNet EEG Motor Movement/Imagery Dataset (Schalk
et al. 2004, Goldberger et al. 2000). **The artefacts are simulated.**
"""

# %%
import matplotlib.pyplot as plt
import mne
import numpy as np

import mne_kron3

mne.set_log_level("warning")

(file,) = mne.datasets.eegbci.load_data(2, 2, update_path=False)
raw = mne.io.read_raw_edf(file, preload=True)
mne.datasets.eegbci.standardize(raw)
raw = mne_kron3.preprocess(raw, sfreq=128).crop(0, 60)
epochs = mne.make_fixed_length_epochs(raw, duration=1.0, preload=True)

# %%
# Connectivity from Γ
# -------------------
# The average reference costs one dimension, which the partial correlation allows for.
#
# Volume conduction spreads each source over many electrodes at zero lag. It makes
# neighbours correlate, and the average reference makes distant electrodes
# anticorrelate, whether or not any brain regions interact. Partial correlation removes
# what other electrodes explain, but not the leakage between neighbours.

connectivity = mne_kron3.compute_connectivity(mne_kron3.compute_covariance(epochs))
print(connectivity)
fig = connectivity.plot()

# %%
# Add noisy epochs
# ----------------
# Every tenth epoch gets a broadband burst at three times the amplitude of the EEG: from
# many sources, as when muscles tense all over the head, or from a single one.

rng = np.random.default_rng(0)


def with_bursts(n_sources):
    """Return a copy of the epochs, with bursts from sources of random patterns."""
    data = epochs.get_data()
    size = 3 * data.std() / np.sqrt(n_sources)
    for epoch in data[::10]:
        patterns = rng.standard_normal((len(epoch), n_sources))
        series = rng.standard_normal((n_sources, len(epochs.times)))
        epoch += size * (patterns - patterns.mean(axis=0)) @ series
    return mne.EpochsArray(data, epochs.info)


noisy = {"10 sources": with_bursts(10), "1 source": with_bursts(1)}

# %%
# How far does each estimate move?
# --------------------------------
# Γ weighs all frequencies in the pass band alike, and a plain covariance weighs them by
# their power. So each is compared with its own value on the clean epochs.

estimators = {"Plain": mne.compute_covariance, "Γ": mne_kron3.compute_covariance}
pairs = np.triu_indices(len(epochs.ch_names), 1)
fig, grid = plt.subplots(2, 2, sharex=True, sharey=True, layout="constrained")
for column, (name, estimator) in zip(grid.T, estimators.items(), strict=True):
    before, *after = (
        mne_kron3.compute_connectivity(estimator(x), x.info).correlation[pairs]
        for x in (epochs, *noisy.values())
    )
    for ax, burst, values in zip(column, noisy, after, strict=True):
        change = np.sqrt(np.mean((values - before) ** 2))
        ax.plot(before, values, ".", markersize=1)
        ax.axline((0, 0), slope=1, color="0.5", linewidth=1)
        ax.set_title(f"{name}, {burst}: RMS change {change:.2f}", fontsize="medium")
fig.supxlabel("Correlation, clean")
fig.supylabel("Correlation, with bursts")
plt.show()

# %%
# Bursts from many sources raise their epochs' δ, and Γ hardly moves. With a single
# source there is no gain: the fit can explain it by one more strong direction in Γ, and
# δ rises far less. Remove such artefacts first, by rejection, ICA or projectors.
