"""The component model against dense covariances, planted truths and invariances."""

import re

import mne
import numpy as np
import pytest
from helpers import as_epochs, random_model
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from scipy import fft, stats
from scipy.signal import lfilter
from scipy.special import logsumexp

from mne_kron3 import average, compute_covariance, whiten
from mne_kron3._covariance.covariance import single_product
from mne_kron3._covariance.spatial import current_model
from mne_kron3._covariance.variances import trial_variances
from mne_kron3._models.options import MODELS

POLES = [0.9, 0.0, -0.6, 0.9 * np.exp(2j * np.pi * 0.1), 0.5]  # the fourth is at 10 Hz


class Planted:
    """Five autoregressive sources, each with its own variance in each trial."""

    def __init__(self, n_trials=200, n_times=64, seed=0):
        rng = np.random.default_rng(0)
        self.patterns = np.eye(5) + 0.25 * rng.standard_normal((5, 5))
        self.filters = [
            np.poly([x, np.conj(x)] if np.imag(x) else [x]).real for x in POLES
        ]
        rng = np.random.default_rng(seed + 1)
        self.delta = rng.lognormal(0, 0.6, (n_trials, 5))
        white = rng.standard_normal((5, n_trials, n_times + 100))
        sources = np.stack(
            [lfilter([1], a, x) for a, x in zip(self.filters, white, strict=True)], 1
        )
        sources = sources[..., 100:] / sources.std(axis=(0, 2))[:, None]
        self.data = self.patterns @ (sources * np.sqrt(self.delta)[..., None])

    def epochs(self, **options):
        return as_epochs(np.moveaxis(self.data, 0, 2), **options)

    def order_in(self, components):
        """Return the component of each source."""
        return np.abs(components.filters @ self.patterns).argmax(axis=0)


@pytest.fixture(scope="module")
def fitted():
    truth = Planted()
    return truth, compute_covariance(truth.epochs(), model="components")


def model_of(cov):
    return current_model(cov, cov._record.info)


@pytest.mark.parametrize("baseline", [None, (0, 0.1)])
def test_planted_patterns_spectra_and_variances_are_found(baseline):
    truth = Planted()
    found = compute_covariance(
        truth.epochs(baseline=baseline), model="components"
    ).components
    order = truth.order_in(found)
    assert_allclose(found.filters @ found.patterns, np.eye(5), atol=1e-9)
    patterns = found.patterns[:, order]
    cosines = np.sum(patterns * truth.patterns, axis=0) / (
        np.linalg.norm(patterns, axis=0) * np.linalg.norm(truth.patterns, axis=0)
    )
    assert np.abs(cosines).min() > 0.995
    for source, index in enumerate(order):
        logs = np.log([found.delta[:, index], truth.delta[:, source]])
        assert np.corrcoef(logs)[0, 1] > 0.9
        spectrum = np.abs(fft.rfft(truth.filters[source], 64)) ** -2
        assert np.std(np.log(found.spectra[index] / spectrum)[2:]) < 0.25
    assert found.find(8, 13) == order[3]
    assert found.find(40, 50) == order[2]


def test_the_attributes_add_up_to_the_data(fitted):
    truth, cov = fitted
    found = cov.components
    scatter = 1e-10 * np.einsum("rit,rjt->ij", truth.data, truth.data) / (200 * 64)
    assert_allclose(
        found.patterns @ found.patterns.T, scatter, atol=0.12 * scatter.max()
    )
    assert_allclose(found.delta.mean(axis=0), 1)
    assert_allclose(found.spectra.sum(axis=1) * found.freqs[1], 1)
    assert_allclose(found.explained_variance.sum(), 1)
    assert (np.diff(found.explained_variance) < 0).all()
    single = compute_covariance(truth.epochs())
    assert single.components is None
    for name in ("data", "gamma", "psi", "delta"):
        assert_array_equal(getattr(cov, name), getattr(single, name))


def test_against_the_dense_covariance():
    cov = compute_covariance(Planted(n_times=6).epochs(), model="components", floor=0)
    model = model_of(cov)
    noise, patterns = (
        model.in_window(cov._record.temporal.window),
        model.spatial.colouring,
    )
    assert noise.relative_psd.std() > 0.1
    # Ψ_c = Ψ^½ Dᵀ diag(g_c) D Ψ^½, with D the cosine transform.
    values, vectors = np.linalg.eigh(cov.psi)
    root = fft.dct(vectors * np.sqrt(values) @ vectors.T, norm="ortho")
    terms = np.array(
        [
            np.kron(np.outer(a, a), root * g @ root.T)
            for a, g in zip(patterns.T, noise.relative_psd, strict=True)
        ]
    )
    delta = np.array([[0.5, 1, 2, 3, 0.7]])
    dense = np.tensordot(delta[0], terms, 1)
    impulses = np.eye(30).reshape(30, 5, 6)
    tapered = noise.spatial.axes.T @ noise.whiten(impulses, delta)
    whitener = (tapered / noise.taper.factors).reshape(30, 30)  # see test_edges.py
    assert_allclose(whitener.T @ dense @ whitener, np.eye(30), atol=1e-9)

    rng = np.random.default_rng(0)
    draws = noise.sample(np.repeat(delta, 20000, axis=0), rng).reshape(-1, 30)
    assert_allclose(np.cov(draws.T), dense, atol=0.04 * dense.max())

    # The likelihood, with the variances integrated out by drawing them.
    priors = [(*noise.level_prior, 1), (noise.prior_dof, 1, 5)]
    level, own = (s * f / rng.chisquare(f, (8000, n)) for f, s, n in priors)
    covs, x = np.tensordot(level * own, terms, 1), draws[0]
    distances = np.linalg.inv(covs) @ x @ x
    logs = -0.5 * (np.linalg.slogdet(2 * np.pi * covs)[1] + distances)
    (ours,) = noise.log_likelihood(draws[:1].reshape(1, 5, 6))
    assert ours == pytest.approx(logsumexp(logs) - np.log(8000), abs=0.1)


def test_new_trials_are_likelier_and_whiter_than_under_one_product(fitted):
    _, cov = fitted
    new, model = Planted(seed=1), model_of(cov)
    window = cov._record.temporal.window
    ours, single = (
        x.in_window(window).log_likelihood(1e-5 * new.data)
        for x in (model, model_of(single_product(cov)))
    )
    assert np.mean(ours - single) / (5 * 64) > 0.3
    white = whiten(new.epochs(), cov).get_data()
    for lag, expected in ((0, np.eye(5)), (1, 0), (5, 0)):
        products = np.einsum("rit,rjt->ij", white[..., lag:], white[..., : 64 - lag])
        assert_allclose(products / (200 * 64), expected, atol=0.06)
    assert abs(stats.kurtosis(white, axis=None)) < 0.1


@pytest.mark.parametrize("weighted", [False, True])
def test_an_average_is_whitened_in_each_component(fitted, weighted):
    _, cov = fitted
    new = Planted(n_trials=1200, seed=2).epochs()
    parts = [new[start : start + 40] for start in range(0, 1200, 40)]
    evokeds = [average(x, cov) if weighted else x.average() for x in parts]
    for window in [(0.1, 0.25), (0.3, 0.34)]:
        whites = [whiten(x.copy().crop(*window), cov).data for x in evokeds]
        assert_allclose(np.mean(np.square(whites), axis=(0, 2)), 1, atol=0.25)


def test_the_fit_changes_gradually_from_one_product_to_components(log):
    """Sources that differ only a little are told apart as trials are added."""
    rng = np.random.default_rng(0)
    white = rng.standard_normal((8, 30, 60))
    slopes = np.linspace(-0.25, 0.25, 8)[:, None, None]
    epochs = as_epochs(white + slopes * np.roll(white, 1, axis=1))
    for n_trials in range(16, 60, 3):
        compute_covariance(epochs[:n_trials], model="components", spatial="gamma")
    shares = np.array(re.findall(r"Components: (\d+)%", log.text), int)
    assert shares[0] < 20
    assert shares[-1] > 40
    assert np.abs(np.diff(shares)).max() < 25


@pytest.mark.parametrize("shape", [(1, 30, 8), (4, 1, 40), (4, 30, 2), (30, 8, 3)])
def test_the_smallest_data_fall_back_on_the_single_product(shape):
    epochs = as_epochs(random_model(*shape).sample(rng=0))
    single, ours = (
        compute_covariance(epochs, model=x, shrinkage="auto") for x in MODELS
    )
    expected = whiten(epochs, single).get_data()
    error = whiten(epochs, ours).get_data() - expected
    assert np.mean(error**2) < 0.05 * np.mean(expected**2)


def test_a_blink_costs_its_trial_one_component_alone():
    truth = Planted()
    blinks = np.arange(200) % 10 == 0
    truth.data[blinks] += 40 * np.outer(truth.patterns[:, 0], np.hanning(64) ** 8)
    truth.data[blinks] *= np.resize([1, -1], (20, 1, 1))
    epochs = truth.epochs()
    cov = compute_covariance(epochs, model="components")
    delta = cov.components.delta[:, truth.order_in(cov.components)]
    rise = np.median((delta / truth.delta)[blinks], axis=0) / np.median(
        delta / truth.delta, axis=0
    )
    assert rise[0] > 3
    assert_allclose(rise[1:], 1, atol=0.25)

    # A response in one trial alone shows that trial's weight in each source.
    unmixing, clean = np.linalg.inv(truth.patterns), average(epochs, cov).data
    wave = 1e-7 * np.sin(np.arange(64))
    epochs.get_data(copy=False)[blinks] += np.outer(truth.patterns.sum(axis=1), wave)
    shares = unmixing @ (average(epochs, cov).data - clean) @ wave / (wave @ wave)
    assert shares[0] < 0.025
    assert shares[1:].min() > 0.05


@settings(max_examples=5)
@given(st.permutations(range(5)), st.floats(-6, 6))
def test_units_and_orders_do_not_matter(fitted, order, exponent):
    truth, cov = fitted
    epochs = truth.epochs()[::-1].reorder_channels([str(x) for x in order])
    epochs.apply_function(lambda x: x * 10**exponent)
    found, expected = (
        compute_covariance(epochs, model="components").components,
        cov.components,
    )
    assert_allclose(found.delta[::-1], expected.delta, rtol=1e-3)
    assert_allclose(found.spectra, expected.spectra, rtol=1e-3)
    assert_allclose(found.patterns / 10**exponent, expected.patterns[order], atol=1e-8)


@pytest.mark.parametrize("n_trials", [3, 20, 200])
def test_a_single_product_stays_one(n_trials, log):
    epochs = as_epochs(random_model(10, 50, n_trials).sample(rng=0))
    cov = compute_covariance(epochs, model="components")
    # Three trials cannot rule out every difference.
    assert "Components: 0% of" in log.text or n_trials == 3
    tolerance = 0.1 if n_trials == 3 else 1e-7
    assert_allclose(cov.components.delta / cov.delta[:, None], 1, rtol=tolerance)
    ours, single = (average(epochs, x) for x in (cov, compute_covariance(epochs)))
    # Weights that differ by chance cost at most 1/64 of the variance; see PRIOR_DOF.
    assert np.var(ours.data - single.data) < 0.02 * single.data.var()


def test_fewer_channels_keep_what_they_can(fitted):
    truth, cov = fitted
    names = ["0", "1", "3", "4"]
    picked = cov.copy().pick_channels(names)
    refit = compute_covariance(truth.epochs(), picks=names, model="components")
    new = 1e-5 * Planted(seed=1).data[:, [0, 1, 3, 4]]
    window = cov._record.temporal.window
    models = current_model(picked, refit._record.info), model_of(refit)
    ours, best, single = (
        x.in_window(window).log_likelihood(new).mean()
        for x in (*models, model_of(single_product(refit)))
    )
    assert ours - single > 0.9 * (best - single)
    assert picked.as_diag().components is None


def test_variances_of_any_epochs(fitted):
    truth, cov = fitted
    index = truth.order_in(cov.components)[3]
    delta = trial_variances(truth.epochs(), cov, index)
    assert_allclose(delta, cov.components.delta[:, index], rtol=0.05)
    with pytest.raises(ValueError, match="from 0 to 4, got 5"):
        trial_variances(truth.epochs(), cov, 5)
    with pytest.raises(ValueError, match="other good channels"):
        trial_variances(truth.epochs().pick([0, 1]), cov, 0)


def test_meg_with_eeg_and_runs():
    truth, kinds = Planted(), ["mag", "mag", "eeg", "eeg", "eeg"]
    units = np.array([1e-13, 1e-13, 1e-5, 1e-5, 1e-5])[:, None]
    epochs = mne.EpochsArray(units * truth.data, mne.create_info(5, 100.0, kinds))
    cov = compute_covariance([epochs[:80], epochs[80:]], model="components")
    mixing = np.abs(cov.components.filters @ (units * truth.patterns))
    assert (np.sort(mixing, axis=1)[:, -2] < 0.1 * mixing.max(axis=1)).all()
    assert len(cov.plot_components([0, 2]).axes) == 2 * 4


def test_the_figure_shows_the_picked_components(fitted):
    _, cov = fitted
    _, spectrum, trials = cov.plot_components(3).axes
    assert_allclose(trials.lines[0].get_ydata(), cov.components.delta[:, 3])
    assert_allclose(
        10 ** (spectrum.lines[1].get_ydata() / 10), cov.components.spectra[3]
    )
    with pytest.raises(ValueError, match="from 0 to 4, got 7"):
        cov.plot_components(7)
    with pytest.raises(ValueError, match="no components.*model='components'"):
        cov.copy().as_diag().plot_components()


@pytest.mark.parametrize("option", [{"temporal": "identity"}, {"trial": "identity"}])
def test_options_that_make_no_sense(fitted, option):
    with pytest.raises(ValueError, match="makes no sense with model='components'"):
        compute_covariance(fitted[0].epochs(), model="components", **option)
