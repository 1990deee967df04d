"""The error of averages of real responses, beside rejection and autoreject.

A third of a condition's trials is averaged, and held against the plain mean of the
others. That mean's own noise is subtracted, so what is left is noise and bias. Figures
are relative to the plain average of the same third. Needs ``pip install autoreject``.
"""

import argparse
import warnings

import mne
import numpy as np

import mne_kron3
from benchmarks import recordings

BAND, WINDOW = (0.5, 30.0), {"tmin": -0.1, "tmax": 0.7, "baseline": (None, 0)}
THRESHOLDS = (75e-6, 100e-6, 150e-6, 200e-6)  # peak to peak


def conditions():
    for name in recordings.ERP:
        epochs = recordings.erp_epochs(name, BAND, sfreq=128.0, **WINDOW)
        yield name, epochs[recordings.ERP_CLASSES[name][1]]
    raw = recordings.read_eeglab().pick("eeg").filter(*BAND)
    events, codes = mne.events_from_annotations(raw)
    for name in ("square", "rt"):
        yield (
            f"EEGLAB {name}",
            mne.Epochs(raw, events, codes[name], **WINDOW).load_data(),
        )


def weighted(epochs, model):
    cov = mne_kron3.compute_covariance(epochs, model=model)
    return mne_kron3.average(epochs, cov).data


def rejected(epochs, threshold):
    data = epochs.get_data()
    kept = np.ptp(data, axis=2).max(axis=1) < threshold
    return data[kept if kept.any() else slice(None)].mean(axis=0)


def autorejected(epochs):
    from autoreject import AutoReject

    counts = [n for n in (1, 4) if n < len(epochs.ch_names) - 1]
    cleaner = AutoReject(
        np.array(counts),
        cv=5,
        thresh_method="random_search",
        random_state=0,
        verbose=False,
    )
    clean = cleaner.fit_transform(epochs)
    return (clean if len(clean) else epochs).average().data


def errors(epochs, methods, n_draws):
    """Return each method's squared error over that of the plain average."""
    data, totals = epochs.get_data(), np.zeros(len(methods) + 1)
    rng = np.random.default_rng(0)
    for _ in range(n_draws):
        thirds = rng.permutation(len(data)) % 3
        for third in range(3):
            own, others = epochs[thirds == third], data[thirds != third]
            noise = others.var(axis=0, ddof=1).mean() / len(others)
            averages = [own.average().data, *(method(own) for method in methods)]
            totals += [
                np.mean((x - others.mean(axis=0)) ** 2) - noise for x in averages
            ]
    return totals[1:] / totals[0]


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--draws", type=int, default=5, help="of three thirds each")
    parser.add_argument("--no-autoreject", action="store_true")
    args = parser.parse_args()
    mne.set_log_level("error")
    warnings.simplefilter("ignore")
    methods = {
        "Single product": lambda x: weighted(x, "kronecker"),
        "Components": lambda x: weighted(x, "components"),
        **{
            f"Under {1e6 * x:.0f} µV": lambda e, x=x: rejected(e, x) for x in THRESHOLDS
        },
    }
    if not args.no_autoreject:
        methods["autoreject"] = autorejected
    print("| Recording |", " | ".join(methods), "|\n|---" + "|---" * len(methods) + "|")

    def show(name, ratios):
        print(f"| {name} |", " | ".join(f"{x:.2f}" for x in ratios), "|", flush=True)

    rows = []
    for name, epochs in conditions():
        rows.append(errors(epochs, list(methods.values()), args.draws))
        show(name, rows[-1])
    show("Geometric mean", np.exp(np.log(rows).mean(axis=0)))


if __name__ == "__main__":
    main()
