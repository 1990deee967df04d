"""Time courses at given positions, against dense algebra, MNE and repeated fits."""

import mne
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from mne_kron3 import dipole_table, fit_dipoles, plot_dipoles

WINDOW = {"tmin": 0.05, "tmax": 0.25}
ROWS = slice(25, 46)
POS = np.array([[-0.045, 0.02, 0.06], [0.0313, -0.0127, 0.0841]])
ORI = np.array([[0.0, -1.0, 0.0], [0.6, 0.0, 0.8]])


@pytest.fixture(scope="module")
def pair(scene):
    """Return two fields (p, 2), and waveforms of which the first is weak."""
    fields = [scene.field(pos) @ ori for pos, ori in zip(POS, ORI, strict=True)]
    return np.transpose(fields), np.array([-np.roll(scene.wave, 3) / 2, scene.wave])


@pytest.fixture(scope="module")
def white(scene):
    """Return a covariance of 1 µV at every electrode."""
    return mne.make_ad_hoc_cov(scene.info, {"eeg": 1e-6})


@pytest.mark.parametrize("head_error", [None, "typical"])
@pytest.mark.parametrize("options", [{"ori": 3 * ORI}, {}, {"orientation": "free"}])
def test_moments_come_back_in_the_order_given(scene, cov, pair, options, head_error):
    evoked = scene.evoked(pair[0] @ pair[1], nave=100)
    dipoles, residual = fit_dipoles(
        evoked, cov, scene.sphere, pos=POS, head_error=head_error, **options, **WINDOW
    )
    for dipole, pos, ori, wave in zip(dipoles, POS, ORI, pair[1], strict=True):
        assert_array_equal(dipole.pos, np.tile(pos, (21, 1)))
        moments = dipole.amplitude * dipole.ori.T
        assert_allclose(moments, np.outer(ori, wave[ROWS]), atol=2e-11)
        if "ori" in options:
            assert_allclose(dipole.ori[0], ori)
    assert np.abs(residual.data).max() < 1e-3 * np.abs(evoked.data).max()


def test_amplitudes_and_errors_are_those_of_least_squares(scene, pair, white):
    noise = 5e-7 * np.random.default_rng(0).standard_normal((24, 51))
    evoked = scene.evoked(pair[0] @ pair[1] + noise, nave=4)
    dipoles, _ = fit_dipoles(
        evoked, white, scene.sphere, pos=POS, ori=ORI, head_error=None
    )
    design = pair[0] - pair[0].mean(axis=0)
    waves = np.linalg.pinv(design) @ evoked.data
    errors = 5e-7 * np.sqrt(np.linalg.inv(design.T @ design).diagonal())
    for dipole, wave, error in zip(dipoles, waves, errors, strict=True):
        assert_allclose(dipole.amplitude, wave, atol=1e-12)
        assert_allclose(dipole.conf["qlong"] / 1.96, error, rtol=1e-3)
        assert dipole.nfree[0] == (23 - 2) * 51


@pytest.mark.filterwarnings("ignore:The dipoles do not explain")
def test_one_dipole_agrees_with_mne(scene, evoked, white):
    given = {"pos": POS[1], "ori": ORI[1]}
    evoked.crop(0.14, 0.16)
    (ours,), _ = fit_dipoles(evoked, white, scene.sphere, head_error=None, **given)
    theirs, _ = mne.fit_dipole(evoked, white, scene.sphere, **given)
    assert_allclose([ours.amplitude, ours.gof], theirs.data, rtol=1e-3)


@pytest.mark.calibration
@pytest.mark.parametrize("ori", [ORI, None])
def test_standard_errors_hold_with_wrong_sensors(scene, white, pair, ori):
    rng, scores = np.random.default_rng(0), []
    for _ in range(60):
        info, gains = scene.info.copy(), rng.normal(1, 0.02, (24, 1))
        for channel in info["chs"]:
            channel["loc"][:3] += rng.normal(0, 0.003, 3)
        fields = [scene.field(x, info) @ y for x, y in zip(POS, ORI, strict=True)]
        data = gains * np.transpose(fields) @ pair[1]
        evoked = scene.evoked(data + 2e-7 * rng.standard_normal((24, 51)), nave=25)
        sizes = {"shift": 0, "rotation": 0, "skull": 0}
        dipoles, _ = fit_dipoles(
            evoked, white, scene.sphere, pos=POS, ori=ori, head_error=sizes, **WINDOW
        )
        scores.append(
            [
                (x.amplitude * (x.ori[0] @ truth) - wave[ROWS]) / x.conf["qlong"] * 1.96
                for x, truth, wave in zip(dipoles, ORI, pair[1], strict=True)
            ]
        )
    assert_allclose(np.sqrt(np.mean(np.square(scores), axis=(0, 2))), 1, atol=0.15)


def test_unknown_skull_scales_the_standard_error_with_the_amplitude(scene, white, pair):
    evoked = scene.evoked(scene.response(), nave=10**8)
    sizes = dict.fromkeys(["electrodes", "shift", "rotation", "gains"], 0)
    given = {"pos": POS[1], "ori": ORI[1], **WINDOW}
    (dipole,), _ = fit_dipoles(evoked, white, scene.sphere, head_error=sizes, **given)
    amplitudes = []
    for factor in np.exp([-0.5, 0.5]):
        sigmas = (0.33, 1, 0.004 * factor, 0.33)
        other = mne.make_sphere_model(scene.sphere["r0"], 0.095, sigmas=sigmas)
        field, true = (scene.field(bem=x) @ ORI[1] for x in (scene.sphere, other))
        amplitudes.append(np.polyfit(field, true, 1)[0])
    expected = np.ptp(amplitudes) / 2 * scene.wave[ROWS]
    assert_allclose(dipole.conf["qlong"][5:16] / 1.96, expected[5:16], rtol=0.03)


def test_position_claims_no_limits_in_table_figure_or_file(scene, white, tmp_path):
    evoked, center = scene.evoked(scene.response()), scene.sphere["r0"]
    dipoles, residual = fit_dipoles(
        evoked, white, scene.sphere, pos=[POS[1], center], **WINDOW
    )
    table = dipole_table(dipoles)
    assert np.isnan(table["depth_mm"]).all()
    assert_allclose(table["amplitude_nAm"], [80, 0], atol=0.1)
    figure = plot_dipoles(dipoles, evoked, residual, bem=scene.sphere)
    assert len(figure.axes[3].collections) == 2
    for name in ("tone.dip", "tone.bdip"):
        dipoles[0].save(tmp_path / name)
        read = mne.read_dipole(tmp_path / name)
        assert_allclose(read.conf["qlong"], dipoles[0].conf["qlong"], atol=1e-11)


@pytest.mark.parametrize(
    ("options", "error", "message"),
    [
        ({"ori": ORI}, ValueError, "ori needs pos"),
        ({"pos": [0.01, 0.02]}, ValueError, r"pos must be .* shape \(3,\)"),
        ({"pos": [0, np.nan, 0]}, ValueError, "pos must be finite"),
        ({"pos": "left"}, TypeError, "pos must be finite numbers"),
        ({"pos": POS, "n_dipoles": 3}, ValueError, "n_dipoles is 3, but pos holds 2"),
        ({"pos": POS, "symmetric": True}, ValueError, "give both positions"),
        ({"pos": POS, "ori": ORI[0]}, ValueError, "each of the 2 positions"),
        ({"pos": POS, "ori": 0 * ORI}, ValueError, "not zero"),
        ({"pos": POS, "ori": ORI, "orientation": "free"}, ValueError, "ori fixes"),
        ({"pos": 1e3 * POS}, ValueError, r"-45.0, 20.0, 60.0\].*outside.*metres"),
        ({"pos": POS[[0, 0]]}, ValueError, "a position twice"),
        ({"pos": POS[[0, 0]], "ori": ORI[[0, 0]]}, ValueError, "the same field"),
    ],
)
def test_arguments(scene, white, options, error, message):
    evoked = scene.evoked(np.outer(np.arange(24), scene.wave))
    with pytest.raises(error, match=message):
        fit_dipoles(evoked, white, scene.sphere, **options)
