"""The estimators keep scikit-learn's rules, and the extra's absence is explained."""

import pickle
import runpy
import sys

import mne
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.sparse import issparse
from sklearn.base import clone
from sklearn.linear_model import LogisticRegression
from sklearn.model_selection import GridSearchCV, cross_val_score
from sklearn.pipeline import make_pipeline
from sklearn.utils.estimator_checks import parametrize_with_checks

from mne_kron3 import decoding
from mne_kron3.decoding import EvokedClassifier, Whitener

WORDING = "The error speaks of channels and samples, not of features."


def as_trials(table):
    return table if issparse(table) else np.asarray(table)[..., None]


class OnTables:
    """scikit-learn checks 2D input only, so its rows become trials of one sample."""

    def __sklearn_tags__(self):
        tags = super().__sklearn_tags__()
        tags.input_tags.two_d_array = True
        return tags

    def fit(self, X, y=None):
        return super().fit(as_trials(X), y)


class TableClassifier(OnTables, EvokedClassifier):
    def _scores(self, X):
        return super()._scores(as_trials(X))


class TableWhitener(OnTables, Whitener):
    def transform(self, X):
        return super().transform(as_trials(X))[..., 0]


# A row of three numbers can be quiet by chance, and scikit-learn casts infinite labels.
@pytest.mark.filterwarnings("ignore:The signal drops out", "ignore:invalid value.*cast")
@parametrize_with_checks(
    [TableClassifier(), TableWhitener()],
    expected_failed_checks=lambda _: {
        "check_n_features_in_after_fitting": WORDING,
        "check_estimators_empty_data_messages": WORDING,
    },
)
def test_checks_of_scikit_learn(estimator, check):
    check(estimator)


def test_a_pipeline_gains_from_whitening(oddball):
    trials, labels, _ = oddball
    steps = mne.decoding.Vectorizer(), LogisticRegression(C=1e-3)
    white, scaled = (
        cross_val_score(
            make_pipeline(x, *steps), trials, labels, cv=2, scoring="roc_auc"
        )
        for x in (Whitener(), mne.decoding.Scaler(scalings="mean"))
    )
    assert white.mean() > scaled.mean() + 0.02


def test_cross_validation_takes_epochs(oddball):
    trials, labels = oddball[0][:60], oddball[1][:60]
    epochs = mne.EpochsArray(trials.copy(), mne.create_info(16, 64.0, "eeg"))
    scores = [
        cross_val_score(EvokedClassifier(), x, labels, cv=2, scoring="neg_log_loss")
        for x in (epochs, trials)
    ]
    assert np.isfinite(scores).all()
    assert_allclose(*scores)


def test_grid_search_clone_and_pickle(oddball):
    trials, labels, _ = oddball
    grid = {"model": ["kronecker", "components"]}
    search = GridSearchCV(EvokedClassifier(), grid, cv=2, scoring="roc_auc")
    best = search.fit(trials, labels).best_estimator_
    assert best.model == "components"
    for copy in (pickle.loads(pickle.dumps(best)), clone(best).fit(trials, labels)):
        assert_array_equal(copy.predict_proba(trials), best.predict_proba(trials))


def test_without_scikit_learn(monkeypatch):
    monkeypatch.setitem(sys.modules, "sklearn.utils", None)
    with pytest.raises(
        ImportError, match=r'scikit-learn.*pip install "\.\[decoding\]"'
    ):
        runpy.run_path(decoding.__file__)
