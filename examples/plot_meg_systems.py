"""
MEG: a CTF and a Vectorview system
==================================

The same steps as for EEG, on the 151-channel CTF system of the paper and on a
306-channel one with SSP. **The signals are simulated**, on the real sensors of MNE's
test data (the CTF file is from Brainstorm), so the true dipole is known. The files are
read from the folder that ``MNE_KRON3_DATA`` names.
"""

# %%
import os
from pathlib import Path

import mne
import numpy as np

import mne_kron3

mne.set_log_level("warning")
data_dir = Path(os.environ.get("MNE_KRON3_DATA", "../shared/data"))
sphere = mne.make_sphere_model((0, 0, 0.04), head_radius=None)

times, position = np.array([0.02, 0.05, 0.08]), np.array([0.04, 0.01, 0.09])
truth = mne.Dipole(
    times,
    pos=np.tile(position, (3, 1)),
    amplitude=np.array([0, 40e-9, 0]),
    ori=np.tile([0.0, 1.0, 0.0], (3, 1)),
    gof=np.full(3, 100.0),
)


def analyse(info, gamma=None):
    """Simulate epochs, fit their noise, and find the dipole again."""
    epochs = mne_kron3.simulate_epochs(
        info, tmin=-0.05, tmax=0.1, gamma=gamma, dipole=truth, bem=sphere, rng=0
    )
    epochs = mne_kron3.preprocess(epochs, l_freq=None, h_freq=100.0)

    cov = mne_kron3.compute_covariance(epochs)
    print(cov)
    cov.plot_spatial()

    dipole, _ = mne.fit_dipole(epochs.average().crop(0.05, 0.05), cov, sphere)
    print(f"The dipole is off by {1e3 * np.linalg.norm(dipole.pos - position):.1f} mm")


# %%
# CTF-151
# -------
# The reference sensors and the bad channels are left out of the covariance. The
# simulated noise is equally strong at all sensors, so the map is flat.

analyse(mne.io.read_info(data_dir / "meg/somMDYO-18av.ds_raw.fif"))

# %%
# Vectorview
# ----------
# Here the spatial noise is that of MNE's sample subject.

info = mne.io.read_info(data_dir / "sample/test-ave.fif.gz")
info = mne.pick_info(info, mne.pick_types(info, meg=True, exclude=["MEG 2443"]))
analyse(info, mne.read_cov(data_dir / "sample/sample_audvis-cov.fif"))
