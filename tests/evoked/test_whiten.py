"""Whitening in space, time and trials."""

import mne
import numpy as np
import pytest
from helpers import as_epochs, cut, random_model, sample_epochs
from numpy.testing import assert_allclose, assert_array_equal
from scipy.linalg import fractional_matrix_power

from mne_kron3 import average, compute_covariance, whiten


def test_equals_the_dense_inverse_root():
    epochs = as_epochs(random_model(3, 5, 12).sample(rng=0))
    cov = compute_covariance(epochs, floor=0, tol=1e-9)
    white = whiten(epochs, cov).get_data().swapaxes(1, 2).ravel()
    dense = np.kron(np.diag(cov.delta), np.kron(cov.psi, 1e10 * cov.gamma))
    data = 1e5 * epochs.get_data().swapaxes(1, 2).ravel()
    expected = fractional_matrix_power(dense, -0.5) @ data
    # cov.data is on MNE's scale, which differs from the likelihood's by sampling error.
    scale = white @ expected / (expected @ expected)
    assert_allclose(white, scale * expected, atol=1e-5)
    assert scale == pytest.approx(1, abs=0.1)


@pytest.mark.parametrize(
    ("options", "lost"), [({}, 0), ({"baseline": (None, 0), "tmin": -0.05}, 1)]
)
def test_new_epochs_come_out_white(options, lost):
    model = random_model(8, 20, 600, spread=0.8)
    old, new = (as_epochs(model.sample(rng=x), **options) for x in (0, 1))
    cov = compute_covariance(old)
    new = new[::-1]
    white = whiten(new, cov).get_data()
    power = 1 - lost / 20
    in_space = np.einsum("kit,kjt->ij", white, white) / (600 * 20)
    assert_allclose(in_space, power * np.eye(8), atol=0.07)
    in_time = np.linalg.eigvalsh(np.einsum("kis,kit->st", white, white) / (600 * 8))
    assert_allclose(in_time[:lost], 0, atol=1e-9)
    assert_allclose(in_time[lost:], 1, atol=0.2)
    assert_allclose(np.mean(white**2, axis=(1, 2)), power, atol=0.1)


def test_evoked_is_whitened_by_nave():
    epochs = as_epochs(random_model(40, 60, 50).sample(rng=0))
    cov = compute_covariance(epochs)
    for evoked in (epochs.average(), average(epochs[:12], cov)):
        before = evoked.data.copy()
        assert np.mean(whiten(evoked, cov).data ** 2) == pytest.approx(1, abs=0.1)
        assert_array_equal(evoked.data, before)


def test_meg_and_eeg_with_projectors_and_bad_channels():
    epochs = sample_epochs()
    epochs.pick([*epochs.ch_names[2:306:3], *epochs.ch_names[306:]])
    cov = compute_covariance(epochs)
    white = whiten(epochs, cov)
    good = white.get_data(cov.ch_names)
    assert np.linalg.matrix_rank(np.hstack(good), 1e-6) == sum(cov.rank.values())
    for kind, rank in cov.rank.items():
        power = np.mean(np.sum(white.get_data(kind) ** 2, axis=1))
        assert power == pytest.approx(rank, rel=0.05)
    assert_array_equal(white.get_data("EEG 053"), epochs.get_data("EEG 053"))


def test_lazy_epochs_and_other_channels_are_left_alone(eeglab):
    lazy, ready = cut(eeglab, preload=False), cut(eeglab)
    cov, before = compute_covariance(ready), ready.get_data()
    white = whiten(lazy, cov)
    assert_allclose(white.get_data(), whiten(ready, cov).get_data())
    assert_array_equal(white.get_data("eog"), ready.get_data("eog"))
    assert_array_equal(ready.get_data(), before)
    assert not lazy.preload


def test_errors(epochs, evoked, cov):
    with pytest.raises(TypeError, match="Expected Epochs or Evoked, got ndarray"):
        whiten(evoked.data, cov)
    with pytest.raises(TypeError, match="needs a Kron3Covariance"):
        whiten(evoked, mne.make_ad_hoc_cov(evoked.info))
    with pytest.raises(ValueError, match="lags of 21 samples.* has 51 samples"):
        whiten(evoked, compute_covariance(epochs, tmax=0))
    evoked.data[2, 5] = np.nan
    with pytest.raises(ValueError, match="NaN or infinity in channel F7"):
        whiten(evoked, cov)


def labelled(seed=0):
    events = np.column_stack([np.arange(40), np.zeros(40, int), 1 + np.arange(40) % 2])
    return as_epochs(random_model(6, 20, 40).sample(rng=seed), events=events)


@pytest.mark.parametrize(
    "change",
    [
        lambda epochs: epochs,
        lambda epochs: epochs["2"],
        lambda epochs: epochs[3],
        lambda epochs: epochs.pick([1, 2]).crop(0, 0.05),
        lambda epochs: epochs.apply_function(lambda x: 2 * x),
        lambda epochs: mne.EpochsArray(epochs.get_data()[::-3], epochs.info),
    ],
)
def test_epochs_whose_labels_were_seen_get_a_warning(change):
    cov = compute_covariance(labelled())
    with pytest.warns(RuntimeWarning, match="each condition.*decoding.Whitener"):
        whiten(change(labelled()), cov)


def test_without_seen_labels_the_result_ignores_them():
    epochs, blind = labelled(), labelled()
    blind.events[:, 2] = 1
    others = compute_covariance(labelled(seed=1))
    for cov in (compute_covariance(blind), compute_covariance(epochs, True), others):
        assert_array_equal(
            whiten(epochs, cov).get_data(), whiten(blind, cov).get_data()
        )


def test_a_rounding_error_is_never_inverted():
    rng = np.random.default_rng(0)
    for n_times in range(6, 13):
        X = rng.standard_normal((5, n_times, 60)) + 1e4 * rng.standard_normal(
            (5, 1, 60)
        )
        epochs = as_epochs(X + 1, baseline=None)
        epochs.baseline = (-1.0, -0.5)  # as after cropping the baseline off
        cov = compute_covariance(epochs, keep_sample_mean=False)
        assert 0.3 < whiten(epochs, cov).get_data().var() < 1.2
