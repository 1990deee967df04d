"""Held-out scores are true densities, and they find the true structure."""

import mne
import numpy as np
import pytest
from helpers import as_epochs, cut, random_model
from numpy.testing import assert_allclose
from scipy import stats

from benchmarks.validation.simulated import STRUCTURES, with_structure
from mne_kron3 import compare_models, preprocess
from mne_kron3._validation import compare
from mne_kron3._validation.folds import assign_folds, split_residuals
from mne_kron3._validation.scoring import log_densities

RIVALS = ["mne-empirical", "identity/identity", "toeplitz/diagonal"]


def scores_of(result):
    return dict(zip(result.names, result.scores, strict=True))


@pytest.mark.parametrize("truth", STRUCTURES)
def test_true_structure_is_picked(truth):
    assert (
        compare_models(with_structure(0, truth), models=STRUCTURES, cv=3).best == truth
    )


def test_spatial_scores_match_a_plain_cross_validation():
    X = random_model(3, 4, 30, decay=0.5).sample(rng=0)
    models = ["identity/identity", "mne-empirical"]
    result = compare_models(as_epochs(X), models=models, cv=3, keep_sample_mean=True)
    expected = []
    for fold in np.split(np.arange(30), 3):
        train = np.delete(X, fold, axis=2).reshape(3, -1)
        law = stats.multivariate_normal(cov=train @ train.T / train.shape[1])
        expected += [law.logpdf(X[..., k].T).sum() / 12 for k in fold]
    assert_allclose(*result.scores, atol=1e-6)
    # The scores are of data at unit amplitude, which shifts them all alike.
    assert np.ptp(result.scores[0] - expected) < 1e-6


def test_a_trials_own_variance_is_paid_for():
    """The score is the density of the law that drew δ, below that of the best δ."""
    model, rng = random_model(2, 3, 20005, spread=0), np.random.default_rng(0)
    delta = stats.invgamma(3, scale=6).rvs(20005, random_state=rng)
    trials = np.moveaxis(model.sample(rng=1) * np.sqrt(delta), 2, 0)
    scores = log_densities(model.gamma, model.psi, trials[5:], trials[:5], varying=True)
    cov, flat = np.kron(model.gamma, model.psi), trials[:5].reshape(5, -1)
    assert_allclose(
        scores, stats.multivariate_t(shape=2 * cov, df=6).logpdf(flat), 0.01
    )
    for score, x in zip(scores, flat, strict=True):
        own = x @ np.linalg.solve(cov, x) / 6
        assert score < stats.multivariate_normal(cov=own * cov).logpdf(x)


def test_means_know_nothing_of_held_out_trials():
    rng = np.random.default_rng(0)
    conditions = np.repeat([0, 1], [12, 3])
    held_out = assign_folds(conditions, 3) == 1
    assert np.flatnonzero(held_out).tolist() == [4, 5, 6, 7, 13]
    data = rng.standard_normal((15, 1, 20000)) + 9 * conditions[:, None, None]
    train, test = split_residuals(data, conditions, np.ones(15), held_out)
    assert_allclose(np.mean(np.vstack([train, test]) ** 2, axis=2), 1, atol=0.05)
    data[4] += 100
    again, moved = split_residuals(data, conditions, np.ones(15), held_out)
    assert_allclose(again, train)
    assert_allclose(moved[1:], test[1:])


def test_all_models_score_the_subspace_of_the_data(form):
    epochs, shape = form
    result = compare_models(epochs, models=RIVALS, cv=3)
    assert (result.best, result.shape) == ("toeplitz/diagonal", shape)
    scores = scores_of(result)
    assert_allclose(scores["mne-empirical"], scores["identity/identity"], rtol=1e-4)


def test_a_stop_band_is_not_scored(low_passed):
    result = compare_models(low_passed, models=STRUCTURES, cv=2)
    assert result.best == "toeplitz/diagonal"
    assert 6 <= result.shape[1] <= 12


def test_shrinking_wins_when_samples_are_few(small):
    info = mne.create_info(20, 100.0, "eeg")
    epochs = small(info, n_epochs=16, n_times=4, psi=np.eye(4))
    result = compare_models(epochs, models=["mne-empirical", "mne-shrunk"], cv=2)
    assert result.best == "mne-shrunk"


def test_table_and_plot_on_real_eeg(eeglab):
    result = compare_models(cut(preprocess(eeglab), tmin=-0.1, tmax=0.1), cv=2)
    assert len(result.names) == 10
    assert result.best == "toeplitz/diagonal"
    losses = result.scores[0] - result.scores
    assert_allclose(result.standard_errors, stats.sem(losses, axis=1))
    assert (np.diff(result.differences) <= 1e-12).all()
    assert [row.split()[0] for row in repr(result).splitlines()[2:]] == result.names
    assert result._repr_html_().count("<tr>") == 11
    (ax,) = result.plot().axes
    drawn = [bar.lines[0].get_xdata()[0] for bar in ax.containers]
    assert_allclose(drawn, losses.mean(axis=1))


def test_a_model_with_too_few_data_is_left_out(small):
    epochs, models = small(n_epochs=4), ["toeplitz/diagonal", "unrestricted/diagonal"]
    with pytest.warns(RuntimeWarning, match="unrestricted/diagonal is left out. Too"):
        assert compare_models(epochs, models=models, cv=2).names == models[:1]
    with pytest.raises(ValueError, match="No model can be fitted"):
        compare_models(epochs, models=models[1:], cv=2)


def test_without_scikit_learn(small, monkeypatch, log):
    monkeypatch.setattr(compare, "find_spec", lambda name: None)
    assert len(compare_models(small(), cv=2).names) == 9
    assert "mne-shrunk is left out" in log.text
    with pytest.raises(ImportError, match="pip install scikit-learn"):
        compare_models(small(), models=["mne-shrunk"])


@pytest.mark.parametrize(
    ("options", "match"),
    [
        ({"models": ["toeplitz/unrestricted"]}, "Each of models must be one of"),
        ({"models": []}, "models is empty"),
        ({"cv": 1}, "cv must be at least 2"),
        ({"cv": 49}, "at least 49 epochs, got 48"),
    ],
)
def test_bad_input(small, options, match):
    with pytest.raises(ValueError, match=match):
        compare_models(small(), **options)
