"""Fits in heads that are wrong, against fields that MNE computes for those heads."""

from pathlib import Path

import mne
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.spatial import ConvexHull
from scipy.spatial.transform import Rotation

from mne_kron3 import fit_dipoles
from mne_kron3._dipole.head import Head
from mne_kron3._dipole.head_error import HeadError, field_errors

WINDOW = {"tmin": 0.05, "tmax": 0.25}
NONE = dict.fromkeys(["electrodes", "coils", "shift", "rotation", "gains", "skull"], 0)


def misplaced(scene, rng, position):
    """Return a lead field with electrodes 3 mm off, and gains 2% off."""
    info = scene.info.copy()
    for channel in info["chs"]:
        channel["loc"][:3] += rng.normal(0, 0.003, 3)
    return scene.field(position, info) * rng.normal(1, 0.02, (24, 1))


def nested(log_skull):
    """Return a BEM of three copies of fsaverage's inner skull, at 162 vertices each."""
    file = Path(mne.__file__).parent / "data/fsaverage/fsaverage-inner_skull-bem.fif"
    (brain,) = mne.read_bem_surfaces(file)
    n, rr = 162, brain["rr"][:162] - brain["rr"].mean(axis=0) + [0, 0.015, 0.04]
    center = rr.mean(axis=0)
    rays = rr - center
    tris = ConvexHull(rays / np.linalg.norm(rays, axis=1, keepdims=True)).simplices
    inward = np.linalg.det(rays[tris]) < 0
    tris[inward] = tris[inward, ::-1]
    layers = [(4, 1.25, 0.3), (3, 1.12, 0.01 * np.exp(log_skull)), (1, 1, 0.3)]
    surfaces = [
        {"id": x, "sigma": sigma, "rr": center + size * rays, "tris": tris}
        | {"np": n, "ntri": len(tris), "coord_frame": brain["coord_frame"]}
        for x, size, sigma in layers
    ]
    return mne.make_bem_solution(
        [mne.surface.complete_surface_info(x) for x in surfaces]
    )


@pytest.mark.parametrize("kind", ["sphere", "bem"])
def test_skull_error_is_that_of_a_head_solved_anew(scene, kind):
    def conductor(x):
        sigmas = (0.33, 1, 0.004 * np.exp(x), 0.33)
        if kind == "bem":
            return nested(x)
        return mne.make_sphere_model(scene.sphere["r0"], 0.095, sigmas=sigmas)

    trans, position = mne.Transform("head", "mri"), np.array([0.025, 0.0, 0.07])
    nominal = conductor(0)
    before, after = (
        scene.field(position, bem=bem, trans=trans) for bem in (nominal, conductor(0.5))
    )
    head = Head(scene.info, scene.info.ch_names, nominal, trans)
    linear, quadratic = field_errors(head, position[None], HeadError())[1][-2:, 0]
    expected, change = (
        x - x.mean(axis=0) for x in (after - before, linear + quadratic / np.sqrt(2))
    )
    tolerance = {"sphere": 0.03, "bem": 0.2}[kind]
    assert np.linalg.norm(change - expected) < tolerance * np.linalg.norm(expected)


def test_rigid_errors_are_those_of_moved_electrodes(scene):
    head = Head(scene.info, scene.info.ch_names, scene.sphere, None)
    sizes = HeadError(shift=2e-4, rotation=0.1)
    errors = field_errors(head, scene.position[None], sizes)[1][:6, 0]
    center, before = scene.sphere["r0"], scene.field()
    for error, motion in zip(errors, np.eye(6), strict=True):
        info, turn = scene.info.copy(), Rotation.from_rotvec(0.1 * motion[3:], True)
        for place in (channel["loc"][:3] for channel in info["chs"]):
            place[:] = center + turn.apply(place - center) + 2e-4 * motion[:3]
        change = scene.field(info=info) - before
        assert np.linalg.norm(error - change) < 0.02 * np.linalg.norm(change)


def test_no_error_gives_the_fit_of_an_exact_head(scene, evoked, cov):
    (exact,), _ = scene.fit(evoked, cov, **WINDOW)
    (dipole,), _ = scene.fit(evoked, cov, head_error=NONE, **WINDOW)
    assert scene.miss(dipole, exact.pos[0]) < 0.02
    assert_allclose(dipole.amplitude, exact.amplitude, atol=1e-10)
    assert_allclose(dipole.khi2, exact.khi2, rtol=1e-4)
    for key in exact.conf:
        assert_allclose(dipole.conf[key], exact.conf[key], rtol=0.05, err_msg=key)


@pytest.mark.calibration
def test_limits_and_khi2_hold_with_wrong_sensors(scene, cov):
    rng, sizes = np.random.default_rng(0), NONE | {"electrodes": 0.003, "gains": 0.02}
    scores, excess, errors = [], [], []
    for _ in range(6):
        field = misplaced(scene, rng, scene.position) @ scene.orientation
        evoked = scene.evoked(np.outer(field, scene.wave), nave=10**5)
        (dipole,), _ = scene.fit(evoked, cov, head_error=sizes, **WINDOW)
        shift = dipole.pos[0] - scene.position
        scores.append(shift @ np.linalg.solve(dipole.position_cov, shift) / 3)
        excess.append(dipole.khi2[0])
        errors.append((dipole.amplitude[10] - 80e-9) / dipole.conf["qlong"][10] * 1.96)
    assert 0.5 < np.mean(scores) < 1.8
    assert 0.3 < np.mean(np.square(errors)) < 2.2
    # Without noise, χ² is that of one pattern: 23 dimensions less 6 parameters.
    assert np.mean(excess) == pytest.approx(17, rel=0.3)


def test_sharp_whitener_is_not_misled(scene):
    rng = np.random.default_rng(0)
    smooth = np.hstack([scene.field(x) for x in rng.normal(0, 0.01, (5, 3)) + 0.03])
    data = smooth @ smooth.T / np.mean(smooth**2) + 1e-4 * np.eye(24)
    cov = mne.Covariance(1e-15 * data, scene.info.ch_names, [], [], 1000)
    misses = np.zeros((2, 2))
    for row in misses:
        field = misplaced(scene, rng, scene.position) @ scene.orientation
        args = scene.evoked(np.outer(field, scene.wave)), cov
        with pytest.warns(RuntimeWarning, match="The dipole"):
            row[0] = scene.miss(scene.fit(*args, **WINDOW)[0][0])
        row[1] = scene.miss(fit_dipoles(*args, scene.sphere, **WINDOW)[0][0])
    misled, allowed = misses.mean(axis=0)
    assert allowed < min(6, 0.6 * misled)


def test_coregistration_sets_the_limits_of_strong_sources(scene, cov):
    other = np.array([-0.045, 0.02, 0.06])
    data = scene.response() + np.outer(scene.field(other)[:, 2], np.roll(scene.wave, 4))
    options = {"n_dipoles": 2, "head_error": NONE | {"rotation": 2}}
    dipoles, _ = scene.fit(scene.evoked(data, nave=10**7), cov, **options, **WINDOW)
    for dipole in dipoles:
        # In a sphere, turning the electrodes is turning the dipoles.
        lever = np.deg2rad(2) * np.cross(np.eye(3), dipole.pos[0] - scene.sphere["r0"])
        assert_allclose(dipole.position_cov, lever.T @ lever, atol=5e-8)


def test_error_of_the_whole_head_is_no_misfit(scene, cov):
    info = scene.info.copy()
    turn = Rotation.from_rotvec([0, 0.01, 0])
    for channel in info["chs"]:
        channel["loc"][:3] = turn.apply(channel["loc"][:3]) + np.array([0, 0, 0.001])
    field = scene.field(info=info) @ scene.orientation
    evoked = scene.evoked(np.outer(field, scene.wave), nave=10**8)
    with pytest.warns(RuntimeWarning, match="do not explain"):
        (exact,), _ = scene.fit(evoked, cov, **WINDOW)
    sizes = NONE | {"shift": 0.002}
    (dipole,), _ = scene.fit(evoked, cov, head_error=sizes, **WINDOW)
    assert dipole.khi2[0] < 0.05 * exact.khi2[0]


def test_weak_source_is_found_beside_the_error_of_a_strong_one(scene, cov):
    rng, weak = np.random.default_rng(1), np.array([-0.045, 0.02, 0.06])
    fields = [
        misplaced(scene, rng, x) @ scene.orientation for x in (scene.position, weak)
    ]
    waves = [30 * scene.wave, np.roll(scene.wave, 5)]
    evoked = scene.evoked(np.transpose(fields) @ waves, nave=1000)
    options = {"n_dipoles": 2, "orientation": "free", "head_error": "typical"}
    dipoles, _ = scene.fit(evoked, cov, **options, **WINDOW)
    assert scene.miss(dipoles[0]) < 8
    assert scene.miss(dipoles[1], weak) < 8
