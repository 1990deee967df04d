"""Weights and log probabilities mean what they mean in scikit-learn."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from mne_kron3.decoding import EvokedClassifier


def fit(trials, labels, weights=None):
    return EvokedClassifier("kronecker").fit(trials, labels, sample_weight=weights)


@settings(max_examples=3)
@given(st.integers(0, 1000), st.sampled_from([1, 1e-3, 50]))
def test_a_weight_is_a_number_of_copies_in_any_unit(oddball, seed, unit):
    trials, labels, new = oddball[0][:60], oddball[1][:60], oddball[0][60:80]
    counts = np.random.default_rng(seed).integers(4, size=60)
    weighted = fit(trials, labels, unit * counts)
    repeated = fit(trials.repeat(counts, axis=0), labels.repeat(counts))
    assert_allclose(weighted.predict_proba(new), repeated.predict_proba(new), 1e-5)
    assert_allclose(weighted.priors_[1], np.average(labels, weights=counts))


def test_weights_choose_between_two_responses():
    rng, labels = np.random.default_rng(0), np.arange(400) % 2
    sizes = np.repeat([3.0, -3.0], 200)
    trials = rng.standard_normal((400, 6, 10))
    trials[:, :, 4] += (labels * sizes)[:, None]
    for weights, expected in [([1, 1e-6], 3), ([1e-6, 1], -3)]:
        other, target = fit(trials, labels, np.repeat(weights, 200)).responses_
        assert_allclose(np.mean(target - other, axis=0)[4], expected, atol=0.3)


def test_a_warning_names_an_epoch_by_its_place_in_the_input(oddball):
    trials, labels = oddball[0][:40].copy(), oddball[1][:40]
    trials[30] = 0
    with pytest.warns(RuntimeWarning, match="Flat or all-zero epochs.*: 30"):
        fit(trials, labels, np.arange(40) >= 10)


@pytest.mark.parametrize(
    ("weights", "message"),
    [
        ([1, 2], r"20 epochs, but sample_weight has the shape \(2,\)"),
        ([1, -1, np.nan] + [1] * 17, "negative or not finite for epoch 1, 2"),
        ([0] * 20, "zero for every epoch"),
        ([0, 1] * 10, "only one class"),
    ],
)
def test_bad_weights(oddball, weights, message):
    with pytest.raises(ValueError, match=message):
        fit(oddball[0][:20], [0, 1] * 10, weights)


def test_log_probabilities(oddball, fitted):
    trials = oddball[0][200:220]
    logs = fitted.predict_log_proba(trials)
    assert_allclose(np.exp(logs), fitted.predict_proba(trials))
    assert_allclose(logs[:, 1] - logs[:, 0], fitted.decision_function(trials))
