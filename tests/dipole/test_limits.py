"""Confidence limits and χ², against the scatter of repeated fits."""

import mne
import numpy as np
import pytest
from numpy.testing import assert_allclose

from mne_kron3 import average, compute_covariance, simulate_epochs
from mne_kron3._dipole.limits import Linearised, covariances
from mne_kron3._dipole.regression import Regression

WINDOW = {"tmin": 0.05, "tmax": 0.25}


def z_scores(scene, dipole):
    """Return the errors at the peak, in the standard errors that the limits claim."""
    along, shift = dipole.ori[10], dipole.pos[10] - scene.position
    across = np.cross(dipole.pos[10] - scene.sphere["r0"], along)
    across /= np.linalg.norm(across)
    moment = dipole.amplitude[10] * along - scene.wave.max() * scene.orientation
    errors = {
        "depth": shift @ np.cross(along, across),
        "long": shift @ along,
        "trans": shift @ across,
        "qlong": moment @ along,
        "qtrans": moment @ across,
    }
    return [1.96 * error / dipole.conf[key][10] for key, error in errors.items()]


@pytest.mark.calibration
def test_limits_match_the_scatter_of_filtered_data(scene):
    impulses = mne.filter.filter_data(np.eye(151), 100.0, None, 20)[:, 50:101]
    psi = impulses.T @ (0.8 ** np.abs(np.subtract.outer(*2 * [range(151)]))) @ impulses
    epochs = scene.epochs(psi=psi).apply_baseline((None, 0))
    cov = compute_covariance(epochs)
    # One trial of a hundredth of the variance has the noise of an average.
    noise = simulate_epochs(scene.info, psi=psi, delta=np.full(30, 0.01), rng=1)
    scores, khi2, response = [], [], scene.response()
    for trial in noise.get_data():
        evoked = scene.evoked(trial + response, nave=100).apply_baseline((None, 0))
        (dipole,), _ = scene.fit(evoked, cov, **WINDOW)
        scores.append(z_scores(scene, dipole))
        khi2.append(dipole.khi2[0] / dipole.nfree[0])
    spread = np.sqrt(np.mean(np.square(scores), axis=0))
    assert_allclose(spread, 1, atol=0.4)
    assert spread.mean() == pytest.approx(1, abs=0.2)
    assert np.mean(khi2) == pytest.approx(1, abs=0.07)


@pytest.mark.calibration
@pytest.mark.parametrize("power", [40, 400])
def test_coverage_holds_for_a_weak_source(power):
    # If five parameters turn a field of six channels, the fit is a singular vector.
    rng, identity, unit = np.random.default_rng(0), np.eye(33), np.eye(6)
    hits = []
    for data in rng.standard_normal((400, 6, 33)):
        data[0] += np.sqrt(power / 33)
        best = np.linalg.svd(data)[0][:, :1]
        frame = np.linalg.qr(np.hstack([best, rng.standard_normal((6, 5))]))[0]
        slopes = frame.T[3:, :, None] * unit[0, :3]
        dipole = (frame[:, :3], slopes, unit[:3, :1], np.eye(3))
        model = Linearised(*(x[None] for x in dipole), np.eye(3))
        window = Regression(data, np.ones((6, 1)), np.ones(33), identity)
        errors = covariances(model, frame[:, :1].T @ data, window, window)
        shifts = frame[0, 3:] / frame[0, 0]
        hits.append(shifts**2 < 1.96**2 * errors.positions[0].diagonal())
    assert 0.93 < np.mean(hits) < 0.985


def test_limits_of_one_sample_are_those_of_mne(scene):
    evoked = scene.evoked(scene.response(), nave=10_000).crop(0.15, 0.15)
    evoked.set_eeg_reference(projection=True)
    cov = mne.make_ad_hoc_cov(scene.info, {"eeg": 1e-5})
    (ours,), _ = scene.fit(evoked, cov, orientation="free")
    cov["data"] /= evoked.nave
    theirs, _ = mne.fit_dipole(evoked, cov, scene.sphere)
    assert ours.conf.keys() == theirs.conf.keys()
    for key in ours.conf:
        assert_allclose(ours.conf[key], theirs.conf[key], rtol=0.05, err_msg=key)


@pytest.mark.filterwarnings("ignore:The dipoles do not explain")
def test_limits_and_khi2_account_for_nave(scene, epochs, cov):
    evoked, fits = average(epochs, cov), []
    for evoked.nave in (1000, 4000):
        fits += scene.fit(evoked, cov, **WINDOW)[0]
    few, many = fits
    assert_allclose(many.pos, few.pos, atol=1e-7)
    assert_allclose(many.khi2, 4 * few.khi2, rtol=1e-5)
    for key in few.conf:
        factor = 8 if key == "vol" else 2
        assert_allclose(factor * many.conf[key], few.conf[key], rtol=0.06)


def test_a_neighbour_widens_the_limits(scene, cov):
    neighbour = scene.field(scene.position + np.array([-0.02, 0, 0]))[:, 2]
    evoked, volumes = scene.evoked(scene.response(), nave=10**6), []
    for n_dipoles in (1, 2):
        dipoles, _ = scene.fit(evoked, cov, n_dipoles=n_dipoles)
        volumes.append(dipoles[0].conf["vol"][0])
        evoked.data += np.outer(neighbour, np.roll(scene.wave, 1)) / 2
    assert volumes[1] > 5 * volumes[0]
