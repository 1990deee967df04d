"""Folds of trials."""

import numpy as np
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

from mne_kron3._models.design import Design
from mne_kron3._models.selection import assign_folds, fold_scatters, held_out_powers


@settings(max_examples=20)
@given(st.integers(1, 40), st.integers(2, 6), st.integers(0, 99))
def test_dealt_folds_are_balanced_and_ignore_the_order(n_trials, n_folds, seed):
    rng = np.random.default_rng(seed)
    keys, strata = rng.random(n_trials), rng.integers(3, size=n_trials)
    folds, order = assign_folds(keys, n_folds, strata), rng.permutation(n_trials)
    assert_array_equal(assign_folds(keys[order], n_folds, strata[order]), folds[order])
    for members in (folds, folds[strata == 0], folds[strata == 2]):
        assert np.ptp(np.bincount(members, minlength=n_folds)) <= 1


def test_stretches_keep_neighbours_together():
    folds = assign_folds(np.arange(12), 3, np.arange(12) % 2, n_stretches=3)
    assert_array_equal(folds, np.repeat([0, 1, 2], 4))


def test_scatters_and_powers_are_those_of_dense_weighted_residuals():
    rng = np.random.default_rng(0)
    data, delta = rng.standard_normal((13, 3, 5)) + 2, rng.uniform(0.5, 2, 13)
    conditions, folds = np.arange(13) % 2, np.arange(13) % 3
    inclusion, design = np.append(np.ones(12), 0), Design.of_conditions(conditions)
    weights = inclusion / delta

    def residuals(fitted):
        members = [fitted & (conditions == x) for x in (0, 1)]
        means = np.array([np.average(data[x], 0, weights[x]) for x in members])
        return data - means[conditions]

    def scatter(fitted):
        return np.einsum("r,rit,rjt->ij", weights * fitted, *2 * [residuals(fitted)])

    found = fold_scatters(data, delta, inclusion, design, folds)
    whole, rest = scatter(folds >= 0), scatter(folds >= 1)
    assert_allclose(found.whole, whole / 10)
    assert_allclose(found.train[0], rest / 6)
    assert_allclose(found.test[0], (whole - rest) / 4)

    powers = np.empty(13)
    for trial, fold in enumerate(folds):
        x = residuals(folds != fold)[trial]
        powers[trial] = np.sum(x * np.linalg.solve(scatter(folds != fold) / 6, x))
    assert_allclose(held_out_powers(data, design, found, 0), powers / np.median(powers))
