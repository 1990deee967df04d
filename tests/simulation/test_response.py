"""A dipole's field is simulated on the sensors that MEG and EEG systems really have."""

import mne
import numpy as np
import pytest
from mne.io.constants import FIFF
from numpy.testing import assert_allclose, assert_array_equal

from mne_kron3 import simulate_epochs

POSITION, MOMENT = np.array([0, 0.03, 0.04]), np.array([5e-8, 0, 0])
DIPOLE = mne.Dipole([0.0], POSITION[None], [5e-8], np.array([[1.0, 0, 0]]), [1])
SPHERE = mne.make_sphere_model((0, 0, 0), None, verbose="error")


def field(info, bem=SPHERE):
    options = {"tmin": 0, "n_times": 1, "delta": [1e-30], "rng": 0}
    return simulate_epochs(info, dipole=DIPOLE, bem=bem, **options).average("all")


def helmet(reference_coil):
    """Return 8 radial point magnetometers 11 cm from the centre, and 2 references."""
    info = mne.create_info(10, 100.0, ["mag"] * 8 + ["ref_meg"] * 2)
    info["dev_head_t"] = mne.Transform("meg", "head")
    for index, channel in enumerate(info["chs"]):
        normal = np.array([0.6 * np.cos(index), 0.6 * np.sin(index), 0.8])
        across = np.array([-np.sin(index), np.cos(index), 0])
        channel["loc"][:] = [
            *0.11 * normal,
            *across,
            *np.cross(normal, across),
            *normal,
        ]
        channel["coil_type"] = reference_coil
        channel["coord_frame"] = FIFF.FIFFV_COORD_DEVICE
        if index < 8:
            channel["coil_type"] = FIFF.FIFFV_COIL_POINT_MAGNETOMETER
    return info


@pytest.mark.parametrize(
    "coil", [FIFF.FIFFV_COIL_KIT_REF_MAG, FIFF.FIFFV_COIL_CTF_REF_MAG]
)
@pytest.mark.parametrize("radius", [None, 0.12])
def test_radial_field_is_biot_and_savarts(coil, radius):
    """Neither idle references nor a sphere that holds the sensors are in the way."""
    info = helmet(coil)
    sensors = np.array([channel["loc"][:3] for channel in info["chs"][:8]])
    offsets = sensors - POSITION
    primary = np.cross(MOMENT, offsets) / np.linalg.norm(offsets, axis=1)[:, None] ** 3
    found = field(info, mne.make_sphere_model((0, 0, 0), radius)).data[:, 0]
    assert_allclose(found[:8], 1e-7 * np.sum(primary * sensors / 0.11, 1), rtol=1e-3)
    assert_array_equal(found[8:], 0)


def test_ctf_references_see_the_dipole(data_dir):
    raw = mne.io.read_raw_fif(data_dir / "meg/somMDYO-18av.ds_raw.fif", verbose="error")
    third = field(raw.info)
    plain = field(raw.apply_gradient_compensation(0).info)
    assert np.abs(plain.data - third.data).max() > 1e-15
    changed = mne.io.RawArray(plain.data, plain.info).apply_gradient_compensation(3)
    assert_allclose(changed.get_data(), third.data, atol=1e-18)


def test_compensation_subtracts_the_references_own_field():
    info = helmet(FIFF.FIFFV_COIL_POINT_MAGNETOMETER)
    weights = np.linspace(0.1, 0.9, 16).reshape(8, 2)
    names = {"row_names": info.ch_names[:8], "col_names": info.ch_names[8:]}
    matrix = {"data": weights, "nrow": 8, "ncol": 2, **names}
    calibration = {
        "rowcals": np.ones(8),
        "colcals": np.ones(2),
        "save_calibrated": True,
    }
    info["comps"].append({"kind": 1, "ctfkind": 1, "data": matrix, **calibration})
    plain = field(info).data
    assert np.abs(plain[8:]).max() > 1e-13
    for channel in info["chs"][:8]:
        channel["coil_type"] += 1 << 16
    assert_allclose(field(info).data[:8], plain[:8] - weights @ plain[8:], rtol=1e-5)


def test_compensation_without_references():
    info = mne.pick_info(helmet(0), range(8))
    for channel in info["chs"]:
        channel["coil_type"] = FIFF.FIFFV_COIL_CTF_GRAD + (3 << 16)
    with pytest.warns(RuntimeWarning, match="grade 3 .* not compensated"):
        field(info)


def test_sensors_without_a_place(scene):
    info = scene.info.copy()
    expected = field(info, scene.sphere).data
    info["chs"][0]["loc"][:3] = np.nan
    with pytest.raises(ValueError, match="No position for channel Fp1"):
        field(info, scene.sphere)
    info["bads"] = ["Fp1"]
    assert_allclose(field(info, scene.sphere).data, [[0], *expected[1:]], atol=1e-15)

    empty_room = helmet(0)
    empty_room["dev_head_t"] = None
    with pytest.raises(ValueError, match="dev_head_t"):
        field(empty_room)
