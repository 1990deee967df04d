"""Time to fit and to score one trial, beside ToeplitzLDA, on simulated EEG.

Run as ``OPENBLAS_NUM_THREADS=1 python -m benchmarks decoding.speed``; peers.py says
what to install. Times are CPU seconds, the best of five.
"""

import time
import timeit
from functools import partial

import mne
import numpy as np

from benchmarks.decoding.peers import toeplitz_lda
from mne_kron3._simulation.eeg import cap, realistic_eeg
from mne_kron3.decoding import EvokedClassifier


def seconds(function):
    return min(timeit.repeat(function, timer=time.process_time, repeat=5, number=1))


def main():
    mne.set_log_level("error")
    trials = realistic_eeg(cap("biosemi64", 50.0), 1200, 40, rng=0)
    labels = np.arange(1200) % 5 == 0
    trials[labels, 20:32] += 3e-6 * np.exp(-0.5 * ((np.arange(40) - 15) / 3) ** 2)
    trials -= trials.mean(axis=1, keepdims=True)
    train, labels, new = trials[:1000], labels[:1000], trials[1000:]

    classifier = EvokedClassifier()
    theirs = seconds(partial(toeplitz_lda, train, labels, new[:1]))
    fit = seconds(partial(classifier.fit, train, labels))
    alone = seconds(lambda: [classifier.predict_proba(x[None]) for x in new]) / len(new)
    batch = seconds(partial(classifier.predict_proba, new)) / len(new)
    print(
        "64 channels × 40 samples × 1,000 trials: seconds, and over ToeplitzLDA's fit"
    )
    for name, value in {
        "ToeplitzLDA, fit": theirs,
        "EvokedClassifier, fit": fit,
        "One trial alone": alone,
        "One trial of 200": batch,
    }.items():
        print(f"{name:24}{value:10.3g}{value / theirs:10.2g}")


if __name__ == "__main__":
    main()
