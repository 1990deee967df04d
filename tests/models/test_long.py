"""The route for long epochs, against dense matrices, a known Ψ and the exact fit."""

import tracemalloc

import mne
import numpy as np
import pytest
from helpers import squared_error
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import fft, signal
from scipy.linalg import toeplitz

import mne_kron3
from mne_kron3._models import options
from mne_kron3._models.temporal import covariance
from mne_kron3._models.temporal.cosine import CosineWhitener
from mne_kron3._models.temporal.lags import (
    cosine_variances,
    grid,
    lags_of,
    times_toeplitz,
)
from mne_kron3._models.temporal.spectra import estimate_spectrum
from mne_kron3._models.temporal.trends import trend_basis

POLE = 0.9


def autoregression(rng, *shape):
    """Return series with the autocovariance POLE ** lag."""
    white = rng.standard_normal((*shape[:-1], shape[-1] + 100))
    return signal.lfilter([np.sqrt(1 - POLE**2)], [1, -POLE], white)[..., 100:]


def simulate(p, q, r, mains=0.0, **how):
    """Return epochs, their Γ and their δ. The mains have a pattern of their own."""
    rng = np.random.default_rng(0)
    mixing = np.eye(p) + 0.3 * rng.standard_normal((p, p))
    delta = np.exp(0.4 * rng.standard_normal(r))
    data = np.sqrt(delta)[:, None, None] * (mixing @ autoregression(rng, r, p, q))
    line = np.sin(1.1 * np.arange(q) + rng.uniform(0, 2 * np.pi, (r, 1, 1)))
    data += mains * rng.standard_normal((p, 1)) * line
    info = mne.create_info(p, 200.0, "eeg")
    epochs = mne.EpochsArray(1e-5 * data, info, tmin=-0.2, **how)
    return epochs, mixing @ mixing.T, delta / delta.mean()


@pytest.fixture
def short_is_long(monkeypatch):
    """Take the route at a length for which the exact fit is quick."""
    monkeypatch.setattr(options, "LONG", 100)
    monkeypatch.setattr(covariance, "LONG", 100)


@settings(max_examples=20)
@given(st.integers(2, 60), st.integers(0, 2**16))
def test_closed_forms_equal_dense_products(q, seed):
    rng = np.random.default_rng(seed)
    lags, rows = rng.standard_normal(q), rng.standard_normal((3, q))
    cosines = fft.dct(np.eye(q), norm="ortho", axis=0)
    dense = cosines @ toeplitz(lags) @ cosines.T
    assert_allclose(cosine_variances(lags), dense.diagonal(), atol=1e-11)
    assert_allclose(times_toeplitz(rows, lags), rows @ toeplitz(lags), atol=1e-11)


@pytest.mark.parametrize("order", [0, 1, 2])
def test_spectrum_of_an_autoregression_whatever_its_trends(order):
    rng = np.random.default_rng(0)
    series = autoregression(rng, 600, 400)
    series += 50 * rng.standard_normal((600, order)) @ trend_basis(400, order).T
    density, lines = estimate_spectrum(series, order)
    assert not lines.size
    waves = np.exp(2j * np.pi * grid(len(density)))
    errors = np.log(density * np.abs(1 - POLE * waves) ** 2 / (1 - POLE**2))[10:]
    assert abs(errors.mean()) < 0.02
    assert errors.std() < 0.08
    assert_allclose(np.diff(lags_of(density, 5)), np.diff(POLE ** np.arange(5)), 0.03)


@pytest.mark.parametrize("order", [0, 1, 2])
def test_lines_are_found_and_leave_the_spectrum_as_it_was(order):
    rng = np.random.default_rng(0)
    series, planted = autoregression(rng, 600, 400), [[0.1234, 200], [0.37, 2]]
    for frequency, variance in planted:
        phases = 2 * np.pi * (frequency * np.arange(400) + rng.random((600, 1)))
        series += np.sqrt(2 * variance) * np.sin(phases)
    density, lines = estimate_spectrum(series, order)
    assert_allclose(lines[:, 0], np.array(planted)[:, 0], atol=1e-5)
    assert_allclose(lines[:, 1], np.array(planted)[:, 1], rtol=0.02)
    waves = np.exp(2j * np.pi * grid(len(density)))
    errors = np.log(density * np.abs(1 - POLE * waves) ** 2 / (1 - POLE**2))[10:]
    assert np.abs(errors).max() < 0.7


def test_lines_are_saved(short_is_long, tmp_path):
    cov = mne_kron3.compute_covariance(simulate(4, 240, 30, mains=10)[0])
    cov.save(tmp_path / "a-cov.h5")
    psi = mne_kron3.read_cov(tmp_path / "a-cov.h5").psi
    assert_allclose(psi, cov.psi, atol=1e-12)
    assert np.corrcoef(psi[0, 120:], np.cos(1.1 * np.arange(120, 240)))[0, 1] > 0.95


@pytest.mark.parametrize("order", [0, 1, 2])
@pytest.mark.parametrize("mains", [0, 1e3])
def test_whitener_against_the_dense_matrix(order, mains):
    lag = np.arange(300)
    lags = POLE**lag + mains * np.cos(1.1 * lag)
    whitener = CosineWhitener(lags, order, 0.0)
    matrix = whitener.whiten(np.eye(300))
    white = matrix.T @ toeplitz(lags) @ matrix
    # By the cosine transform alone, the line would have a variance of over 100.
    assert np.linalg.eigvalsh(white)[-1] < 1.6
    assert_allclose(whitener.variances, white.diagonal(), atol=0.15)
    assert_allclose(whitener.variances.sum(), white.trace(), rtol=0.01)
    assert_allclose(trend_basis(300, order).T @ matrix, 0, atol=1e-4)
    assert_allclose(whitener.whiten(whitener.colour(matrix)), matrix, atol=1e-6)
    if not mains:
        basis = np.linalg.qr(trend_basis(300, order), mode="complete")[0][:, order:]
        exact = np.linalg.slogdet(basis.T @ toeplitz(lags) @ basis)[1]
        assert_allclose(whitener.log_det, exact, atol=1)


@pytest.mark.parametrize("baseline", [None, (None, 0)])
@pytest.mark.parametrize("mains", [0, 10])
def test_agrees_with_the_exact_fit(short_is_long, baseline, mains):
    epochs, *_ = simulate(8, 240, 40, mains, baseline=baseline)
    ours = mne_kron3.compute_covariance(epochs)
    exact = mne_kron3.compute_covariance(epochs, solver="newton")
    assert ours.converged
    assert np.std(np.log(ours.delta / exact.delta)) < 0.02
    assert squared_error(ours.psi, exact.psi) < 0.01
    ratios = np.linalg.eigvals(np.linalg.solve(exact.gamma, ours.gamma)).real
    assert ratios.max() / ratios.min() < (1.3 if mains else 1.03)
    a, b = (mne_kron3.average(epochs, x).data for x in (ours, exact))
    assert np.sum((a - b) ** 2) < (0.03 if mains else 0.01) * np.sum(b**2)


def test_units_and_order_of_trials_do_not_matter(short_is_long):
    epochs, *_ = simulate(5, 200, 20)
    cov = mne_kron3.compute_covariance(epochs)
    other = mne.EpochsArray(1e3 * epochs.get_data()[::-1], epochs.info)
    other = mne_kron3.compute_covariance(other)
    assert_allclose(other.gamma, 1e6 * cov.gamma, rtol=1e-3)
    assert_allclose(other.delta[::-1], cov.delta, rtol=1e-3)


@pytest.mark.parametrize("baseline", [None, (None, 0)])
def test_few_series_get_a_smooth_spectrum_that_whitens_new_ones(baseline):
    epochs, _, delta = simulate(1, 300, 60, baseline=baseline)
    cov = mne_kron3.compute_covariance(epochs[:5])
    assert cov.converged
    assert np.abs(np.log(cov.delta / delta[:5] * delta[:5].mean())).max() < 0.4
    series = mne_kron3.whiten(epochs[5:], cov).get_data()
    assert abs(np.mean(series[..., 1:] * series[..., :-1]) / series.var()) < 0.15


@pytest.mark.parametrize("model", ["kronecker", "components"])
def test_epochs_of_sleep_need_no_square_matrix(model, tmp_path):
    epochs, gamma, delta = simulate(3, 2**14 + 2**10, 6, baseline=(None, 0))
    tracemalloc.start()
    cov = mne_kron3.compute_covariance(epochs, model=model)
    cov.save(tmp_path / "long-cov.h5")
    cov = mne_kron3.read_cov(tmp_path / "long-cov.h5")
    evoked, white = mne_kron3.average(epochs, cov), mne_kron3.whiten(epochs, cov)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 30 * epochs.get_data(copy=False).nbytes
    assert squared_error(cov.gamma, gamma) < 1e-3
    assert_allclose(cov.delta, delta, rtol=0.03)
    ideal = np.average(epochs.get_data(), axis=0, weights=1 / delta)
    assert np.sum((evoked.data - ideal) ** 2) < 0.01 * np.sum(ideal**2)
    series = white.get_data()
    assert_allclose(series.var(), 1, atol=0.05)
    assert abs(np.mean(series[..., 1:] * series[..., :-1])) < 0.03
    with pytest.raises(ValueError, match="GB as a matrix"):
        cov.psi  # noqa: B018


def test_past_the_limit_is_refused_at_once():
    info = mne.create_info(1, 100.0, "eeg")
    epochs = mne.EpochsArray(np.zeros((2, 1, options.MAX_TIMES + 1)), info)
    with pytest.raises(ValueError, match="the limit is 131072"):
        mne_kron3.compute_covariance(epochs)
    with pytest.raises(ValueError, match="the limit is 8192"):
        mne_kron3.compute_covariance(epochs, tmax=100, solver="newton")
