"""Planted faults are found, and sound channels are left alone."""

import mne
import numpy as np
import pytest
from helpers import read_eegbci

from mne_kron3 import preprocess
from mne_kron3._epochs.loading import load
from mne_kron3._report.channels import ChannelFaults, find_channel_faults

NAMES = ["Fp1", "Fp2", "F3", "F4", "C3", "Cz", "C4", "T7", "T8", "P3", "P4", "Oz"]


def pulses(times, period, width):
    return np.exp(-(((times % period - period / 2) / width) ** 2))


@pytest.fixture
def raw():
    """Return a minute of smooth, slow EEG of 20 µV, with blinks at the front."""
    rng, times = np.random.default_rng(0), np.arange(7680) / 128
    places = np.arange(len(NAMES))
    mixing = np.exp(-np.abs(places - places[:, None]) / 2)
    data = mixing @ rng.standard_normal((len(NAMES), len(times)))
    data = 20e-6 * (data + 0.3 * data.cumsum(axis=1)) / 3
    data += np.outer(150e-6 * np.exp(-(places // 2)), pulses(times, 4.3, 0.1))
    return mne.io.RawArray(data, mne.create_info(NAMES, 128.0, "eeg"))


def faults_of(raw, **options):
    epochs = mne.make_fixed_length_epochs(preprocess(raw), **{"proj": False, **options})
    return find_channel_faults(load(epochs))


def add(raw, name, signal):
    return raw.apply_function(lambda x: x + signal, name)


@pytest.mark.parametrize("proj", [False, True])
def test_sound_channels_raise_no_alarm(raw, proj):
    assert faults_of(raw, proj=proj) == ChannelFaults()


@pytest.mark.parametrize("proj", [False, True])
@pytest.mark.parametrize("size", [6e-5, 1e-2])
def test_steady_noise_is_named_whatever_the_reference(raw, proj, size):
    rng = np.random.default_rng(1)
    for name in ("C3", "P4"):
        add(raw, name, size * rng.standard_normal(raw.n_times))
    faults = faults_of(raw, proj=proj)
    assert (set(faults.noisy), faults.borderline) == ({"C3", "P4"}, {})


def test_a_strong_response_is_no_noise(raw):
    onsets = np.arange(1, 59)
    signs = np.zeros(raw.n_times)
    signs[128 * onsets + 20] = (-1) ** onsets
    add(raw, "Cz", 1e-3 * np.convolve(signs, np.hanning(40))[: raw.n_times])
    events = np.column_stack([128 * onsets, 0 * onsets, 1 + onsets % 2])
    epochs = mne.Epochs(preprocess(raw), events, baseline=None, preload=True)
    assert find_channel_faults(load(epochs)) == ChannelFaults()


def test_one_burst_is_no_steady_noise(raw):
    raw[4, 1000:1200] = 1e-3 * np.random.default_rng(1).standard_normal(200)
    assert not faults_of(raw).noisy


def test_a_heart_is_found_under_any_name(raw):
    add(raw, "T7", -4e-4 * pulses(raw.times, 0.85, 0.015))
    faults = faults_of(raw)
    assert [(kind, x) for (kind, _), x in faults.mistyped.items()] == [("ECG", ["T7"])]
    assert not faults.noisy


def test_an_eye_is_found_by_its_name_or_its_blinks(raw):
    add(raw, "T7", -2e-4 * pulses(raw.times, 4.3, 0.1))
    raw.rename_channels({"T7": "X1", "T8": "hEOG", "Oz": "X2"})
    found = faults_of(raw).mistyped
    assert found == {("EOG", "the name"): ["hEOG"], ("EOG", "blinks"): ["X1"]}
    assert faults_of(raw).external == ["X2"]


def test_dead_stretches_are_found_behind_the_filter(raw):
    raw[4, 10 * 128 : 20 * 128] = 3e-4
    raw[:, 40 * 128 + 10 : 41 * 128 - 10] = 0
    raw[11] = 1e-3
    faults = faults_of(raw)
    dead = {name: np.flatnonzero(x).tolist() for name, x in faults.dead.items()}
    assert (dead, faults.flat) == ({"": [40], "C3": list(range(10, 20))}, ["Oz"])


def test_real_recordings(data_dir):
    assert faults_of(read_eegbci(data_dir, 1, 4).crop(0, 120)) == ChannelFaults()
    invaders = faults_of(mne.io.read_raw(data_dir / "erp/invaders_raw.fif"))
    assert set(invaders.noisy) == {"F4", "Cz"}
    eeglab = faults_of(mne.io.read_raw(data_dir / "eeglab/eeglab_data.set"))
    assert eeglab == ChannelFaults(mistyped={("EOG", "the name"): ["EOG1", "EOG2"]})
