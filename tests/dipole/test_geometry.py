"""Sensors and a conductor that cannot belong together are named before the fit."""

import mne
import numpy as np
import pytest

from benchmarks import recordings
from mne_kron3 import fit_dipoles
from mne_kron3._dipole.geometry import Geometry


def check(info, bem, trans=None):
    Geometry(info, info.ch_names, bem, trans).check()


def sphere(center, radius):
    """Return a sphere of two shells, which is quicker to make than one of four."""
    return mne.make_sphere_model(
        center, radius, relative_radii=(0.9, 1), sigmas=(0.3, 0.3)
    )


def scaled(info, factor, rows=slice(None)):
    info = info.copy()
    for channel in info["chs"][rows]:
        channel["loc"][:3] *= factor
    return info


@pytest.fixture(scope="module")
def sample(data_dir):
    """Return the sample subject's sensors of each kind, its BEM and its trans."""
    info, folder = recordings.sample_info(), data_dir / "sample"
    return (
        {x: mne.pick_info(info, mne.pick_types(info, **{x: True})) for x in KINDS},
        mne.read_bem_solution(folder / "sample-320-320-320-bem-sol.fif"),
        mne.read_trans(folder / "sample_audvis_trunc-trans.fif"),
    )


KINDS = {"eeg": "electrodes lie a median", "meg": "conductor's centre is at"}


@pytest.mark.parametrize("kind", KINDS)
def test_sphere_fitted_to_the_face(sample, kind):
    info = sample[0][kind]
    check(info, sphere((-0.004, 0.016, 0.052), 0.091))
    check(info, sphere((0, 0, 0.04), 0.09))
    with pytest.warns(RuntimeWarning, match=f"{KINDS[kind]}.*points on the face"):
        check(info, sphere((-0.004, 0.043, 0.048), 0.074))


@pytest.mark.parametrize("kind", KINDS)
def test_trans_the_wrong_way_round(sample, kind):
    infos, bem, trans = sample
    check(infos[kind], bem, trans)
    wrong = mne.Transform("head", "mri", np.linalg.inv(trans["trans"]))
    with pytest.warns(RuntimeWarning, match=f"{KINDS[kind]}.*Check that trans"):
        check(infos[kind], bem, wrong)


def test_one_misplaced_electrode_is_named(scene):
    with pytest.warns(RuntimeWarning, match="Electrode F3 lies up to"):
        check(scaled(scene.info, 10, slice(3, 4)), scene.sphere)


@pytest.mark.parametrize(
    ("factor", "center", "radius", "message"),
    [
        (1e3, (0, 0, 0.04), 0.09, "electrodes have a radius of [0-9]{2}.* in metres"),
        (1e-3, (0, 0, 0.04), 0.09, "electrodes have a radius of .*e-05 m"),
        (1, (0, 0, 0.04), 90, "conductor has a radius of 90 m"),
        (1, (0, 0, 40), 0.09, "nearest sensor is 39.9 m from"),
    ],
)
def test_wrong_units_are_refused(scene, factor, center, radius, message):
    evoked = scene.evoked(np.eye(24, 51), scaled(scene.info, factor))
    with pytest.raises(ValueError, match=message):
        fit_dipoles(evoked, mne.make_ad_hoc_cov(scene.info), sphere(center, radius))
