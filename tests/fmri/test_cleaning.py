"""Simulated artefacts on known EEG are removed, in the first and last volumes too."""

import mne
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.signal import detrend

from mne_kron3.fmri import remove_artifacts


def with_gradient(raw):
    """Add an artefact 100 times the EEG, which repeats every 200 samples from 100."""
    volume = 1e-3 * np.random.default_rng(1).standard_normal((4, 200))
    data = raw.get_data()
    data[:, 100:4100] += np.tile(volume, 20)[:, : raw.n_times - 100]
    noisy = raw.copy()
    noisy[:, :] = data
    return noisy


@pytest.mark.parametrize("n_neighbors", [1, 3, 8])
@pytest.mark.parametrize("first_samp", [0, 1234])
def test_every_volume_loses_the_mean_of_its_nearest(make_raw, n_neighbors, first_samp):
    eeg = make_raw(first_samp=first_samp)
    raw = with_gradient(eeg)
    before = raw.get_data()
    clean = remove_artifacts(raw, "volume", t_r=2, n_neighbors=n_neighbors).get_data()
    assert_array_equal(raw.get_data(), before)
    assert_allclose(clean[:, :100], detrend(before[:, :100], type="constant"))

    truth = detrend(eeg.get_data()[:, 100:4100].reshape(4, 20, 200))
    for k, volume in enumerate(clean[:, 100:4100].reshape(4, 20, 200).swapaxes(0, 1)):
        nearest = sorted(range(20), key=lambda j: abs(j - k - 0.1))[1 : n_neighbors + 1]
        assert_allclose(volume, truth[:, k] - truth[:, nearest].mean(1), atol=1e-15)


@pytest.mark.parametrize("n_left", [1, 150])
def test_last_volume_cut_short(make_raw, n_left):
    raw = with_gradient(make_raw().crop(tmax=(3899 + n_left) / 100))
    assert np.abs(remove_artifacts(raw, "volume", t_r=2).get_data()).max() < 6e-5


def test_an_offset_leaves_no_step(make_raw):
    raw = with_gradient(make_raw()).apply_function(lambda x: x + 5e-3)
    assert np.abs(remove_artifacts(raw, "volume", t_r=2).get_data()).max() < 6e-5


def test_picks_and_bad_channels(make_raw):
    raw = with_gradient(make_raw())
    raw.info["bads"] = ["O2"]
    raw.set_channel_types({"Fz": "stim"}, on_unit_change="ignore")
    for picks, expected in [(None, [1, 1, 1, 0]), (["Cz"], [0, 0, 1, 0])]:
        clean = remove_artifacts(raw, "volume", t_r=2, picks=picks)
        assert_array_equal(clean.get_data().std(axis=1) < 2e-5, expected)


def test_heartbeat(make_raw):
    """Beats touch both ends of the recording; one channel is flat and one is ECG."""
    eeg = make_raw(sfreq=500.0, first_samp=999).set_channel_types({"Fz": "ecg"})
    rng = np.random.default_rng(2)
    peaks = np.round(np.linspace(0.1, 41.9, 48) + rng.uniform(-0.05, 0.05, 48), 2)
    lag = eeg.times - peaks[:, None] - 0.15
    pulse = rng.uniform(2e-4, 3e-4, 48) @ (np.sin(40 * lag) * np.exp(-200 * lag**2))
    raw = eeg.copy().apply_function(lambda x: x + pulse, picks="all")
    raw[2, :] = 0
    raw.annotations.append(peaks + raw.first_time, 0, "R")

    def error(**options):
        clean = remove_artifacts(raw, "volume", t_r=2, **options)
        return (clean.get_data() - eeg.get_data())[:, 500:-500].std(axis=1)

    gradient_only, both = error(), error(r_peaks="R")
    assert np.all(both[:2] < 0.3 * gradient_only[:2])
    assert_allclose(both[2:], gradient_only[2:])


def test_uneven_volumes_leave_no_sample_out(make_raw):
    raw = make_raw().apply_function(lambda x: x + 1.0)
    with pytest.warns(RuntimeWarning, match="from 200 to 201 samples"):
        clean = remove_artifacts(raw, 1 + 2.004 * np.arange(20), t_r=2.004)
    assert np.abs(clean.get_data()[:, 100:4100]).max() < 1e-4


def test_bad_input(make_raw):
    with pytest.raises(ValueError, match="needs 9 whole volumes, but raw has 8"):
        remove_artifacts(make_raw(8), "volume", t_r=2)
    with pytest.raises(ValueError, match="at least 6 whole heartbeats"):
        remove_artifacts(make_raw(), "volume", t_r=2, r_peaks=[3, 4, 5])
    raw = make_raw()
    with pytest.raises(TypeError, match="raw must be an MNE Raw"):
        remove_artifacts(mne.make_fixed_length_epochs(raw), "volume", t_r=2)
    with pytest.raises(ValueError, match="must hold every heartbeat"):
        remove_artifacts(raw, "volume", t_r=2, r_peaks=[3])
    other = mne.io.RawArray(raw.get_data(), mne.create_info(4, 100.0, "misc"))
    with pytest.raises(ValueError, match="no EEG, .* Give picks"):
        remove_artifacts(other, raw.annotations.onset, t_r=2)
    raw[1, 5] = np.nan
    with pytest.raises(ValueError, match="Channel O2 holds NaN"):
        remove_artifacts(raw, "volume", t_r=2)
