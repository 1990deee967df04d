"""
A study from start to end
=========================

Eight simulated subjects see standard and target stimuli, and targets evoke a parietal
response at 0.3 s. We go from each subject's noise to weighted averages, their
difference, a grand average, two valid tests, a dipole and single-trial decoding.
Nothing is downloaded. Decoding needs scikit-learn.
"""

# %%
# The data
# --------
# With your own study, replace this cell by ``mne.read_epochs``. The noise has a
# background, occipital alpha that varies from trial to trial, and blinks.

import matplotlib.pyplot as plt
import mne
import numpy as np
from scipy.signal import lfilter
from sklearn.model_selection import cross_val_score

import mne_kron3
from mne_kron3.decoding import EvokedClassifier, Whitener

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


def subject(n=120):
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
    epochs = mne.EpochsArray(data, info, events, times[0], names, baseline=(None, 0))
    return epochs.set_eeg_reference(projection=True).apply_proj()


subjects = [subject() for _ in range(8)]

# %%
# Each subject's noise
# --------------------
# One covariance serves all conditions, whose means it subtracts. The components find
# the blinks and the alpha without being told.

covs = [mne_kron3.compute_covariance(x, model="components") for x in subjects]
components = covs[0].components
covs[0].plot_components([components.find(0, 3), components.find(8, 13)])

# %%
# Weighted averages, their difference and the grand average
# ---------------------------------------------------------
# A blink costs its trial weight in one component only, so no trial is rejected.
# :func:`mne.combine_evoked` carries ``nave``, and so the noise, over to the difference.

differences = []
for epochs, cov in zip(subjects, covs, strict=True):
    standard, target = mne_kron3.average(epochs, cov, by_event_type=True)
    differences.append(mne.combine_evoked([target, standard], [1, -1]))
grand = mne.grand_average(differences)
grand.plot(titles="Target − standard, grand average", show=False)

# %%
# Valid tests
# -----------
# Across subjects, test the weighted differences as you would plain ones.

adjacency, _ = mne.channels.find_ch_adjacency(info, "eeg")
options = {"adjacency": adjacency, "n_permutations": 200, "seed": 0}
X = np.array([evoked.data.T for evoked in differences])
p_group = mne.stats.spatio_temporal_cluster_1samp_test(X, **options)[2].min()
print(f"Across subjects: p = {p_group:.3f}")

# %%
# Within a subject, trials must stay exchangeable. ``covs[0]`` has seen the labels, so
# whitening with it would invent differences. :class:`~mne_kron3.decoding.Whitener`
# never sees them.

epochs = subjects[0]
is_target = epochs.events[:, 2] == epochs.event_id["target"]
white = Whitener().fit_transform(epochs.get_data()).swapaxes(1, 2)
groups = [white[is_target], white[~is_target]]
p_subject = mne.stats.spatio_temporal_cluster_test(groups, tail=1, **options)[2].min()
print(f"Within the first subject: p = {p_subject:.3f}")

# %%
# A dipole
# --------
# Fit a subject's average with that subject's covariance. ``head_error`` allows for a
# head model that is not exact, as no real one is.

dipoles, residual = mne_kron3.fit_dipoles(
    differences[0], covs[0], sphere, tmin=0.15, tmax=0.45, head_error="typical"
)
print(mne_kron3.dipole_table(dipoles))
print(f"The source lies at {1e3 * source} mm")
mne_kron3.plot_dipoles(dipoles, differences[0], residual, bem=sphere)

# %%
# Decoding
# --------
# The classifier fits its own noise model within each training fold.

scores = cross_val_score(
    EvokedClassifier(), epochs.get_data(), is_target, cv=5, scoring="roc_auc"
)
print(f"Single trials: AUC = {scores.mean():.2f}")
plt.show()
