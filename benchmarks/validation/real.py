"""Held-out likelihoods, and the paper's two checks, on real recordings."""

import argparse
import warnings

import mne
import numpy as np

import mne_kron3
from benchmarks.validation.data import RECORDINGS, print_row, size_of

# Each column is the first model's score less the second's.
GAINS = {
    "Components over the single product": ("components", "toeplitz/diagonal"),
    "δ over none": ("toeplitz/diagonal", "toeplitz/identity"),
    "The single product over MNE's shrunk": ("toeplitz/diagonal", "mne-shrunk"),
}


def gains(runs):
    models = sorted({name for pair in GAINS.values() for name in pair})
    result = mne_kron3.compare_models(runs, models=models, cv=3)
    scores = dict(zip(result.names, result.scores, strict=True))
    paired = (scores[first] - scores[second] for first, second in GAINS.values())
    return [f"{x.mean():.3f} ± {x.std(ddof=1) / np.sqrt(len(x)):.3f}" for x in paired]


def splits(runs):
    result = mne_kron3.split_validation(runs, n_repeats=3, n_simulations=5, rng=0)
    errors = result.random.mean(), result.consecutive.mean(), result.expected[1]
    return [f"{x:.2g}" for x in errors]


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("check", choices=("models", "splits"))
    parser.add_argument("--only", default="", help="recordings whose name has this")
    args = parser.parse_args()
    mne.set_log_level("error")
    warnings.simplefilter("ignore")
    check, columns = gains, GAINS
    if args.check == "splits":
        check, columns = splits, ("Random", "Consecutive", "Expected, at most")
    print_row("Recording", "p × q × r", *columns, header=True)
    for name, read in RECORDINGS.items():
        if args.only in name:
            runs = read()
            print_row(name, size_of(runs), *check(runs))


if __name__ == "__main__":
    main()
