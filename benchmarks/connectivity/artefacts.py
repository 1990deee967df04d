"""Connectivity of real resting EEG when some epochs carry a simulated artefact."""

import mne
import numpy as np

import mne_kron3
from benchmarks.validation.data import eegbci_epochs, print_row

RESTS = [(subject, run) for subject in (2, 26) for run in (1, 2)]
MEASURES = ("correlation", "partial_correlation")
# The number of an artefact's sources, and its amplitude over the EEG's.
CASES = ((1, 0), (10, 1), (10, 5), (3, 5), (1, 5))


def plain(epochs):
    return mne.compute_covariance(epochs)


def rejecting(epochs):
    """Drop epochs whose peak-to-peak amplitude is over twice the median."""
    spans = np.ptp(epochs.get_data(), axis=2).max(axis=1)
    return plain(epochs[spans <= 2 * np.median(spans)])


ESTIMATORS = {
    "Plain covariance": plain,
    "Plain, after rejection": rejecting,
    'Γ, `temporal="identity"`': lambda epochs: mne_kron3.compute_covariance(
        epochs, temporal="identity"
    ),
    "Γ": mne_kron3.compute_covariance,
}


def with_artefacts(epochs, n_sources, size, rng):
    """Add, to every fifth epoch, white sources with patterns of its own."""
    data = epochs.get_data()
    r, p, q = data[::5].shape
    patterns = rng.standard_normal((r, p, n_sources))
    patterns -= patterns.mean(axis=1, keepdims=True)
    bursts = patterns @ rng.standard_normal((r, n_sources, q))
    data[::5] += size * data.std() / bursts.std() * bursts
    return mne.EpochsArray(data, epochs.info)


def pairs(estimator, epochs):
    """Return both measures for each pair of channels, shape (2, n_pairs)."""
    found = mne_kron3.compute_connectivity(estimator(epochs), epochs.info)
    upper = np.triu_indices(len(found.ch_names), 1)
    return np.array([getattr(found, measure)[upper] for measure in MEASURES])


def main():
    mne.set_log_level("error")
    rng = np.random.default_rng(0)
    errors = np.empty((len(RESTS), len(ESTIMATORS), len(CASES), len(MEASURES)))
    for rest, out in zip(RESTS, errors, strict=True):
        epochs = eegbci_epochs(*rest, duration=1.0)[:60]
        spoilt = [with_artefacts(epochs[::2], *case, rng) for case in CASES]
        for estimator, row in zip(ESTIMATORS.values(), out, strict=True):
            reference = pairs(estimator, epochs[1::2])
            found = np.array([pairs(estimator, x) for x in spoilt])
            row[:] = np.sqrt(np.mean((found - reference) ** 2, axis=-1))
    titles = [f"Rank {n}, {size}×" if size else "No artefact" for n, size in CASES]
    print_row("Correlation / partial correlation", *titles, header=True)
    for name, row in zip(ESTIMATORS, errors.mean(axis=0), strict=True):
        print_row(name, *("{:.3f} / {:.3f}".format(*cell) for cell in row))


if __name__ == "__main__":
    main()
