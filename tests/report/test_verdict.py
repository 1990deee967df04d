"""What the verdict says of data whose truth is known."""

import tracemalloc

import numpy as np
import pytest
from helpers import as_epochs, random_model
from numpy.testing import assert_allclose

from mne_kron3 import average, compute_covariance
from mne_kron3._report.context import Context
from mne_kron3._report.diagnosis import diagnose
from mne_kron3._report.verdict import Verdict


def judged(epochs, others=None, **options):
    cov = compute_covariance(epochs, **options)
    diagnosis = diagnose(cov, epochs if others is None else others)
    return diagnosis, Verdict(cov, diagnosis, Context())


@pytest.mark.parametrize("model", ["kronecker", "components"])
def test_data_from_the_single_product_pass(model):
    epochs = as_epochs(random_model(12, 40, 150).sample(rng=0))
    diagnosis, verdict = judged(epochs, model=model)
    white = diagnosis.whiteness
    assert (white.n_trials, white.n_fitted, verdict.warnings) == (51, 99, [])
    assert_allclose(white.directions[[-1, 0]], white.chance, rtol=0.12)
    assert_allclose(white.spectrum, white.expected, atol=0.25)
    assert_allclose(white.course, 1, atol=0.25)
    assert_allclose(white.in_mne.mean(), 1, atol=0.2)
    assert diagnosis.comparison.better != "components"


def test_the_whitening_fails_where_only_held_out_trials_show_it():
    """The fitted trials are white in every direction, whatever happened in them."""
    X = random_model(12, 40, 90).sample(rng=0)
    X[5, :, 40:50] += 5 * np.random.default_rng(0).standard_normal((40, 10))
    diagnosis, verdict = judged(as_epochs(X), spatial="gamma", trial="identity")
    assert diagnosis.whiteness.worst_channel == "5"
    assert "whitening fails" in verdict.warnings[-1]


def test_new_trials_check_the_covariance_itself():
    X = random_model(12, 40, 120).sample(rng=0)
    first, same = as_epochs(X[..., :60]), as_epochs(X[..., 60:])
    diagnosis, verdict = judged(first, same)
    assert (diagnosis.whiteness.n_trials, diagnosis.whiteness.is_refit) == (60, False)
    assert not verdict.warnings
    other = as_epochs(3 * random_model(12, 40, 60, rng=5, decay=0.2).sample(rng=1))
    diagnosis, verdict = judged(first, other)
    assert "whitening fails" in verdict.warnings[-1]
    assert diagnosis.whiteness.in_mne.mean() > 5
    assert np.ptp(np.log10(diagnosis.whiteness.spectrum)) > 1


def test_components_win_where_each_has_its_own_variances():
    rng = np.random.default_rng(0)
    sources = rng.standard_normal((6, 40, 90)) * np.exp(rng.normal(0, 0.5, (6, 1, 90)))
    epochs = as_epochs(np.tensordot(rng.standard_normal((6, 6)), sources, 1))
    assert "Try model='components'" in judged(epochs)[1].notes[-2]
    assert "the one in use" in judged(epochs, model="components")[1].notes[-2]


def test_the_gain_is_that_of_inverse_variance_weights():
    """Variances of 1 and 9 in equal parts: mean(δ) mean(1/δ) = 25/9."""
    X = random_model(10, 60, 200, spread=0).sample(rng=0)
    X[..., ::2] *= 3
    events = np.c_[np.arange(200), np.zeros(200, int), np.arange(200) // 100 + 1]
    epochs = as_epochs(X, events=events, event_id={"b": 1, "b/a": 2})
    diagnosis, verdict = judged(epochs)
    assert [(x.name, x.n_trials) for x in diagnosis.conditions] == [
        ("b", 100),
        ("b/a", 100),
    ]
    assert_allclose(
        [x.equivalent_trials for x in diagnosis.conditions], 2500 / 9, rtol=0.07
    )
    total = sum(x.equivalent_trials for x in diagnosis.conditions)
    assert f"these 200 trials average as cleanly as {total:.0f}" in verdict.notes[-1]
    second = diagnosis.conditions[1]
    assert_allclose(second.plain, epochs[100:].average().data)
    expected = average(epochs[100:], compute_covariance(epochs))
    assert_allclose(second.weighted.data, expected.data)


@pytest.mark.filterwarnings("ignore:(Epoch|Flat or|The signal|No convergence)")
def test_the_findings_of_the_fit_are_told():
    X = random_model(8, 40, 60).sample(rng=0)
    X[..., 20:23] = 0
    X[3, :, 7] += 200 * np.random.default_rng(0).standard_normal(40)
    text = " ".join(judged(as_epochs(X), max_iter=1)[1].warnings)
    assert "dead in epochs 20 to 22" in text
    assert "louder than the others: epoch 7 (3)" in text
    assert "not converged" in text


def test_few_trials_are_said_to_be_few():
    diagnosis, verdict = judged(as_epochs(random_model(4, 20, 4).sample(rng=0)))
    assert diagnosis.comparison is None
    assert "too few trials" in verdict.notes[0]


@pytest.mark.filterwarnings("ignore:Epoch")
def test_a_loud_epoch_is_said_to_have_little_weight_only_if_it_has():
    X = random_model(30, 60, 60, spread=0).sample(rng=0)
    drifts = np.cos(np.linspace(0, np.pi, 60))[:, None] * X.std()
    X += 3 * drifts * np.random.default_rng(0).standard_normal((30, 1, 60))
    X[3, :, 7] += 150 * drifts[:, 0]
    X[..., 30] *= 10
    diagnosis, verdict = judged(as_epochs(X))
    assert diagnosis.delta[7] < 2.5 * np.median(diagnosis.delta)
    damped, left = (x for x in verdict.warnings if x.startswith("Far louder"))
    assert "epoch 30. Such epochs get little weight" in damped
    assert "usual δ: epoch 7" in left


@pytest.mark.filterwarnings("ignore:Flat or")
def test_dead_trials_are_worth_nothing_and_cost_nothing():
    X = random_model(8, 40, 60, spread=0).sample(rng=0)
    X[..., 20:40] = 0
    (condition,) = judged(as_epochs(X))[0].conditions
    assert (condition.n_trials, condition.n_live) == (60, 40)
    assert_allclose(condition.equivalent_trials, 40, rtol=0.05)


def test_a_check_that_could_not_fail_says_so():
    verdict = judged(as_epochs(random_model(40, 15, 12).sample(rng=0)), shrinkage=0.1)[
        1
    ]
    assert any("cannot be judged" in note for note in verdict.notes)


def test_long_epochs_need_no_matrix_over_their_samples():
    X = np.random.default_rng(0).standard_normal((4, 2**14, 9))
    epochs = as_epochs(X)
    cov = compute_covariance(epochs)
    tracemalloc.start()
    try:
        diagnosis = diagnose(cov, epochs)
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert peak < 2**28  # An eighth of that matrix.
    assert_allclose(diagnosis.whiteness.directions, 1, atol=0.1)
    assert diagnosis.comparison is not None
