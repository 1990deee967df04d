"""
A dipole for a real visual response
===================================

Fit the response to the 80 visual targets of EEGLAB's tutorial recording (Makeig et
al.), and see how far the fit can be trusted.

The script reads ``eeglab/eeglab_data.set`` from the folder that the environment
variable ``MNE_KRON3_DATA`` names. The file is in EEGLAB's ``sample_data``.
"""

# %%
import os
import warnings
from pathlib import Path

import mne
import numpy as np

import mne_kron3

mne.set_log_level("warning")
folder = Path(os.environ.get("MNE_KRON3_DATA", "../shared/data"))
raw = mne.io.read_raw_eeglab(folder / "eeglab/eeglab_data.set", preload=True)
raw.set_channel_types({"EOG1": "eog", "EOG2": "eog"})

# %%
# The response is slow. A low-pass just above its band makes Γ describe the noise that
# competes with it.

raw = mne_kron3.preprocess(raw, h_freq=None).filter(None, 20)
events, ids = mne.events_from_annotations(raw)
epochs = mne.Epochs(raw, events, {"square": ids["square"]}, preload=True)
cov = mne_kron3.compute_covariance(epochs)
evoked = mne_kron3.average(epochs, cov)
evoked.plot_joint(times=[0.18, 0.28, 0.38])

# %%
# Fit the early posterior response
# --------------------------------
# There is no MRI, so the head is a sphere fitted to the electrodes.

sphere = mne.make_sphere_model("auto", "auto", evoked.info)
options = {"tmin": 0.15, "tmax": 0.22}
with warnings.catch_warnings(record=True) as caught:
    warnings.simplefilter("always")
    found, residual = mne_kron3.fit_dipoles(evoked, cov, sphere, **options)
print(mne_kron3.dipole_table(found), *(x.message for x in caught), sep="\n\n")

# %%
# The dipole lies at the back of the right hemisphere, but the warnings are right: one
# dipole in a sphere does not explain all of this response. The residual shows what is
# left.

fig = mne_kron3.plot_dipoles(found, evoked, residual, bem=sphere, time=0.19)

# %%
# Is it repeatable?
# -----------------
# Where the limits cannot be trusted, fits to the odd and the even trials still show how
# much of the position is due to noise.

dipoles = {}
for name, trials in (("odd", epochs[::2]), ("even", epochs[1::2])):
    half = mne_kron3.average(trials, cov)
    with warnings.catch_warnings(action="ignore"):
        (dipoles[name],), _ = mne_kron3.fit_dipoles(half, cov, sphere, **options)
    print(f"{name:>4} trials: {np.round(1e3 * dipoles[name].pos[0])} mm")
