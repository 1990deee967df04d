"""
A study from start to end
=========================

Eight simulated subjects see standard and target stimuli, and targets evoke a parietal
response at 0.3 s. We go from one subject's effect and its test to the group's effect,
its dipole, its interval and its p-value. Nothing is downloaded.
"""

# %%
# The data
# --------
# With your own study, replace this cell by ``mne.read_epochs``. The noise has a
# background, occipital alpha that varies from trial to trial, and blinks. The epochs
# have no baseline correction: the regression does that with less noise.

import matplotlib.pyplot as plt
import mne
import numpy as np
from scipy.signal import lfilter

import mne_kron3
from mne_kron3 import stats

mne.set_log_level("warning")
rng = np.random.default_rng(0)
montage = mne.channels.make_standard_montage("biosemi32")
info = mne.create_info(montage.ch_names, 64.0, "eeg").set_montage(montage)
sphere = mne.make_sphere_model("auto", "auto", info)
times = np.arange(-8, 40) / 64
source = np.array([0.02, -0.03, 0.08])


def field(position, orientation):
    """Return a dipole's potentials, in V/Am."""
    dipole = mne.Dipole(
        [0.0], np.array([position]), [1.0], np.array([orientation]), [1]
    )
    return mne.make_forward_dipole(dipole, sphere, info)[0]["sol"]["data"]


def bump(center, width):
    """Return a Gaussian waveform."""
    return np.exp(-0.5 * ((times - center) / width) ** 2)


response = field(source, [0, -0.6, 0.8]) * 45e-9 * bump(0.3, 0.06)
occipital = field([0, -0.055, 0.05], [0, -1.0, 0]) * 4e-8
frontal = np.exp((np.array([ch["loc"][1] for ch in info["chs"]]) - 0.1) / 0.02)
pole = 0.95 * np.exp(2j * np.pi * 10 / 64)


def subject(n=90):
    """Return the epochs of one subject, of which a third are targets."""
    data = (
        0.6
        * mne_kron3.simulate_epochs(info, n_epochs=n, n_times=48, rng=rng).get_data()
    )
    alpha = lfilter(
        [0.3], np.poly([pole, pole.conjugate()]), rng.normal(size=(n, 1, 96))
    )
    data += occipital * alpha[..., 48:] * rng.lognormal(0, 0.5, (n, 1, 1))
    for trial in rng.choice(n, n // 5):
        data[trial] += 80e-6 * np.outer(frontal, bump(rng.uniform(-0.1, 0.6), 0.05))
    codes = 1 + (rng.permutation(n) < n // 3)
    data[codes == 2] += rng.uniform(0.7, 1.3) * response
    events = np.column_stack([100 * np.arange(n), 0 * codes, codes])
    names = {"standard": 1, "target": 2}
    epochs = mne.EpochsArray(data, info, events, times[0], names)
    return epochs.set_eeg_reference(projection=True).apply_proj()


subjects = [subject() for _ in range(8)]

# %%
# One subject
# -----------
# The regression fits the noise and weights the trials by it. A blink costs its trial
# weight in one component only, so no trial is rejected.


def difference(epochs):
    """Return a subject's effect."""
    regression = stats.linear_regression(epochs, baseline=(None, 0))
    return regression.contrast("target - standard")


effect = difference(subjects[0])
effect.plot(picks="Pz", show=False)
print(effect.test(tmin=0, rng=0))

# %%
# The group
# ---------
# Now the subjects are the units, and the errors come from their spread. ``map`` hands
# them over one at a time, so the fitted trials of all are never in memory together.

group = stats.group_regression(map(difference, subjects))["mean"]
group.plot(picks="Pz", show=False)

# %%
# An effect carries its own noise covariance, so it can be localised. These subjects all
# have the same head. ``head_error`` allows for a head model that is not exact.

dipoles, residual = mne_kron3.fit_dipoles(
    group.beta, group.cov, sphere, tmin=0.15, tmax=0.45, head_error="typical"
)
print(mne_kron3.dipole_table(dipoles))
print(f"The source lies at {1e3 * source} mm")

# %%
# The result
# ----------
# The test searches all channels and times. The interval is for a channel and a window
# that were chosen beforehand: within the test's span, the effect would look too large.

test = group.test(tmin=0)
test.plot(show=False)
amplitude = group.measure("mean", picks="Pz", tmin=0.25, tmax=0.35)
print(test, amplitude, sep="\n")
plt.show()
