"""Both estimators take whatever epochs people have, and judge each on its own."""

import helpers
import mne
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.metrics import roc_auc_score

from mne_kron3._simulation.eeg import cap
from mne_kron3.decoding import EvokedClassifier, Whitener

both = pytest.mark.parametrize("kind", [EvokedClassifier, Whitener])


def output(estimator, trials):
    is_whitener = isinstance(estimator, Whitener)
    return (estimator.transform if is_whitener else estimator.decision_function)(trials)


def held_out(estimator, trials, labels, n_fitted=200):
    estimator.fit(trials[:n_fitted], labels[:n_fitted])
    return output(estimator, trials[n_fitted:])


@pytest.fixture
def epochs(oddball):
    return mne.EpochsArray(oddball[0].copy(), cap("biosemi16", 64.0), tmin=-0.125)


@both
@pytest.mark.filterwarnings("ignore:X is .* as large")
def test_a_trial_does_not_depend_on_its_batch(oddball, kind, model):
    trials, labels, _ = oddball
    fitted = kind(model).fit(trials[:100], labels[:100])
    batch = trials[100:120] * np.array([1e3, 0, 1e-3, *[1] * 17])[:, None, None]
    whole = output(fitted, batch)

    @settings(max_examples=25)
    @given(st.lists(st.integers(0, 19), min_size=1, max_size=30))
    def check(some):
        assert_allclose(output(fitted, batch[some]), whole[some], atol=1e-9)

    check()


@both
@pytest.mark.parametrize("units", [1e-9, np.repeat([1e6, 1e-8], 8)[:, None]])
def test_units_do_not_matter(oddball, kind, units):
    trials, labels, _ = oddball
    volts = held_out(kind(), trials, labels, 80)
    assert_allclose(held_out(kind(), units * trials, labels, 80), volts, atol=1e-6)


@pytest.mark.parametrize("factor", [1e-6, 0.1, 0.4, 2.5, 10, 1e6])
def test_a_recording_with_another_gain(oddball, fitted, factor):
    trials, labels = oddball[0][200:], oddball[1][200:]
    with pytest.warns(RuntimeWarning, match="times as large.*same units") as caught:
        scores = fitted.decision_function(factor * trials)
    advised = float(str(caught[0].message).split()[-1].rstrip("."))
    assert_allclose(advised, factor, rtol=0.06)
    expected = roc_auc_score(labels, fitted.decision_function(trials))
    assert roc_auc_score(labels, scores) > expected - 0.05


def test_one_loud_trial_is_an_artefact_but_a_millionfold_one_is_a_unit(oddball, fitted):
    assert_allclose(fitted.predict_proba(100 * oddball[0][:1])[0], fitted.priors_, 0.1)
    with pytest.warns(RuntimeWarning, match="same units"):
        fitted.predict(1e6 * oddball[0][:1])


def test_whitening_undoes_any_gain(oddball, model):
    whitener, trials = Whitener(model).fit(oddball[0][:50]), oddball[0][50:60]
    white = whitener.transform(trials)
    for factor in (1e-6, 0.1, 10, 1e6):
        assert_allclose(whitener.transform(factor * trials), white, atol=1e-9)


def without_components(trials):
    patterns = np.linalg.svd(np.hstack(trials[:50]))[0][:, 10:14]
    return trials - patterns @ patterns.T @ trials


@pytest.mark.parametrize(
    ("change", "dimensions"),
    [
        (lambda x: x.astype(np.float32), 15 * 32),
        (lambda x: np.round(1e7 * x[:, 1:]).astype(np.int16), 15 * 32),
        (lambda x: np.concatenate([x, x[:, :3]], axis=1), 15 * 32),
        (without_components, 11 * 32),
        (lambda x: x - x[..., :8].mean(axis=2, keepdims=True), 15 * 31),
        (lambda x: mne.filter.detrend(x), 15 * 30),
    ],
    ids=["float32", "integers", "bridged", "ica", "baseline", "detrended"],
)
def test_reduced_rank(oddball, change, dimensions):
    trials, labels = change(oddball[0]), oddball[1]
    white = held_out(Whitener(), trials, labels)
    assert_allclose(np.sum(white**2, axis=(1, 2)).mean(), dimensions, rtol=0.08)
    scores = held_out(EvokedClassifier("kronecker"), trials, labels)
    assert roc_auc_score(labels[200:], scores) > 0.8


def test_a_flat_channel_is_named_and_ignored(oddball):
    trials, labels = oddball[0] - oddball[0][:, [3]], oddball[1]
    with pytest.warns(RuntimeWarning, match="Flat channel: 3"):
        fitted = EvokedClassifier().fit(trials[:200], labels[:200])
    scores = fitted.decision_function(trials[200:])
    assert roc_auc_score(labels[200:], scores) > 0.8
    trials[:, 3] = trials[:, 4]
    assert_allclose(fitted.decision_function(trials[200:]), scores, atol=1e-9)


def test_long_filtered_epochs():
    rng, labels = np.random.default_rng(0), np.arange(120) % 2
    trials = rng.standard_normal((120, 3, 1000))
    trials += 0.5 * labels[:, None, None] * np.sinc((np.arange(1000) - 400) / 40)
    trials = mne.filter.filter_data(trials, 1000.0, None, 40, method="iir")
    scores = held_out(EvokedClassifier(), trials, labels, 60)
    assert roc_auc_score(labels[60:], scores) > 0.97


def test_meg_and_eeg_with_projectors_and_bad_channels():
    """Each type of sensor carries a third of a response, and the projectors apply."""
    epochs = helpers.sample_epochs(n_times=20, n_epochs=300, proj=False)
    epochs.pick(sorted({*range(0, 366, 7), epochs.ch_names.index("EEG 053")}))
    epochs.info.normalize_proj()
    trials, labels = epochs.get_data(), np.arange(300) % 2
    wave = np.exp(-0.5 * ((np.arange(20) - 10) / 2) ** 2)
    for rows in mne.channel_indices_by_type(epochs.info).values():
        if rows:
            pattern = trials[0, rows, 0]
            trials[:, rows] += 0.12 * labels[:, None, None] * np.outer(pattern, wave)
    trials[:, epochs.ch_names.index("EEG 053")] = 1.0 * labels[:, None] * wave
    epochs = mne.EpochsArray(trials, epochs.info, proj=False)

    scores = held_out(EvokedClassifier(), epochs, labels)
    ours = roc_auc_score(labels[200:], scores)
    for kind in ("mag", "grad", "eeg"):
        few = epochs.get_data(kind)[:, :8]
        alone = held_out(EvokedClassifier("kronecker"), few, labels)
        assert roc_auc_score(labels[200:], alone) < ours < 1
    projected = epochs.copy().apply_proj().get_data("data")
    assert_allclose(held_out(EvokedClassifier(), projected, labels), scores, atol=1e-3)


@both
def test_of_epochs_only_the_good_data_channels_count(oddball, epochs, kind):
    trials, labels, _ = oddball
    expected = held_out(kind(), trials, labels)
    extra = mne.create_info(["STI", "EOG", "broken"], 64.0, ["stim", "eog", "eeg"])
    leak = labels[:, None, None] * np.ones((3, 32))
    epochs.add_channels(
        [mne.EpochsArray(leak, extra, tmin=epochs.tmin)], force_update_info=True
    )
    epochs.info["bads"] = ["broken"]
    before = epochs.get_data()
    fitted = kind().fit([epochs[:50], epochs[50:200]], labels[:200])
    assert_array_equal(epochs.get_data(), before)
    assert_allclose(output(fitted, trials[200:]), expected, atol=1e-4)
    turned = epochs[200:].reorder_channels(epochs.ch_names[::-1])
    assert_allclose(output(fitted, turned), expected, atol=1e-4)


@both
def test_epochs_that_are_not_loaded(eeglab, kind):
    lazy = helpers.cut(eeglab, None, tmin=0, tmax=0.2, baseline=None, preload=False)
    labels = lazy.events[:, 2]
    ours = output(kind("kronecker").fit(lazy, labels), lazy)
    assert not lazy.preload
    trials = lazy.load_data().get_data("eeg")
    assert_allclose(
        ours, output(kind("kronecker").fit(trials, labels), trials), atol=1e-6
    )


@both
def test_bad_arrays(oddball, kind):
    trials, labels = oddball[0][:30], oddball[1][:30]
    fitted, broken = kind().fit(trials, labels), trials.copy()
    broken[4, 2, 7] = np.nan
    for bad, message in [
        (broken, "NaN or infinity in channel 2, epoch 4"),
        (trials[0, 0], r"epochs, channels, times.*got the shape \(32,\)"),
        (trials[:0], "X is empty"),
        (trials + 0j, "Complex data"),
    ]:
        with pytest.raises(ValueError, match=message):
            kind().fit(bad, labels)
        with pytest.raises(ValueError, match=message):
            output(fitted, bad)
    for other in (trials[0], trials[:, 1:], trials[..., 1:], trials.swapaxes(1, 2)):
        with pytest.raises(ValueError, match="16 channels and 32 samples were fitted"):
            output(fitted, other)
    with pytest.raises(ValueError, match="model.*'toeplitz'"):
        kind("toeplitz").fit(trials, labels)


@both
def test_epochs_unlike_the_fitted_ones(oddball, epochs, kind):
    epochs = epochs[:30]
    fitted = kind().fit(epochs, oddball[1][:30])
    with pytest.raises(ValueError, match="Channel Cz was fitted, but is missing"):
        output(fitted, epochs.copy().drop_channels("Cz"))
    with pytest.raises(ValueError, match="from 0 s .* from -0.125 s"):
        output(fitted, epochs.copy().shift_time(0.125))
    with pytest.raises(TypeError, match="Expected Epochs, got EvokedArray"):
        output(fitted, epochs.average())


@both
def test_the_log(oddball, kind, log):
    trials, labels = oddball[0][:30], oddball[1][:30]
    kind(verbose=False).fit(trials, labels)
    assert not log.text
    kind().fit(trials, labels)
    assert set(log.messages) == {"Fitted the noise of 30 epochs: 16 channels, rank 15"}
