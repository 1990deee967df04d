"""AUC and log loss of EvokedClassifier and its peers on real evoked responses.

Run as ``python -m benchmarks decoding.accuracy``; peers.py says what to install. Every
recording gets the same filter, window and rate, and no classifier is tuned.
"""

import mne
import numpy as np
from sklearn.metrics import log_loss, roc_auc_score

from benchmarks.decoding.peers import PEERS, event_times, folds, toeplitz_lda
from benchmarks.recordings import ERP, erp_epochs, read_eegbci
from mne_kron3.decoding import EvokedClassifier


def ours(train, labels, test, model="components"):
    return EvokedClassifier(model).fit(train, labels).predict_proba(test)


def single_product(train, labels, test):
    return ours(train, labels, test, "kronecker")


CLASSIFIERS = {"EvokedClassifier": ours, "Single product": single_product, **PEERS}


def recording(name):
    epochs = erp_epochs(name)
    return epochs.get_data(), epochs.events[:, 2], event_times(name, epochs)


def motor_task(subject, codes):
    """Return 64 channels after the cues of a task that evokes no designed response."""
    runs = [read_eegbci(subject, run).filter(0.5, 16) for run in range(3, 8)]
    raw = mne.concatenate_raws(runs)
    events, _ = mne.events_from_annotations(raw, codes)
    epochs = mne.Epochs(raw, events, None, 0, 0.8, None, decim=4, preload=True)
    return epochs.get_data(), epochs.events[:, 2], epochs.events[:, 0] / 160


def score(classifier, trials, labels, splits):
    """Return the mean AUC and log loss."""
    scores = []
    for train, test in splits:
        p = classifier(trials[train], labels[train], trials[test])
        scores.append([roc_auc_score(labels[test], p[:, 1]), log_loss(labels[test], p)])
    return np.mean(scores, axis=0)


def auc_differences(trials, labels, splits, rng, n_draws=2000):
    """Return our AUC, ToeplitzLDA's, and the 95% interval of their difference.

    The interval is a paired bootstrap over trials. It holds the fitted classifiers
    fixed, so it leaves out the luck of the training trials.
    """
    n = len(labels)
    counts = np.vstack([np.ones(n), rng.multinomial(n, np.full(n, 1 / n), n_draws)])
    aucs = []
    for train, test in splits:
        is_second = labels[test] == 1
        first, second = counts[:, test[~is_second]], counts[:, test[is_second]]
        n_pairs = first.sum(axis=1) * second.sum(axis=1)
        for classifier in (ours, toeplitz_lda):
            p = classifier(trials[train], labels[train], trials[test])[:, 1]
            wins = (1 + np.sign(p[is_second] - p[~is_second, None])) / 2
            total = np.sum(first @ wins * second, axis=1)
            aucs.append(total / np.where(n_pairs > 0, n_pairs, np.nan))
    mine, theirs = np.nanmean(np.reshape(aucs, (-1, 2, n_draws + 1)), axis=0)
    return mine[0], theirs[0], *np.quantile((mine - theirs)[1:], [0.025, 0.975])


def parts(times, n_parts):
    """Yield contiguous parts of four fifths, with the test trials of the whole."""
    for train, test in folds(times, 4):
        for part in np.array_split(np.roll(train, -np.sum(train < test[0])), n_parts):
            yield np.sort(part), test


def row(name, values):
    print(f"{name:24}" + "".join(f"{x:8.3f}" for x in values), flush=True)


def compare(data, n_fifths):
    """Print the table of one training size, and return ToeplitzLDA's AUCs."""
    print(f"\nFrom {n_fifths}/5 of the trials. AUC, then log loss, of:", *CLASSIFIERS)
    table = []
    for name, (trials, labels, times) in data.items():
        splits = list(folds(times, n_fifths))
        table.append([score(x, trials, labels, splits) for x in CLASSIFIERS.values()])
        row(name, np.ravel(table[-1], "F"))
    row("Mean", np.ravel(np.mean(table, axis=0), "F"))
    auc, loss = np.transpose(table, (2, 1, 0))
    print(f"Least lead over the best peer: {np.min(auc[0] - auc[2:]):.3f} in AUC,")
    print(f"{np.min(loss[2:] - loss[0]):.3f} in log loss")
    print(
        f"Mean 1 − AUC over ToeplitzLDA's: {np.mean((1 - auc[0]) / (1 - auc[2])):.3f}"
    )
    return auc[2]


def main():
    mne.set_log_level("error")
    data = {name: recording(name) for name in ERP}
    compare(data, 1)
    theirs = compare(data, 4)

    print("\nAUC from four fifths (ToeplitzLDA); from half and a quarter of it (ours)")
    for (name, (trials, labels, times)), auc in zip(data.items(), theirs, strict=True):
        row(
            name,
            [auc, *(score(ours, trials, labels, parts(times, n))[0] for n in (2, 4))],
        )

    print("\nMotor tasks: our AUC, ToeplitzLDA's, and the interval of the difference")
    rng = np.random.default_rng(0)
    tasks = {"cue": {"T1": 0, "T2": 1}, "task or rest": {"T0": 0, "T1": 1, "T2": 1}}
    for task, codes in tasks.items():
        for subject in (1, 26):
            trials, labels, times = motor_task(subject, codes)
            for n_fifths in (1, 4):
                values = auc_differences(trials, labels, folds(times, n_fifths), rng)
                n_trials = len(labels) * n_fifths // 5
                row(f"{task}, S{subject}, {n_trials}", values)


if __name__ == "__main__":
    main()
