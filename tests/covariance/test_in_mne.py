"""The result works wherever an mne.Covariance does."""

import copy
import pickle

import mne
import numpy as np
import pytest
from helpers import cut, read_eeglab, sample_epochs
from numpy.testing import assert_allclose, assert_array_equal

from mne_kron3 import Kron3Covariance, compute_covariance, preprocess, simulate_epochs

POSITION = np.array([0.02, 0.01, 0.07])


def forward(info, sphere, points):
    normals = np.tile([0.0, 0.0, 1.0], (len(points), 1))
    source = mne.setup_volume_source_space(pos={"rr": points, "nn": normals})
    return mne.make_forward_solution(info, None, source, sphere)


def plain(cov):
    return mne.Covariance(
        cov.data.copy(), list(cov.ch_names), [], cov["projs"], cov.nfree
    )


@pytest.fixture(scope="module")
def epochs(_eeglab):
    return cut(preprocess(_eeglab)).pick("eeg")


@pytest.fixture
def cov(epochs):
    return compute_covariance(epochs, tmax=0)


@pytest.fixture(scope="module")
def grid(epochs):
    points = POSITION - 0.03 * np.random.default_rng(0).random((20, 3))
    return forward(epochs.info, mne.make_sphere_model((0, 0, 0.02), 0.1), points)


def ctf_epochs(data_dir):
    info = mne.io.read_info(data_dir / "meg/somMDYO-18av.ds_raw.fif")
    return simulate_epochs(info, n_epochs=60, tmin=0, n_times=80, rng=0)


def every_fourth(data_dir):
    epochs = sample_epochs(data_dir, proj=False).pick(slice(0, None, 4))
    epochs.info.normalize_proj()
    return epochs


SYSTEMS = {
    "eeglab": lambda folder: cut(preprocess(read_eeglab(folder))),
    "ctf": lambda folder: preprocess(ctf_epochs(folder), l_freq=None, h_freq=200),
    "vectorview": lambda folder: preprocess(every_fourth(folder), l_freq=None),
}


@pytest.mark.filterwarnings("ignore:.*far louder")
@pytest.mark.parametrize("system", SYSTEMS)
def test_fit_dipole_finds_a_planted_source(data_dir, system):
    epochs = SYSTEMS[system](data_dir)
    cov = compute_covariance(epochs)
    n_types = len(set(epochs.get_channel_types(cov.ch_names)))
    assert sum(bool(ax.images) for ax in cov.plot_spatial().axes) == n_types

    sphere = mne.make_sphere_model((0, 0, 0.03), 0.095)
    gain = forward(epochs.info, sphere, POSITION[None])
    evoked = epochs.copy().subtract_evoked()[::2].average().crop(0.05, 0.05, verbose=40)
    rows = mne.pick_channels(evoked.ch_names, gain["sol"]["row_names"], ordered=True)
    evoked.data[rows, 0] += gain["sol"]["data"] @ [0, 1e-6, 0]
    dipole, _ = mne.fit_dipole(evoked, cov, sphere)
    assert np.linalg.norm(dipole.pos[0] - POSITION) < 0.004


def test_inverse_and_beamformer(epochs, cov, grid):
    evoked, data_cov = epochs.average(), compute_covariance(epochs, True, 0.05)
    results = []
    for noise, signal in ((cov, data_cov), (plain(cov), plain(data_cov))):
        inverse = mne.minimum_norm.make_inverse_operator(epochs.info, grid, noise)
        filters = mne.beamformer.make_lcmv(epochs.info, grid, signal, noise_cov=noise)
        results.append(mne.minimum_norm.apply_inverse(evoked, inverse).data)
        results.append(mne.beamformer.apply_lcmv(evoked, filters).data)
    assert_allclose(results[:2], results[2:])
    assert 0.3 < np.mean(results[0][:, evoked.times < 0] ** 2) < 3


def test_whitening_and_plots(epochs, cov):
    evoked = epochs.average()
    white = mne.whiten_evoked(evoked, cov, rank=cov.rank).crop(None, 0)
    assert 0.5 < np.sum(white.data**2, axis=0).mean() / cov.rank["eeg"] < 2
    (ax,) = (
        x for x in evoked.plot_white(cov, show=False).axes if "GFP" in x.get_title()
    )
    gfp = ax.lines[0].get_ydata()
    assert_allclose(gfp[: len(white.times)], np.sum(white.data**2, axis=0) / 29)
    figure, _ = cov.plot(epochs.info, show=False)
    assert_allclose(figure.axes[0].images[0].get_array(), cov.data)
    report = mne.Report()
    report.add_covariance(cov, info=epochs.info, title="Noise")
    assert "<img" in "".join(report.html)


def test_edits_by_mne_leave_nothing_stale(epochs, cov):
    names = ["Pz", "Fz", "Cz", "O1"]
    with mne.use_log_level("error"):
        for picked in (
            cov.copy().pick_channels(names),
            mne.pick_channels_cov(cov, names, ordered=True),
        ):
            rows = [cov.ch_names.index(name) for name in names]
            assert_array_equal(picked.gamma, cov.gamma[np.ix_(rows, rows)])
            assert picked.rank == {"eeg": 3}
            assert "4 channels" in repr(picked)
            assert picked.plot_spatial().axes[0].images
    regularized = mne.cov.regularize(cov, epochs.info, rank=None)
    assert np.trace(regularized.gamma) > 1.05 * np.trace(cov.gamma)
    assert regularized.rank == mne.compute_rank(regularized, info=epochs.info)
    diagonal = cov.copy().as_diag()
    assert diagonal.rank == {"eeg": 29}
    assert diagonal.plot_summary().axes[0].images


@pytest.mark.parametrize(
    "clone",
    [copy.deepcopy, Kron3Covariance.copy, lambda x: pickle.loads(pickle.dumps(x))],
)
def test_copies(cov, clone):
    other = clone(cov)
    assert repr(other) == repr(cov)
    assert_array_equal(other.psi, cov.psi)
    other["data"] *= 2
    assert_allclose(other.gamma, 2 * cov.gamma, rtol=1e-12)


def test_a_sum_is_plain(epochs, cov):
    other = compute_covariance(epochs[:30])
    expected, before = plain(cov) + plain(other), cov.data.copy()
    in_place = cov
    in_place += other
    for total in (cov + other, cov + plain(other), plain(cov) + other, in_place):
        assert type(total) is mne.Covariance
        assert_allclose(total.data, expected.data)
        assert total.nfree == expected.nfree
    assert_array_equal(cov.data, before)


def test_repr(cov):
    for text in (repr(cov), cov._repr_html_()):
        for fact in (
            "30 channels",
            "eeg 29",
            "27 samples",
            "80 trials",
            "converged in",
        ):
            assert fact in text
