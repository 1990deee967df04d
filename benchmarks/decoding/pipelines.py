"""Whitener before a logistic regression, and decoding over time, on real recordings.

Run as ``python -m benchmarks decoding.pipelines``; peers.py says what to install.
"""

import mne
import numpy as np
from mne.decoding import Scaler
from sklearn.linear_model import LogisticRegression
from sklearn.metrics import roc_auc_score

from benchmarks.decoding.accuracy import ours, recording, row, score
from benchmarks.decoding.peers import folds, shrinkage_lda
from benchmarks.recordings import ERP
from mne_kron3.decoding import Whitener

PENALTIES = (1.0, 1e-2, 1e-3)  # scikit-learn's C
CENTRES = range(8, 24, 4)  # samples: about 0.2 to 0.5 s


def pipeline_aucs(trials, labels, train, test):
    """Return the AUC after Whitener and after a scaler, at each penalty."""
    aucs = []
    for step in (Whitener(), Scaler(scalings="mean")):
        rows = step.fit(trials[train]).transform(trials).reshape(len(trials), -1)
        for penalty in PENALTIES:
            model = LogisticRegression(C=penalty, max_iter=999)
            model.fit(rows[train], labels[train])
            aucs.append(
                roc_auc_score(labels[test], model.predict_proba(rows[test])[:, 1])
            )
    return aucs


def over_time(trials, labels, times, width):
    """Return AUC and log loss of ours and of shrinkage LDA, in windows of samples."""
    windows = [trials[..., x - width // 2 : x + width // 2 + 1] for x in CENTRES]
    return [
        np.mean(
            [score(classifier, x, labels, folds(times, 1)) for x in windows], axis=0
        )
        for classifier in (ours, shrinkage_lda)
    ]


def main():
    mne.set_log_level("error")
    data = {name: recording(name) for name in ERP}
    print(f"AUC from 4/5 after Whitener, then after Scaler, with C in {PENALTIES}")
    table = []
    for name, (trials, labels, times) in data.items():
        aucs = [pipeline_aucs(trials, labels, *split) for split in folds(times, 4)]
        table.append(np.mean(aucs, axis=0))
        row(name, table[-1])
    row("Mean", np.mean(table, axis=0))

    print("\nOver time, from 1/5: mean AUC and log loss of ours, then of shrinkage LDA")
    for width in (1, 5):
        scores = [over_time(*x, width) for x in data.values()]
        row(f"{width} samples", np.mean(scores, axis=0).ravel())


if __name__ == "__main__":
    main()
