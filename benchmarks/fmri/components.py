"""How well the alpha component's δ follows alpha, and its false findings in BOLD.

Run as ``python -m benchmarks fmri.components``. EEG is from the PhysioNet EEG Motor
Movement/Imagery Dataset and BOLD, of another person, from Haxby et al. (2001).
"""

import warnings

import mne
import numpy as np
from scipy.stats import mannwhitneyu

from benchmarks.fmri.validity import RUNS, measure, session_epochs
from benchmarks.recordings import eegbci_file, read_eegbci
from mne_kron3 import compute_covariance, preprocess
from mne_kron3.fmri import band_power_regressor, delta_regressor

SUBJECTS = [s for s in range(1, 110) if all(eegbci_file(s, r).exists() for r in (1, 2))]


def eyes(subject, duration):
    """Return each regressor's AUC for closed against open eyes. No fit sees labels."""
    runs = [
        mne.make_fixed_length_epochs(
            preprocess(read_eegbci(subject, run).crop(0, 60)), duration, preload=True
        )
        for run in (1, 2)
    ]
    cov = compute_covariance(runs, model="components")
    closed = cov.runs == 1
    alpha = cov.components.find(8, 13)
    series = {
        "alpha component": cov.components.delta[:, alpha],
        "single δ": cov.delta,
        "occipital power": np.concatenate(
            [band_power_regressor(run, picks=["O1", "Oz", "O2"]) for run in runs]
        ),
    }
    n_pairs = closed.sum() * (~closed).sum()
    return {
        name: mannwhitneyu(values[closed], values[~closed]).statistic / n_pairs
        for name, values in series.items()
    }


def session_alpha(subject):
    runs = session_epochs(subject)
    cov = compute_covariance(runs, model="components")
    alpha = cov.components.find(8, 13)
    return np.concatenate([delta_regressor(cov, run, component=alpha) for run in runs])


def main():
    mne.set_log_level("error")
    warnings.filterwarnings("ignore", "These p-values come from the F")
    for duration in (1.0, 2.0):
        print(f"AUC of closed against open eyes, 0.5 to 40 Hz, {duration:g} s epochs")
        for subject in SUBJECTS:
            scores = (
                f"{name} {auc:.2f}" for name, auc in eyes(subject, duration).items()
            )
            print(f"  subject {subject:3}: {', '.join(scores)}")
    print("δ of the alpha component, with drift and motion as confounds")
    measure([session_alpha(subject) for subject in RUNS], with_confounds=True)


if __name__ == "__main__":
    main()
