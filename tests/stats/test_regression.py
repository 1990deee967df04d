"""Regression on Epochs against MNE, statsmodels, `average` and planted truths."""

import mne
import numpy as np
import pandas as pd
import pytest
from helpers import as_epochs, cut, random_model
from numpy.testing import assert_allclose, assert_array_equal
from scipy.linalg import toeplitz

from mne_kron3 import KroneckerModel, average, compute_covariance, fit_dipoles
from mne_kron3.stats import linear_regression

NAMES = {"auditory/left": 1, "auditory/right": 2, "visual/left": 3}
WAVE = np.hanning(20)


def experiment(n_trials=45, seed=0):
    """Return epochs whose response is WAVE × (event code + 2 × rt), in 10 µV."""
    rng, codes = np.random.default_rng(seed), 1 + np.arange(n_trials) % 3
    rt = rng.standard_normal(n_trials) + codes
    X = 0.6 * random_model(4, 20, n_trials).sample(rng=rng)
    X += np.outer(WAVE, codes + 2 * rt)
    events = np.column_stack([100 * np.arange(n_trials), 0 * codes, codes])
    metadata = pd.DataFrame({"rt": rt, "hand": np.resize(["left", "right"], n_trials)})
    return as_epochs(X, events=events, event_id=NAMES, metadata=metadata, tmin=-0.05)


@pytest.fixture(scope="module")
def trials():
    return experiment()


def size(effect):
    return np.mean(effect.beta.data @ WAVE) / (WAVE @ WAVE) / 1e-5


def test_without_weights_it_is_mnes_regression_with_hc2_errors(trials):
    sm = pytest.importorskip("statsmodels.api")
    matrix = np.column_stack([np.ones(45), 1e3 + 1e2 * trials.metadata["rt"]])
    ours = linear_regression(trials, matrix, ["mean", "rt"], weighted=False)
    theirs = mne.stats.linear_regression(trials, matrix, ["mean", "rt"])
    peer = sm.OLS(trials.get_data()[:, 2, 7], matrix).fit(cov_type="HC2")
    assert list(ours) == list(theirs)
    for (name, effect), stderr in zip(ours.items(), peer.bse, strict=True):
        beta, error, t_val, p_val, mlog10_p_val = effect
        assert_allclose(beta.data, theirs[name].beta.data, rtol=1e-5)
        assert_allclose(error.data[2, 7], stderr, rtol=1e-5)
        assert_allclose(t_val.data, beta.data / error.data)
        assert_allclose(10**-mlog10_p_val.data, p_val.data)


@pytest.mark.parametrize("model", ["kronecker", "components"])
def test_event_types_give_their_averages(eeglab, model):
    eeglab.pick(range(12)).info["bads"] = [eeglab.ch_names[4]]
    lazy = cut(eeglab, None, preload=False, tmin=-0.1, tmax=0.2)
    epochs = lazy.copy().load_data()
    for runs, given in ((epochs, lazy), 2 * ([epochs[:70], epochs[70:]],)):
        fit = linear_regression(given, picks=["eeg", "eog"], model=model)
        cov = compute_covariance(runs, model=model)
        for evoked in average(runs, cov, picks=["eeg", "eog"], by_event_type=True):
            beta = fit[evoked.comment].beta
            assert (beta.ch_names, beta.nave) == (evoked.ch_names, evoked.nave)
            assert_allclose(beta.data, evoked.data, atol=1e-12)
    assert not lazy.preload


def test_a_formula_separates_a_slope_from_the_conditions_it_goes_with(trials):
    before = trials.get_data()
    fit = linear_regression(trials, "~ condition + rt")
    assert list(fit)[::3] == ["Intercept", "rt"]
    assert size(fit["rt"]) == pytest.approx(2, abs=0.2)
    assert size(fit.contrast("visual - auditory")) == pytest.approx(1.5, abs=0.5)
    by_term = fit["condition[T.auditory/right]"].beta.data
    assert_allclose(fit.contrast("auditory/right - auditory/left").beta.data, by_term)
    assert_array_equal(trials.get_data(), before)


def test_splines_and_interactions(trials):
    fit = linear_regression(trials, "~ bs(rt, df=3) + hand * condition", weighted=False)
    assert len(fit) == 9
    # A straight line is the spline whose last coefficient is its whole rise.
    rise = 2 * np.ptp(trials.metadata["rt"])
    assert size(fit["bs(rt, df=3)[3]"]) == pytest.approx(rise, rel=0.1)


def test_epochs_that_lack_a_value_are_left_out(trials, log):
    gappy = trials.copy()
    gappy.metadata.loc[[3, 8], "rt"] = np.nan
    fit = linear_regression([gappy[:20], gappy[20:]], "~ center(rt)", weighted=False)
    whole = linear_regression(
        trials.copy().drop([3, 8]), "~ center(rt)", weighted=False
    )
    assert (
        "2 of 45 epochs lack a value of the design, and are left out: 3, 8" in log.text
    )
    assert fit["Intercept"].n_trials == 43
    assert_allclose(fit["Intercept"].beta.data, whole["Intercept"].beta.data)


def test_warnings_and_legends_speak_of_the_users_own_epochs(trials):
    gappy = trials.copy()
    gappy.metadata.loc[[0, 3], "rt"] = np.nan
    gappy.get_data(copy=False)[10] = 0
    with pytest.warns(RuntimeWarning, match="nearly 0: 10"):
        fit = linear_regression(gappy, "~ condition + rt")
    legend = fit.contrast("visual/left - auditory/left").plot().axes[0].get_legend()
    labels = {text.get_text().strip() for text in legend.get_texts()}
    assert labels == {"auditory/left (13 trials)", "visual/left (15 trials)"}


def test_rows_follow_the_epochs_that_lazy_rejection_keeps(eeglab):
    lazy = cut(eeglab, preload=False, reject={"eeg": 200e-6})
    design, kept = pd.DataFrame({"one": 1, "order": range(80)}), lazy.copy().load_data()
    rows = np.isin(lazy.selection, kept.selection)
    assert not rows.all()
    ours = linear_regression(lazy, design, weighted=False)["order"]
    expected = linear_regression(kept, design[rows], weighted=False)["order"]
    assert_allclose(ours.beta.data, expected.beta.data)


def test_dead_epochs_count_for_nothing(trials):
    dead = trials.copy()
    dead.get_data(copy=False)[0] = 0
    with pytest.warns(RuntimeWarning, match="[Ff]lat"):
        effect = linear_regression(dead)["auditory/left"]
    assert effect.n_trials == 14
    expected = linear_regression(trials[1:])["auditory/left"]
    assert (
        np.std(effect.beta.data - expected.beta.data) < 0.1 * effect.stderr.data.mean()
    )


@pytest.mark.parametrize("n_sham", [5, 30])
def test_a_condition_without_a_response_is_not_dead(n_sham):
    X, codes = random_model(4, 20, 45).sample(rng=0), 1 + (np.arange(45) >= n_sham)
    X += 300 * np.outer(WAVE, codes - 1)
    events = np.column_stack([100 * np.arange(45), 0 * codes, codes])
    fit = linear_regression(as_epochs(X, events=events))
    assert fit["1"].n_trials == n_sham
    assert size(fit.contrast("2 - 1")) == pytest.approx(300, abs=2)


def test_nan_in_a_bad_channel_stays_there(trials):
    broken = trials.copy()
    broken.get_data(copy=False)[3, 1, 5], broken.info["bads"] = np.nan, ["1"]
    effect = linear_regression(broken, "~ rt")["rt"]
    expected = linear_regression(trials.copy().drop_channels("1"), "~ rt")["rt"]
    assert_allclose(effect.t_val.get_data([0, 2, 3]), expected.t_val.data)
    assert np.isnan(effect.beta.data[1]).all()


def test_mixed_channel_types_keep_their_units(trials):
    info = mne.create_info(4, 100.0, ["mag", "grad", "seeg", "eeg"])
    units = np.array([1e-8, 1e-6, 10, 1])[:, None]
    mixed = mne.EpochsArray(trials.get_data() * units, info, metadata=trials.metadata)
    effect = linear_regression(mixed, "~ rt")["rt"]
    plain = linear_regression(mixed, "~ rt", weighted=False)["rt"]
    assert np.all(np.abs(effect.beta.data - plain.beta.data) < 2 * plain.stderr.data)
    found = [effect.measure("mean", picks=x).unit for x in ("mag", "grad", "seeg")]
    assert found == ["T", "T/m", "V"]
    with pytest.raises(ValueError, match="types grad, mag cannot be averaged"):
        effect.measure("mean", picks="meg")


def test_one_channel_of_an_average_reference(trials):
    one = trials.copy().set_eeg_reference(projection=True).apply_proj().pick([0])
    effect = linear_regression(one, baseline=(None, 0))["visual/left"]
    plain = one["visual/left"].average().apply_baseline((None, 0))
    assert np.all(np.abs(effect.beta.data - plain.data) < 4 * effect.stderr.data)


def autoregressive(n_trials, offset=0.0):
    psi = toeplitz(0.9 ** np.arange(30))
    X = KroneckerModel(np.eye(3), psi, np.ones(n_trials)).sample(rng=0)
    return as_epochs(X + offset, tmin=-0.05), psi


def test_the_predicted_baseline_is_the_conditional_mean():
    epochs, psi = autoregressive(600)
    effect = linear_regression(epochs, baseline=(None, 0), weighted=False)["1"]
    slopes = psi[:, :6].mean(axis=1) / psi[:6, :6].mean()
    mean = epochs.average().data
    expected = mean - mean[:, :6].mean(axis=1, keepdims=True) * slopes
    assert_allclose(effect.beta.data, expected, atol=0.2 * effect.stderr.data.mean())
    variances = np.diagonal(psi) - slopes**2 * psi[:6, :6].mean()
    found = np.mean(effect.stderr.data**2, axis=0) * 600 / 1e-10
    assert_allclose(found, variances, rtol=0.15)


def test_an_amplifiers_offset_is_subtracted_whole_and_its_error_counted():
    epochs, _ = autoregressive(600, offset=20)
    effect = linear_regression(epochs, baseline=(None, 0), weighted=False)["1"]
    usual = epochs.apply_baseline((None, 0))
    assert_allclose(effect.beta.data, usual.average().data, atol=2e-7)
    assert_allclose(effect.stderr.data, usual.standard_error().data, rtol=0.05)


@pytest.mark.filterwarnings("ignore:Epoch 0 is far louder")
def test_a_lone_trial_leaves_the_others_their_predicted_baseline():
    epochs, _ = autoregressive(100, offset=20)
    epochs.events[50:, 2], epochs.events[0, 2] = 2, 3
    epochs.event_id = {"a": 1, "b": 2, "lone": 3}
    errors = [
        linear_regression(x, baseline=(None, 0)).contrast("a - b").stderr.data[:, -5:]
        for x in (epochs, epochs[1:])
    ]
    assert_allclose(errors[0].mean(), errors[1].mean(), rtol=0.03)


def test_corrected_epochs_have_lost_their_level(trials):
    corrected = trials.copy().apply_baseline((None, 0))
    with pytest.warns(RuntimeWarning, match="baseline=None"):
        fit = linear_regression(corrected, baseline=(None, -0.02), weighted=False)
    expected = trials["visual/left"].average().apply_baseline((None, -0.02))
    assert_allclose(fit["visual/left"].beta.data, expected.data, atol=1e-12)


def test_an_effects_own_noise_serves_dipoles_and_whiteners(scene):
    epochs = scene.epochs().set_eeg_reference(projection=True)
    epochs.events[:30, 2], epochs.event_id = 2, {"a": 1, "b": 2}
    fit = linear_regression(epochs, baseline=(None, 0))
    null = fit.contrast("(b - a) * 100")
    white = mne.whiten_evoked(null.beta, null.cov).data
    assert np.sum(white**2) / (23 * 51) == pytest.approx(1, abs=0.25)
    effect = fit["a"]
    (dipole,), _ = fit_dipoles(
        effect.beta, effect.cov, scene.sphere, tmin=0.05, tmax=0.25, head_error=None
    )
    assert scene.miss(dipole) < 1e3 * 1.5 * max(
        dipole.conf[x].max() for x in dipole.conf
    )
    assert dipole.khi2[0] / dipole.nfree[0] == pytest.approx(1, abs=0.35)


def test_effects_survive_a_file(trials, tmp_path):
    effect = linear_regression(trials, baseline=(None, 0))["visual/left"]
    mne.write_evokeds(tmp_path / "a-ave.fif", list(effect)[:2])
    for read, written in zip(mne.read_evokeds(tmp_path / "a-ave.fif"), effect):  # noqa: B905
        assert_allclose(read.data, written.data, atol=1e-10)


@pytest.mark.parametrize(
    ("design", "options", "match"),
    [
        (np.ones((44, 1)), {}, "44 rows, but there are 45 epochs"),
        (np.ones((45, 2)), {}, "x0, x1 cannot be told apart"),
        (np.eye(45), {}, "need at least 46 epochs"),
        (np.zeros((45, 1)), {}, "x0 is zero in all epochs"),
        (np.full((45, 1), np.inf), {}, "x0 is infinite in row 0"),
        (np.ones((45, 1)), {"names": ["a", "b"]}, "2 names for 1 columns"),
        (pd.DataFrame({"hand": ["left"] * 45}), {}, "hand .* does not hold numbers"),
        ("~ age", {}, "age.* may use the columns rt, hand, condition"),
        ("rt ~ hand", {}, "one part"),
        (None, {"baseline": (-2, -1)}, "No sample lies in baseline"),
        (None, {"model": "other"}, "model must be one of"),
    ],
)
def test_bad_input(trials, design, options, match):
    with pytest.raises(ValueError, match=match):
        linear_regression(trials, design, **options)
