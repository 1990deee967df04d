"""Recordings, simulations and checks that several test files share."""

import csv
from pathlib import Path

import mne
import numpy as np
import stand_ins
from numpy.testing import assert_allclose
from scipy.linalg import toeplitz

import mne_kron3
from benchmarks import recordings
from benchmarks.recordings import montage_1005, read_eeglab  # noqa: F401


def read_eegbci(data_dir, subject=1, run=3):
    return recordings.read_eegbci(subject, run, data_dir)


def read_tsv(path):
    with Path(path).open(encoding="utf-8", newline="") as stream:
        return list(csv.DictReader(stream, delimiter="\t"))


def cut(raw, event="square", **options):
    """Return loaded epochs around an annotation; by default as MNE would cut them."""
    events, ids = mne.events_from_annotations(raw)
    event_id = {event: ids[event]} if event else ids
    return mne.Epochs(raw, events, event_id, **{"preload": True, **options})


def random_model(p, q, r, rng=0, decay=0.9, spread=0.3):
    rng = np.random.default_rng(rng)
    mixing = rng.standard_normal((p, 2 * p))
    lags = np.arange(q)
    psi = toeplitz(decay**lags * np.cos(0.2 * lags))
    delta = np.exp(spread * rng.standard_normal(r))
    return mne_kron3.KroneckerModel(mixing @ mixing.T / p, psi, delta)


def as_epochs(X, kind="eeg", sfreq=100.0, **options):
    """Wrap a (p, q, r) array of order 1 as epochs of some microvolts."""
    info = mne.create_info(len(X), sfreq, kind)
    return mne.EpochsArray(1e-5 * np.moveaxis(X, 2, 0), info, **options)


def squared_error(estimate, truth):
    """Return the relative squared error of two matrices, both at unit trace."""
    estimate, truth = estimate / np.trace(estimate), truth / np.trace(truth)
    return np.sum((estimate - truth) ** 2) / np.sum(truth**2)


def assert_sound(cov, epochs, rank, rtol=1e-5):
    """Check convergence, and by MNE's whitener the rank and the scale.

    Γ̂ whitens the fitted residuals to 1. ``cov.data`` does so for new trials, which are
    louder, and without the epochs that were found to be loud.
    """
    assert cov.converged
    assert cov.rank == rank
    assert np.isfinite(cov.psi).all()
    assert cov.delta.min() > 0
    epochs = epochs.copy().load_data().pick(cov.ch_names, verbose="error")
    epochs.drop(list(cov._record.findings.dead), verbose="error")
    data = epochs.crop(cov.times[0], cov.times[-1], verbose="error").get_data()
    gamma = mne.Covariance(cov.gamma, cov.ch_names, [], cov["projs"], cov.nfree)
    n_means = 0
    for code in np.unique(epochs.events[:, 2]):
        members = epochs.events[:, 2] == code
        if members.sum() > 1:
            data[members] -= data[members].mean(axis=0)
            n_means += 1
    for name, expected in rank.items():
        rows = mne.pick_channels(epochs.ch_names, epochs.copy().pick(name).ch_names)
        # MNE has no scale of its own for CSD, whoever computed the covariance.
        scalings = {"csd": 1e3} if name == "csd" else None
        powers = []
        for matrix in (gamma, cov):
            whitener, _ = mne.cov.compute_whitener(
                matrix, epochs.info, rows, scalings=scalings, pca=True, verbose="error"
            )
            assert len(whitener) == expected
            power = np.mean((whitener @ data[:, rows]) ** 2)
            powers.append(power * len(data) / (len(data) - n_means))
        assert_allclose(powers[0], 1, rtol=rtol)
        if cov._record.inclusion.min() == 1 and not cov._record.findings.loud:
            assert 0.09 < powers[1] < 1 + rtol
            if len(rank) == 1:
                assert_allclose(powers[1] * cov._record.optimism, 1, rtol=rtol)


def noise_on(info, gamma, n_times=40, n_epochs=60, **options):
    """Simulate epochs on real sensors; ``gamma`` is a matrix or a Covariance."""
    if isinstance(gamma, mne.Covariance):
        gamma = gamma.copy().pick_channels(info.ch_names).data
    model = random_model(1, n_times, n_epochs)
    X = mne_kron3.KroneckerModel(gamma, model.psi, model.delta).sample(rng=0)
    return mne.EpochsArray(np.moveaxis(X, 2, 0), info, **options)


def sample_epochs(folder=None, **options):
    """Simulate the sample subject's MEG and EEG noise, with SSP and bad channels."""
    folder = folder or recordings.data_dir()
    if folder.is_dir():
        info = recordings.sample_info()
        cov = mne.read_cov(folder / "sample/sample_audvis-cov.fif")
        cov["data"] += 0.01 * np.diag(np.diagonal(cov.data))
    else:
        info, cov = stand_ins.sample()
    info["bads"] = ["MEG 2443", "EEG 053"]
    return noise_on(info, cov, **options)
