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
from pathlib import Path

import matplotlib.pyplot as plt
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
# There is no MRI, so the head is a sphere fitted to the electrodes. Fits to the odd and
# the even trials show how repeatable the position is.

sphere = mne.make_sphere_model("auto", "auto", evoked.info)
dipoles = {}
for name, trials in (("all", epochs), ("odd", epochs[::2]), ("even", epochs[1::2])):
    (dipole,), _ = mne_kron3.fit_dipoles(
        mne_kron3.average(trials, cov), cov, sphere, tmin=0.15, tmax=0.32
    )
    limits = [1e3 * dipole.conf[key][0] for key in ("depth", "long", "trans")]
    print(
        f"{name:>4} trials: {np.round(1e3 * dipole.pos[0])} mm, "
        f"95% limits {np.round(limits)} mm, "
        f"χ² per degree of freedom {dipole.khi2[0] / dipole.nfree[0]:.1f}"
    )
    dipoles[name] = dipole

# %%
# The dipole lies at the back of the right hemisphere, but take its limits as rough.
# It rests against the sphere's skull, and χ² per degree of freedom is well above 1: one
# dipole in a sphere does not explain all of this response.

fig, (head, course) = plt.subplots(1, 2, figsize=(8, 3.5), layout="constrained")
head.add_patch(plt.Circle(1e3 * sphere["r0"][:2], 1e3 * sphere.radius, fill=False))
for name, dipole in dipoles.items():
    head.plot(*1e3 * dipole.pos[0, :2], "o", label=f"{name} trials")
    # A dipole points the way of its largest deflection, which may differ between fits.
    sign = np.sign(dipole.ori[0] @ dipoles["all"].ori[0])
    course.plot(1e3 * dipole.times, 1e9 * sign * dipole.amplitude)
dipole = dipoles["all"]
band = dipole.amplitude + np.outer([-1, 1], dipole.conf["qlong"])
course.fill_between(1e3 * dipole.times, *1e9 * band, alpha=0.2)
course.set(xlabel="Time (ms)", ylabel="Moment (nAm)", title="With its 95% limits")
head.set(
    xlabel="Right (mm)", ylabel="Anterior (mm)", aspect="equal", title="From above"
)
head.legend(loc="upper left")
plt.show()
