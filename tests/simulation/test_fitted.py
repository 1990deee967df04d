"""Epochs drawn from a fitted covariance have its factors, or its components."""

import mne
import numpy as np
import pytest
from helpers import squared_error
from numpy.testing import assert_allclose, assert_array_equal
from scipy.signal import periodogram

from mne_kron3 import compute_covariance, read_cov, simulate_epochs
from mne_kron3._simulation.eeg import cap, realistic_eeg

INFO = mne.create_info(5, 100.0, "eeg")


@pytest.fixture(scope="module")
def cov():
    epochs = simulate_epochs(INFO, n_times=30, tmin=-0.1, n_epochs=50, rng=0)
    return compute_covariance(epochs.apply_baseline(), spatial="gamma")


def test_draws_have_the_fits_times_baseline_and_factors(cov):
    draws = [simulate_epochs(INFO, cov=cov, rng=rng) for rng in range(30)]
    assert_allclose(draws[0].times, cov.times, atol=1e-12)
    data = np.array([epochs.get_data() for epochs in draws])
    assert_allclose(data[..., :11].mean(axis=-1), 0, atol=1e-11)
    powers = np.mean(data**2, axis=(0, 2, 3)) / np.diagonal(cov.gamma).mean()
    assert_allclose(powers, cov.delta, rtol=0.25)
    assert_allclose(powers.mean(), 1, atol=0.05)
    assert squared_error(np.einsum("nris,nrit->st", data, data), cov.psi) < 0.006
    assert squared_error(np.einsum("nrit,nrjt->ij", data, data), cov.gamma) < 0.003


def test_other_counts_resample_delta_and_other_times_keep_the_baseline(cov):
    epochs = simulate_epochs(INFO, cov=cov, n_epochs=1500, tmin=-0.2, tmax=0.3, rng=0)
    assert_allclose(epochs.get_data(tmin=-0.1, tmax=0.01).mean(axis=2), 0, atol=1e-11)
    again = compute_covariance(epochs.crop(-0.1, 0.19), keep_sample_mean=False)
    assert squared_error(again.psi, cov.psi) < 0.01
    assert_allclose(again.delta.std(), cov.delta.std(), rtol=0.2)


def test_components_keep_their_own_spectra_through_a_file(tmp_path):
    info = cap("biosemi16")
    real = mne.EpochsArray(realistic_eeg(info, 100, 128, 0), info)
    compute_covariance(real, model="components").save(tmp_path / "a-cov.h5")
    covs = read_cov(tmp_path / "a-cov.h5"), compute_covariance(real)

    def spectra(epochs):
        freqs, power = periodogram(epochs.get_data(), 128.0, "hann")
        bands = (freqs >= 9) & (freqs <= 11), freqs > 30
        return np.log([power[..., band].mean(axis=(0, 2)) for band in bands])

    components, single = (
        np.std(spectra(simulate_epochs(info, cov=cov, rng=0)) - spectra(real))
        for cov in covs
    )
    assert components < 0.25 < 0.5 < single


def test_dead_epochs_and_blanked_samples():
    epochs = simulate_epochs(INFO, n_times=40, n_epochs=20, rng=0)
    data = epochs.get_data(copy=False)
    data[..., 8:13] = data[5] = 0
    with pytest.warns(RuntimeWarning, match="Flat|hold no noise"):
        cov = compute_covariance(epochs)
    drawn = simulate_epochs(INFO, cov=cov, rng=0).get_data()
    assert len(drawn) == 19
    assert_array_equal(np.flatnonzero(~drawn.any(axis=(0, 1))), range(7, 14))


def test_long_epochs():
    real = simulate_epochs(INFO, n_times=10_000, n_epochs=6, rng=0)
    drawn = simulate_epochs(INFO, cov=compute_covariance(real), rng=1)
    assert_allclose(*(x.get_data().std(axis=(1, 2)) for x in (drawn, real)), rtol=0.1)


def test_bad_input(cov):
    with pytest.raises(ValueError, match="leave out gamma, psi and delta"):
        simulate_epochs(INFO, cov=cov, delta=np.ones(4))
    with pytest.raises(TypeError, match="needs a Kron3Covariance"):
        simulate_epochs(INFO, cov=cov + cov)
    with pytest.raises(ValueError, match="sampling rate of 100 Hz"):
        simulate_epochs(mne.create_info(5, 200.0, "eeg"), cov=cov)
    with pytest.raises(ValueError, match="does not cover the channels 5"):
        simulate_epochs(mne.create_info(6, 100.0, "eeg"), cov=cov)
    epochs = simulate_epochs(INFO, n_times=8, rng=0)
    with pytest.raises(ValueError, match="serves only its own times"):
        simulate_epochs(
            INFO, cov=compute_covariance(epochs, temporal="unrestricted"), tmax=1
        )
