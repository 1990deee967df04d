"""Both Toeplitz solvers against a peer, and against the paper's appendix."""

import numpy as np
import pytest
from helpers import cut, read_eeglab
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from plain import toeplitz_fit
from scipy.linalg import circulant, toeplitz

from mne_kron3 import fit_model
from mne_kron3._models.options import Options
from mne_kron3._models.temporal import circulant as em
from mne_kron3._models.temporal.factor import TemporalFactor
from mne_kron3._models.temporal.folding import (
    fold,
    halves,
    toeplitz_block,
    unfold,
    unfold_blocks,
)
from mne_kron3._models.temporal.trends import differenced, trend_basis


def folded_blocks(scatter):
    folded = fold(fold(scatter).T)
    return [folded[half, half].copy() for half in halves(len(scatter))]


def random_scatter(q, n=60):
    vectors = np.cumsum(np.random.default_rng(q).standard_normal((q, n)), axis=0)
    return vectors @ vectors.T / np.sum(vectors**2) * q


@given(st.integers(1, 20))
def test_folding_splits_a_toeplitz_matrix(q):
    lags = np.random.default_rng(q).standard_normal(q)
    assert_allclose(unfold(fold(lags)), lags, atol=1e-14)
    blocks = [toeplitz_block(lags, odd) for odd in (False, True)[:q]]
    assert_allclose(unfold_blocks(blocks), toeplitz(lags), atol=1e-14)


@pytest.mark.parametrize("q", [32, 33])
def test_exact_solver_matches_nml_on_real_eeg(data_dir, q):
    nml = pytest.importorskip("nml")
    epochs = cut(read_eeglab(data_dir), baseline=None).get_data("eeg")
    vectors = 1e5 * epochs[:, :, :q].reshape(-1, q).T
    with nml.NMLSolver(q, tol=1e-12) as solver:
        x = solver.solve(vectors)["x"]
    model = fit_model(vectors[None], trial="identity", tol=1e-10)
    assert_allclose(model.gamma[0] * model.psi[0], [2 * x[0], *x[1:]], rtol=1e-6)
    approximate = fit_model(vectors[None], trial="identity", solver="em")
    assert approximate.log_likelihoods[-1] <= model.log_likelihoods[-1]


@pytest.mark.parametrize("q", [6, 7])
def test_em_steps_are_those_of_the_appendix(q, monkeypatch):
    scatter, size = random_scatter(q), 2 * q - 1
    embedding = np.eye(size)
    for _ in range(6):
        precision = np.linalg.inv(embedding)
        U = np.linalg.inv(precision[q:, q:])
        completion = np.vstack([np.eye(q), -U @ precision[q:, :q]])
        completed = completion @ scatter @ completion.T
        completed[q:, q:] += U
        wrapped = [np.roll(completed, u, axis=1).trace() / size for u in range(size)]
        embedding = circulant(wrapped)

    monkeypatch.setattr(em, "_MAX_STEPS", 3)
    psi = TemporalFactor(q, Options(solver="em", tol=1e-300))
    for _ in range(2):  # The second call starts where the first ended.
        psi.update(folded_blocks(scatter))
    assert_allclose(psi.matrix(), embedding[:q, :q], atol=1e-12)


@pytest.mark.parametrize("order", [1, 2])
@pytest.mark.parametrize("q", [10, 11])
def test_ignoring_trends_is_fitting_the_differences(q, order):
    scatter = random_scatter(q)
    psi = TemporalFactor(q, Options(tol=1e-10), trend_basis(q, order))
    psi.update(folded_blocks(scatter))
    fitted = differenced(psi.matrix(), order)
    expected = toeplitz_fit(differenced(scatter, order))
    assert_allclose(fitted / fitted[0, 0], expected / expected[0, 0], atol=1e-7)
