"""
What the weights do
===================

A simulated blink follows one in seven stimuli of a real recording (EEGLAB's tutorial,
Makeig et al.). The blinks become a component, and lose their weight in it.

The script reads ``eeglab/eeglab_data.set`` from the folder that the environment
variable ``MNE_KRON3_DATA`` names.
"""

# %%
import os
from pathlib import Path

import matplotlib.pyplot as plt
import mne
import numpy as np

import mne_kron3

mne.set_log_level("warning")
folder = Path(os.environ.get("MNE_KRON3_DATA", "../shared/data"))
raw = mne.io.read_raw_eeglab(folder / "eeglab/eeglab_data.set", preload=True)
raw.drop_channels(["EOG1", "EOG2"]).filter(0.5, 20)
events, _ = mne.events_from_annotations(raw, {"square": 1})
clean = mne.Epochs(raw, events, tmin=-0.2, tmax=0.8, decim=2, preload=True)

forward = np.array([channel["loc"][1] for channel in clean.info["chs"]])
pattern = 200e-6 * np.exp((forward - forward.max()) / 0.03)
data, rng = clean.get_data(), np.random.default_rng(0)
for trial in data[::7]:
    trial += np.outer(
        pattern, np.exp(-(((clean.times - rng.uniform(0.3, 0.6)) / 0.08) ** 2))
    )
epochs = mne.EpochsArray(data, clean.info, tmin=clean.tmin, baseline=(None, 0))

cov = mne_kron3.compute_covariance(epochs, model="components")
averages = {"Weighted": mne_kron3.average(epochs, cov), "Plain": epochs.average()}

# %%
# The blink's component has a large variance δ in just those trials.

components, row = cov.components, epochs.ch_names.index("FPz")
blink = np.abs(components.patterns[row]).argmax()
fig, (trials, variances, means) = plt.subplots(
    1, 3, figsize=(10, 3), layout="constrained"
)
trials.plot(epochs.times, 1e6 * data[:, row].T, color="0.7", linewidth=0.5)
trials.plot(epochs.times, 1e6 * data[::7, row].T, color="C3", linewidth=0.7)
trials.set(title="Trials at FPz, added blinks in red", xlabel="Time (s)", ylabel="µV")
variances.plot(components.delta[:, blink], ".", color="0.6")
variances.plot(range(0, len(data), 7), components.delta[::7, blink], ".", color="C3")
variances.set(title="Variance of the blink's component", xlabel="Trial", ylabel="δ")

truth = 1e6 * clean.average().data[row]
means.plot(epochs.times, truth, "k:", label="As recorded")
for name, evoked in averages.items():
    means.plot(epochs.times, 1e6 * evoked.data[row], label=name)
    error = np.abs(1e6 * evoked.data[row] - truth).max()
    print(f"{name}. Largest error at FPz: {error:.1f} µV")
means.set(title="Averages at FPz", xlabel="Time (s)", ylabel="µV")
means.legend(frameon=False, fontsize="small")
plt.show()
