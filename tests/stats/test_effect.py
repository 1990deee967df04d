"""Contrasts, measures and figures of effects."""

import pickle

import matplotlib.pyplot as plt
import mne
import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import stats

from mne_kron3.stats import linear_regression
from mne_kron3.stats._contrasts import parse_contrast

TERMS = ["a/left", "a/right", "b/left", "no-go", "1", "2", "C(x)[T.y z]"]
TIMES = np.arange(-10, 50) / 100


@pytest.mark.parametrize(
    ("text", "weights"),
    [
        ("a/left - a/right", [1, -1, 0, 0, 0, 0, 0]),
        ("left/a", [1, 0, 0, 0, 0, 0, 0]),
        ("a−b", [0.5, 0.5, -1, 0, 0, 0, 0]),
        ("(left + no-go)/2", [0.25, 0, 0.25, 0.5, 0, 0, 0]),
        ("-no-go-b", [0, 0, -1, -1, 0, 0, 0]),
        ("2 - 1", [0, 0, 0, 0, -1, 1, 0]),
        ("2*1 - (1 + 2) / 2", [0, 0, 0, 0, 1.5, -0.5, 0]),
        ("1e-3 × C(x)[T.y z]", [0, 0, 0, 0, 0, 0, 0.001]),
    ],
)
def test_contrasts_as_text(text, weights):
    assert_allclose(parse_contrast(text, TERMS), weights)


@settings(max_examples=20)
@given(st.lists(st.integers(-9, 9), min_size=7, max_size=7))
def test_any_weighted_sum_reads_back(weights):
    text = " ".join(f"{x:+d} * {name}" for x, name in zip(weights, TERMS, strict=True))
    assert_allclose(parse_contrast(text, TERMS), weights)


@pytest.mark.parametrize("text", ["a * b", "a + 3", "a -", "", "a / 0", "(a", "3"])
def test_contrasts_that_are_not_linear(text):
    with pytest.raises(ValueError, match="no weighted sum of terms"):
        parse_contrast(text, TERMS)


@pytest.fixture(scope="module")
def trials():
    montage = mne.channels.make_standard_montage("biosemi16")
    info = mne.create_info(montage.ch_names, 100.0, "eeg").set_montage(montage)
    codes = np.repeat([1, 2], [12, 30])
    data = np.random.default_rng(0).standard_normal((42, 16, 60))
    data[:12] += 3 * np.exp(-0.5 * ((TIMES - 0.25) / 0.05) ** 2)
    events = np.column_stack([100 * np.arange(42), 0 * codes, codes])
    return mne.EpochsArray(1e-6 * data, info, events, -0.1, {"$rare$": 1, "_often": 2})


@pytest.fixture(scope="module")
def fit(trials):
    return linear_regression(trials, weighted=False)


def test_a_regression_passes_between_processes(fit):
    copy = pickle.loads(pickle.dumps(fit))
    assert_allclose(copy["_often"].stderr.data, fit["_often"].stderr.data)


def test_unknown_names_are_told(fit):
    for contrast in ("$rare$ - oft", {"oft": 1}):
        with pytest.raises(ValueError, match="no term 'oft'.* _often"):
            fit.contrast(contrast)
    with pytest.raises(KeyError, match="no term 'oft'"):
        fit["oft"]
    with pytest.raises(ValueError, match="are zero"):
        fit.contrast("_often - _often")


def test_a_mean_amplitude_is_welchs(trials, fit):
    effect, picks = fit.contrast({"$rare$": 1, "_often": -1}), ["Pz", "Cz"]
    found = effect.measure("mean", picks=picks, tmin=0.2, tmax=0.3)
    amplitudes = trials.copy().crop(0.2, 0.3).get_data(picks).mean(axis=(1, 2))
    peer = stats.ttest_ind(amplitudes[:12], amplitudes[12:], equal_var=False)
    assert_allclose(found.value / found.stderr, peer.statistic)
    # Our degrees of freedom take the two variances as equal, which they are.
    assert_allclose([found.low, found.high], peer.confidence_interval(), rtol=1e-2)
    assert_allclose(found.p, 2 * stats.t.sf(peer.statistic, found.dof))
    assert (found.sme, found.n_trials, found.unit) == (found.stderr, 42, "V")
    assert "Pz, Cz from 0.2 to 0.3 s is 2." in str(found)
    assert pd.DataFrame([found, found])["high"].tolist() == [found.high] * 2


@pytest.mark.parametrize("mode", ["pos", "neg", "abs"])
def test_values_are_mnes(fit, mode):
    erp = pytest.importorskip("mne.stats.erp")
    if not hasattr(erp, "compute_area"):
        pytest.skip("MNE has these measures from 1.13 on.")
    effect = fit["$rare$"]
    where = {"start": 0.05, "stop": 0.45, "picks": ["Pz"], "mode": mode}
    peak = erp.compute_peak(effect.beta, **where).iloc[0]
    area = erp.compute_frac_area_latency(effect.beta, 0.3, **where).iloc[0]
    expected = {
        "peak_amplitude": peak["amplitude"],
        "peak_latency": peak["latency"],
        "area": area["area"],
        "fractional_area_latency": area["fractional_area_latency"],
    }
    for kind, value in expected.items():
        found = effect.measure(
            kind, picks="Pz", tmin=0.05, tmax=0.45, mode=mode, fraction=0.3
        )
        assert_allclose(found.value, value)
        assert found.low <= found.value <= found.high
        assert found.p is None


def test_resampled_errors_are_those_of_a_bootstrap_over_trials(trials, fit):
    often, rng = trials.get_data("Pz")[12:, 0], np.random.default_rng(0)
    means = often[rng.integers(30, size=(4000, 30))].mean(axis=1)
    found = fit["_often"].measure("peak_amplitude", picks="Pz", mode="pos")
    # Ours allows for the error of the trials' own spread, and so is a little larger.
    assert 1 < found.stderr / means.max(axis=1).std() < 1.25
    latency = fit["$rare$"].measure("peak_latency", picks="Pz")
    assert 0.18 < latency.low < 0.25 < latency.high < 0.32


def test_the_figure_shows_terms_difference_bands_and_maps(fit):
    effect = fit.contrast("$rare$ - _often")
    fig = effect.plot("Pz", times=[0.1, 0.25])
    terms, own, first, second, _ = fig.axes
    fig.canvas.draw()
    labels = [x.get_text().strip() for x in terms.get_legend().get_texts()]
    assert labels == [r"\$rare\$ (12 trials)", "_often (30 trials)"]
    assert_allclose(own.lines[0].get_ydata(), 1e6 * effect.beta.get_data("Pz")[0])
    edge = effect.beta.get_data("Pz") + stats.t.ppf(
        0.975, effect.dof
    ) * effect.stderr.get_data("Pz")
    assert_allclose(
        own.collections[0].get_paths()[0].vertices[:, 1].max(), 1e6 * edge.max()
    )
    assert [first.get_title(), second.get_title()] == ["0.1 s", "0.25 s"]
    assert second.images[0].get_array().mean() > 5

    _, ax = plt.subplots()
    assert effect.plot(axes=ax) is ax.figure
    assert len(ax.collections) == 1


def test_maps_of_planar_gradiometers(data_dir):
    info = mne.io.read_info(data_dir / "sample/test-ave.fif.gz")
    info = mne.pick_info(info, mne.pick_types(info, meg="grad")[:40])
    data = 1e-12 * np.random.default_rng(0).standard_normal((8, 40, 5))
    fit = linear_regression(mne.EpochsArray(data, info, proj=False), weighted=False)
    assert fit["1"].plot(times=0).axes[-1].get_ylabel() == "RMS of t"
