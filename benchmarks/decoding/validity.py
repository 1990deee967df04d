"""Random labels, added artefacts and another gain, in real recordings.

Run as ``python -m benchmarks decoding.validity``; peers.py says what to install.
"""

import warnings

import mne
import numpy as np
from sklearn.metrics import balanced_accuracy_score, log_loss, roc_auc_score

from benchmarks.decoding.accuracy import ours, recording, row, score
from benchmarks.decoding.peers import folds, toeplitz_lda
from benchmarks.recordings import ERP, erp_epochs
from mne_kron3 import compute_covariance, whiten
from mne_kron3.decoding import EvokedClassifier, Whitener

N_TRIALS, N_DRAWS, N_PERMUTATIONS = 20, 400, 199
GAINS = (0.1, 0.3, 0.5, 0.7, 1, 1.5, 2, 3, 10)


def p_value(white, labels, rng):
    """Test the distance between two equally large classes by permutation."""
    rows, signs = white.reshape(len(white), -1), 2.0 * labels - 1
    others = rng.permuted(np.tile(signs, (N_PERMUTATIONS, 1)), axis=1)
    signs = np.vstack([signs, others])
    distances = np.sum(signs @ (rows @ rows.T) * signs, axis=1)
    return np.mean(distances >= distances[0])


def false_findings(rng):
    """Return the share of p ≤ 0.05 after Whitener, and after a fit with the labels."""
    epochs, p = erp_epochs("n400"), []
    for _ in range(N_DRAWS):
        trials = epochs.get_data(item=rng.choice(len(epochs), N_TRIALS, replace=False))
        labels = rng.permutation(N_TRIALS) % 2
        events = np.column_stack([np.arange(N_TRIALS), 0 * labels, labels + 1])
        some = mne.EpochsArray(trials, epochs.info, events)
        with warnings.catch_warnings(action="ignore"):
            leaky = whiten(some, compute_covariance(some)).get_data()
        blind = Whitener().fit_transform(some, labels)
        p.append([p_value(white, labels, rng) for white in (blind, leaky)])
    return np.mean(np.array(p) <= 0.05, axis=0)


def random_aucs(rng):
    for trials, labels, times in map(recording, ERP):
        for _ in range(3):
            yield score(ours, trials, rng.permutation(labels), folds(times, 1))[0]


def with_artefacts(name, rng):
    """Return AUC and log loss of two classifiers, with each artefact in test trials."""
    trials, labels, times = recording(name)
    places = np.array([ch["loc"][:3] for ch in erp_epochs(name).info["chs"]])
    pattern = np.exp(-np.linalg.norm(places - [0, 0.1, 0], axis=1) / 0.05)
    r, _, q = trials.shape
    waves = np.exp(-0.5 * ((np.arange(q) - rng.uniform(0, q, (r, 1, 1))) / 3) ** 2)
    blinks = 200e-6 * pattern[:, None] / pattern.max() * waves
    loose = np.zeros_like(trials)
    loose[:, 1] = 10 * rng.permutation(trials[:, 2])
    scores = []
    for train, test in folds(times, 4):
        spoilt = np.concatenate([(trials + x)[test] for x in (0, blinks, loose)])
        for classifier in (ours, toeplitz_lda):
            for p in np.split(classifier(trials[train], labels[train], spoilt), 3):
                truth = labels[test]
                scores.append([roc_auc_score(truth, p[:, 1]), log_loss(truth, p)])
    return np.reshape(scores, (-1, 2, 3, 2)).mean(axis=0)


def with_gains(name):
    """Return AUC and balanced accuracy, ours and ToeplitzLDA's, and whether we warn."""
    trials, labels, times = recording(name)
    scores = []
    for train, test in folds(times, 1):
        fitted = EvokedClassifier().fit(trials[train], labels[train])
        scaled = np.concatenate([gain * trials[test] for gain in GAINS])
        theirs = toeplitz_lda(trials[train], labels[train], scaled)
        for gain, peer in zip(GAINS, np.split(theirs, len(GAINS)), strict=True):
            with warnings.catch_warnings(record=True, action="always") as caught:
                mine = fitted.predict_proba(gain * trials[test])
            scores += [roc_auc_score(labels[test], p[:, 1]) for p in (mine, peer)]
            scores += [
                balanced_accuracy_score(labels[test], p.argmax(axis=1))
                for p in (mine, peer)
            ]
            scores.append(any("times as large" in str(x.message) for x in caught))
    return np.reshape(scores, (-1, len(GAINS), 5)).mean(axis=0)


def main():
    mne.set_log_level("error")
    rng = np.random.default_rng(0)
    aucs = list(random_aucs(rng))
    error = np.std(aucs, ddof=1) / np.sqrt(len(aucs))
    print(f"AUC with random labels: {np.mean(aucs):.3f} ± {error:.3f}")
    blind, leaky = false_findings(rng)
    print(f"p ≤ 0.05 with random labels: {blind:.1%} after Whitener,")
    print(f"{leaky:.1%} after whiten with the epochs' own covariance", flush=True)

    print("\nAUC and log loss: as recorded, with a blink, with a loose electrode")
    scores = np.mean([with_artefacts(name, rng) for name in ERP], axis=0)
    for name, values in zip(("EvokedClassifier", "ToeplitzLDA"), scores, strict=True):
        print(f"{name:18}" + "".join(f"{x:8.3f}" for x in values.ravel()))

    print("\nAUC and balanced accuracy, ours and ToeplitzLDA's; share of warnings")
    scores = np.mean([with_gains(name) for name in ERP], axis=0)
    for gain, values in zip(GAINS, scores, strict=True):
        row(f"Gain {gain}", values)


if __name__ == "__main__":
    main()
