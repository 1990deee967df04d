"""False positives and power of fit_glm: real δ against another person's real BOLD.

Run as ``python -m benchmarks fmri.validity``. EEG is from the PhysioNet EEG Motor
Movement/Imagery Dataset and BOLD from Haxby et al. (2001). Effects are simulated.
"""

import warnings
from collections import defaultdict

import mne
import nibabel as nib
import numpy as np

from benchmarks.recordings import data_dir, read_eegbci
from mne_kron3 import compute_covariance, preprocess
from mne_kron3.fmri import delta_regressor, fit_glm, volume_epochs

T_R, N_VOLUMES, LAGS = 2.5, 121, range(6)
RESPONSE = np.array([0, 0.3, 1, 0.7, 0.2, -0.1])
RUNS = {1: range(3, 9), 26: range(1, 8)}


def session_epochs(subject, band=None):
    """Return a subject's runs, cut as if a scanner had run meanwhile."""
    runs = []
    for run in RUNS[subject]:
        raw = preprocess(read_eegbci(subject, run))
        if band:  # a steep filter, because whitening undoes the gentle one
            raw.filter(*band)
        onsets = np.arange(0, raw.times[-1] - T_R, T_R)
        runs.append(volume_epochs(raw, onsets, t_r=T_R))
    return runs


def session_delta(subject, band=None):
    """Return δ of a subject's runs, end to end."""
    runs = session_epochs(subject, band)
    cov = compute_covariance(runs)
    return np.concatenate([delta_regressor(cov, epochs) for epochs in runs])


def pairs(sessions, count, rng, images=("1slice", "25mm")):
    """Yield a random stretch of δ, an unrelated BOLD run and its motion file."""
    for index in range(count):
        delta = sessions[index % len(sessions)]
        start = rng.integers(len(delta) - N_VOLUMES + 1)
        folder = data_dir() / f"fmri/haxby/run{rng.integers(1, 13):03d}"
        bold = nib.load(folder / f"bold_{rng.choice(images)}.nii.gz")
        yield delta[start : start + N_VOLUMES], bold, folder / "bold_moest.txt"


def sessions_of_runs(sessions, count, rng, n_runs=2):
    """Yield consecutive stretches of δ, as many unrelated runs, and their motion."""
    for index in range(count):
        delta = sessions[index % len(sessions)]
        start = rng.integers(len(delta) - n_runs * N_VOLUMES + 1)
        deltas = np.split(delta[start : start + n_runs * N_VOLUMES], n_runs)
        runs = 1 + rng.choice(12, n_runs, replace=False)
        folders = [data_dir() / f"fmri/haxby/run{run:03d}" for run in runs]
        bolds = [nib.load(folder / "bold_1slice.nii.gz") for folder in folders]
        yield deltas, bolds, [folder / "bold_moest.txt" for folder in folders]


def plant(bold, delta, rng, n_voxels=40, size=1.0):
    """Add δ's response to some voxels, ``size`` times their standard deviation."""
    data = bold.get_fdata().copy()
    spread = data.std(axis=3)
    chosen = np.zeros(spread.shape, bool)
    chosen.flat[rng.choice(np.flatnonzero(spread), n_voxels, replace=False)] = True
    effect = np.convolve(delta - delta.mean(), RESPONSE)[:N_VOLUMES]
    data[chosen] += np.outer(size * spread[chosen], effect / effect.std())
    return nib.Nifti1Image(data, bold.affine), chosen


def findings(bold, delta, n_surrogates, rng, **options):
    """Return the voxels that each test finds, and the AR(1) fit's response."""
    options = {"t_r": T_R, "lags": LAGS, **options}
    fits = {
        "OLS": fit_glm(bold, delta, noise_model="ols", **options),
        "AR(1)": fit_glm(bold, delta, **options),
        "surrogates": fit_glm(
            bold, delta, n_permutations=n_surrogates, rng=rng, **options
        ),
    }
    found = {}
    for name, fit in fits.items():
        found[f"{name}, FDR 0.01"] = fit.significant().get_fdata() > 0
        if fit.n_permutations:
            found[f"{name}, FWE 0.05"] = fit.significant(0.05, "fwe").get_fdata() > 0
        else:
            bonferroni = 0.05 / fit.mask.get_fdata().sum()
            found[f"{name}, Bonferroni 0.05"] = fit.p_map.get_fdata() <= bonferroni
    return found, fits["AR(1)"].response.get_fdata()


def rates(values):
    """Format the mean over all pairs, and over each subject's."""
    each = (f"{np.mean(values[at :: len(RUNS)]):.1%}" for at in range(len(RUNS)))
    return f"{np.mean(values):6.1%} (by subject: {', '.join(each)})"


def measure(sessions, with_confounds, n_null=500, n_planted=60):
    def options(motion):
        return {"confounds": motion, "high_pass": 0.01} if with_confounds else {}

    rng = np.random.default_rng(0)
    false, power, shapes = defaultdict(list), defaultdict(list), []
    for delta, bold, motion in pairs(sessions, n_null, rng):
        tests, _ = findings(bold, delta, 199, rng, **options(motion))
        for test, found in tests.items():
            false[test].append(found.any())
    for delta, bold, motion in pairs(sessions, n_planted, rng, ["1slice"]):
        planted, chosen = plant(bold, delta, rng)
        tests, response = findings(planted, delta, 999, rng, **options(motion))
        shapes.extend(np.corrcoef(RESPONSE, response[chosen])[0, 1:])
        for test, found in tests.items():
            power[test].append(found[chosen].mean())

    print(
        f"  any finding in {n_null} pairs | voxels found in {n_planted} planted pairs"
    )
    for test in false:
        print(f"  {test:23} {rates(false[test])} | {rates(power[test])}")
    print(f"  median correlation with the planted response: {np.median(shapes):.2f}")


def measure_runs(sessions, n_null=300, n_planted=40):
    """Compare two runs in one fit with the first alone, at FWE 0.05."""
    rng = np.random.default_rng(0)

    def found(bolds, deltas, motion):
        options = {"t_r": T_R, "lags": LAGS, "high_pass": 0.01, "n_permutations": 199}
        fits = (
            fit_glm(bolds[:n], deltas[:n], confounds=motion[:n], rng=rng, **options)
            for n in (1, 2)
        )
        return np.array([fit.significant(0.05, "fwe").get_fdata() > 0 for fit in fits])

    false, power = [], []
    for deltas, bolds, motion in sessions_of_runs(sessions, n_null, rng):
        false.append(found(bolds, deltas, motion).any(axis=(1, 2, 3)))
    for seed, (deltas, bolds, motion) in enumerate(
        sessions_of_runs(sessions, n_planted, rng)
    ):
        # One seed for both runs, so that the same voxels respond.
        (first, chosen), (second, _) = (
            plant(bold, delta, np.random.default_rng(seed), size=0.5)
            for bold, delta in zip(bolds, deltas, strict=True)
        )
        power.append(found([first, second], deltas, motion)[:, chosen].mean(axis=1))
    print(f"Any finding in {n_null} pairs | voxels found in {n_planted}, at half size")
    for n, name in enumerate(("One run", "Two runs")):
        print(
            f"  {name:9}{rates(np.array(false)[:, n])} | {rates(np.array(power)[:, n])}"
        )


def main():
    mne.set_log_level("error")
    warnings.filterwarnings("ignore", "These p-values come from the F")
    measure_runs([session_delta(subject) for subject in RUNS])
    for band in [None, (8, 13)]:
        sessions = [session_delta(subject, band) for subject in RUNS]
        for with_confounds in (True, False):
            print(f"δ of {band or (0.5, 40)} Hz, drift and motion: {with_confounds}")
            measure(sessions, with_confounds)


if __name__ == "__main__":
    main()
