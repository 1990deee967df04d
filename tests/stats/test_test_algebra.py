"""The arrangements, scores and p-values of the permutation test, on arrays."""

from itertools import permutations

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from mne_kron3._models.clusters import compare_with_null
from mne_kron3._models.design import Design
from mne_kron3._models.permutation import Permutations, SignFlips, arrangements
from mne_kron3._models.score import Hypothesis, Scores


@settings(max_examples=30)
@given(
    st.lists(st.tuples(st.integers(0, 2), st.integers(0, 1)), min_size=1, max_size=6)
)
def test_each_permutation_within_runs_comes_once(units):
    values, runs = np.array(units, float).T
    orders = map(list, permutations(range(len(units))))
    expected = {tuple(values[x]) for x in orders if (runs[x] == runs).all()}
    scheme, rng = Permutations(values, runs), np.random.default_rng(0)
    found = [tuple(x) for x in arrangements(scheme, 1000, rng)]
    assert found[0] == tuple(values)
    assert sorted(found) == sorted(expected)
    assert scheme.count == len(expected)
    assert tuple(scheme.draw(rng)) in expected


def test_signs_are_enumerated_up_to_the_limit_and_drawn_beyond():
    scheme, rng = SignFlips(np.arange(1.0, 6)), np.random.default_rng(0)
    assert len({tuple(x) for x in arrangements(scheme, 16, rng)}) == 16
    assert len(list(arrangements(scheme, 15, rng))) == 15
    assert (
        np.abs(np.mean([scheme.draw(rng) / scheme.values for _ in range(999)])) < 0.05
    )


@pytest.mark.parametrize(
    ("contrast", "scheme", "n_rows", "count"),
    [
        ((1, -1, 0), Permutations, 6, 20),
        ((1, 1, -2), Permutations, 9, 84),
        ((1, 0, 0), SignFlips, 3, 4),
        ((1, 1, 0), SignFlips, 6, 32),
    ],
)
def test_the_contrast_decides_what_is_rearranged(contrast, scheme, n_rows, count):
    matrix = np.repeat(np.eye(3), 3, axis=0)
    found = Hypothesis.of(matrix, np.array(contrast, float), np.zeros(9))
    assert type(found.scheme) is scheme
    assert (len(found.rows), found.scheme.count) == (n_rows, count)


def test_a_run_of_one_trial_is_left_out():
    matrix = np.eye(2)[[0, 1, 0, 1, 0]]
    found = Hypothesis.of(matrix, np.array([1.0, -1]), np.array([0, 0, 0, 0, 1]))
    assert found.rows.tolist() == [0, 1, 2, 3]


def test_statistic_against_dense_algebra():
    rng = np.random.default_rng(0)
    data, null = rng.normal(size=(9, 3, 4)), rng.normal(size=(9, 2))
    weights, modes = rng.uniform(0.5, 2, (9, 3)), rng.normal(size=(3, 3))
    regressors = rng.normal(size=(5, 9))
    scores = Scores.of(data.copy(), Design(null).least_squares(weights), modes)
    found = scores.power(regressors), scores.norm(regressors)
    for regressor, power, norm in zip(regressors, *found, strict=True):
        standardised = []
        for series, w in zip(data.swapaxes(0, 1), weights.T, strict=True):
            hat = null @ np.linalg.inv(null.T * w @ null) @ (null.T * w)
            parts = (w * (regressor - hat @ regressor))[:, None] * (
                series - hat @ series
            )
            variance = np.sum(np.mean(parts**2, axis=1) / (1 - np.diag(hat)))
            standardised.append(parts.sum(axis=0) / variance**0.5)
        expected = modes @ standardised / np.linalg.norm(modes)
        assert_allclose(power, np.sum(expected**2, axis=0))
        assert_allclose(norm, np.sum(np.linalg.svd(expected)[1] ** 4))


def test_p_values_against_a_loop():
    rng = np.random.default_rng(1)
    courses, totals = rng.chisquare(3, (1500, 12)), rng.random(1500)
    courses[0, [2, 3, 4, 8, 11]], totals[0] = (12, 20, 11, 13, 40), 0.98
    batches = zip(np.split(totals, 5), np.split(courses, 5), strict=True)
    found = compare_with_null(batches)

    excess = courses - np.quantile(courses[:1000], 0.95, axis=0)
    largest = []
    for row in excess:
        masses = [0]
        for x in row:
            masses.append(masses[-1] + x if x > 0 else 0)
        largest.append(max(masses))
    largest = np.array(largest)

    def standardised(values, null):
        median, high = np.quantile(null[:1000], [0.5, 0.95])
        return (values - median) / (high - median)

    of_spans = np.where(largest > 0, standardised(largest, largest), -np.inf)
    extremes = np.maximum(standardised(totals, totals), of_spans)
    assert found.p == np.mean(extremes >= extremes[0])
    assert [x for x, _ in found.spans] == [slice(2, 5), slice(8, 9), slice(11, 12)]
    for span, p in found.spans:
        assert p == np.mean(extremes >= standardised(excess[0, span].sum(), largest))
    assert found.spans[1][1] > found.spans[2][1] == found.p
