"""The estimators keep scikit-learn's rules, and the extra's absence is explained."""

import pickle
import runpy
import sys

import mne
import numpy as np
import pytest
from mne.decoding import GeneralizingEstimator, SlidingEstimator
from numpy.lib.stride_tricks import sliding_window_view
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.base import clone
from sklearn.discriminant_analysis import LinearDiscriminantAnalysis
from sklearn.linear_model import LogisticRegression
from sklearn.model_selection import GridSearchCV, cross_val_score
from sklearn.pipeline import make_pipeline
from sklearn.utils.estimator_checks import parametrize_with_checks

from mne_kron3 import decoding
from mne_kron3.decoding import EvokedClassifier, Whitener

WORDING = "The error speaks of channels and samples, not of features."
ORDER = "The check shuffles the rows, but the folds of the calibration follow them."


def checks(legacy):
    return parametrize_with_checks(
        [EvokedClassifier("kronecker"), Whitener("kronecker")],
        legacy=legacy,
        expected_failed_checks=lambda _: {
            "check_n_features_in_after_fitting": WORDING,
            "check_estimators_empty_data_messages": WORDING,
            "check_sample_weight_equivalence_on_dense_data": ORDER,
        },
    )


@checks(legacy=False)
def test_the_api_checks_of_scikit_learn(estimator, check):
    check(estimator)


# scikit-learn casts infinite labels, and scores rows that are unlike the fitted ones.
@pytest.mark.filterwarnings("ignore:X is .* as large", "ignore:invalid value.*cast")
@pytest.mark.calibration  # hundreds of fits
@checks(legacy=True)
def test_all_checks_of_scikit_learn(estimator, check):
    check(estimator)


def test_two_channels_at_one_time():
    """δ then tells only how far a trial lies from the mean, and must not bias it."""
    centres, labels = np.array([[0, 3], [2, -2], [-3, 0]]), np.arange(300) % 3
    table = centres[labels] + np.random.default_rng(0).standard_normal((300, 2))
    fitted = EvokedClassifier().fit(table, labels)
    assert_allclose(fitted.responses_[..., 0], centres, atol=0.4)
    assert fitted.score(table, labels) > 0.95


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


def test_patterns_at_the_sensors(oddball):
    trials, labels, response = oddball
    linear = mne.decoding.LinearModel(LogisticRegression(C=1e-3))
    pipeline = make_pipeline(Whitener(), mne.decoding.Vectorizer(), linear)
    pattern = mne.decoding.get_coef(pipeline.fit(trials, labels), "patterns_", True)
    # After a Vectorizer, recent versions of MNE put the channels last.
    pattern = pattern if pattern.shape == response.shape else pattern.T
    # Haufe's pattern is the covariance of the data with the score, so the response
    # times the covariance of the label with the score.
    size = np.cov(labels, pipeline.decision_function(trials))[0, 1]
    slope = np.sum(pattern * response) / np.sum(response**2) / size
    assert 0.7 < slope < 1.5
    assert np.corrcoef(pattern.ravel(), response.ravel())[0, 1] > 0.7


def test_over_time(oddball):
    """The response peaks in the second of these samples, and is absent in the first."""
    trials, labels = oddball[0][..., [3, 19, 21]], oddball[1]
    train, test = (trials[:200], labels[:200]), (trials[200:], labels[200:])
    sliding, lda, generalizing = (
        kind(base, scoring="roc_auc", verbose=False).fit(*train).score(*test)
        for kind, base in [
            (SlidingEstimator, EvokedClassifier()),
            (SlidingEstimator, LinearDiscriminantAnalysis("lsqr", "auto")),
            (GeneralizingEstimator, EvokedClassifier()),
        ]
    )
    assert abs(sliding[0] - 0.5) < 0.1
    assert np.all(sliding[1:] > lda[1:] - 0.02)
    assert_allclose(np.diagonal(generalizing), sliding)
    assert generalizing[1, 2] > 0.7


def test_over_windows_of_time(oddball):
    trials, labels, _ = oddball
    windows = sliding_window_view(trials, 6, axis=2)[:, :, [0, 16]].swapaxes(2, 3)
    sliding = SlidingEstimator(EvokedClassifier(), verbose=False)
    scores = sliding.fit(windows[:100], labels[:100]).decision_function(windows[100:])
    alone = EvokedClassifier().fit(trials[:100, :, 16:22], labels[:100])
    assert_allclose(scores[:, 1], alone.decision_function(trials[100:, :, 16:22]))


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
    trials, labels = trials[:240], labels[:240]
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
