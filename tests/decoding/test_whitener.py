"""Whitened trials are white, and stay exchangeable."""

import mne
import numpy as np
import pytest
from helpers import random_model
from numpy.testing import assert_allclose, assert_array_equal
from scipy.linalg import inv, sqrtm

import mne_kron3
from mne_kron3.decoding import Whitener


def p_value(white, labels, rng):
    """Test the distance between two class means by permutation."""
    rows = white.reshape(len(white), -1)
    signs = 2.0 * labels - 1
    signs = np.vstack([signs, rng.permuted(np.tile(signs, (99, 1)), axis=1)])
    distances = np.sum(signs @ (rows @ rows.T) * signs, axis=1)
    return np.mean(distances >= distances[0])


def test_new_trials_are_whitened_as_by_the_true_factors(model):
    truth = random_model(6, 20, 600, decay=0.6, spread=0.8)
    trials = np.moveaxis(truth.sample(rng=0), 2, 0)
    white = Whitener(model).fit(trials[:400]).transform(trials[400:])

    sizes = np.sqrt(np.diagonal(truth.gamma))
    spatial = inv(sqrtm(truth.gamma / np.outer(sizes, sizes))) / sizes
    ideal = spatial @ trials[400:] @ inv(sqrtm(truth.psi))
    ideal /= np.sqrt(truth.delta[400:, None, None])
    assert np.mean((white - ideal) ** 2) < 0.02
    assert_allclose(np.quantile(np.mean(white**2, axis=(1, 2)), [0.05, 1]), 1, atol=0.1)


def test_components_even_out_blinks_and_alpha(oddball):
    trials, peaks = oddball[0], {}
    for model in ("components", "kronecker"):
        white = Whitener(model).fit(trials[:200]).transform(trials[200:])
        # The average reference leaves 15 of 16 dimensions.
        assert_allclose(np.mean(white**2), 15 / 16, rtol=0.1)
        peaks[model] = np.linalg.svd(white, compute_uv=False)[:, 0].max()
    assert peaks["components"] < 0.85 * peaks["kronecker"]


def test_the_fit_is_blind_to_labels_order_and_signs(oddball, model):
    """That makes tests by permutation and by sign flips exact."""
    trials, labels, rng = oddball[0][:60], oddball[1][:60], np.random.default_rng(0)
    info = mne.create_info(16, 64.0, "eeg")
    events = np.column_stack([np.arange(60), 0 * labels, labels + 1])
    white = Whitener(model).fit_transform(trials)
    coded = mne.EpochsArray(trials.copy(), info, events)
    assert_allclose(Whitener(model).fit_transform(coded, labels), white, atol=1e-6)

    order, signs = rng.permutation(60), rng.choice([-1, 1], (60, 1, 1))
    other = Whitener(model).fit_transform(signs * trials[order])
    assert_allclose(other, signs * white[order], atol=1e-4)


def test_permutation_tests_keep_their_rate_and_their_power(oddball):
    trials, labels, _ = oddball
    white, rng = Whitener().fit_transform(trials[:24]), np.random.default_rng(0)
    p = [p_value(white, rng.permutation(24) % 2, rng) for _ in range(600)]
    assert 0.025 < np.mean(np.array(p) <= 0.05) < 0.075

    both = np.append(np.flatnonzero(labels)[:100], np.flatnonzero(labels == 0)[:100])
    assert p_value(Whitener().fit_transform(trials[both]), labels[both], rng) == 0.01


def test_whiten_warns_of_the_leak_that_whitener_avoids():
    trials = np.random.default_rng(0).standard_normal((24, 32, 8))
    labels, rng = np.arange(24) % 2, np.random.default_rng(1)
    events = np.column_stack([np.arange(24), 0 * labels, labels + 1])
    epochs = mne.EpochsArray(1e-5 * trials, mne.create_info(32, 64.0, "eeg"), events)
    with pytest.warns(RuntimeWarning, match=r"use mne_kron3\.decoding\.Whitener"):
        leaky = mne_kron3.whiten(epochs, mne_kron3.compute_covariance(epochs))
    assert p_value(leaky.get_data(), labels, rng) == 0.01
    assert p_value(Whitener().fit_transform(epochs), labels, rng) > 0.05


@pytest.mark.parametrize("n_times", [None, 20, 700])
def test_inverse_transform_gives_trials_back_at_the_usual_variance(n_times):
    rng = np.random.default_rng(0)
    trials = rng.standard_normal((6, 6)) @ rng.standard_normal((41, 6, n_times or 1))
    trials *= rng.lognormal(0, 0.3, (41, 1, 1)) * np.repeat([1e-5, 1e-12], 3)[:, None]
    trials = trials if n_times else trials[..., 0]
    whitener = Whitener("kronecker")
    back = whitener.inverse_transform(whitener.fit_transform(trials))
    ratios = (back / trials).reshape(41, -1)
    assert_allclose(ratios / ratios[:, :1], 1, rtol=1e-4)
    assert_allclose(np.median(ratios), 1, rtol=0.1)


def test_inverse_transform_with_components_and_a_reference(oddball):
    whitener = Whitener().fit(oddball[0][:100])
    white = whitener.transform(oddball[0][100:110])
    back = whitener.inverse_transform(white)
    assert_allclose(back.sum(axis=1), 0, atol=1e-15)
    assert np.corrcoef(whitener.transform(back).ravel(), white.ravel())[0, 1] > 0.99


def test_a_flat_trial_stays_flat(oddball, model):
    whitener = Whitener(model).fit(oddball[0][:50])
    assert_array_equal(whitener.transform(np.zeros((1, 16, 32))), 0)
