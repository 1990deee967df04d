"""Pairs of dipoles that are mirrored across the midline."""

import mne
import numpy as np
import pytest
from numpy.testing import assert_allclose

from mne_kron3 import fit_dipoles

WINDOW = {"tmin": 0.05, "tmax": 0.25}
MIRROR = np.array([-1, 1, 1])


def pair(scene, position, delay=2):
    right = np.outer(scene.field(position) @ scene.orientation, scene.wave)
    left = np.outer(scene.field(MIRROR * position)[:, 1], np.roll(scene.wave, delay))
    return right + left / 2


@pytest.mark.parametrize(
    "options",
    [{}, {"n_dipoles": 2, "orientation": "free"}, {"head_error": "typical"}],
)
def test_each_has_its_own_orientation_and_waveform(scene, cov, options):
    evoked = scene.evoked(pair(scene, scene.position), nave=100)
    (right, left), _ = scene.fit(evoked, cov, symmetric=True, **options, **WINDOW)
    assert scene.miss(right) < 0.05
    assert_allclose(left.pos, MIRROR * right.pos, atol=1e-12)
    assert_allclose(right.ori[10], scene.orientation, atol=0.01)
    assert_allclose(left.ori[10], [0, 1, 0], atol=0.01)
    assert_allclose(left.amplitude, scene.wave[23:44] / 2, atol=3e-10)


def test_pair_shares_its_information(scene, cov):
    evoked = scene.evoked(pair(scene, scene.position, 0), nave=10**4)
    (right, left), _ = scene.fit(evoked, cov, symmetric=True, **WINDOW)
    free, _ = scene.fit(evoked, cov, n_dipoles=2, **WINDOW)
    assert left.nfree[0] == free[0].nfree[0] + 3
    assert_allclose(left.position_cov, MIRROR * right.position_cov * MIRROR[:, None])
    assert left.conf["vol"][0] < min(x.conf["vol"][0] for x in free)


def test_two_pairs(scene, cov):
    other = np.array([0.05, 0.04, 0.045])
    data = pair(scene, scene.position) + np.roll(pair(scene, other), -5, axis=1)
    dipoles, _ = scene.fit(
        scene.evoked(data), cov, n_dipoles=4, symmetric=True, **WINDOW
    )
    for position in (scene.position, other, MIRROR * scene.position, MIRROR * other):
        assert min(scene.miss(x, position) for x in dipoles) < 0.5


@pytest.mark.filterwarnings("ignore:The electrodes lie")
def test_head_beside_the_midline_is_refused(scene, evoked, cov):
    sphere = mne.make_sphere_model((0.1, 0, 0.04), 0.095)
    with pytest.raises(ValueError, match="brain lies to one side"):
        fit_dipoles(evoked, cov, sphere, symmetric=True)
