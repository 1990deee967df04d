"""Regressors have the known value at each volume, whatever was dropped."""

import mne
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.stats import spearmanr

from mne_kron3 import compute_covariance
from mne_kron3.fmri import (
    band_power_regressor,
    delta_regressor,
    drop_outliers,
    volume_epochs,
)

POWER = 1e-10 * np.arange(1.0, 21)


def modulated(raw, variances):
    """Scale the signal of each volume."""
    gain = np.pad(np.repeat(np.sqrt(variances), 200), 100, mode="edge")
    return raw.apply_function(lambda x: gain * x)


@pytest.fixture
def alpha_raw(make_raw):
    """Return 10 Hz of mean power POWER in O1 and O2, and 20 Hz in the others."""
    raw = make_raw(first_samp=50)
    raw[:, :] = 2**0.5 * np.sin(2 * np.pi * np.outer([10, 10, 20, 20], raw.times))
    return modulated(raw, POWER)


def test_band_power(alpha_raw):
    epochs = volume_epochs(alpha_raw, "volume", t_r=2)
    alpha = band_power_regressor(epochs, picks=["O1", "O2"])
    assert type(alpha) is np.ndarray
    assert_allclose(alpha, POWER)
    assert_allclose(band_power_regressor(epochs), POWER / 2)
    epochs.info["bads"] = ["O1"]
    assert_allclose(band_power_regressor(epochs, fmin=18, fmax=22), POWER * 2 / 3)


@pytest.mark.parametrize("picks", [["O1", "O2"], [0, 1], slice(2), np.arange(2)])
def test_bad_channels_are_left_out_however_they_are_picked(alpha_raw, picks):
    alpha_raw.apply_function(lambda x: 10 * x, picks="O1").info["bads"] = ["O1"]
    epochs = volume_epochs(alpha_raw, "volume", t_r=2)
    assert_allclose(band_power_regressor(epochs, picks=picks), POWER)
    assert epochs.info["bads"] == ["O1"]
    epochs.info["bads"] += ["O2"]
    with pytest.raises(ValueError, match="marked as bad: O1, O2"):
        band_power_regressor(epochs, picks=picks)


@pytest.mark.parametrize("metadata", [True, False])
def test_volumes_survive_dropping_selecting_and_saving(alpha_raw, metadata, tmp_path):
    alpha_raw.annotations.append(alpha_raw.first_time + 15.8, 0.1, "BAD_blink")
    epochs = volume_epochs(alpha_raw, "volume", t_r=2).drop([0, 1])[:-3]
    if not metadata:
        epochs.metadata = None
    epochs.resample(50).save(tmp_path / "run-epo.fif")
    epochs = mne.read_epochs(tmp_path / "run-epo.fif", preload=False)
    assert len(epochs) == 14
    alpha = band_power_regressor(epochs[::-1], picks="O1")
    assert_allclose(alpha, POWER.clip(POWER[2], POWER[16]), rtol=1e-2)


def test_epochs_made_by_mne(alpha_raw):
    events = mne.events_from_annotations(alpha_raw, {"volume": 1})[0]
    window = {"tmin": 0.5, "tmax": 1.49, "baseline": None}
    epochs = mne.Epochs(alpha_raw, events, reject={"eeg": 1.19e-4}, **window)
    assert_allclose(band_power_regressor(epochs, picks="O1"), POWER.clip(0, POWER[18]))
    assert not any(epochs.drop_log)

    events[3, 2] = 2
    with pytest.raises(ValueError, match="among other events"):
        band_power_regressor(mne.Epochs(alpha_raw, events, 1, **window))


def test_long_gaps_and_bad_input(alpha_raw):
    epochs = volume_epochs(alpha_raw, "volume", t_r=2)
    band_power_regressor(epochs[4:])
    with pytest.warns(RuntimeWarning, match="Volumes 0 to 4, 15 to 19 have no epoch"):
        band_power_regressor(epochs[5:15])
    with pytest.raises(ValueError, match="one run at a time"):
        band_power_regressor(epochs[[0, 0, 1]])
    with pytest.raises(ValueError, match="steps of 1 Hz"):
        band_power_regressor(epochs, fmin=10.2, fmax=10.7)
    with pytest.raises(TypeError, match="must be a Kron3Covariance"):
        delta_regressor(mne.make_ad_hoc_cov(epochs.info), epochs)


def test_epochs_that_give_no_regressor(alpha_raw):
    epochs = volume_epochs(alpha_raw, "volume", t_r=2)
    mixed = epochs.copy().set_channel_types({"Fz": "eog"})
    damaged = epochs.copy()
    damaged.get_data(copy=False)[7, 0, 3] = np.nan
    for inst, message in [
        (alpha_raw, "must be MNE Epochs"),
        (epochs[:0], "All epochs were dropped"),
        (mixed, "one channel type"),
        (damaged, "volumes 7 hold NaN"),
    ]:
        with pytest.raises((TypeError, ValueError), match=message):
            band_power_regressor(inst, picks="all")


def test_delta_follows_the_variance_of_the_epochs_given(make_raw):
    variances = np.exp(np.sin(np.arange(60) / 3))
    epochs = volume_epochs(modulated(make_raw(60), variances), "volume", t_r=2)
    epochs.drop([0, 30, 59])
    cov = compute_covariance(epochs)
    delta = delta_regressor(cov, epochs)
    assert_allclose(delta[epochs.selection], cov.delta, rtol=1e-3)
    assert_allclose(delta[[0, 30, 59]], [delta[1], delta[[29, 31]].mean(), delta[58]])
    assert_allclose(delta[1:-1], variances[1:-1] / variances.mean(), rtol=0.3)

    # Another run with the very same events must not get the first run's δ.
    other = volume_epochs(modulated(make_raw(60), 1 / variances), "volume", t_r=2)
    delta = delta_regressor(cov, other.drop([0, 30, 59]))
    assert np.corrcoef(delta, 1 / variances)[0, 1] > 0.95


def with_rhythms(raw, alpha, muscle):
    """Add alpha at the back and muscle in front, of these variances by volume."""
    rng = np.random.default_rng(1)
    for pattern, band, variances in [
        ([1, 0.8, 0.3, 0], (8, 13), alpha),
        ([0, 0.1, 0.5, 1], (22, 45), muscle),
    ]:
        source = mne.filter.filter_data(rng.standard_normal(raw.n_times), 100, *band)
        gain = np.pad(np.repeat(np.sqrt(variances), 200), 100, mode="edge")
        raw[:, :] = raw.get_data() + 1e-4 * np.outer(pattern, gain * source)
    return volume_epochs(raw, "volume", t_r=2, trim=0.1)


def test_each_component_follows_its_own_source(make_raw):
    alpha, muscle = np.exp(1.5 * np.sin(np.outer([0.35, 0.9], np.arange(60))))
    epochs = with_rhythms(make_raw(60), alpha, muscle).drop([30])
    cov = compute_covariance(epochs, model="components")
    assert_allclose(
        delta_regressor(cov, epochs)[epochs.selection], cov.delta, rtol=0.02
    )

    swapped = with_rhythms(make_raw(60), muscle, alpha)
    for band, own, other in [((8, 13), alpha, muscle), ((22, 45), muscle, alpha)]:
        index = cov.components.find(*band)
        delta = delta_regressor(cov, epochs, component=index)
        assert_allclose(np.delete(delta, 30), cov.components.delta[:, index], rtol=0.1)
        assert delta[30] == pytest.approx(delta[[29, 31]].mean())
        # Not closer to 1: outside its band, a component holds steady sensor noise.
        assert spearmanr(delta, own).statistic > 0.7
        assert abs(spearmanr(delta, other).statistic) < 0.3
        held_out = delta_regressor(cov, swapped, component=index)
        assert spearmanr(held_out, other).statistic > 0.7

    with pytest.raises(ValueError, match="from 0 to 3"):
        delta_regressor(cov, epochs, component=4)
    with pytest.raises(ValueError, match="model='components'"):
        delta_regressor(compute_covariance(epochs), epochs, component=0)


def test_drop_outliers(make_raw):
    variances = np.ones(40)
    variances[[7, 20, 39]] = 100, 3, 20
    epochs = volume_epochs(modulated(make_raw(40), variances), "volume", t_r=2)
    with pytest.warns(RuntimeWarning, match="7, 39"):
        cov = compute_covariance(epochs)
    kept = drop_outliers(epochs, cov)
    assert_array_equal(np.setdiff1d(range(40), kept.selection), [7, 39])
    assert kept.drop_log[7] == ("DELTA",)
    assert len(epochs) == 40

    variances[3] = 0
    flat = volume_epochs(modulated(make_raw(40), variances), "volume", t_r=2)
    assert drop_outliers(flat, compute_covariance(kept)).drop_log[3] == ("DELTA",)
