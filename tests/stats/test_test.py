"""`Effect.test`, from Epochs to the sentence and the figure."""

import mne
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.signal import lfilter

from benchmarks import recordings
from mne_kron3 import stats
from mne_kron3._models.score import Hypothesis
from mne_kron3.stats._fit import Sample
from mne_kron3.stats._test import permute
from mne_kron3.stats._test_scores import BlindScores

NAMES = ["Fz", "Cz", "Pz", "Oz", "C3", "C4"]
INFO = mne.create_info(NAMES, 100.0, "eeg").set_montage(recordings.montage_1005())
TIMES = np.arange(-8, 32) / 100
IS_ON = (TIMES > 0.115) & (TIMES < 0.185)
RESPONSE = 1e-6 * np.outer([0, 1, 3, 1, 0, 0], IS_ON)


def noise(count, seed=0):
    white = np.random.default_rng(seed).normal(size=(count, 6, 60))
    return 1e-6 * (np.eye(6) + 0.3) @ lfilter([0.6], [1, -0.8], white)[..., 20:]


def labels(count, seed=0):
    return np.random.default_rng(seed).permutation(count) % 2


def as_epochs(data, codes, info=INFO, **metadata):
    events = np.column_stack([np.arange(len(data)), 0 * codes, codes])
    names = {"abc"[x]: int(x) for x in np.unique(codes)}
    table = pd.DataFrame(metadata) if metadata else None
    return mne.EpochsArray(data, info, events, TIMES[0], names, metadata=table)


def planted(count=40, response=RESPONSE, seed=0):
    codes = labels(count, seed)
    return as_epochs(noise(count, seed) + codes[:, None, None] * response, codes)


def difference(epochs, **options):
    return stats.linear_regression(epochs, **options).contrast("b - a")


@pytest.fixture(scope="module")
def effect():
    return difference(planted())


@pytest.fixture(scope="module")
def result(effect):
    return effect.test(tmin=0, rng=0)


def test_it_says_whether_when_and_where(result):
    assert result.p == 1 / 1000
    (span,) = result.spans.itertuples()
    assert_allclose([span.tmin, span.tmax, span.p], [0.12, 0.18, 0.001])
    assert span.channel == "Pz"
    assert 0.7 < result.statistic[result.times < 0.1].mean() < 1.3
    for words in ("p = 0.001", "1000 permutations of 40", "0.12 to 0.18 s", "onset"):
        assert words in str(result)


def test_figure(result):
    course, scalp, _ = result.plot(show=False).axes
    assert_array_equal(course.lines[0].get_ydata(), result.statistic)
    assert f"{result.spans.peak[0]:g} s" in scalp.get_title()
    assert scalp.images[0].get_array().max() > 5


def test_a_seed_repeats_it_and_outside_the_window_is_nothing(effect):
    first, again, other = (effect.test(tmax=0.1, rng=x) for x in (1, 1, 2))
    assert first.p == again.p != other.p
    assert first.p > 0.05
    assert first.spans.empty
    assert "did not differ" in str(first)
    assert len(first.plot(show=False).axes) == 1


def test_a_strong_effect_has_no_echo_at_other_times():
    spans = difference(planted(200, 3 * RESPONSE)).test(rng=0).spans
    assert_allclose(spans[["tmin", "tmax"]], [[0.12, 0.18]], atol=0.011)


def test_a_brief_effect_is_found_without_a_band():
    blip = 2 * RESPONSE * np.diff(TIMES > 0.145, prepend=False)
    result = difference(planted(response=blip - np.roll(blip, 1))).test(rng=0)
    assert result.p < 0.01
    assert_allclose(result.spans[["tmin", "tmax"]], [[0.15, 0.16]])


def test_picks_after_an_average_reference_keep_their_common_signal():
    epochs = planted(response=2e-6 * np.outer([1, 1, -1, -1, 0, 0], IS_ON))
    effect = difference(epochs.set_eeg_reference(projection=True).apply_proj())
    assert effect.test(picks=["Fz", "Cz"], rng=0).p < 0.01
    assert effect.test(picks="Fz", tmin=0.15, tmax=0.15, rng=0).p < 0.01
    assert effect.test(picks=["C3", "C4"], rng=0).p > 0.05


def test_all_that_is_learnt_is_blind_to_the_labels():
    """Another dealing of the labels gets its statistics from the same scores."""
    data = planted(10).get_data().astype(np.float32)
    dealings = [np.eye(2)[labels(10, seed)] for seed in (0, 1)]
    contrast, runs = np.array([-1.0, 1]), np.zeros(10)
    first, other = (Hypothesis.of(x, contrast, runs) for x in dealings)
    sample = Sample(data, INFO, TIMES, dealings[0], contrast, runs)
    scores = BlindScores.of(sample, first, NAMES, slice(0, 40), None)
    expected = permute(scores, other, 1000, None)
    found = difference(as_epochs(data, labels(10, 1))).test()
    assert (found.p, found.n_permutations) == (expected.p, 252)
    assert_allclose(found.statistic, expected.statistic, rtol=1e-4)
    assert "all 252 permutations" in str(found)


def test_all_that_is_learnt_is_blind_to_the_signs():
    data, signs = noise(9) + RESPONSE, 1 - 2 * labels(9)[:, None, None]
    one, other = (
        stats.linear_regression(as_epochs(x, np.zeros(9, int)))["a"].test()
        for x in (data, signs * data)
    )
    assert_allclose(one.threshold, other.threshold, rtol=1e-4)
    assert one.p < 0.05 < other.p


@pytest.mark.filterwarnings("ignore:Epochs .* far louder")
def test_skewed_noise_without_a_mean_is_no_response():
    sizes = np.where(np.arange(300) % 10, -1, 9)[:, None, None]
    epochs = as_epochs(noise(300) + sizes * RESPONSE, np.zeros(300, int))
    assert stats.linear_regression(epochs)["a"].test(rng=0).p > 0.05


def test_the_baseline_takes_out_offsets():
    offsets = 1e-4 * np.random.default_rng(1).normal(1, 1, (30, 6, 1))
    epochs = as_epochs(noise(30) + offsets + RESPONSE, np.zeros(30, int))
    effect = stats.linear_regression(epochs, baseline=(None, 0))["a"]
    assert effect.test(tmin=0, tmax=0.1, rng=0).p > 0.05
    assert_allclose(effect.test(tmin=0, rng=0).spans.tmin, [0.12])


def test_other_terms_are_held():
    real, own = np.random.default_rng(0).normal(size=(2, 40))
    data = noise(40) + 2 * real[:, None, None] * RESPONSE
    epochs = as_epochs(data, np.zeros(40, int), real=real, other=real + 0.7 * own)
    held = stats.linear_regression(epochs, "~ real + other")
    assert held["real"].test(rng=0).p < 0.01
    assert held["other"].test(rng=0).p > 0.05


def test_interaction():
    codes, side = labels(48), labels(48, 1)
    for factor, is_real in ((codes + side, False), (codes * side, True)):
        data = noise(48) + 2 * factor[:, None, None] * RESPONSE
        fit = stats.linear_regression(as_epochs(data, codes, x=side), "~ condition * x")
        assert (fit["condition[T.b]:x"].test(rng=0).p < 0.05) == is_real


def test_a_difference_between_runs_is_no_effect():
    rare = (np.random.default_rng(0).permutation(20) < 4).astype(int)
    runs = [as_epochs(noise(20), rare), as_epochs(noise(20, 1) + RESPONSE, 1 - rare)]
    result = difference(runs).test(rng=0)
    assert result.p > 0.05
    assert "within runs" in str(result)
    runs = [as_epochs(noise(10, x), np.full(10, x)) for x in (0, 1)]
    with pytest.raises(ValueError, match="concatenate_epochs"):
        difference(runs).test()


def test_a_band_finds_a_burst_and_ignores_a_slow_wave():
    envelope = np.exp(-0.5 * ((TIMES - 0.15) / 0.04) ** 2)
    slow = 1e-6 * np.outer([0, 1, 3, 1, 0, 0], envelope)
    burst = 0.3 * slow * np.sin(2 * np.pi * 35 * TIMES)
    (span,) = (
        difference(planted(response=burst)).test(band=(30, 40), rng=0).spans.values
    )
    assert 0.05 < span[0] < 0.13 < 0.17 < span[1] < 0.25
    assert difference(planted(response=slow)).test(band=(30, 40), rng=0).p > 0.05


@pytest.mark.filterwarnings("ignore:Epochs .* far louder")
def test_weights_keep_artefacts_from_hiding_the_effect():
    epochs = planted(response=0.8 * RESPONSE)
    epochs.get_data(copy=False)[:8] += 30 * noise(8, 1)
    weighted, plain = (
        difference(epochs, weighted=x).test(rng=0) for x in (True, False)
    )
    assert weighted.p < 0.05 < plain.p


def test_warnings_where_p_cannot_be_trusted():
    with pytest.warns(RuntimeWarning, match="come in blocks"):
        difference(as_epochs(noise(40), np.arange(40) // 10 % 2)).test(rng=0)
    with pytest.warns(RuntimeWarning, match="9 arrangements .* more trials"):
        difference(as_epochs(noise(9), np.eye(9, dtype=int)[4])).test()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"band": (40, 30)}, "low to high"),
        ({"band": (30, 80)}, "0 to 50"),
        ({"band": 40}, "two frequencies"),
        ({"tmin": 2}, "No sample"),
        ({"n_permutations": 0}, "at least"),
        ({"alpha": 5}, "alpha"),
        ({"picks": "T7"}, "T7"),
    ],
)
def test_bad_options(effect, options, message):
    with pytest.raises((ValueError, TypeError), match=message):
        effect.test(**options)


def test_n400(data_dir):
    fit = stats.linear_regression(recordings.read_erp("n400"))
    span = fit.contrast("unrelated - related").test(tmin=0, rng=0).spans.iloc[0]
    assert 0.27 < span.tmin < 0.33 < 0.41 < span.tmax < 0.47


@pytest.mark.calibration
@pytest.mark.filterwarnings("ignore:Neighbouring")
@pytest.mark.parametrize("size", [1, 2])
def test_false_findings_with_a_rare_noisy_condition(size):
    p = []
    for seed in range(300):
        codes = (np.random.default_rng(seed).permutation(45) < 5).astype(int)
        data = noise(45, 1000 + seed) * np.where(codes, size, 1)[:, None, None]
        p.append(
            difference(as_epochs(data, codes)).test(n_permutations=200, rng=seed).p
        )
    assert 0.02 < np.mean(np.array(p) <= 0.05) < 0.085
