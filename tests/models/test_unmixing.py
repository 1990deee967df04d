"""The step of the components' unmixing matrix."""

import numpy as np
from numpy.testing import assert_allclose

from mne_kron3._models.components.estimates import unmixing_step


def test_a_step_does_not_depend_on_the_signs_of_the_components():
    """Rounding decides those signs, so the fit would change with the data's unit."""
    rng = np.random.default_rng(0)
    products, signs = rng.standard_normal((30, 30)), rng.choice([-1, 1], (30, 1))
    delta, psd = rng.lognormal(size=(2, 30, 30))
    step, _ = unmixing_step(30 * products, delta, psd)
    flipped, _ = unmixing_step(30 * signs * products * signs.T, delta, psd)
    assert_allclose(flipped, signs * step * signs.T, atol=1e-12)
    assert_allclose(np.linalg.norm(step - np.eye(30), 2), 0.9)
