"""Held-out scores are true densities, and they find the true structure."""

import mne
import numpy as np
import pytest
from helpers import as_epochs, random_model
from numpy.testing import assert_allclose
from scipy import stats

from benchmarks.validation.simulated import STRUCTURES, with_structure
from mne_kron3 import compare_models
from mne_kron3._models.design import Design
from mne_kron3._models.selection import assign_folds, split_residuals
from mne_kron3._simulation.eeg import cap, realistic_eeg
from mne_kron3._simulation.factors import plausible_psi
from mne_kron3._validation import compare

RIVALS = ["mne-empirical", "identity/identity", "toeplitz/diagonal", "components"]


def scores_of(result):
    return dict(zip(result.names, result.scores, strict=True))


@pytest.mark.parametrize("truth", np.take(STRUCTURES, [0, 3, 4, 7]))
def test_true_structure_is_picked(truth):
    assert (
        compare_models(with_structure(0, truth), models=STRUCTURES, cv=2).best == truth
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
    shifts = result.scores[0] - expected
    assert np.ptp(shifts) < 1e-5
    assert_allclose(np.exp(2 * shifts), np.median(np.mean(X**2, (1, 2))), rtol=0.2)


def test_a_trials_own_variance_is_paid_for():
    """The score is the density of the law that drew δ, below that of the best δ."""
    model, rng = random_model(4, 6, 900, spread=0, decay=0.5), np.random.default_rng(0)
    X = model.sample(rng=1) * np.sqrt(stats.invgamma(3, scale=6).rvs(900, rng))
    cov, flat = np.kron(model.gamma, model.psi), X.reshape(24, -1).T
    models = ["toeplitz/diagonal", "toeplitz/identity"]
    result = compare_models(as_epochs(X), models=models, cv=2, keep_sample_mean=True)
    true = stats.multivariate_t(shape=2 * cov, df=6).logpdf(flat)
    plain = stats.multivariate_normal(cov=3 * cov).logpdf(flat)
    assert result.names == models
    assert_allclose(-24 * result.differences[1], np.mean(true - plain), atol=0.25)
    assert np.corrcoef(result.scores[0], true)[0, 1] > 0.995


def test_means_know_nothing_of_held_out_trials():
    rng = np.random.default_rng(0)
    conditions = np.repeat([0, 1], [12, 3])
    design = Design.of_conditions(conditions)
    held_out = assign_folds(np.arange(15), 3, design.strata, 3) == 1
    assert np.flatnonzero(held_out).tolist() == [4, 5, 6, 7, 13]
    data = rng.standard_normal((15, 1, 20000)) + 9 * conditions[:, None, None]
    train, test = split_residuals(data, design, np.ones(15), held_out)
    assert_allclose(np.mean(np.vstack([train, test]) ** 2, axis=2), 1, atol=0.05)
    data[4] += 100
    again, moved = split_residuals(data, design, np.ones(15), held_out)
    assert_allclose(again, train)
    assert_allclose(moved[1:], test[1:])


def test_all_models_score_the_subspace_of_the_data(form):
    epochs, shape = form
    result = compare_models(epochs, models=RIVALS, cv=3)
    assert (result.best, result.shape) == ("toeplitz/diagonal", shape)
    scores = scores_of(result)
    assert_allclose(scores["mne-empirical"], scores["identity/identity"], rtol=1e-4)
    gain = np.median(scores["components"] - scores["toeplitz/diagonal"])
    assert abs(gain) < 0.01


def test_a_stop_band_is_not_scored(low_passed):
    result = compare_models(low_passed, models=STRUCTURES, cv=2)
    assert result.best == "toeplitz/diagonal"
    assert 6 <= result.shape[1] <= 12


def test_shrinking_wins_when_samples_are_few(small):
    info = mne.create_info(20, 100.0, "eeg")
    epochs = small(info, n_epochs=16, n_times=4, psi=np.eye(4))
    result = compare_models(epochs, models=["mne-empirical", "mne-shrunk"], cv=2)
    assert result.best == "mne-shrunk"


def test_blanked_samples_and_dead_epochs_are_not_scored(small):
    epochs = small(n_times=40)
    data = epochs.get_data(copy=False)
    data[..., 8:13] = data[5] = 0
    with pytest.warns(RuntimeWarning, match="Flat|hold no noise") as caught:
        result = compare_models(epochs, models=RIVALS, cv=2)
    assert len(caught) == 2
    assert result.best == "toeplitz/diagonal"
    assert 25 <= result.shape[1] <= 26  # the longer side of the gap
    assert result.scores.shape == (4, 47)


def test_long_epochs_are_scored_as_their_model_predicts(small):
    epochs = small(mne.create_info(4, 100.0, "eeg"), n_epochs=12, n_times=780)
    result = compare_models(epochs, models=RIVALS[1:3], cv=2)
    gain = -np.linalg.slogdet(plausible_psi(780, 100.0))[1] / 1560
    assert_allclose(-result.differences[1], gain, atol=0.05)
    with pytest.raises(ValueError, match="limit is 8192. Resample"):
        compare_models(small(n_epochs=2, n_times=9000))


def test_components_win_on_eeg_and_the_table_and_plot_say_so():
    info = cap("biosemi16")
    result = compare_models(mne.EpochsArray(realistic_eeg(info, 60, 32, 0), info), cv=2)
    assert len(result.names) == 11
    assert result.best == "components"
    losses = result.scores[0] - result.scores
    assert_allclose(result.standard_errors, stats.sem(losses, axis=1))
    assert (np.diff(result.differences) <= 1e-12).all()
    assert [row.split()[0] for row in repr(result).splitlines()[2:]] == result.names
    assert result._repr_html_().count("<tr>") == 12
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
    assert len(compare_models(small(), cv=2).names) == 10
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
