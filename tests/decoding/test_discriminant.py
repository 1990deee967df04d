"""The evidence equals that of dense normal densities."""

import numpy as np
from numpy.testing import assert_allclose
from scipy.stats import multivariate_normal

from mne_kron3.decoding._artefacts import find_artefacts
from mne_kron3.decoding._discriminant import Discriminant


def test_evidence_with_artefacts():
    rng = np.random.default_rng(0)
    white, responses = rng.standard_normal((2, 3, 6, 20))
    white[1] += 9 * np.outer(rng.standard_normal(6), rng.standard_normal(20))
    white[2] += 9 * rng.standard_normal((6, 2)) @ rng.standard_normal((2, 20))
    variances, artefacts = find_artefacts(white, np.mean(white**2, axis=2), np.ones(6))
    assert np.linalg.matrix_rank(artefacts).tolist() == [0, 1, 2]

    centre = rng.standard_normal((6, 20))
    ours = Discriminant(centre, responses).evidence(white, variances, artefacts)
    for trial, v, F, evidence in zip(white, variances, artefacts, ours, strict=True):
        law = multivariate_normal(cov=np.linalg.inv(np.diag(1 / v) - F @ F.T))
        dense = np.array([law.logpdf((trial - centre - x).T).sum() for x in responses])
        assert_allclose(np.diff(evidence), np.diff(dense))
