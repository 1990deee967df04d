"""The classifiers to compare with, and folds in time.

Install the peers with ``pip install pyriemann`` and, since they pin NumPy 1 but run on
NumPy 2, ``pip install --no-deps toeplitzlda blockmatrix``.
"""

import numpy as np
from pyriemann.estimation import XdawnCovariances
from pyriemann.tangentspace import TangentSpace
from scipy.special import softmax
from sklearn.discriminant_analysis import LinearDiscriminantAnalysis
from sklearn.linear_model import LogisticRegression
from sklearn.pipeline import make_pipeline
from toeplitzlda.classification import ToeplitzLDA

from benchmarks.recordings import read_erp

N_FOLDS = 5
GAP = 2.0  # seconds between the events of a training and a test trial


def event_times(name, epochs):
    """Return the times of the events of one of `ERP`, in seconds."""
    return epochs.events[:, 0] / read_erp(name).info["sfreq"]


def folds(onsets, n_fifths):
    """Yield training and test trials. The former are contiguous, around the end."""
    for fold in range(N_FOLDS):
        place = (np.arange(len(onsets)) / len(onsets) * N_FOLDS - fold) % N_FOLDS
        train = np.flatnonzero(place < n_fifths)
        distances = np.abs(onsets[:, None] - onsets[train]).min(axis=1)
        yield train, np.flatnonzero(distances > GAP)


def flat(trials):
    """Return microvolts, with the channels of one sample together."""
    return 1e6 * trials.swapaxes(1, 2).reshape(len(trials), -1)


def toeplitz_lda(train, labels, test):
    lda = ToeplitzLDA(n_channels=train.shape[1])
    lda.fit(flat(train), labels)
    # Its own predict_proba calls a method that scikit-learn has removed.
    return softmax(flat(test) @ lda.coef_.T + lda.intercept_, axis=1)


def xdawn(train, labels, test):
    covariances = XdawnCovariances(4, estimator="lwf", xdawn_estimator="scm")
    steps = make_pipeline(covariances, TangentSpace(), LogisticRegression(max_iter=999))
    return steps.fit(1e6 * train, labels).predict_proba(1e6 * test)


def shrinkage_lda(train, labels, test):
    lda = LinearDiscriminantAnalysis(solver="lsqr", shrinkage="auto")
    return lda.fit(flat(train), labels).predict_proba(flat(test))


PEERS = {"ToeplitzLDA": toeplitz_lda, "Xdawn": xdawn, "Shrinkage LDA": shrinkage_lda}
