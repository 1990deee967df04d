"""Dead stretches, railed channels and blanked samples are named and left out."""

import mne
import numpy as np
import pytest
from helpers import as_epochs, random_model
from numpy.testing import assert_allclose

from mne_kron3 import average, compute_covariance, whiten

MODELS = pytest.mark.parametrize("model", ["kronecker", "components"])
TRUTH = random_model(8, 60, 80)
RESPONSE = 3 * np.outer(np.linspace(-1, 2, 8), np.hanning(60))[..., None]


@MODELS
@pytest.mark.parametrize("n_dead", [3, 24, 60])
@pytest.mark.parametrize("amplitude", [0.03, 1e-4])
def test_a_dead_stretch(model, n_dead, amplitude):
    X = TRUTH.sample(rng=0) + RESPONSE
    X[..., :n_dead] = amplitude * np.random.default_rng(0).standard_normal(
        (8, 60, n_dead)
    )
    epochs = as_epochs(X)
    expected = compute_covariance(epochs[n_dead:], model=model)
    with pytest.warns(RuntimeWarning, match="drops out in epoch 0, 1, 2"):
        cov = compute_covariance(epochs, model=model)
        evoked = average(epochs, cov)
    assert_allclose(cov.data, expected.data, rtol=1e-3, atol=1e-14)
    assert_allclose(evoked.data, average(epochs[n_dead:], expected).data, atol=1e-8)


def test_widely_spread_variances_are_neither_dead_nor_loud():
    truth = random_model(8, 60, 80, spread=1.5)
    cov = compute_covariance(as_epochs(truth.sample(rng=0)))
    assert np.std(np.log(cov.delta / truth.delta)) < 0.1


@MODELS
@pytest.mark.parametrize("n_alive", [1, 8, 35])
@pytest.mark.parametrize("reference", [False, True])
def test_a_channel_at_the_rail(model, n_alive, reference):
    X = TRUTH.sample(rng=0)
    X[4, :, n_alive:] = 8000
    epochs = as_epochs(X)
    if reference:
        epochs.set_eeg_reference(projection=True)
    with pytest.warns(RuntimeWarning, match="Channel 4 is flat in most"):
        cov = compute_covariance(epochs, model=model)
    marked = epochs.copy()
    marked.info["bads"] = ["4"]
    expected = compute_covariance(marked, model=model)
    assert cov.rank == expected.rank
    assert_allclose(cov.delta, expected.delta, rtol=1e-3)
    white = whiten(epochs, cov).get_data(expected.ch_names)
    assert_allclose(white, whiten(marked, expected).get_data("data"), atol=0.02)


@MODELS
@pytest.mark.parametrize("mode", ["constant", "linear", "window"])
@pytest.mark.parametrize("baseline", [None, (None, -0.1)])
def test_a_blanked_pulse(model, mode, baseline):
    whole, other = (
        as_epochs(TRUTH.sample(rng=seed), tmin=-0.2, baseline=baseline)
        for seed in (0, 1)
    )
    cut, new = (
        mne.preprocessing.fix_stim_artifact(
            epochs.copy(), tmin=-0.02, tmax=0.06, mode=mode, baseline=(-0.2, -0.1)
        )
        for epochs in (whole, other)
    )
    with pytest.warns(RuntimeWarning, match=r"samples from -0.0\d to 0.0\d s hold no"):
        cov = compute_covariance(cut, model=model)
    expected = compute_covariance(whole)
    assert not cov.psi[22].any()
    assert_allclose(np.trace(cov.data), np.trace(expected.data), rtol=0.25)
    power = np.mean(whiten(new, cov).get_data() ** 2, axis=(0, 1))
    assert_allclose(power[20:24], 0, atol=1e-12)
    assert_allclose(power[28:], 1, atol=0.25)
    assert np.mean(whiten(new.average(), cov).data[:, 28:] ** 2) < 1.3


def test_a_window_inside_the_blank_is_refused():
    X = TRUTH.sample(rng=0)
    X[:, 20:30] = 0
    with pytest.raises(ValueError, match="blanked or interpolated.*another window"):
        compute_covariance(as_epochs(X), False, 0.22, 0.27)
