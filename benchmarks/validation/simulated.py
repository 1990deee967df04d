"""How often the checks give the right answer on simulated data."""

import argparse

import mne
import numpy as np
from joblib import Parallel, delayed
from scipy.linalg import toeplitz

import mne_kron3
from benchmarks.validation.data import print_row

N_CHANNELS, N_TIMES, N_EPOCHS = 8, 24, 80
STRUCTURES = [
    f"{temporal}/{trial}"
    for temporal in ("identity", "toeplitz", "persymmetric", "unrestricted")
    for trial in ("identity", "diagonal")
]


def simulate(seed, **factors):
    info = mne.create_info(N_CHANNELS, 100.0, "eeg")
    sizes = {"n_epochs": N_EPOCHS, "n_times": N_TIMES, "tmin": -0.1}
    return mne_kron3.simulate_epochs(info, rng=seed, **sizes, **factors)


def with_change(seed, gain):
    """Return epochs in whose second half two channels have ``gain`` times the size."""
    epochs = simulate(seed)
    data = epochs.get_data()
    data[N_EPOCHS // 2 :, :2] *= gain
    return mne.EpochsArray(data, epochs.info, tmin=epochs.tmin)


def with_structure(seed, name):
    """Return epochs that have this structure, and no simpler one."""
    temporal, trial = name.split("/")
    time = np.linspace(-1, 1, N_TIMES)
    envelope = {"persymmetric": 1 + time**2, "unrestricted": 2 + time}.get(temporal, 1)
    memory = 0.0 if temporal == "identity" else 0.7
    psi = toeplitz(memory ** np.arange(N_TIMES)) * np.outer(envelope, envelope)
    delta = np.ones(N_EPOCHS) if trial == "identity" else None
    return simulate(seed, psi=psi, delta=delta)


def flags(seed, gain):
    with mne.use_log_level("error"):
        epochs = with_change(seed, gain).apply_baseline()
        return mne_kron3.split_validation(epochs, rng=(seed, 1)).flagged


def best(seed, name):
    with mne.use_log_level("error"):
        result = mne_kron3.compare_models(with_structure(seed, name), models=STRUCTURES)
    return result.best == name, result.names[0] == name


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--n-sets", type=int, default=20)
    parser.add_argument("--n-jobs", type=int)
    args = parser.parse_args()

    def repeat(function, case, n_sets):
        tasks = (delayed(function)(seed, case) for seed in range(n_sets))
        return Parallel(args.n_jobs)(tasks)

    print_row("Change", "Random flagged", "Consecutive flagged", header=True)
    for gain in (1.0, 1.2, 1.5):
        found = repeat(flags, gain, args.n_sets)
        counts = (sum(name in x for x in found) for name in ("random", "consecutive"))
        print_row(f"{gain - 1:.0%}", *(f"{n} of {len(found)}" for n in counts))
    print()
    print_row("True Ψ/Δ", "Is `best`", "Has the highest score", header=True)
    for name in STRUCTURES:
        found = repeat(best, name, max(args.n_sets // 2, 1))
        print_row(name, *(f"{n} of {len(found)}" for n in np.sum(found, axis=0)))


if __name__ == "__main__":
    main()
