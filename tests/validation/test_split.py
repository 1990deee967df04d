"""Split validation is the paper's measure, flags a change, and is otherwise quiet."""

import mne
import numpy as np
import pytest
from helpers import as_epochs, random_model
from numpy.testing import assert_allclose, assert_array_equal

from benchmarks.validation.simulated import with_change
from mne_kron3 import fit_model, split_validation

QUICK = {"n_repeats": 2, "n_simulations": 5, "rng": 0}


def test_errors_are_the_papers_on_dense_matrices():
    def dense(model, trials=slice(None)):
        return np.kron(np.diag(model.delta[trials]), np.kron(model.psi, model.gamma))

    X = random_model(3, 5, 40).sample(rng=0)
    result = split_validation(as_epochs(X), keep_sample_mean=True, floor=0, **QUICK)
    whole, expected = fit_model(X), []
    for quarter in np.split(np.arange(40), 4):
        part, reference = dense(fit_model(X[..., quarter])), dense(whole, quarter)
        expected.append(np.sum((part - reference) ** 2) / np.sum(reference**2))
    assert_allclose(result.consecutive, expected, rtol=0.01)


def test_a_change_halfway_is_flagged_and_drawn():
    result = split_validation(
        with_change(1, gain=1.5), n_repeats=3, n_simulations=8, rng=0
    )
    assert result.random.shape == (3, 4)
    assert result.flagged == ["consecutive"]
    assert "flagged: consecutive" in repr(result)
    (ax,) = result.plot().axes
    random, consecutive = ax.lines
    assert_array_equal(random.get_ydata(), result.random.ravel())
    assert_array_equal(consecutive.get_ydata(), result.consecutive)
    band = ax.patches[0].get_window_extent().transformed(ax.transData.inverted())
    assert_allclose(band.intervaly, result.expected)
    assert ax.get_xticklabels()[1].get_text() == "Consecutive (flagged)"


def test_a_drift_in_loudness_alone_is_part_of_the_model(small):
    assert not split_validation(small(delta=np.geomspace(1, 30, 48)), **QUICK).flagged


def test_patterns_that_vary_between_trials_flag_the_random_check(small):
    epochs = small()
    gains = np.random.default_rng(0).lognormal(sigma=0.7, size=(48, 6, 1))
    epochs = mne.EpochsArray(gains * epochs.get_data(), epochs.info)
    assert "random" in split_validation(epochs, **QUICK).flagged


def assert_as_expected(result):
    assert not result.flagged
    assert 0.5 < result.random.mean() / result.simulated.mean() < 2


def test_quiet_on_data_from_the_model(form):
    assert_as_expected(split_validation(form[0], **QUICK))


def test_quiet_on_filtered_data(low_passed):
    assert_as_expected(split_validation(low_passed, **QUICK))


def test_units_and_channel_order_do_not_matter():
    X = random_model(6, 8, 24).sample(rng=0)
    options = {**QUICK, "n_repeats": 1, "n_simulations": 5, "n_splits": 2}
    first, second = (
        split_validation(as_epochs(x), **options)
        for x in (X, 1e-5 * X[[3, 0, 5, 1, 4, 2]])
    )
    assert_allclose(first.consecutive, second.consecutive, rtol=0.01)
    assert_allclose(first.random, second.random, rtol=0.01)


@pytest.mark.parametrize(
    ("n_epochs", "options", "match"),
    [
        (7, {}, "at least 8 epochs, got 7"),
        (8, {"tmax": -0.04}, "subset of 2 epochs.*Too few samples.*lower n_splits"),
        (8, {"n_splits": 1}, "n_splits must be at least 2"),
        (8, {"n_simulations": 2}, "n_simulations must be at least 5"),
        (8, {"n_jobs": 0}, "n_jobs must be"),
    ],
)
def test_bad_input(small, n_epochs, options, match):
    with pytest.raises(ValueError, match=match):
        split_validation(small(n_epochs=n_epochs), **options)
