"""
Does the model fit my data?
===========================

Ask whether all trials share one pattern in space and time, and which structure predicts
new trials best: first on simulated epochs, where the answer is known, then on real EEG.

The EEG is from the PhysioNet EEG Motor Movement/Imagery Dataset (Schalk et al. 2004,
Goldberger et al. 2000).
"""

# %%
import matplotlib.pyplot as plt
import mne

import mne_kron3

mne.set_log_level("warning")

# %%
# A pattern that changes
# ----------------------
# :func:`~mne_kron3.split_validation` fits quarters of the trials and compares each with
# the fit of all. The grey band is what chance would give if the model held. Here it
# holds, until three electrodes double their gain halfway through the recording.

info = mne.create_info(16, 100.0, "eeg")
steady = mne_kron3.simulate_epochs(info, n_epochs=120, tmax=0.2, rng=0)
data = steady.get_data()
data[60:, :3] *= 2
changing = mne.EpochsArray(data, info, tmin=steady.tmin)

fig, axes = plt.subplots(1, 2, figsize=(9, 3.5), sharey=True, layout="constrained")
for ax, title, epochs in zip(
    axes, ("Steady", "Changes halfway"), (steady, changing), strict=True
):
    check = mne_kron3.split_validation(epochs, n_simulations=10, rng=0)
    check.plot(axes=ax, show=False)
    ax.set_title(title)
    print(check)

# %%
# Real EEG
# --------
# Real noise is never exactly a Kronecker product, so expect flags, and read the sizes.
# An error of 0.04 means that a subset's covariance is 20% away from the whole's.

(file,) = mne.datasets.eegbci.load_data(1, 3, update_path=False)
raw = mne.io.read_raw_edf(file, preload=True)
raw = mne_kron3.preprocess(raw.pick(raw.ch_names[::2]), sfreq=100)
epochs = mne.make_fixed_length_epochs(raw.crop(0, 120), duration=0.5)

check = mne_kron3.split_validation(epochs, n_simulations=5, rng=0)
print(check)
fig = check.plot()

# %%
# Which structure predicts best?
# ------------------------------
# A model can be wrong and still be the best at hand. :func:`~mne_kron3.compare_models`
# scores each on trials that it has not seen. Names give the structure of Ψ, then of Δ;
# "toeplitz/diagonal" is the default of :func:`~mne_kron3.compute_covariance`. If
# "components" wins, as it usually does on EEG, pass ``model="components"``.

comparison = mne_kron3.compare_models(epochs, cv=3)
print(comparison)
fig = comparison.plot()
