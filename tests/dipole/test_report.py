"""The table and the figure of a fit."""

import mne
import nibabel
import numpy as np
import pytest
from helpers import read_tsv
from numpy.testing import assert_allclose, assert_array_equal
from scipy.linalg import null_space

from mne_kron3 import dipole_table, fit_dipoles, plot_dipoles

WINDOW = {"tmin": 0.05, "tmax": 0.25}
SHIFT = np.array([0.002, -0.02, -0.03])
TRANS = mne.Transform("head", "mri", mne.transforms.translation(*SHIFT))


@pytest.fixture(scope="module")
def fit(scene):
    evoked = scene.evoked(scene.response() + 1e-6, nave=10)
    evoked.comment = "<b>$a_$\tb"
    cov = mne.make_ad_hoc_cov(scene.info, {"eeg": 2e-6})
    dipoles, residual = fit_dipoles(evoked, cov, scene.sphere, **WINDOW)
    return dipoles, evoked, residual


@pytest.fixture
def subject(scene, tmp_path):
    """Write an MRI that is bright at the source alone, and a tenth smaller than MNI."""
    to_mri = np.array([[-4, 0, 0, 128], [0, 0, 4, -128], [0, -4, 0, 128], [0, 0, 0, 1]])
    voxels = np.moveaxis(np.indices((64, 64, 64)), 0, -1)
    rays = mne.transforms.apply_trans(to_mri, voxels) - 1e3 * (scene.position + SHIFT)
    volume = np.exp(-np.sum(rays**2, axis=3) / 200).astype(np.float32)
    folder = tmp_path / "one/mri/transforms"
    folder.mkdir(parents=True)
    nibabel.MGHImage(volume, to_mri).to_filename(folder.parent / "T1.mgz")
    text = "Linear_Transform =\n1.1 0 0 0\n0 1.1 0 0\n0 0 1.1 0;\n"
    (folder / "talairach.xfm").write_text(text)
    return {"subject": "one", "subjects_dir": tmp_path, "trans": TRANS}


def test_table_holds_the_truth_in_its_units(scene, fit, subject):
    (dipole,) = fit[0]
    table = dipole_table(fit[0], **subject)

    def of(pattern):
        return [table[pattern.format(axis)][0] for axis in "xyz"]

    assert_allclose(of("{}_mm"), 1e3 * scene.position, atol=0.05)
    assert_allclose(of("mni_{}_mm"), 1.1e3 * (scene.position + SHIFT), atol=0.05)
    assert_allclose(of("ori_{}"), scene.orientation, atol=1e-3)
    expected = {
        "latency_ms": 150,
        "amplitude_nAm": 80,
        "amplitude_limit_nAm": 1e9 * dipole.conf["qlong"][10],
        "depth_mm": 1e3 * dipole.conf["depth"][10],
        "volume_mm3": 1e9 * dipole.conf["vol"][10],
        "gof_percent": 100,
        "nfree": 22 * 21 - 5,
    }
    assert {key: table[key][0] for key in expected} == pytest.approx(expected, 1e-3)
    subject["trans"] = mne.transforms.invert_transform(TRANS)
    assert_allclose(dipole_table(dipole, **subject)["mni_z_mm"], table["mni_z_mm"])


def test_table_prints_shows_and_saves(fit, tmp_path):
    bare = mne.Dipole([0.1], [[0.01, 0.02, 0.03]], [-1e-8], [[0, 0, 1.0]], [50.0])
    table = dipole_table([*fit[0], bare])
    lines = str(table).splitlines()
    assert len({len(line) for line in lines}) == 1
    assert lines[2].split("   ")[-1].strip() == "10.0, 20.0, 30.0"
    assert "MNI" not in str(table)
    assert "<td>&lt;b&gt;$a_$ b</td>" in table._repr_html_()

    table.save(tmp_path / "fit.tsv")
    first, second = read_tsv(tmp_path / "fit.tsv")
    assert list(first) == list(table)
    assert first["name"] == fit[1].comment
    assert float(first["y_mm"]) == pytest.approx(table["y_mm"][0], rel=1e-7)
    assert (second["amplitude_nAm"], second["khi2"]) == ("-10", "n/a")
    with pytest.raises(FileExistsError, match="overwrite=True"):
        table.save(tmp_path / "fit.tsv")


def test_figure_shows_position_region_waveform_and_fields(scene, fit):
    (dipole,), evoked, _ = fit
    before = evoked.data.copy()
    fig = plot_dipoles(*fit, bem=scene.sphere)
    fig.canvas.draw()
    assert_array_equal(evoked.data, before)
    for ax, plane in zip(fig.axes, ([0, 2], [1, 2], [0, 1]), strict=False):
        place = 1e3 * scene.position[plane]
        assert_allclose(ax.lines[-1].get_xydata()[0], place, atol=0.05)
        reach = np.abs(ax.patches[-1].get_xy() - place).max(axis=0)
        expected = 2.795e3 * np.sqrt(dipole.position_cov.diagonal()[plane])
        assert_allclose(reach, expected, rtol=0.02)

    course = fig.axes[3]
    assert_allclose(course.lines[-1].get_ydata(), 1e9 * dipole.amplitude)
    band = course.collections[0].get_paths()[0].vertices[:, 1]
    assert band.max() == pytest.approx(80 + 1e9 * dipole.conf["qlong"][10], 1e-3)
    measured, fitted, left = (ax.images[0] for ax in fig.axes[4:7])
    assert measured.get_clim() == left.get_clim()
    assert_allclose(measured.get_array(), fitted.get_array(), atol=0.02)
    assert np.nanmax(np.abs(left.get_array())) < 0.02 < measured.get_clim()[1]


@pytest.mark.parametrize("apart", [0, 0.001])
def test_opm_with_three_axes_shows_the_radial_one(fit, apart):
    rays = np.random.default_rng(0).standard_normal((12, 3)) + np.array([0, 0, 1.5])
    info = mne.create_info(36, 100.0, "mag")
    info["dev_head_t"] = mne.Transform("meg", "head")
    for sensor, ray in enumerate(rays / np.linalg.norm(rays, axis=1, keepdims=True)):
        frame = np.vstack([null_space(ray[None]).T, ray])
        for axis, channel in enumerate(info["chs"][3 * sensor : 3 * sensor + 3]):
            axes = np.roll(frame, axis + 2, axis=0)  # The second channel is radial.
            channel["loc"][:] = [*0.1 * ray + apart * axes[2], *axes.ravel()]
    evoked = mne.EvokedArray(1e-15 * np.tile([[900], [50], [-900]], (12, 1)), info)
    fig = plot_dipoles(fit[0], evoked, evoked, time=0)
    assert fig.axes[4].images[0].get_clim() == pytest.approx((0, 50))


def test_dipole_lies_on_its_place_in_the_mri(fit, subject):
    for ax in plot_dipoles(*fit, **subject).axes[:3]:
        values = ax.images[0].get_array()
        row, column = np.unravel_index(values.argmax(), values.shape)
        assert values.max() > 0.9
        brightest = np.array([column, row]) + ax.images[0].get_extent()[0] + 0.5
        assert_allclose(ax.lines[-1].get_xydata()[0], brightest, atol=2.5)
    (subject["subjects_dir"] / "one/mri/T1.mgz").unlink()
    assert not plot_dipoles(*fit, **subject).axes[0].images


def test_dipole_from_elsewhere_has_the_region_of_its_limits(scene, fit):
    conf = {"depth": [0.009], "long": [0.003], "trans": [0.006]}
    above = scene.sphere["r0"] + [0, 0, 0.05]
    dipole = mne.Dipole([0.15], [above], [1e-8], [[1.0, 0, 0]], [90.0], conf=conf)
    axes = plot_dipoles(dipole, *fit[1:], bem=scene.sphere).axes
    reaches = [np.ptp(ax.patches[-1].get_xy(), axis=0) / 2 for ax in axes[:2]]
    assert_allclose(reaches, np.array([[3, 9], [6, 9]]) * 2.795 / 1.96, rtol=0.02)


@pytest.mark.parametrize(
    ("options", "error", "message"),
    [
        ({"dipoles": []}, ValueError, "dipoles is empty"),
        ({"dipoles": ([], None)}, TypeError, "got list. Give the first result"),
        ({"residual": None}, TypeError, "residual must be an Evoked"),
        ({"time": 150}, ValueError, "time must be .* from 0.045 to 0.255"),
        ({"trans": None}, ValueError, "trans is needed"),
        ({"trans": mne.Transform("meg", "head")}, ValueError, "between head and MRI"),
        ({"subject": "two"}, FileNotFoundError, "no folder .*two"),
    ],
)
def test_arguments(fit, subject, options, error, message):
    given = dict(zip(("dipoles", "evoked", "residual"), fit, strict=True))
    with pytest.raises(error, match=message):
        plot_dipoles(**given | subject | options)
