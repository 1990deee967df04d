"""The stand-in for ongoing EEG has its rhythms and artefacts where real EEG has."""

import mne
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.signal import welch
from scipy.stats import kurtosis

from mne_kron3._simulation.eeg import cap, realistic_eeg


def test_alpha_blinks_and_muscle_are_in_their_places():
    info = cap("biosemi32")
    data, names = realistic_eeg(info, 100, 128, 0), np.array(info.ch_names)
    assert data.shape == (100, 32, 128)
    assert 7e-6 < data.std() < 20e-6
    assert_allclose(data.sum(axis=1), 0, atol=1e-16)
    freqs, spectra = welch(data, info["sfreq"], nperseg=128)
    spectra = spectra.mean(axis=0)
    assert names[spectra[:, freqs == 10].argmax()] in ("O1", "Oz", "O2", "PO3", "PO4")
    assert names[spectra[:, freqs > 40].mean(axis=1).argmax()] in ("T7", "T8")
    assert names[kurtosis(data, axis=(0, 2)).argmax()] in ("Fp1", "Fp2")
    assert 10 < np.sum(data[:, 0].max(axis=1) > 60e-6) < 35
    assert (spectra[:, freqs == 2] > 3 * spectra[:, freqs == 20]).all()


def test_seeds_repeat_and_other_channels_stay_empty():
    info = mne.create_info(["Cz", "STI", "Oz"], 50.0, ["eeg", "stim", "eeg"])
    with pytest.raises(ValueError, match="none for Cz, Oz. Use info.set_montage"):
        realistic_eeg(info, 1, 3, 0)
    info.set_montage("biosemi32")
    first, again, other = (realistic_eeg(info, 1, 3, rng) for rng in (0, 0, 1))
    assert_array_equal(first, again)
    assert_array_equal((first != other)[0, :, 0], [True, False, True])
