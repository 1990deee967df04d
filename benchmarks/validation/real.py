"""The paper's two checks, and the held-out likelihoods, on real recordings."""

import argparse
from pathlib import Path

import matplotlib.pyplot as plt
import mne

import mne_kron3
from benchmarks.validation.data import RECORDINGS, print_row, size_of


def splits(recordings, n_jobs):
    columns = "Random, mean ± SD", "Consecutive", "Expected", "Flagged"
    print_row("Recording", "p × q × r", *columns, header=True)
    results = {}
    for name, runs in recordings.items():
        result = results[name] = mne_kron3.split_validation(
            runs, n_simulations=10, rng=0, n_jobs=n_jobs
        )
        print_row(
            name,
            size_of(runs),
            f"{result.random.mean():.2g} ± {result.random.std(ddof=1):.2g}",
            ", ".join(f"{x:.2g}" for x in result.consecutive),
            "{:.2g} to {:.2g}".format(*result.expected),
            ", ".join(result.flagged) or "neither",
        )
    return results


def models(recordings, n_jobs):
    results = {
        name: mne_kron3.compare_models(runs, n_jobs=n_jobs)
        for name, runs in recordings.items()
    }
    columns = [
        {
            name: f"{-difference:.2g} ± {error:.1g}" if difference else "**0**"
            for name, difference, error in zip(
                x.names, x.differences, x.standard_errors, strict=True
            )
        }
        for x in results.values()
    ]
    print_row("Ψ/Δ", *results, header=True)
    for name in dict.fromkeys(name for column in columns for name in column):
        print_row(name, *(column.get(name, "too few data") for column in columns))
    return results


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("check", choices=("splits", "models"))
    parser.add_argument("--figure", type=Path, help="save the first recording's plot")
    parser.add_argument("--n-jobs", type=int)
    args = parser.parse_args()
    mne.set_log_level("error")
    recordings = {name: read() for name, read in RECORDINGS.items()}
    check = splits if args.check == "splits" else models
    name, result = next(iter(check(recordings, args.n_jobs).items()))
    if args.figure:
        fig, ax = plt.subplots(figsize=(6, 3.3), layout="constrained")
        result.plot(axes=ax, show=False)
        ax.set_title(name)
        fig.savefig(args.figure, dpi=90)


if __name__ == "__main__":
    main()
