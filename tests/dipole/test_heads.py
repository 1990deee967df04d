"""Dipole fits on real sensors and heads."""

import mne
import numpy as np
import pytest
from helpers import noise_on
from numpy.testing import assert_allclose

from benchmarks import recordings
from mne_kron3 import average, compute_covariance, fit_dipoles, simulate_epochs
from mne_kron3._dipole import fit
from mne_kron3._dipole.head import Head

LEFT, RIGHT = np.array([[-0.055, 0.008, 0.056], [0.050, 0.014, 0.060]])
MOMENT = np.array([0.0, 0.6, 0.8])
SPHERE = mne.make_sphere_model((0.0, 0.01, 0.045), None)


@pytest.fixture
def sample(data_dir):
    """Return a quarter of the sample subject's sensors, its noise and its folder."""
    folder, info = data_dir / "sample", recordings.sample_info()
    info = mne.pick_info(info, np.arange(1, 366, 4))
    return info, mne.read_cov(folder / "sample_audvis-cov.fif"), folder


def only(info, **kinds):
    return mne.pick_info(info, mne.pick_types(info, **kinds))


def planted(scene, info, bem, trans=None):
    field = scene.field(LEFT, info, bem, trans) @ MOMENT
    return scene.evoked(np.outer(field, scene.wave), info)


def test_meg_and_eeg_in_a_bem(scene, sample):
    info, cov, folder = sample
    head = (
        folder / "sample-320-320-320-bem-sol.fif",
        folder / "sample_audvis_trunc-trans.fif",
    )
    evoked = planted(scene, info, *head)
    (dipole,), residual = fit_dipoles(evoked, cov, *head, head_error=None)
    assert scene.miss(dipole, LEFT) < 0.05
    assert_allclose(dipole.ori[0], MOMENT, atol=0.005)
    for kind in ("mag", "grad", "eeg"):
        assert residual.get_data(kind).std() < 0.005 * evoked.get_data(kind).std()

    with pytest.raises(ValueError, match="trans is needed"):
        fit_dipoles(evoked, cov, head[0])
    with pytest.raises(ValueError, match="BEM of three layers"):
        fit_dipoles(evoked, cov, folder / "sample-1280-bem-sol.fif", head[1])


def test_pair_is_mirrored_in_head_coordinates_despite_a_bem(scene, sample):
    info, cov, folder = sample
    head = (
        mne.read_bem_solution(folder / "sample-320-320-320-bem-sol.fif"),
        folder / "sample_audvis_trunc-trans.fif",
    )
    info = mne.pick_info(info, np.arange(0, info["nchan"], 2))
    places = RIGHT * np.array([[1, 1, 1], [-1, 1, 1]])
    field = sum(scene.field(x, info, *head) for x in places) @ MOMENT
    evoked = scene.evoked(np.outer(field, scene.wave), info, nave=1000)
    dipoles, _ = fit_dipoles(evoked, cov, *head, symmetric=True, head_error="typical")
    for place in places:
        assert min(scene.miss(x, place) for x in dipoles) < 0.1
    # No amount of data takes the limits below the coregistration's 2 mm.
    assert 0.003 < dipoles[0].conf["trans"][0] < 0.008


def test_bem_is_seldom_solved_and_gives_no_false_precision(
    scene, sample, monkeypatch, tmp_path
):
    info, cov, folder = only(sample[0], meg=True), *sample[1:]
    three = mne.read_bem_solution(folder / "sample-320-320-320-bem-sol.fif")
    bem = mne.make_bem_solution(three["surfs"][2:])
    trans = mne.read_trans(folder / "sample_audvis_trunc-trans.fif")
    # Just beneath a vertex, the BEM's field changes far faster than a real one.
    vertices = bem["surfs"][0]["rr"] - 0.007 * bem["surfs"][0]["nn"]
    vertices = mne.transforms.apply_trans(np.linalg.inv(trans["trans"]), vertices)
    position = vertices[np.linalg.norm(vertices - LEFT, axis=1).argmin()]
    field = scene.field(position, info, bem, trans) @ MOMENT
    evoked = scene.evoked(np.outer(field, scene.wave), info, nave=1000)

    solve, is_bem = mne.make_forward_solution, []

    def counted(info, trans, src, bem):
        is_bem.append(not bem["is_sphere"])
        return solve(info, trans, src, bem)

    monkeypatch.setattr(mne, "make_forward_solution", counted)
    np.savetxt(tmp_path / "trans.txt", trans["trans"])
    (dipole,), _ = fit_dipoles(evoked, cov, bem, tmp_path / "trans.txt")
    assert scene.miss(dipole, position) < 0.1
    assert sum(is_bem) <= 3
    # The coregistration's 2 mm and 1° give at least 3.9 mm, and little more.
    assert_allclose([dipole.conf[x][0] for x in ("long", "trans")], 0.005, atol=0.0015)


def test_interpolated_fit_stands_where_mne_has_no_field(scene, cov, monkeypatch):
    def head(*args):
        made = Head(*args)
        made.is_interpolated = True
        made.exact_fields = lambda points: np.nan * made.fields(points)
        return made

    monkeypatch.setattr(fit, "Head", head)
    (dipole,), _ = scene.fit(scene.evoked(scene.response()), cov)
    assert scene.miss(dipole) < 0.02


def test_radial_dipole_in_a_sphere_has_no_time_course(scene, sample):
    evoked = planted(scene, only(sample[0], meg=True), SPHERE)
    with pytest.raises(ValueError, match="one has none, as a radial dipole"):
        fit_dipoles(evoked, sample[1], SPHERE, pos=LEFT, ori=LEFT - SPHERE["r0"])
    # As in MNE, the amplitude is along ori, also if that is partly radial.
    (dipole,), _ = fit_dipoles(evoked, sample[1], SPHERE, pos=LEFT, ori=MOMENT)
    assert_allclose(dipole.amplitude, scene.wave, atol=1e-11)


def test_two_synchronous_auditory_sources(scene, sample):
    info, gamma = only(recordings.sample_info(), meg="mag"), sample[1]
    times = scene.times * 100 / info["sfreq"]
    sources = [
        mne.Dipole(times, 51 * [x], scene.wave / 2, 51 * [MOMENT], 0 * times)
        for x in (LEFT, RIGHT)
    ]
    epochs = simulate_epochs(
        info, tmin=0, n_times=31, gamma=gamma, dipole=sources, bem=SPHERE, rng=0
    )
    cov = compute_covariance(epochs)
    dipoles, _ = fit_dipoles(
        average(epochs, cov), cov, SPHERE, n_dipoles=2, head_error=None
    )
    left, right = sorted(dipoles, key=lambda dipole: dipole.pos[0, 0])
    assert scene.miss(left, LEFT) < 5
    assert scene.miss(right, RIGHT) < 5
    assert abs(left.ori[0] @ (left.pos[0] - SPHERE["r0"])) < 1e-5


def test_ctf_compensation(scene, data_dir):
    raw = mne.io.read_raw(data_dir / "meg/somMDYO-18av.ds_raw.fif", verbose="error")
    info = raw.pick(["mag", "ref_meg"]).info
    epochs = noise_on(info, 1e-26 * np.eye(info["nchan"]), n_times=20)
    cov = compute_covariance(epochs)
    data = np.zeros((info["nchan"], 20))
    rows = mne.pick_types(info, meg=True, ref_meg=False, exclude=[])
    data[rows] = 1e-8 * (scene.field(LEFT, info, SPHERE) @ MOMENT)[:, None]
    evoked = mne.EvokedArray(data, info)
    (dipole,), _ = fit_dipoles(evoked, cov, SPHERE)
    assert scene.miss(dipole, LEFT) < 0.02

    with pytest.raises(ValueError, match="for compensation grade 3.*have 0"):
        other = raw.copy().apply_gradient_compensation(0).info
        fit_dipoles(mne.EvokedArray(data, other), cov, SPHERE)
    with pytest.raises(ValueError, match="reference sensors were dropped"):
        fit_dipoles(evoked.pick(rows, verbose="error"), cov, SPHERE)


def test_maxwell_filtered_noise_keeps_its_rank(scene, data_dir):
    file = data_dir / "sample/sample_audvis_trunc_raw_sss.fif"
    raw = mne.io.read_raw(file).pick("meg").load_data()
    epochs = mne.make_fixed_length_epochs(raw, 10 / raw.info["sfreq"], preload=True)
    cov = compute_covariance(epochs, shrinkage="auto")
    field = scene.field(LEFT, raw.info, SPHERE) @ MOMENT
    evoked = mne.EvokedArray(1e-8 * field[:, None], raw.info)
    (dipole,), _ = fit_dipoles(evoked, cov, SPHERE, head_error=None)
    assert scene.miss(dipole, LEFT) < 0.05
    assert dipole.nfree[0] <= 69


def test_dipole_is_drawn_in_the_head(scene, sample, tmp_path):
    info, cov, folder = sample
    scalp = mne.read_bem_surfaces(folder / "sample-320-320-320-bem-sol.fif")[0]
    (tmp_path / "sample/bem").mkdir(parents=True)
    mne.write_bem_surfaces(tmp_path / "sample/bem/sample-head-dense.fif", scalp)
    (dipole,), _ = fit_dipoles(
        planted(scene, only(info, meg=True), SPHERE), cov, SPHERE, head_error=None
    )
    trans = folder / "sample_audvis_trunc-trans.fif"
    fig = dipole[35].plot_locations(
        trans, "sample", tmp_path, mode="outlines", surf=None, show=False
    )
    assert len(fig.axes) == 3
