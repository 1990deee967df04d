"""Weighted least squares and the estimate, against dense algebra and statsmodels."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from scipy.linalg import polar

from mne_kron3._models.design import Design
from mne_kron3._models.estimate import Estimate
from mne_kron3._models.linalg import nearest_orthogonal


def problem(seed, r=12, p=3, q=4):
    rng = np.random.default_rng(seed)
    matrix = np.column_stack([np.ones(r), rng.standard_normal((r, 2))])
    filters = rng.standard_normal((p, p)) + 3 * np.eye(p)
    return matrix, rng.standard_normal((r, p, q)), rng.lognormal(size=(r, p)), filters


@settings(max_examples=10)
@given(st.integers(0, 999))
def test_each_component_is_a_weighted_regression_with_hc2_errors(seed):
    sm = pytest.importorskip("statsmodels.api")
    matrix, data, weights, filters = problem(seed)
    estimate = Estimate.of(data.copy(), Design(matrix), weights, filters)
    contrast = np.array([0.5, 1, -2])
    value = filters @ estimate.value(contrast)
    parts = estimate.errors_in(slice(None), contrast, filters)
    for c, series in enumerate((filters @ data)[..., 1].T):
        peer = (
            sm.WLS(series, matrix, weights[:, c]).fit(cov_type="HC2").t_test(contrast)
        )
        assert_allclose(value[c, 1], peer.effect[0])
        assert_allclose(np.linalg.norm(parts[:, c, 1]), peer.sd[0, 0])


def test_degrees_of_freedom_are_welchs():
    design = Design.of_conditions(np.repeat([0, 1], [5, 40]))
    weights = np.repeat([[1.0], [4.0]], [5, 40], axis=0)
    estimate = Estimate.of(np.ones((45, 1, 2)), design, weights, np.eye(1))
    a, b = 1 / 5, 0.25 / 40
    assert_allclose(
        estimate.dof(np.array([1, -1])), (a + b) ** 2 / (a**2 / 4 + b**2 / 39)
    )


def test_the_pooled_contrast_is_each_components_weighted_mean():
    matrix, data, weights, filters = problem(0)
    estimate = Estimate.of(data.copy(), Design(matrix), weights, filters)
    mean = filters @ estimate.value(estimate.pooled(np.ones(12, bool)))
    shares = weights / weights.sum(axis=0)
    assert_allclose(mean, np.einsum("rc,rcq->cq", shares, filters @ data))


def test_no_trial_outweighs_the_rest_of_its_condition():
    design = Design.of_conditions(np.array([0, 0, 0, 1, 1]))
    fit = design.inverse_variance(np.array([1e-9, 1, 1, 1, 7]))
    assert_allclose(fit.leverages[:, 0], [0.5, 0.25, 0.25, 0.5, 0.5], rtol=1e-5)


def test_an_extreme_covariate_costs_its_trial_no_weight():
    design = Design(np.column_stack([np.ones(13), [*range(12), 500]]))
    assert design.least_squares().leverages.max() > 0.99
    assert_allclose(design.for_residuals().inverse_variance(np.ones(13)).weights, 1)


def test_a_trial_that_would_be_fitted_exactly_keeps_its_mean():
    design = Design.of_conditions(np.array([0, 1, 1, 2, 2])).for_residuals([0, 1, 2, 3])
    assert_array_equal(design.matrix, [[0], [1], [1], [0]])
    assert design.dof == 3


def test_nearest_orthogonal_matrix_is_the_polar_factor():
    matrix = problem(0, p=6)[3]
    rotation = nearest_orthogonal(matrix)
    assert_allclose(rotation, polar(matrix)[0], atol=1e-12)
    assert_allclose(nearest_orthogonal(rotation), rotation, atol=1e-12)
