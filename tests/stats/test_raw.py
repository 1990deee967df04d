"""Regression on continuous data, against dense algebra, MNE and planted responses."""

import pickle

import mne
import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.linalg import block_diag, toeplitz
from scipy.signal import lfilter

from mne_kron3 import stats
from mne_kron3._models.continuous.autoregression import ORDER, Autoregression
from mne_kron3._models.continuous.least_squares import LaggedLeastSquares
from mne_kron3._models.linalg import whitener
from mne_kron3.stats._raw_design import Timeline, lay_out

SFREQ, IDS, N_LAGS = 50.0, {"a": 1, "b": 2}, 31
TIMES = np.arange(-5, 26) / SFREQ
WAVES = np.exp(-0.5 * ((TIMES - [[0.2], [0.3]]) / 0.04) ** 2)
TRUTH = 1e-5 * np.array([[1, 2, -1, 0.5], [2, 0, 1, -1]])[..., None] * WAVES[:, None]


def events_at(samples, codes):
    return np.column_stack(np.broadcast_arrays(samples, 0, codes))


def jittered(n_times=3000, seed=0):
    rng = np.random.default_rng(seed)
    samples = 10 + np.cumsum(rng.integers(7, 19, n_times // 7))
    samples = samples[samples < n_times - 30]
    return events_at(samples, rng.integers(1, 3, len(samples)))


def recording(events, n_times=3000, noise=3e-6, seed=0, first_samp=0, truth=TRUTH):
    rng = np.random.default_rng(seed)
    data = lfilter([noise], [1, -0.8], rng.standard_normal((4, n_times)))
    padded = np.pad((np.eye(4) + 0.2) @ data, ((0, 0), (5, N_LAGS)))
    for sample, _, code in events:
        padded[:, sample : sample + N_LAGS] += truth[code - 1]
    info = mne.create_info(["Fz", "Cz", "Pz", "Oz"], SFREQ, "eeg")
    return mne.io.RawArray(padded[:, 5:-N_LAGS], info, first_samp)


def fit(raw, events, event_id=IDS, **options):
    options = {"tmin": -0.1, "tmax": 0.5, **options}
    return stats.linear_regression_raw(raw, events, event_id, **options)


def betas(regression):
    return np.array([effect.beta.data for effect in regression.values()])


def error(values):
    return np.sqrt(np.mean((values - TRUTH) ** 2))


@pytest.fixture(scope="module")
def usual():
    events = jittered()
    return recording(events), events, fit(recording(events), events)


@settings(max_examples=8)
@given(st.integers(0, 10**6), st.integers(1, 40), st.integers(8, 30))
def test_equals_dense_generalised_least_squares(seed, n_lags, n_events):
    rng, n_times, pause = np.random.default_rng(seed), 400, 170
    onsets = rng.integers(n_times, size=n_events)
    values = {"a": np.ones(n_events), "x": rng.uniform(-1, 1, n_events)}
    windows = {"a": range(-3, n_lags), "x": range(2, 9)}
    is_rejected = np.abs(np.arange(n_times) - 300) < 9
    time = Timeline(SFREQ, np.array([pause]), np.zeros(n_times, bool), is_rejected)
    terms = lay_out(onsets, values, windows, time)
    design, weights = terms.design, rng.lognormal(size=len(terms.samples))
    lags = 0.9 ** np.arange(n_times) * np.cos(0.4 * np.arange(n_times))
    filters = Autoregression(whitener(toeplitz(lags[: ORDER + 1]))[None])

    matrix = np.zeros((n_times, design.n_columns))
    for name, columns, scale in zip(windows, design.columns, terms.scales, strict=True):
        for onset, value in zip(onsets, values[name], strict=True):
            for column, t in enumerate(onset + np.array(windows[name]), columns.start):
                if 0 <= t < n_times and (t < pause) == (onset < pause):
                    matrix[t, column] += value * scale
    rows, owners = terms.samples[design.blocks.owns], np.nonzero(design.blocks.owns)[0]
    assert np.array_equal(rows, np.flatnonzero(matrix.any(axis=1) & ~is_rejected))

    def precision(own):
        # The autoregression of order 24 is exact for short segments, and then goes on.
        root, w = np.zeros((len(own), len(own))), weights[own]
        for t in range(len(own)):
            past = slice(max(t - ORDER, 0), t + 1)
            row = whitener(toeplitz(lags[: past.stop - past.start]))[-1]
            root[t, past] = row * np.sqrt(w[t] if t < ORDER else w[past].min())
        return root.T @ root

    labels = design.blocks.clusters[owners]
    is_new = (np.diff(rows) > 1) | (np.diff(labels) > 0) | (rows[1:] == pause)
    dense = block_diag(*map(precision, np.split(owners, np.flatnonzero(is_new) + 1)))
    matrix, data = matrix[rows], rng.standard_normal(n_times)
    least_squares = LaggedLeastSquares(design, weights, filters)
    scores = np.concatenate(
        [
            least_squares.scores(x, data[terms.samples[x.blocks]][:, None])
            for x in design.clusters
        ]
    )
    by_sample = matrix * (dense @ data[rows])[:, None]
    expected = [by_sample[labels == x].sum(axis=0) for x in np.unique(labels)]
    np.testing.assert_allclose(scores, expected, atol=1e-9)
    solved = least_squares.solve(scores.sum(axis=0))
    found = matrix.T @ dense @ matrix @ solved
    np.testing.assert_allclose(found, scores.sum(axis=0), atol=1e-5)


def test_without_weights_it_is_mnes():
    events = jittered()
    raw, events[:, 0] = recording(events, first_samp=123), events[:, 0] + 123
    raw[1, 500:505] = 1e-3
    options = {
        "event_id": {"a": 1, "both": [1, 2]},
        "tmin": {"a": -0.2, "x": 0},
        "tmax": 0.4,
        "covariates": pd.DataFrame({"x": 300 * np.sin(np.arange(len(events)))}),
        "reject": {"eeg": 5e-4},
        "decim": 2,
        "picks": ["Oz", "Cz"],
    }
    theirs = mne.stats.linear_regression_raw(raw, events, **options)
    ours = stats.linear_regression_raw(raw, events, **options, weighted=False)
    assert list(ours) == list(theirs)
    for name, evoked in theirs.items():
        assert ours[name].beta.ch_names == evoked.ch_names
        np.testing.assert_allclose(ours[name].beta.times, evoked.times)
        tolerance = 1e-6 * np.abs(evoked.data).max()
        np.testing.assert_allclose(ours[name].beta.data, evoked.data, atol=tolerance)
    assert ours.contrast("a - both").beta.times[0] == pytest.approx(-0.08)


@pytest.mark.parametrize(
    ("options", "tolerance"),
    [({"weighted": False}, 1e-5), ({}, 0.1), ({"baseline": (None, 0)}, 0.1)],
)
def test_events_far_apart_are_epochs(options, tolerance):
    events = events_at(20 + 45 * np.arange(40), 1 + np.arange(40) % 2)
    raw = recording(events).set_eeg_reference(projection=True)
    epochs = mne.Epochs(raw, events, IDS, -0.1, 0.5, baseline=None)
    found = fit(raw, events, **options).contrast("a - b")
    expected = stats.linear_regression(epochs, **options).contrast("a - b")
    size = expected.stderr.data.mean()
    for ours, theirs in zip(found[:2], expected[:2], strict=True):
        assert np.sqrt(np.mean((ours.data - theirs.data) ** 2)) < tolerance * size
    assert found.dof == pytest.approx(expected.dof, rel=tolerance)
    assert found.n_trials == 40


def test_planted_responses_have_honest_errors(usual):
    raw, events, regression = usual
    errors = np.array([effect.stderr.data for effect in regression.values()])
    assert 0.75 < np.std((betas(regression) - TRUTH) / errors) < 1.25
    assert error(betas(regression)) < 0.05 * TRUTH.max()
    effect = pickle.loads(pickle.dumps(regression)).contrast("a - b")
    test = effect.test(n_permutations=100, rng=0)
    assert test.p < 0.05
    assert "stretches" in str(test)
    noise = np.diag(effect.cov.data) / effect.beta.nave
    np.testing.assert_allclose(noise, np.mean(effect.stderr.data**2, axis=1), rtol=0.3)
    np.testing.assert_array_equal(raw.get_data(), recording(jittered()).get_data())
    np.testing.assert_array_equal(events, jittered())


@pytest.mark.parametrize("model", ["components", "kronecker"])
def test_artefacts_need_no_rejection(usual, model):
    raw, events, clean = usual
    data = raw.get_data()
    for start in range(100, 2900, 311):
        data[:2, start : start + 10] += 3e-4 * np.hanning(10)
    data[:, 1500:1600] = 0
    raw = mne.io.RawArray(data, raw.info)
    plain = error(betas(fit(raw, events, weighted=False)))
    assert (
        error(betas(fit(raw, events, model=model)))
        < 1.5 * error(betas(clean))
        < plain / 2
    )


@pytest.mark.parametrize(
    ("events", "baseline"), [(jittered(), None), (jittered()[::5], (None, -0.05))]
)
def test_noise_free_responses_come_back(events, baseline):
    found = betas(fit(recording(events, noise=0), events, baseline=baseline))
    assert error(found) < 1e-6 * TRUTH.max()


def test_a_baseline_removes_each_runs_offset(usual, log):
    raws, events = (
        [recording(jittered(1500), 1500, seed=x) for x in (1, 2)],
        jittered(1500),
    )
    for raw, offset in zip(raws, (1e-2, -3e-3), strict=True):
        raw.apply_function(lambda x, offset=offset: x + offset)
    raw, events = mne.concatenate_raws(raws, events_list=[events, events])
    assert error(betas(fit(raw, events, baseline=(None, 0)))) < 1.5 * error(
        betas(usual[2])
    )
    fit(raw.crop(0, 20), events[:50], weighted=False)
    assert "High-pass the recording" in log.text


def test_no_response_crosses_a_join_or_a_bad_span(tmp_path, log):
    events = np.vstack([events_at([2], 2), jittered(1000), events_at([995], 1)])
    raws = [recording(events, 1000, noise=0, first_samp=77) for _ in range(2)]
    raws[1][:, 300:400] = np.nan
    raws[1].set_annotations(mne.Annotations(6, 2, "BAD_move"))
    mne.concatenate_raws(raws).save(tmp_path / "raw.fif", fmt="double")
    raw = mne.io.read_raw_fif(tmp_path / "raw.fif")
    n_bad = np.sum((events[:, 0] >= 300) & (events[:, 0] < 400))
    events = np.vstack(
        [events, events + events_at([1000], 0), events_at([-90, 2500], 1)]
    )
    regression = fit(raw, events[::-1] + events_at([77], 0), weighted=False)
    assert error(betas(regression)) < 1e-6 * TRUTH.max()
    assert f"2 of {len(events)} events lie outside" in log.text
    assert f"{n_bad} of {len(events)} events lie in bad spans" in log.text
    assert regression.contrast("a + b").n_trials == len(events) - n_bad - 2
    assert not raw.preload
    with pytest.raises(ValueError, match="NaN or infinity in channel Fz, at 26 s"):
        fit(raw, events + events_at([77], 0), reject_by_annotation=False)


def test_a_fixed_pace_leaves_only_the_contrast(log):
    codes = np.random.default_rng(0).integers(1, 3, 290)
    events = events_at(20 + 10 * np.arange(290), codes)
    regression = fit(recording(events), events)
    assert "does not separate the responses of 'a', 'b'" in log.text
    with pytest.raises(ValueError, match="'a' cannot be estimated.*responses of a, b"):
        regression["a"]
    effect = regression.contrast("a - b")
    assert (
        0.7
        < np.std((effect.beta.data - TRUTH[0] + TRUTH[1]) / effect.stderr.data)
        < 1.3
    )
    assert len(effect.plot(show=False).axes) == 1


def test_a_fixed_delay_is_named_and_spares_the_other_terms():
    events = jittered()
    echoes = events[events[:, 2] == 2] + events_at([4], 1)
    regression = fit(recording(events), np.vstack([events, echoes]), {**IDS, "echo": 3})
    with pytest.raises(ValueError, match="responses of b, echo from"):
        regression.contrast("a - echo")
    errors = (regression["a"].beta.data - TRUTH[0]) / regression["a"].stderr.data
    assert 0.7 < errors.std() < 1.3


def test_a_lone_event_has_no_significant_response(usual):
    raw, events, clean = usual
    regression = fit(raw, np.vstack([events, events_at([1000], 9)]), None)
    assert list(regression) == ["1", "2", "9"]
    assert error(betas(regression)[:2]) < 1.1 * error(betas(clean))
    assert regression["9"].p_val.data.min() > 0.05


def test_other_channels_keep_to_themselves(usual):
    raw, events, _ = usual
    raw = raw.copy().set_channel_types({"Fz": "eog"})
    raw.info["bads"] = ["Cz"]
    raw[1, 100] = np.nan
    effect = fit(raw, events, picks=raw.ch_names, baseline={"a": (None, 0)})["a"]
    assert np.isnan(effect.beta.data).any(axis=1).tolist() == [
        False,
        True,
        False,
        False,
    ]
    assert np.abs(effect.beta.data - TRUTH[0])[[0, 2, 3]].max() < 0.2 * TRUTH.max()
    assert effect.measure("mean", picks="Pz", tmin=0.15, tmax=0.25).high < 0


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"tmax": 500}, "limit is 6000.*decim"),
        ({"tmax": -0.5}, "tmax lies before tmin for a, b"),
        ({"tmin": {"c": 0}}, "tmin names 'c'"),
        ({"tmin": {"a": 0.3}, "tmax": {"b": 0.1}}, "windows of a, b share no time"),
        ({"covariates": {"x": [1, 2]}}, "'x' has the shape"),
        ({"covariates": {"a": 1}}, "Several terms"),
        ({"covariates": {"x": np.full(len(jittered()), np.nan)}}, "NaN.*event 0"),
        ({"reject": {"eeg": 1e-9}}, "No event is left"),
        ({"flat": {"eeg": 1.0}}, "No event is left"),
        ({"baseline": (-3, -2)}, "No sample lies in baseline"),
        ({"solver": np.linalg.solve}, "solver must be"),
    ],
)
def test_bad_input_is_explained(usual, options, message):
    with pytest.raises(ValueError, match=message):
        fit(*usual[:2], weighted=False, **options).contrast("a - b")


def test_a_name_without_events_has_no_term(usual):
    with pytest.warns(RuntimeWarning, match="no usable events of 'c'"):
        assert list(fit(*usual[:2], {**IDS, "c": 3}, weighted=False)) == ["a", "b"]


@pytest.mark.calibration
def test_intervals_and_tests_keep_their_level():
    holds, findings = [], []
    for seed in range(200):
        events = jittered(seed=seed)
        raw = recording(events, seed=seed, truth=TRUTH[[0, 0]])
        effect = fit(raw, events).contrast("a - b")
        findings.append(effect.test(n_permutations=200, rng=seed).p <= 0.05)
        for name in raw.ch_names:
            holds.append(
                effect.measure("mean", picks=name, tmin=0.1, tmax=0.3).p > 0.05
            )
    assert 0.92 < np.mean(holds) < 0.98
    assert np.sum(findings) <= 18  # the binomial's upper 0.6%
