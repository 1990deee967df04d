"""
EEG-fMRI: from scanner EEG to thresholded maps
==============================================

Clean EEG of the scanner's artefacts, take the trial variance Δ of each volume as a
regressor, and find where BOLD follows it in three runs.

The EEG is real, from the PhysioNet EEG Motor Movement/Imagery Dataset (Schalk et al.
2004, Goldberger et al. 2000), but it was not recorded in a scanner. **The gradient
artefact, the heartbeat artefact, their markers and all of the BOLD are simulated.**
Real artefacts change with every movement of the head, and are harder to remove.

This example needs the ``fmri`` extra.
"""

# %%
import mne
import nibabel as nib
import numpy as np
from nilearn.datasets import load_mni152_brain_mask, load_mni152_template
from scipy.signal import lfilter, sawtooth

import mne_kron3
from mne_kron3 import fmri

mne.set_log_level("warning")
rng = np.random.default_rng(0)
t_r, n_volumes, sfreq = 2.0, 60, 160
onsets = 2 + t_r * np.arange(n_volumes)

recordings = []
for file in mne.datasets.eegbci.load_data(1, [3, 4, 5], update_path=False):
    eeg = mne.io.read_raw_edf(file)
    mne.datasets.eegbci.standardize(eeg)
    eeg.pick([*eeg.ch_names[:60:6], "O1", "O2"])
    recordings.append(eeg.load_data())

# %%
# Simulate the scanner
# --------------------
# The gradients repeat with every slice, at millivolts. Each heartbeat adds a damped
# wave of varying size. Both are marked by annotations, as a recorder would mark them.


def in_scanner(eeg):
    """Return a copy of the recording with both artefacts and their markers."""
    scanning = (eeg.times >= onsets[0]) & (eeg.times < onsets[-1] + t_r)
    gradient = scanning * sawtooth(2 * np.pi * (np.arange(eeg.n_times) % 16) / 16)

    r_peaks = np.cumsum(rng.normal(0.9, 0.03, 137))
    beats = np.zeros(eeg.n_times)
    beats[eeg.time_as_index(r_peaks)] = rng.normal(1, 0.1, len(r_peaks))
    lag = eeg.times[: sfreq // 2] - 0.2
    pulse = lfilter(np.sin(35 * lag) * np.exp(-150 * lag**2), 1, beats)

    sizes = rng.standard_normal((len(eeg.ch_names), 2)) * [2e-3, 1e-4]
    raw = eeg.copy().apply_function(
        lambda data: data + sizes @ [gradient, pulse], channel_wise=False
    )
    raw.annotations.append(onsets, 0, "volume")
    raw.annotations.append(r_peaks, 0, "R")
    return raw


raws = [in_scanner(eeg) for eeg in recordings]

# %%
# From EEG to regressors
# ----------------------
# Clean first, then filter, then cut one epoch per volume. The noise is
# fitted to all runs together, so that Δ has the same scale in each.


def regressors(raws):
    """Return Δ and occipital alpha power, each of shape (n_runs, n_volumes)."""
    raws = [mne_kron3.preprocess(raw) for raw in raws]
    runs = [fmri.volume_epochs(raw, onsets, t_r=t_r) for raw in raws]
    cov = mne_kron3.compute_covariance(runs)
    delta = [fmri.delta_regressor(cov, epochs) for epochs in runs]
    alpha = [fmri.band_power_regressor(epochs, picks=["O1", "O2"]) for epochs in runs]
    return np.array(delta), np.array(alpha)


cleaned = [fmri.remove_artifacts(raw, "volume", t_r=t_r, r_peaks="R") for raw in raws]
delta, alpha = regressors(cleaned)
fmri.plot_regressors(delta.ravel(), alpha.ravel(), t_r=t_r)

# %%
# Δ weighs all passed frequencies alike, so it says something else than alpha power.
# Here the EEG without artefacts is known, and shows how well both came through.

true_delta, true_alpha = regressors(recordings)
for name, found, true in [("Δ", delta, true_delta), ("alpha", alpha, true_alpha)]:
    correlation = np.corrcoef(found.ravel(), true.ravel())[0, 1]
    print(f"Correlation with the true {name}: {correlation:.2f}")

# %%
# Simulate BOLD
# -------------
# In autocorrelated noise, a frontal region follows the true Δ and an occipital one
# falls with the true alpha power. Both responses peak after 6 s.

brain = load_mni152_brain_mask(resolution=6)
noise = rng.standard_normal((*brain.shape, 3, n_volumes), dtype=np.float32)
data = 100 + lfilter([1], [1, -0.3], noise)
positions = nib.affines.apply_affine(
    brain.affine, np.moveaxis(np.indices(brain.shape), 0, 3)
)
for centre, series in [((30, 30, 24), true_delta), ((0, -84, 6), -true_alpha)]:
    region = np.linalg.norm(positions - centre, axis=3) < 16
    effect = lfilter([0, 0.2, 0.7, 1, 0.6, 0.1, -0.15], 1, series - series.mean())
    data[region] += 1.5 * effect / effect.std()
bold = [nib.Nifti1Image(data[..., run, :], brain.affine) for run in range(3)]

# %%
# The paper's three models
# ------------------------
# Δ; alpha power; and Δ given alpha power. Surrogate regressors give the null
# distribution, because on real BOLD the F distribution finds far too much. Use 1000 of
# them in a study. The images, the regressors and the confounds have one entry per run.

heart = [fmri.heartbeat_confounds(raw, "volume", t_r=t_r, r_peaks="R") for raw in raws]
options = {
    "t_r": t_r,
    "lags": range(-2, 8),
    "confounds": heart,
    "high_pass": 0.01,
    "mask": brain,
    "n_permutations": 99,
    "rng": 0,
}
results = {
    "Δ": fmri.fit_glm(bold, delta, **options),
    "Alpha": fmri.fit_glm(bold, alpha, **options),
    "Δ given alpha": fmri.fit_glm(bold, delta, adjust_for=alpha, **options),
}
anatomy = load_mni152_template(resolution=2)
for name, result in results.items():
    fig = result.plot_significant(
        0.05, "fwe", bg_img=anatomy, cut_coords=[0, 12, 24], show=False
    )
    fig.suptitle(name)

# %%
# No shape was assumed for the response. Averaged over the voxels found, it has the
# simulated peak at 6 s.

result = results["Δ given alpha"]
result.plot_response(result.significant(0.05, "fwe"))
