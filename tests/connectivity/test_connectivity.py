"""Connectivity agrees with regression, at full and at reduced rank."""

import mne
import numpy as np
import pytest
from helpers import as_epochs, random_model
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from scipy.linalg import toeplitz

from benchmarks.connectivity.artefacts import pairs, plain, with_artefacts
from mne_kron3 import compute_connectivity, compute_covariance, simulate_epochs
from mne_kron3._simulation.eeg import cap, realistic_eeg


def connectivity_of(matrix, kinds="eeg", names=None, **options):
    info = mne.create_info(names or len(matrix), 100.0, kinds)
    cov = mne.Covariance(matrix, info.ch_names, [], [], 100)
    return compute_connectivity(cov, info, **options)


@settings(max_examples=10)
@given(st.integers(3, 7), st.integers(0, 99))
def test_partial_correlation_is_that_of_regression_residuals(p, seed):
    rng = np.random.default_rng(seed)
    kinds = rng.choice(["eeg", "mag", "grad"], p).tolist()
    units = np.array([{"eeg": 1e-5, "mag": 1e-13, "grad": 1e-11}[x] for x in kinds])
    data = rng.standard_normal((50, 2 * p)) @ rng.standard_normal((2 * p, p))
    data -= data.mean(axis=0)
    found = connectivity_of(np.cov((data * units).T), kinds)
    rest, pair = data[:, 2:], data[:, :2]
    residuals = pair - rest @ np.linalg.lstsq(rest, pair, rcond=None)[0]
    assert_allclose(found.correlation, np.corrcoef(data.T))
    assert_allclose(found.partial_correlation[:2, :2], np.corrcoef(residuals.T))
    assert found.rank == p


def test_a_chain_shows_through_an_average_reference():
    """Only neighbours in a Markov chain are partially correlated."""
    info = mne.create_info(30, 100.0, "eeg")
    gamma = 1e-10 * toeplitz(0.6 ** np.arange(30))
    epochs = simulate_epochs(info, gamma=gamma, rng=0).set_eeg_reference()
    found = compute_connectivity(compute_covariance(epochs))
    truth = connectivity_of(gamma).partial_correlation
    assert found.rank == 29
    assert_allclose(np.diagonal(truth, 1)[1:-1], 0.6 / (1 + 0.6**2))
    assert_allclose(found.partial_correlation, truth, atol=0.07)


def test_a_removed_direction_counts_as_unknown():
    gamma = random_model(5, 1, 1).gamma
    reference = np.eye(5) - 1 / 5
    reduced = connectivity_of(reference @ gamma @ reference)
    swamped = connectivity_of(gamma + 1e7)
    assert (reduced.rank, swamped.rank) == (4, 5)
    assert_allclose(reduced.partial_correlation, swamped.partial_correlation, atol=1e-5)


def test_noisy_epochs_move_it_less_than_a_plain_covariance():
    epochs = mne.EpochsArray(realistic_eeg(cap(), 60, 64, 0), cap())
    noisy = with_artefacts(epochs, 10, 5, np.random.default_rng(0))
    with mne.use_log_level("error"), pytest.warns(RuntimeWarning, match="far louder"):
        ours, theirs = (
            np.std(pairs(estimator, noisy) - pairs(estimator, epochs), axis=1)
            for estimator in (compute_covariance, plain)
        )
    assert ours[0] < 0.2 * theirs[0]


def test_it_is_that_of_gamma_and_not_of_one_sample():
    cov = compute_covariance(mne.EpochsArray(realistic_eeg(cap(), 30, 64, 0), cap()))
    found = compute_connectivity(cov).correlation
    assert_allclose(found, connectivity_of(cov.gamma).correlation, atol=1e-9)
    assert np.abs(found - connectivity_of(cov.data).correlation).max() > 0.2


def test_meg_and_eeg_with_projectors_and_bad_channels():
    info = mne.create_info(15, 100.0, ["mag"] * 4 + ["grad"] * 5 + ["eeg"] * 6)
    info["bads"] = ["0", "14"]
    epochs = simulate_epochs(info, rng=0).set_eeg_reference(projection=True)
    cov = compute_covariance(epochs)
    found = compute_connectivity(cov)
    assert (found.ch_names, found.rank) == (info.ch_names[1:14], 12)
    eeg = compute_connectivity(cov, picks="eeg")
    assert (len(eeg.ch_names), eeg.rank) == (5, 4)
    assert_allclose(eeg.correlation, found.correlation[-5:, -5:], atol=1e-12)


def test_a_flat_channel_has_nan_and_spoils_no_other():
    gamma = random_model(3, 1, 1).gamma
    found, without = connectivity_of(np.pad(gamma, (0, 1))), connectivity_of(gamma)
    for name in ("correlation", "partial_correlation"):
        assert np.isnan(getattr(found, name)[3]).all()
        assert_allclose(getattr(found, name)[:3, :3], getattr(without, name))


def test_plot_shows_the_values_under_the_channels_names():
    names = ["Cz", r"$\bad$", "<b>"]
    found = connectivity_of(random_model(3, 1, 1).gamma, names=names)
    fig = found.plot()
    fig.canvas.draw()  # would fail on the name if it were read as mathematics
    for ax, matrix in zip(
        fig.axes[:2], (found.correlation, found.partial_correlation), strict=True
    ):
        assert_array_equal(ax.images[0].get_array()[0, 1:], matrix[0, 1:])
        assert ax.get_yticklabels()[2].get_text() == "<b>"


def test_bad_input():
    epochs = as_epochs(random_model(3, 8, 10).sample(rng=0))
    cov = mne.Covariance(np.eye(2), ["0", "1"], [], [], 9)
    with pytest.raises(TypeError, match="Expected a covariance, got EpochsArray"):
        compute_connectivity(epochs)
    with pytest.raises(TypeError, match="info must be an mne.Info"):
        compute_connectivity(cov)
    with pytest.raises(ValueError, match="none of the picks"):
        compute_connectivity(cov, epochs.info, picks=["2"])
    with pytest.raises(ValueError, match="info of the same recording"):
        compute_connectivity(cov, mne.create_info(["Cz"], 100.0, "eeg"))
    with pytest.raises(ValueError, match="NaN or infinity"):
        connectivity_of(np.full((2, 2), np.nan))
