"""Dropouts, and dimensions that only a few epochs have."""

import mne
import numpy as np
import pytest
from helpers import assert_sound, cut
from numpy.testing import assert_allclose

from mne_kron3 import average, compute_covariance, preprocess


@pytest.mark.parametrize("step", [preprocess, lambda raw: raw.filter(1, 40)])
@pytest.mark.parametrize("span", [(-108, 148), (-10, 300), (-400, 900)], ids=str)
def test_a_dropout_does_not_take_over_the_average(eeglab, step, span):
    eeglab.pick(range(8, 20))
    clean = cut(step(eeglab.copy()))
    start, stop = clean.events[30, 0] + np.array(span)
    eeglab[:, start:stop] = eeglab.get_data()[:, [start]]
    epochs = cut(step(eeglab))
    with pytest.warns(RuntimeWarning, match="drops out in epoch|Flat or all-zero"):
        evoked = average(epochs, compute_covariance(epochs))
    expected = average(clean, compute_covariance(clean))
    assert_allclose(np.abs(evoked.data).max(), np.abs(expected.data).max(), rtol=0.1)
    assert_allclose(evoked.nave, expected.nave, rtol=0.15)


def test_shared_padding_is_no_dropout(eeglab):
    epochs = cut(eeglab, baseline=None)
    epochs.get_data(copy=False)[:, :, 60:] = 0
    with pytest.warns(RuntimeWarning, match="hold no noise"):
        cov = compute_covariance(epochs)
    assert average(epochs, cov).nave > 70


def interpolated(epochs, rows):
    some = epochs[rows]
    some.info["bads"] = ["Cz"]
    epochs.get_data(copy=False)[rows] = some.interpolate_bads().get_data()


def spike(epochs, rows):
    epochs.get_data(copy=False)[rows, 6, 40] += 2e-3


@pytest.mark.parametrize("event", ["square", None])
@pytest.mark.parametrize("rows", [[7], [7, 8, 20, 41]], ids=len)
@pytest.mark.parametrize("change", [interpolated, spike])
def test_a_dimension_of_a_few_epochs(eeglab, change, rows, event):
    epochs = cut(eeglab.filter(1, 40).set_eeg_reference(), event)
    expected = compute_covariance(epochs)
    change(epochs, rows)
    with pytest.warns(RuntimeWarning) as caught:
        cov = compute_covariance(epochs)
    (message,) = (str(x.message) for x in caught if "louder" not in str(x.message))
    assert f"epochs {str(rows)[1:-1]} have" in message
    assert_sound(cov, epochs, {"eeg": 29})
    if change is interpolated:
        assert_allclose(cov.delta, expected.delta, rtol=0.2)
    else:
        assert set(np.argsort(cov.delta)[-len(rows) :]) == set(rows)


def test_a_dimension_of_many_epochs_is_kept(eeglab):
    epochs = cut(eeglab.filter(1, 40))
    interpolated(epochs, list(range(55)))
    assert_sound(compute_covariance(epochs), epochs, {"eeg": 30})


def test_a_channel_that_dies_early(eeglab):
    epochs = cut(eeglab)
    epochs.get_data(copy=False)[2:, epochs.ch_names.index("Cz")] = 0
    with pytest.warns(RuntimeWarning) as caught:
        assert_sound(compute_covariance(epochs), epochs, {"eeg": 29})
    assert any("Channel Cz is flat in most" in str(item.message) for item in caught)


def test_nan_in_a_bad_span_is_not_spread(eeglab):
    expected = cut(preprocess(eeglab))
    eeglab[:, 5000:5200] = np.nan
    with pytest.raises(ValueError, match="at 39.0625 s"):
        preprocess(eeglab)
    gaps = mne.preprocessing.annotate_nan(eeglab.copy().pick([0]))
    eeglab.annotations.append(gaps.onset, gaps.duration, gaps.description)
    epochs = cut(preprocess(eeglab))
    assert len(epochs) == 79
    assert_allclose(epochs[30:].get_data(), expected[31:].get_data(), atol=1e-12)


def test_lone_event_codes_are_reported(eeglab, log):
    data = cut(eeglab).get_data()
    events = np.column_stack([np.arange(80), np.zeros(80, int), np.arange(80)])
    compute_covariance(mne.EpochsArray(data, eeglab.info, events))
    assert "80 epochs are alone in their event code" in log.text
