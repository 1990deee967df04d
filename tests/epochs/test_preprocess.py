"""preprocess and epochs_to_array."""

import mne
import numpy as np
import pytest
from helpers import cut, sample_epochs, squared_error
from numpy.testing import assert_allclose, assert_array_equal
from scipy import signal

from mne_kron3 import compute_covariance, epochs_to_array, fit_model, preprocess


def test_raw_gets_the_papers_filter(eeglab):
    before = eeglab.get_data()
    raw = preprocess(eeglab)
    assert_array_equal(eeglab.get_data(), before)
    assert not eeglab.info["projs"]
    sos = signal.butter(1, [0.5, 40], "band", fs=128, output="sos")
    expected = signal.sosfiltfilt(sos, eeglab.get_data("eeg"))
    assert_allclose(raw.get_data("eeg")[:, 999:-999], expected[:, 999:-999], atol=1e-12)
    assert (raw.info["highpass"], raw.info["lowpass"]) == (0.5, 40)
    assert [proj["active"] for proj in preprocess(raw).info["projs"]] == [False]
    assert not preprocess(eeglab, reference=None).info["projs"]


def test_resampling_voids_events(eeglab, log):
    raw = preprocess(eeglab, sfreq=64)
    assert "events found earlier are void" in log.text
    assert preprocess(raw).info["lowpass"] == 32


def test_an_applied_reference_is_replaced_by_the_projector(eeglab):
    raw = preprocess(eeglab.set_eeg_reference(["Cz"]))
    assert not raw.info["custom_ref_applied"]
    assert compute_covariance(cut(raw)).rank == {"eeg": 29}


@pytest.mark.parametrize("sfreq", [None, 64])
def test_edges_of_epochs(eeglab, sfreq):
    window = {"tmin": -1, "tmax": 1.5, "baseline": None, "proj": False}
    epochs = preprocess(cut(eeglab, **window), sfreq=sfreq)
    expected = cut(preprocess(eeglab), **window).resample(sfreq or 128, pad="reflect")
    ours, theirs = epochs.get_data("eeg"), expected.get_data("eeg")
    ratio = ours.var(axis=(0, 1)) / theirs.var(axis=(0, 1))
    assert 0.6 < ratio.min() < ratio.max() < 1.4  # MNE's own filter gives 0
    assert np.sum((ours - theirs) ** 2) < 0.04 * np.sum(theirs**2)
    assert epochs.info["highpass"] == 0.5
    assert_array_equal(epochs.selection, expected.selection)


def test_short_epochs_point_to_the_raw(eeglab):
    with pytest.warns(RuntimeWarning, match="Filtering the Raw"):
        preprocess(cut(eeglab))


def test_wrong_arguments(eeglab):
    with pytest.raises(TypeError, match="Raw or Epochs"):
        preprocess(cut(eeglab).average())
    with pytest.raises(ValueError, match="below h_freq"):
        preprocess(eeglab, l_freq=50)
    with pytest.raises(ValueError, match="reference"):
        preprocess(eeglab, reference="Cz")


@pytest.mark.parametrize("projection", [True, False])
def test_rows_are_sensors_less_one(eeglab, projection):
    eeglab.info["bads"] = ["O1"]
    epochs = cut(eeglab.set_eeg_reference(projection=projection), baseline=None)
    array = epochs_to_array(epochs)
    assert set(array.ch_names) - set(array.row_names) == {"Cz"}
    assert_allclose(array.data.transpose(2, 0, 1), epochs.get_data(array.row_names))
    restored = array.to_sensors @ array.data.transpose(2, 0, 1)
    assert_allclose(restored, epochs.get_data(array.ch_names), atol=1e-17)
    with pytest.raises(ValueError, match="Cannot remove 'O1'"):
        epochs_to_array(epochs, drop_channel="O1")


def test_the_removed_channel_does_not_matter(eeglab):
    epochs = cut(eeglab.set_eeg_reference(), baseline=None)
    cov = compute_covariance(epochs, floor=0, weighted_mean=False, tol=1e-8)
    for name in ("Cz", "T7"):
        array = epochs_to_array(epochs, drop_channel=name)
        assert name not in array.row_names
        model = fit_model(array.data - array.data.mean(axis=2, keepdims=True), tol=1e-8)
        gamma = array.to_sensors @ model.gamma @ array.to_sensors.T
        assert squared_error(gamma, cov.gamma) < 1e-14
        assert_allclose(model.delta, cov.delta, rtol=1e-6)


def test_rows_are_components_after_ssp():
    epochs = sample_epochs()
    array = epochs_to_array(epochs)
    assert array.data.shape == (360, 40, 60)
    data = epochs.get_data(array.ch_names)
    error = array.to_sensors @ array.data.transpose(2, 0, 1) - data
    assert (error.std(axis=(0, 2)) / data.std(axis=(0, 2))).max() < 1e-5
    assert mne.compute_rank(epochs, "info") == array.rank
