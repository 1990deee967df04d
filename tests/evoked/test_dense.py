"""The noise that a covariance implies, against dense algebra."""

from dataclasses import replace

import numpy as np
import pytest
from helpers import as_epochs, random_model
from numpy.testing import assert_allclose
from scipy import stats
from scipy.signal import lfilter

from mne_kron3 import compute_covariance
from mne_kron3._covariance.applying import noise_of_evoked
from mne_kron3._covariance.spatial import current_model
from mne_kron3._models.design import Design
from mne_kron3._models.temporal.covariance import Window
from mne_kron3._models.variances import INFINITE_DOF, InverseGammaPrior


@pytest.fixture(scope="module")
def model():
    """Return three components with unlike spectra and variances, in eight samples."""
    rng = np.random.default_rng(0)
    white = rng.standard_normal((3, 200, 30)) * rng.lognormal(0, 0.5, (3, 200, 1))
    sources = [
        lfilter([1], [1, a], x) for a, x in zip([-0.8, 0, 0.7], white, strict=True)
    ]
    epochs = as_epochs(np.swapaxes(sources, 1, 2)[:, -8:])
    cov = compute_covariance(epochs, model="components", floor=0)
    return current_model(cov, epochs.info)


def test_variances_of_a_weighted_mean(model):
    trials, rng = np.arange(200) < 50, np.random.default_rng(0)
    model = replace(model, variances=rng.uniform([0.5, 0.9, 1], [2, 1.1, 3], (200, 3)))
    weighted, plain = (model.variances_of_mean(trials, x) for x in (True, False))
    delta, ones = model.variances[trials], np.ones(50)
    best = np.array([1 / (ones @ np.linalg.solve(np.diag(x), ones)) for x in delta.T])
    assert_allclose(plain, [ones @ np.diag(x) @ ones / 50 for x in delta.T])
    assert_allclose(weighted / best, np.mean(weighted / best))
    assert_allclose(np.mean(weighted / plain), 1)
    assert np.ptp(weighted / plain) > 0.05


def test_variances_allow_for_the_share_of_a_trial_in_its_mean(model):
    # Without a prior, a variance is the mean square of its own residual.
    noise = replace(model.in_window(Window(0, 8)), prior_dof=np.full(3, 1e-9))
    trials = noise.sample(np.ones((5, 3)), np.random.default_rng(1))
    design = Design.of_conditions(np.array([0, 0, 1, 1, 1]))
    residual_maker = np.eye(5) - design.matrix @ np.linalg.pinv(design.matrix)
    residuals = np.tensordot(residual_maker, noise.standardize(trials), 1)
    expected = np.mean(residuals**2, axis=2) / np.diagonal(residual_maker)[:, None]
    assert_allclose(noise.variances(trials, design, False), expected, rtol=1e-6)


def test_likelihood_in_a_shortened_window(model):
    noise = replace(
        model.in_window(Window(2, 3)),
        prior_dof=np.full(3, INFINITE_DOF),
        level_prior=InverseGammaPrior(INFINITE_DOF, 1.0),
    )
    assert abs(np.log(noise.relative_psd).sum()) > 0.05
    root = noise.colour(np.eye(9).reshape(9, 3, 3)).reshape(9, 9) * 1e5
    trial = noise.sample(np.ones((1, 3)), np.random.default_rng(1))
    dense = stats.multivariate_normal(cov=root.T @ root).logpdf(1e5 * trial.ravel())
    assert_allclose(noise.log_likelihood(trial), dense + 9 * np.log(1e5), atol=1e-3)


def test_an_estimated_gamma_costs_what_the_inverse_wishart_says():
    """The inverse of a scatter of N samples is too large by about 1 / (1 − k/N)."""
    epochs = as_epochs(random_model(10, 5, 8, decay=0).sample(rng=0))
    cov = compute_covariance(epochs, floor=0, spatial="gamma", on_few_samples="ignore")
    evoked = epochs.average()
    noise, inefficiency = noise_of_evoked(cov, evoked, epochs.ch_names)
    assert_allclose(inefficiency, 1 / (1 - 10 / 40))
    gamma = current_model(cov, epochs.info).spatial.colouring
    white = noise.spatial.matrix @ gamma
    assert_allclose(white @ white.T, np.eye(10) * 8 * (1 - 10 / 40), atol=1e-9)
