"""The likelihoods and the shrinkage equal those of dense normal distributions."""

import numpy as np
from numpy.testing import assert_allclose
from scipy.stats import multivariate_normal

from mne_kron3.decoding._calibration import fit_scales
from mne_kron3.decoding._precision import Precision
from mne_kron3.decoding._prior import _Posterior
from mne_kron3.decoding._responses import Responses


def test_likelihood_with_artefacts():
    rng = np.random.default_rng(0)
    white, effects = rng.standard_normal((2, 3, 6, 20))
    white[1] += 9 * np.outer(rng.standard_normal(6), rng.standard_normal(20))
    white[2] += 9 * rng.standard_normal((6, 2)) @ rng.standard_normal((2, 20))
    precision = Precision.of_residuals(white, rng.uniform(1, 2, (3, 6)))
    assert np.linalg.matrix_rank(precision.artefacts).tolist() == [0, 1, 2]

    common = rng.standard_normal((6, 20))
    ours = Responses(common, effects).discriminant_terms(white, precision).sum(axis=0)
    for trial, d, F, found in zip(white, *precision, ours, strict=True):
        inverse = np.diag(d) - F.T @ F
        normal = multivariate_normal(cov=np.linalg.inv(inverse))
        dense = np.array([normal.logpdf((trial - common - x).T).sum() for x in effects])
        assert_allclose(np.diff(found), np.diff(dense))
        if F.any():  # the artefacts lie at the edge of the Marchenko-Pastur law
            largest = np.linalg.eigvalsh(trial.T @ inverse @ trial)[-1]
            assert_allclose(largest, (6**0.5 + 20**0.5) ** 2)


def test_posterior_mean():
    rng = np.random.default_rng(0)
    data, noise = rng.standard_normal((2, 3, 4)), np.array([0.5, 2.0])
    spatial, root = rng.random(3), rng.standard_normal((4, 7))
    prior = np.kron(np.diag(spatial), root @ root.T)
    ours = _Posterior.of(data, noise, spatial, root).mean()
    for found, x, variance in zip(ours, data, noise, strict=True):
        dense = prior @ np.linalg.solve(prior + variance * np.eye(12), x.ravel())
        assert_allclose(found.ravel(), dense)


def test_the_scale_of_effects_that_were_overestimated():
    rng = np.random.default_rng(0)
    members = np.eye(2)[np.arange(10_000) % 2]
    estimated = np.array([-3.0, 3.0])
    trials = members @ (0.3 * estimated) + rng.standard_normal(10_000)
    terms = np.broadcast_arrays(np.outer(trials, estimated), -(estimated**2) / 2)
    assert_allclose(fit_scales(np.array(terms), members), [0.3, 0.09], rtol=0.06)
