"""KroneckerModel and relative_error against dense Kronecker products."""

import copy
import pickle

import numpy as np
import pytest
from helpers import random_model
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from scipy.stats import multivariate_normal

from mne_kron3 import KroneckerModel, relative_error

sizes = st.integers(1, 4)


def tiny(p, q, r, seed, full_delta=False):
    model = random_model(p, q, r, seed, decay=0.5 + seed % 5 / 10)
    delta = np.diag(model.delta) + 0.3 if full_delta else model.delta
    return KroneckerModel(model.gamma, 3 * model.psi, 2 * delta)


def dense(model):
    delta = np.diag(model.delta) if model.delta.ndim == 1 else model.delta
    return np.kron(delta, np.kron(model.psi, model.gamma))


@given(sizes, sizes, sizes, st.integers(0, 99), st.booleans())
def test_density_and_whitening(p, q, r, seed, full_delta):
    model = tiny(p, q, r, seed, full_delta)
    X = np.random.default_rng(seed).standard_normal((2, p, q, r))
    vectors = np.array([x.ravel(order="F") for x in X])
    expected = multivariate_normal(cov=dense(model)).logpdf(vectors).sum()
    for version in (model, model.normalized("first")):
        assert_allclose(version.log_likelihood(X), expected)
    white = np.linalg.solve(np.linalg.cholesky(dense(model)), vectors[0])
    assert_allclose(model.whiten(X[0]).ravel(order="F"), white, atol=1e-9)


@given(sizes, sizes, sizes, st.integers(0, 99), st.booleans())
def test_relative_error(p, q, r, seed, full_delta):
    a, b = tiny(p, q, r, seed, full_delta), tiny(p, q, r, seed + 1)
    error = relative_error(a, b)
    assert_allclose(
        error.total, np.sum((dense(a) - dense(b)) ** 2) / np.sum(dense(b) ** 2)
    )
    assert_allclose(error.gamma, np.sum((a.gamma - b.gamma) ** 2) / np.sum(b.gamma**2))
    assert_allclose(relative_error(a, b, convention="first").total, error.total)
    assert max(relative_error(a.normalized("first"), a)) < 1e-28


@pytest.mark.parametrize("full_delta", [False, True])
def test_samples_have_the_covariance(full_delta):
    model, rng = tiny(2, 3, 2, 0, full_delta), np.random.default_rng(0)
    draws = np.array([model.sample(rng=rng).ravel(order="F") for _ in range(4000)])
    assert_allclose(np.cov(draws.T), dense(model), atol=0.07 * dense(model).max())


def test_normalisations():
    model = tiny(3, 4, 5, 0)
    assert_allclose([model.psi.diagonal().mean(), model.delta.mean()], 1)
    first = pickle.loads(pickle.dumps(model.normalized("first")))
    assert first.gamma[0, 0] == first.delta[0] == 1
    assert_allclose(dense(first), dense(model))
    assert_allclose(first.normalized().gamma, model.gamma)


def test_immutable():
    gamma = np.eye(2)
    model = KroneckerModel(gamma, np.eye(2), np.ones(2))
    gamma[0, 0] = 5
    assert_array_equal(model.gamma, np.eye(2))
    with pytest.raises(AttributeError):
        model.psi = gamma
    for version in (model, copy.deepcopy(model)):
        with pytest.raises(ValueError, match="read-only"):
            version.delta[0] = 2


def test_wrong_shapes_and_values():
    with pytest.raises(ValueError, match=r"\(2, 3, 4\), got \(3, 2, 4\)"):
        tiny(2, 3, 4, 0).whiten(np.ones((3, 2, 4)))
    with pytest.raises(ValueError, match="same shape"):
        relative_error(tiny(2, 3, 4, 0), tiny(2, 3, 5, 0))
    with pytest.raises(ValueError, match="psi must be symmetric"):
        KroneckerModel(np.eye(2), np.tri(2), np.ones(2))
    with pytest.raises(ValueError, match="singular"):
        KroneckerModel(np.ones((2, 2)), np.eye(2), np.ones(2)).whiten(
            np.ones((2, 2, 2))
        )
