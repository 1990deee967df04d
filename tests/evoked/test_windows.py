"""Ψ for windows other than the fitted one, against the covariance of known noise."""

import mne
import numpy as np
import pytest
from helpers import as_epochs
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy.linalg import toeplitz

from mne_kron3 import KroneckerModel, compute_covariance, whiten
from mne_kron3._models.temporal.lags import extended, integrated

TIMES = np.arange(-20, 51) / 100
PSI = toeplitz(0.85 ** np.arange(71) * np.cos(0.3 * np.arange(71)))


def autoregressive(poles, n_lags):
    """Return the autocovariance from the spectrum, which the code does not use."""
    return np.fft.irfft(np.abs(np.fft.rfft(np.poly(poles).real, 4096)) ** -2)[:n_lags]


@settings(max_examples=25)
@given(st.floats(0, 0.97), st.floats(0.1, 3), st.floats(-0.9, 0.9), st.integers(4, 30))
def test_extension_continues_an_autoregression(radius, angle, real, n_known):
    pole = radius * np.exp(1j * angle)
    lags = autoregressive([pole, pole.conjugate(), real], 80)
    assert_allclose(extended(lags[:n_known], 80), lags, atol=1e-6 * lags[0])


def test_extension_of_a_moving_average_has_a_banded_inverse():
    lags = extended(np.array([2.0, 0.9, 0.0]), 12)
    assert_allclose(lags[:3], [2.0, 0.9, 0.0])
    assert_allclose(np.triu(np.linalg.inv(toeplitz(lags)), 3), 0, atol=1e-12)


@pytest.mark.parametrize("poles", [[0], [0.95], [0.9j, -0.9j, 0.5]])
def test_variance_is_recovered_from_the_differences(poles):
    lags = autoregressive(poles, 20)
    steps = np.diff(np.diff(toeplitz(lags), axis=0))[0]
    assert_allclose(integrated(steps), lags, atol=0.02 * lags[0])


@pytest.mark.parametrize("n_steps", [1, 2, 20])
def test_random_walk_keeps_walking(n_steps):
    lags = extended(integrated(np.eye(n_steps)[0]), 40)
    assert_allclose(2 * (lags[0] - lags), np.arange(40), rtol=0.05)


def correction(baseline, order=1):
    """Return the matrix that subtracts a baseline, after a line if order is 2."""
    matrix = np.eye(71)
    if order == 2:
        line = np.vander(TIMES, 2)
        matrix -= line @ np.linalg.pinv(line)
    if baseline is not None:
        matrix -= matrix[(baseline[0] <= TIMES) & (baseline[1] >= TIMES)].mean(axis=0)
    return matrix


def fitted(baseline, order=1, psi=PSI, **options):
    X = KroneckerModel(np.eye(20), psi, np.ones(400)).sample(rng=0)
    X = correction(None, order) @ X
    epochs = as_epochs(X, tmin=-0.2, baseline=baseline)
    return compute_covariance(epochs, **options)


def whitened_variances(cov, true, baseline, tmin, tmax):
    """Return the eigenvalues of the true covariance after `whiten`, per unit of Γ."""
    info = mne.create_info(20, 100.0, "eeg")
    pattern = np.linalg.cholesky(cov.data)[:, 0]
    evoked = mne.EvokedArray(np.zeros((20, 71)), info, -0.2, baseline=baseline)
    rows = np.flatnonzero((tmin - 1e-9 < TIMES) & (tmax + 1e-9 > TIMES))
    evoked.crop(tmin, tmax)
    responses = []
    for impulse in np.eye(len(rows)):
        evoked.data = np.outer(pattern, impulse)
        responses.append(whiten(evoked, cov).data[0])
    root = np.array(responses) * 1e-5 / pattern[0]
    return np.linalg.eigvalsh(root.T @ true[np.ix_(rows, rows)] @ root)


BEFORE, SHORT = (-0.2, 0.0), (-0.05, 0.0)


@pytest.mark.parametrize(
    ("of_cov", "cov_tmax", "of_data", "window"),
    [
        (None, None, None, (0.1, 0.25)),
        (BEFORE, None, BEFORE, (0.1, 0.25)),
        (None, 0, None, (0.3, 0.5)),
        (BEFORE, 0, BEFORE, (0.05, 0.2)),
        (BEFORE, 0, BEFORE, (0.3, 0.5)),
        (SHORT, 0, SHORT, (0.3, 0.5)),
        (None, 0, BEFORE, (0.3, 0.5)),
        (BEFORE, None, SHORT, (0.1, 0.25)),
        (BEFORE, 0, BEFORE, (-0.1, 0.1)),
    ],
)
def test_any_window_is_whitened(of_cov, cov_tmax, of_data, window):
    matrix = correction(of_data)
    cov = fitted(of_cov, tmax=cov_tmax)
    variances = whitened_variances(cov, matrix @ PSI @ matrix.T, of_data, *window)
    assert_allclose(variances, 1, atol=0.2)


@pytest.mark.parametrize(("order", "of_data"), [(1, None), (2, BEFORE)])
def test_unknown_trends_are_ignored(order, of_data):
    matrix = correction(of_data, order)
    cov = fitted(BEFORE, order, tmax=0)
    variances = whitened_variances(cov, matrix @ PSI @ matrix.T, of_data, 0.3, 0.45)
    assert_allclose(variances[:order], 0, atol=1e-9)
    assert_allclose(variances[order:], 1, atol=0.2)


@pytest.mark.parametrize("temporal", ["persymmetric", "unrestricted"])
def test_psi_without_stationarity_serves_its_own_times(temporal):
    cov = fitted(None, tmax=0, temporal=temporal)
    assert_allclose(whitened_variances(cov, PSI, None, -0.1, 0), 1, atol=0.2)
    with pytest.raises(ValueError, match="serves only its own times.*'toeplitz'"):
        whitened_variances(cov, PSI, None, 0.1, 0.2)


def test_one_sample_without_its_level_is_refused():
    with pytest.raises(ValueError, match="leaves no noise to model.*longer window"):
        whitened_variances(fitted(BEFORE, tmax=0), PSI, None, 0.3, 0.3)
