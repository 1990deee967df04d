"""Loud, lone, repeated and empty trials; lazy Epochs; lists of runs; limits."""

import mne
import numpy as np
import pytest
import stand_ins
from helpers import (
    as_epochs,
    assert_sound,
    cut,
    random_model,
    sample_epochs,
    squared_error,
)
from numpy.testing import assert_allclose, assert_array_equal

from mne_kron3 import compute_covariance

# The stand-in's blinks are loud enough to be named; the recording's must not be.
loud_blinks = pytest.mark.filterwarnings(
    f"{'ignore' if stand_ins.IN_USE else 'error'}:.*far louder"
)


def recoded(epochs, codes, event_id=None):
    events = epochs.events.copy()
    events[:, 2] = codes
    data = epochs.get_data()
    return mne.EpochsArray(
        data, epochs.info, events, epochs.tmin, event_id, on_missing="ignore"
    )


@pytest.mark.parametrize("factor", [1e3, 1e5])
@pytest.mark.parametrize("tmax", [None, -0.1])
@loud_blinks
def test_one_huge_trial(eeglab, factor, tmax):
    epochs = cut(eeglab.set_eeg_reference(), baseline=None)
    clean = compute_covariance(epochs, tmax=tmax)
    epochs.get_data(copy=False)[11] *= factor
    named = r"\b11\b.*" if stand_ins.IN_USE else "Epoch 11 is"
    with pytest.warns(RuntimeWarning, match=f"{named} far louder"):
        cov = compute_covariance(epochs, tmax=tmax)
    assert_allclose(np.trace(cov.data), np.trace(clean.data), rtol=0.1)
    assert_sound(cov, epochs, {"eeg": 29})
    assert np.sqrt(squared_error(cov.gamma, clean.gamma)) < 0.02
    assert cov.delta[11] / np.median(cov.delta) > 0.5 * factor**2


@pytest.mark.parametrize("size", [1, 2, 3, 4])
def test_small_conditions_give_unbiased_delta(size):
    truth = random_model(10, 30, 120, spread=0.1)
    codes = np.where(np.arange(120) < 60, 0, np.arange(120) // size) + 1
    epochs = recoded(as_epochs(truth.sample(rng=0)), codes)
    cov = compute_covariance(epochs)
    assert_sound(cov, epochs, {"eeg": 10})
    ratio = cov.delta / truth.delta
    assert_allclose(ratio[60:].mean() / ratio[:60].mean(), 1, atol=0.05)
    assert 0.5 < ratio.min() < ratio.max() < 2


def test_tagged_and_empty_conditions(eeglab):
    epochs, codes = cut(eeglab), 1 + np.arange(80) % 2
    expected = compute_covariance(recoded(epochs, codes))
    cov = compute_covariance(recoded(epochs, codes, {"a": 1, "a/b": 2, "none": 3}))
    assert_array_equal(cov.data, expected.data)
    assert cov.nfree == 80 * len(epochs.times) - 1


@pytest.mark.parametrize("order", [[*range(80), 3, 3], [0, 0, 0, 1, 2, 3, 4]])
def test_duplicates_count_once(eeglab, order):
    epochs = cut(eeglab)
    cov = compute_covariance(epochs[order])
    assert_sound(cov, epochs[order], {"eeg": 30})
    expected = compute_covariance(epochs[sorted(set(order))]).delta[order]
    assert_allclose(cov.delta, expected / expected.mean(), rtol=1e-3)


def test_zero_epochs_are_left_out(eeglab):
    epochs = cut(eeglab)
    expected = compute_covariance(epochs.copy().drop([0, 9]))
    epochs.get_data(copy=False)[[0, 9]] = 0
    with pytest.warns(RuntimeWarning, match="all-zero epochs.*: 0, 9"):
        cov = compute_covariance(epochs)
    assert_sound(cov, epochs, {"eeg": 30})
    assert squared_error(cov.data, expected.data) < 1e-8
    assert cov.delta[[0, 9]].max() < 1e-12
    epochs.get_data(copy=False)[:] = 0
    with pytest.raises(ValueError, match="Every epoch is flat"):
        compute_covariance(epochs)


@loud_blinks
def test_lazy_epochs_stay_untouched(eeglab):
    lazy = cut(eeglab, preload=False, reject={"eeg": 180e-6})
    cov = compute_covariance(lazy)
    assert not lazy.preload
    assert len(lazy.events) == 80
    lazy.load_data()
    assert len(lazy) < 80
    assert_array_equal(cov.selection, lazy.selection)
    assert_array_equal(cov.events, lazy.events)
    before = lazy.get_data()
    assert_array_equal(cov.data, compute_covariance(lazy).data)
    assert_array_equal(lazy.get_data(), before)


@pytest.mark.parametrize("preload", [True, False])
@pytest.mark.filterwarnings("ignore:All epochs were dropped")
def test_no_epochs(eeglab, preload):
    with pytest.raises(ValueError, match="no epochs.*drop_log"):
        compute_covariance(cut(eeglab, preload=preload, reject={"eeg": 1e-9}))


@pytest.mark.filterwarnings("ignore:.*far louder")
def test_delta_follows_its_epoch(eeglab):
    epochs = cut(eeglab)
    epochs.get_data(copy=False)[30] *= 10
    cov = compute_covariance(epochs.copy().drop([2, 5])[::-1])
    assert cov.selection[cov.delta.argmax()] == epochs.selection[30]


def test_resting_data(eeglab):
    epochs = mne.make_fixed_length_epochs(eeglab, 2.0, overlap=1.0)
    assert_sound(compute_covariance(epochs), epochs, {"eeg": 30})


def test_runs_keep_their_own_means(eeglab):
    epochs = cut(eeglab, baseline=None)
    second = epochs[50:].reorder_channels(epochs.ch_names[::-1])
    cov = compute_covariance((epochs[:50], second))
    expected = compute_covariance(recoded(epochs, 1 + (np.arange(80) >= 50)))
    assert_allclose(cov.data, expected.data, rtol=1e-9)
    assert_array_equal(cov.runs, np.arange(80) >= 50)


@pytest.mark.parametrize(
    ("change", "match"),
    [
        (lambda run: run.drop_channels("Cz"), "channels: Cz"),
        (lambda run: run.info["bads"].append("O2") or run, "channels: O2"),
        (lambda run: run.resample(100), "times"),
        (lambda run: run.shift_time(0.1), "times"),
        (lambda run: run.set_eeg_reference(projection=True), "projectors.*Average"),
    ],
)
def test_mismatches_between_runs_are_named(eeglab, change, match):
    epochs = cut(eeglab)
    with pytest.raises(ValueError, match=f"Runs 0 and 2 differ in.*{match}"):
        compute_covariance([epochs, epochs, change(epochs.copy())])


def test_head_position_mismatch():
    runs = [sample_epochs(n_epochs=10)]
    runs.append(runs[0].copy())
    runs[1].info["dev_head_t"]["trans"][0, 3] += 0.01
    with pytest.raises(ValueError, match="head position"):
        compute_covariance(runs, picks="mag")
    with pytest.warns(RuntimeWarning, match="head position"):
        compute_covariance(runs, picks="mag", on_mismatch="warn")
    assert len(compute_covariance(runs, picks="eeg").delta) == 20


@pytest.mark.parametrize(
    ("shape", "match"),
    [((2, 2**17 + 1), "131072. Resample"), ((1025, 4), "1024. Choose")],
)
def test_limits_hold_before_loading(shape, match, monkeypatch):
    raw = mne.io.RawArray(np.zeros(shape), mne.create_info(shape[0], 1.0, "eeg"))
    epochs = mne.make_fixed_length_epochs(raw, shape[1])
    monkeypatch.setattr(mne.Epochs, "load_data", None)
    with pytest.raises(ValueError, match=match):
        compute_covariance(epochs)


def test_wrong_containers_get_advice(eeglab):
    with pytest.raises(TypeError, match="make_fixed_length_epochs"):
        compute_covariance(eeglab)
    with pytest.raises(TypeError, match="Epochs that it came from"):
        compute_covariance(cut(eeglab).average())
