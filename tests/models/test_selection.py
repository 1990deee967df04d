"""Folds of trials."""

import numpy as np
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_array_equal

from mne_kron3._models.selection import assign_folds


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
