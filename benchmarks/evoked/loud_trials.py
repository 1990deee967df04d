"""The noise of the weighted average when a tenth of the trials is ten times too large.

Run as ``python -m benchmarks evoked.loud_trials``. The noise is real EEG.
"""

import warnings

import mne
import numpy as np

import mne_kron3
from benchmarks.dipole.cases import N_EPOCHS, REAL, real_noise, with_interval

N_DRAWS = 12


def powers(epochs, rng):
    """Return the noise power of three averages: clean trials, plain, weighted."""
    loud = rng.permutation(N_EPOCHS) < N_EPOCHS // 10
    gains = np.where(loud, 10, 1)[:, None, None]
    epochs.apply_function(lambda x: gains * x, channel_wise=False)
    epochs.apply_baseline((None, 0))
    weighted = mne_kron3.average(epochs, mne_kron3.compute_covariance(epochs))
    averages = epochs[~loud].average(), epochs.average(), weighted
    return [np.mean(evoked.data**2) for evoked in averages]


def main():
    mne.set_log_level("error")
    warnings.filterwarnings("ignore", "nave is")
    print("| Noise | Plain average | `average` |\n|---|---|---|")
    for seed, name in enumerate(REAL):
        rng = np.random.default_rng(seed)
        draws = [powers(real_noise(name, rng), rng) for _ in range(N_DRAWS)]
        clean, *others = np.transpose(draws)
        cells = [with_interval(power, clean, ".2f") for power in others]
        print("|", " | ".join([name, *cells]), "|", flush=True)


if __name__ == "__main__":
    main()
