"""The noise of weighted averages where the truth is known.

First a tenth of the trials of real EEG is made ten times too large. Then the component
model is given noise from a single product, where it can only lose.
"""

import warnings

import mne
import numpy as np

import mne_kron3
from benchmarks.dipole.cases import (
    N_EPOCHS,
    REAL,
    model_noise,
    print_table,
    real_noise,
    real_runs,
    with_interval,
)

N_DRAWS = 12


def weighted_power(epochs, model):
    cov = mne_kron3.compute_covariance(epochs, model=model)
    return np.mean(mne_kron3.average(epochs, cov).data ** 2)


def with_loud_trials(name, rng):
    """Return the noise power of three averages: plain, weighted, of clean trials."""
    epochs, loud = real_noise(name, rng), rng.permutation(N_EPOCHS) < N_EPOCHS // 10
    gains = np.where(loud, 10, 1)[:, None, None]
    epochs.apply_function(lambda x: gains * x, channel_wise=False)
    epochs.apply_baseline((None, 0))
    plain, clean = (np.mean(x.average().data ** 2) for x in (epochs, epochs[~loud]))
    return plain, weighted_power(epochs, "kronecker"), clean


def main():
    mne.set_log_level("error")
    warnings.simplefilter("ignore")
    rng, rows = np.random.default_rng(0), []
    for name in REAL:
        draws = [with_loud_trials(name, rng) for _ in range(N_DRAWS)]
        *others, clean = np.transpose(draws)
        rows.append([name, *(with_interval(x, clean, ".2f") for x in others)])
    print_table(["Over the clean trials'", "Plain average", "`average`"], rows)

    (raw,), rows = real_runs("EEGLAB"), []
    gamma = mne.compute_raw_covariance(raw)
    for n_epochs in (20, 200):
        draws = [model_noise(raw.info, gamma, rng, n_epochs) for _ in range(N_DRAWS)]
        powers = [
            [weighted_power(x, model) for x in draws]
            for model in ("components", "kronecker")
        ]
        rows.append([str(n_epochs), with_interval(*powers, ".3f")])
    print_table(["Trials of one product", "Components over the single product"], rows)


if __name__ == "__main__":
    main()
