"""The flip-flop against the likelihood equations, a dense normal and invariances."""

import threading
from unittest.mock import Mock

import numpy as np
import pytest
from helpers import as_epochs, cut, random_model, read_eegbci
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from plain import equation_residuals
from scipy.linalg import toeplitz
from scipy.optimize import minimize
from scipy.stats import multivariate_normal
from threadpoolctl import threadpool_info, threadpool_limits

from mne_kron3 import (
    compute_covariance,
    epochs_to_array,
    fit_model,
    preprocess,
    relative_error,
)
from mne_kron3._support import threads


@pytest.mark.parametrize("filtered", [False, True])
def test_likelihood_equations_on_real_eeg(data_dir, filtered):
    raw = read_eegbci(data_dir)
    X = epochs_to_array(cut(preprocess(raw) if filtered else raw, None, baseline=None))
    X = X.data - X.data.mean(axis=2, keepdims=True)
    model = fit_model(X, tol=1e-9)
    assert model.converged
    residuals = equation_residuals(model, X)
    assert max(residuals[name] for name in ("gamma", "toeplitz", "diagonal")) < 1e-6
    history = model.log_likelihoods
    assert np.diff(history).min() > -1e-12 * abs(history[-1])
    assert_allclose(history[-1], model.log_likelihood(X), rtol=1e-11)
    em = fit_model(X, solver="em", tol=1e-3)
    assert em.log_likelihood(X) < history[-1]


@pytest.mark.parametrize("n", [1, 3])
@pytest.mark.parametrize("trial", ["diagonal", "identity", "unrestricted"])
@pytest.mark.parametrize(
    "temporal", ["toeplitz", "persymmetric", "unrestricted", "identity"]
)
def test_every_structure_solves_its_equations(temporal, trial, n):
    truth = random_model(5, 9, 8)
    X = np.array([truth.sample(rng=seed) for seed in range(n)])
    given = X.copy()
    model = fit_model(X, temporal=temporal, trial=trial, tol=1e-9)
    assert_array_equal(X, given)
    residuals = equation_residuals(model, X)
    assert residuals["gamma"] < 1e-9
    if temporal == "toeplitz":
        assert_allclose(model.psi, toeplitz(model.psi[0]), atol=1e-14)
        assert residuals["toeplitz"] < 1e-8
    elif temporal == "unrestricted":
        assert residuals["psi"] < 1e-8
    elif temporal == "identity":
        assert_array_equal(model.psi, np.eye(9))
    else:
        delta = np.diag(model.delta) if model.delta.ndim == 1 else model.delta
        precisions = np.linalg.inv(model.gamma), np.linalg.inv(delta)
        scatter = np.einsum("nisk,ij,kl,njtl->st", X, *precisions, X) / (n * 5 * 8)
        assert_allclose(model.psi, (scatter + scatter[::-1, ::-1]) / 2, atol=1e-7)
    if trial == "identity":
        assert_array_equal(model.delta, np.ones(8))
    else:
        assert residuals["diagonal" if trial == "diagonal" else "delta"] < 1e-8
    assert np.diff(model.log_likelihoods).min(initial=0) > -1e-9


def test_maximum_of_the_dense_normal():
    truth = random_model(2, 3, 2)
    X = np.array([truth.sample(rng=seed) for seed in range(12)])
    vectors = X.transpose(0, 3, 2, 1).reshape(12, -1)

    def dense(x):
        gamma = np.array([[1, x[0]], [x[0], x[1]]])
        return np.kron(np.diag([1, x[2]]), np.kron(toeplitz(x[3:]), gamma))

    def cost(x):
        if np.linalg.eigvalsh(dense(x))[0] <= 1e-6:
            return np.inf
        return -multivariate_normal(cov=dense(x)).logpdf(vectors).sum()

    options = {"xatol": 1e-7, "fatol": 1e-10, "maxfev": 5000}
    best = minimize(cost, [0, 1, 1, 1, 0.5, 0.2], method="Nelder-Mead", options=options)
    model = fit_model(X, tol=1e-10)
    product = np.kron(np.diag(model.delta), np.kron(model.psi, model.gamma))
    assert_allclose(product, dense(best.x), atol=1e-5)
    assert_allclose(model.log_likelihoods[-1], -best.fun, rtol=1e-9)


@settings(max_examples=25)
@given(st.integers(1, 5), st.integers(1, 12), st.integers(0, 2**16))
def test_invariance_to_mixing_order_and_time_reversal(p, q, seed):
    rng = np.random.default_rng(seed)
    X = random_model(p, q, 40, rng).sample(rng=rng)
    mixing = (np.eye(p) + 0.2 * rng.random((p, p))) * 10.0 ** rng.integers(
        -14, 3, (p, 1)
    )
    order = rng.permutation(40)
    model = fit_model(X)
    other = fit_model(np.tensordot(mixing, X, 1)[:, ::-1, order])
    back = np.linalg.inv(mixing)
    assert_allclose(back @ other.gamma @ back.T, model.gamma, atol=1e-6)
    assert_allclose(other.psi, model.psi, atol=1e-6)
    assert_allclose(other.delta, model.delta[order], rtol=1e-6)


@pytest.mark.parametrize("tol", [1e-2, 1e-4, 1e-6])
def test_tol_bounds_the_residuals(tol):
    X = random_model(6, 10, 12).sample(rng=0)
    residuals = equation_residuals(fit_model(X, tol=tol), X)
    assert max(residuals[name] for name in ("gamma", "toeplitz", "diagonal")) < tol


def test_recovers_the_truth():
    truth = random_model(20, 60, 200)
    assert relative_error(fit_model(truth.sample(rng=0)), truth).total < 5e-3


@pytest.mark.parametrize("amount", [0.3, 1.0])
def test_shrinkage_by_a_number(amount):
    X = random_model(6, 4, 10).sample(rng=0)
    plain = np.einsum("itk,jtk->ij", X, X) / 40
    model = fit_model(X, temporal="identity", trial="identity", shrinkage=amount)
    expected = (1 - amount) * plain + amount * np.trace(plain) / 6 * np.eye(6)
    assert_allclose(model.gamma, expected, atol=1e-12)


def test_automatic_shrinkage_helps_with_few_trials():
    truth = random_model(30, 8, 6, spread=0.05)
    X, held_out = truth.sample(rng=0), truth.sample(rng=1)
    shrunk = fit_model(X, shrinkage="auto")
    assert shrunk.log_likelihood(held_out) > fit_model(X).log_likelihood(held_out) + 100
    many = fit_model(random_model(30, 8, 600).sample(rng=0), shrinkage="auto")
    assert many.shrinkage < shrunk.shrinkage / 10
    assert fit_model(X[..., :3], shrinkage="auto").converged


@pytest.mark.parametrize(
    ("shape", "options", "match"),
    [
        ((20, 3, 4), {}, "spatial.*12 < 20"),
        ((2, 41, 5), {}, "temporal.*10 < 21"),
        ((2, 15, 5), {"temporal": "unrestricted"}, "10 < 15"),
        ((2, 3, 9), {"trial": "unrestricted"}, "6 < 9"),
        ((1, 8193, 1), {}, "limit is 8192"),
        ((4, 5), {}, "must have shape"),
        ((2, 3, 9), {"temporal": "ar"}, "one of 'toeplitz'"),
        ((2, 3, 9), {"floor": -1}, "floor"),
        ((2, 3, 9), {"shrinkage": "yes"}, "shrinkage"),
        ((2, 3, 9), {"tol": 0}, "tol"),
    ],
)
def test_refusals(shape, options, match):
    with pytest.raises(ValueError, match=match):
        fit_model(np.random.default_rng(0).standard_normal(shape), **options)


@pytest.mark.parametrize(
    ("where", "value", "match"),
    [
        (np.s_[1, 2, 3], np.nan, "channel 1, sample 2, trial 3"),
        (np.s_[:, :, 4], 0, "zero in trial 4"),
        (np.s_[2], 0, "zero in channel 2"),
        (np.s_[:2], 1, "rank 3"),
    ],
)
def test_unusable_data_are_named(where, value, match):
    X = random_model(4, 6, 10).sample(rng=0)
    X[where] = value
    with pytest.raises(ValueError, match=match):
        fit_model(X)


def test_no_convergence_warns_at_the_callers_line():
    X = random_model(4, 6, 10).sample(rng=0)
    with pytest.warns(RuntimeWarning, match=r"change reached \d.*max_iter") as caught:
        assert not fit_model(X, max_iter=2).converged
    assert caught[0].filename == __file__


def test_threads_change_nothing_and_are_given_back():
    X = random_model(40, 100, 100).sample(rng=0)
    with threadpool_limits(1):
        alone = fit_model(X)
    models = []
    with threadpool_limits(2):
        before = threadpool_info()
        callers = [
            threading.Thread(target=lambda: models.append(fit_model(X))) for _ in "ab"
        ]
        for caller in callers:
            caller.start()
        for caller in callers:
            caller.join()
        assert threadpool_info() == before
    assert [relative_error(model, alone).total < 1e-24 for model in models] == [
        True
    ] * 2


def test_a_blas_without_threads_takes_none_away(monkeypatch):
    blas = Mock(info=lambda: [{"num_threads": 1}, {"num_threads": 4}])
    monkeypatch.setattr(threads, "_blas", lambda: blas)
    with threads.borrowed_threads() as n_threads:
        assert n_threads == 4


@pytest.mark.parametrize("size", [30, 1e4])
def test_large_offsets_neither_slow_the_fit_nor_hide_the_noise(size):
    X = random_model(20, 40, 25).sample(rng=0)
    offsets = size * np.random.default_rng(1).standard_normal((20, 1, 25))
    clean, cov = (compute_covariance(as_epochs(x)) for x in (X, X + offsets))
    assert cov.model.n_iter <= clean.model.n_iter + 1
    assert_allclose(cov.delta, clean.delta, rtol=0.05)
