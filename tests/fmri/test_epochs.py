"""Epochs lie where the markers say, or there is an error that says why not."""

import mne
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

from mne_kron3.fmri import heartbeat_confounds, volume_epochs

VOLUME, SLICE, PEAK = "Scanner/Scan Start", "Scanner/s ", "Pulse Artifact/R"
# Read off the marker file, which counts from 1.
STARTS = 36 + 540 * np.arange(300)


@pytest.mark.parametrize(
    ("skipped", "dated", "by_name"),
    [(0, True, True), (5, True, True), (5, False, True), (5, True, False)],
)
def test_epochs_lie_at_the_markers(scanner_raw, skipped, dated, by_name):
    raw = scanner_raw.copy()
    if not dated:
        raw.set_meas_date(None)
    raw.crop(2.16 * skipped)
    starts = STARTS[skipped:]
    onsets = VOLUME if by_name else (starts - raw.first_samp) / 250
    epochs = volume_epochs(raw, onsets, t_r=2.16)
    assert_array_equal(epochs.get_data()[:, 0], starts[:, None] + np.arange(125, 415))
    assert epochs.baseline is None


def test_resampled(scanner_raw):
    raw = scanner_raw.copy().crop(3).resample(128, method="polyphase")
    epochs = volume_epochs(raw, VOLUME, t_r=2.16)
    assert epochs.get_data().shape == (298, 1, 148)
    assert_allclose(epochs.get_data()[:, 0, 0], STARTS[2:] + 125, rtol=1e-3, atol=2)


def test_dummy_scans_may_be_irregular(make_raw):
    raw = make_raw()
    epochs = volume_epochs(raw, [0.1, 0.4, 5, 7, 9], t_r=2, n_dummy=2)
    assert_array_equal(epochs.events[:, 0], [500, 700, 900])
    assert_array_equal(epochs.metadata["volume"], [0, 1, 2])


@settings(max_examples=10)
@given(index=st.integers(1, 298), echo=st.sampled_from([0, 0.004, 0.7]))
def test_missing_or_doubled_marker_is_named(scanner_raw, index, echo):
    times = STARTS / 250
    with pytest.raises(ValueError, match=f"Marker {index} .* missing"):
        volume_epochs(scanner_raw, np.delete(times, index), t_r=2.16)
    doubled = np.insert(times, index + 1, times[index] + echo)
    with pytest.raises(ValueError, match=f"Marker {index + 1} .* doubled"):
        volume_epochs(scanner_raw, doubled, t_r=2.16)


@pytest.mark.parametrize(
    ("onsets", "options", "message"),
    [
        (VOLUME, {"t_r": 2.0}, "2.16 s apart, but t_r is 2 s"),
        (VOLUME, {"t_r": 2.2}, "2.16 s apart, but t_r is 2.2 s"),
        (VOLUME, {"trim": 1.07}, "too short .* Lower trim"),
        (VOLUME, {"n_dummy": 300}, "300 markers"),
        (SLICE, {}, "pass 1 in every 30"),
        ("R128", {}, "no annotation 'R128'.*Scanner/Scan Start"),
        (STARTS, {}, "outside the recording"),
        (STARTS[::-1] / 250, {}, "Sort onsets"),
        (np.zeros((5, 3)), {}, "first_samp"),
        ([1, np.nan], {}, r"onsets\[1\] is nan"),
    ],
)
def test_bad_markers(scanner_raw, onsets, options, message):
    with pytest.raises(ValueError, match=message):
        volume_epochs(scanner_raw, onsets, **{"t_r": 2.16, **options})


def test_cardiac_phase_and_rate(make_raw):
    """Beats 0.8 s apart from 1.2 s on: a 2 s volume is two and a half beats."""
    peaks = np.arange(1.2, 41.5, 0.8)
    table = heartbeat_confounds(make_raw(first_samp=77), "volume", t_r=2, r_peaks=peaks)
    assert_allclose(table["cardiac_sin1"], [-1, 1] * 10, atol=1e-9)
    assert_allclose(table["cardiac_cos1"], 0, atol=1e-9)
    assert_allclose(table["cardiac_cos2"], -1)
    assert_allclose(table["heart_rate"], 75)


@pytest.mark.parametrize("fraction", [0, 0.4, 1])
def test_cardiac_phase_is_that_of_the_slice(make_raw, fraction):
    peaks = np.cumsum(np.random.default_rng(0).uniform(0.6, 1.1, 60)) - 0.5
    peaks = np.append(peaks[peaks < 41.3], 41.9)
    options = {"t_r": 2, "r_peaks": peaks}
    table = heartbeat_confounds(
        make_raw(), "volume", slice_time_ref=fraction, **options
    )
    acquired = 1 + 2 * (np.arange(20) + fraction)
    after = np.searchsorted(peaks, acquired)
    phase = (acquired - peaks[after - 1]) / (peaks[after] - peaks[after - 1])
    assert_allclose(table["cardiac_cos1"], np.cos(2 * np.pi * phase))
    assert_allclose(table["cardiac_sin2"], np.sin(4 * np.pi * phase))
    with pytest.raises(ValueError, match="slice_time_ref"):
        heartbeat_confounds(make_raw(), "volume", slice_time_ref=1.2, **options)


def test_heartbeats_of_a_run(scanner_raw):
    table = heartbeat_confounds(scanner_raw, VOLUME, t_r=2.16, r_peaks=PEAK, n_dummy=2)
    peaks = mne.events_from_annotations(scanner_raw, {PEAK: 1})[0][:, 0]
    after = np.searchsorted(peaks, STARTS[2:], side="right")
    phase = (STARTS[2:] - peaks[after - 1]) / (peaks[after] - peaks[after - 1])
    assert_allclose(table["cardiac_sin2"], np.sin(4 * np.pi * phase), atol=1e-6)
    assert table["heart_rate"].mean() == pytest.approx(745 / 648 * 60, abs=0.3)


def test_bad_heartbeats(make_raw):
    with pytest.warns(RuntimeWarning, match="no R peak from 19.0 to 41.0 s"):
        heartbeat_confounds(make_raw(), "volume", t_r=2, r_peaks=range(20))
    with pytest.raises(ValueError, match="R peak 2 .* doubled"):
        heartbeat_confounds(make_raw(), "volume", t_r=2, r_peaks=[1, 2, 2.01, 3])
