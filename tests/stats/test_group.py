"""`group_regression` against t-tests and statsmodels, and on subjects that differ."""

import gc
import weakref

import mne
import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose, assert_array_equal
from scipy.stats import ttest_1samp, ttest_ind

from mne_kron3 import stats
from mne_kron3._models.subjects import fill_in

INFO = mne.create_info(["Fz", "Cz", "Pz", "Oz"], 50.0, "eeg")
RESPONSE = 1e-6 * np.outer([0, 1, 3, 1], np.arange(20) // 5 == 2)


def noise(count, seed=0):
    return (
        1e-6
        * (np.eye(4) + 0.5)
        @ np.random.default_rng(seed).normal(size=(count, 4, 20))
    )


def evokeds(data, info=INFO, tmin=0.0):
    return [mne.EvokedArray(x.copy(), info, tmin) for x in data]


def with_errors(data, sizes):
    errors = evokeds(np.ones_like(data) * sizes[:, None, None])
    return list(zip(evokeds(data), errors, strict=True))


def test_the_mean_is_a_t_test():
    data = noise(9) + RESPONSE
    effect, expected = (
        stats.group_regression(evokeds(data))["mean"],
        ttest_1samp(data, 0),
    )
    assert_allclose(effect.beta.data, data.mean(axis=0))
    assert_allclose(effect.p_val.data, expected.pvalue)
    assert (effect.n_trials, effect.beta.nave) == (9, 9)
    found = effect.measure("mean", picks="Pz", tmin=0.2, tmax=0.28)
    interval = ttest_1samp(data[:, 2, 10:15].mean(axis=1), 0).confidence_interval()
    assert_allclose([found.low, found.high], interval)
    ratios = np.diag(effect.cov.data) / 9 / np.mean(effect.stderr.data**2, axis=1)
    assert_allclose(ratios, 1, atol=0.25)

    result = effect.test()
    assert result.p == 1 / 256
    assert_allclose(result.spans[["tmin", "tmax"]], [[0.2, 0.28]])
    assert "all 256 sign flips of 9 subjects" in str(result)


def test_groups_and_covariates():
    data = noise(12)
    data[:5] += 2 * RESPONSE
    table = pd.DataFrame(
        {"group": list("aaaaabbbbbbb"), "age": np.arange(12) % 5 + 20.0}
    )
    two = stats.group_regression(evokeds(data), "~ group", metadata=table)["group[T.b]"]
    welch = ttest_ind(data[5:], data[:5], equal_var=False)
    assert_allclose(two.t_val.data, welch.statistic)
    assert two.test().p == 1 / 792  # Subjects in order are no blocks.

    table.loc[3, "age"] = np.nan
    fit = stats.group_regression(evokeds(data), "~ group + age", metadata=table)
    design = np.column_stack([np.ones(12), table.group == "b", table.age])
    expected = sm.OLS(data[:, 2, 11], design, missing="drop").fit(cov_type="HC2")
    assert_allclose([x.beta.data[2, 11] for x in fit.values()], expected.params)
    assert_allclose([x.stderr.data[2, 11] for x in fit.values()], expected.bse)
    assert fit["age"].test(rng=0).p > 0.05


def test_each_channel_rests_on_the_subjects_in_which_it_is_good():
    data = noise(10) + RESPONSE
    subjects = evokeds(data)
    subjects[0].drop_channels("Pz")
    subjects[1].info["bads"], subjects[1].data[2] = ["Pz"], np.nan
    subjects[2].reorder_channels(INFO.ch_names[::-1])
    effect = stats.group_regression(subjects)["mean"]
    assert effect.beta.info["bads"] == []
    assert_allclose(effect.p_val.get_data("Pz")[0], ttest_1samp(data[2:, 2], 0).pvalue)
    assert_allclose(effect.p_val.get_data("Oz")[0], ttest_1samp(data[:, 3], 0).pvalue)
    assert_allclose([effect.measure("mean", picks=x).dof for x in ("Pz", "Oz")], [7, 9])
    assert effect.test().spans.channel.tolist() == ["Pz"]
    assert subjects[0].ch_names == ["Fz", "Cz", "Oz"]
    assert_array_equal(subjects[3].data, data[3])


def test_a_channel_that_one_group_lacks_is_marked_bad():
    subjects = evokeds(noise(8))
    for subject in subjects[:3]:
        subject.info["bads"] = ["Cz"]
    with pytest.warns(RuntimeWarning, match="Cz is good in too few"):
        fit = stats.group_regression(subjects, np.repeat(np.eye(2), 4, axis=0))
    effect = fit.contrast("x0 - x1")
    assert effect.beta.info["bads"] == ["Cz"]
    assert_array_equal(effect.p_val.data[1], 1)
    assert "3 channels" in str(effect.test())


def test_bad_channels_are_predicted_whatever_the_signs():
    rng = np.random.default_rng(0)
    truth = rng.normal(size=(6, 2)) @ rng.normal(size=(10, 2, 30))
    is_good, signs = ~np.eye(10, 6, dtype=bool), rng.choice([-1, 1], (10, 1, 1))
    filled, flipped = truth.copy(), signs * truth
    fill_in(filled, is_good)
    fill_in(flipped, is_good)
    assert np.std((filled - truth)[~is_good]) < 0.1 * np.std(truth[~is_good])
    assert_allclose(flipped, signs * filled)


def test_precise_subjects_count_for_more_unless_subjects_truly_differ():
    sizes = np.tile([1.0, 4.0], 10)
    data = (
        1e-6 * np.random.default_rng(0).normal(size=(20, 4, 20)) * sizes[:, None, None]
    )
    own = 50 * np.random.default_rng(1).normal(size=(20, 1, 1)) * RESPONSE
    alike, varied = (
        stats.group_regression(with_errors(x, 1e-6 * sizes))["mean"].beta.data
        for x in (data, data + own)
    )
    best = np.average(data, axis=0, weights=sizes**-2)
    assert np.std(alike) < 1.1 * np.std(best) < 0.6 * np.std(data.mean(axis=0))
    assert_allclose(varied[0], data.mean(axis=0)[0], atol=1e-8)


def test_effects_are_let_go_and_files_give_the_same(tmp_path):
    fits, pairs = [], []

    def effects():
        for seed in range(3):
            gc.collect()
            assert not any(fit() for fit in fits)
            epochs = mne.EpochsArray(noise(6 * 2**seed, seed), INFO, baseline=(0, 0.1))
            effect = stats.linear_regression(epochs, weighted=False)["1"]
            fits.append(weakref.ref(effect._fit))
            mne.write_evokeds(path := tmp_path / f"{seed}-ave.fif", list(effect)[:2])
            pairs.append(tuple(mne.read_evokeds(path, proj=False)))
            yield effect
            del effect

    direct = stats.group_regression(effects())["mean"]
    gc.collect()
    assert not any(fit() for fit in fits)
    assert_allclose(
        stats.group_regression(pairs)["mean"].beta.data, direct.beta.data, atol=1e-12
    )
    plain = np.mean([x.data for x, _ in pairs], axis=0)
    assert np.std(direct.beta.data) < np.std(plain)


def test_refusals_name_the_subject():
    good = evokeds(noise(4))
    (late,), broken = evokeds(noise(1), tmin=0.02), good[0].copy()
    broken.data[1, 3] = np.inf
    renamed = good[0].copy().rename_channels(str.upper)
    retyped = good[0].copy().set_channel_types({"Fz": "eog"})
    for effects, message in [
        ({"ann": good[0], "bob": late}, "times differ: bob has .* from 0.02"),
        ([*good, good[0].copy().crop(0, 0.2)], r"effects\[4\] has 11 samples"),
        ([*good, broken], r"effects\[4\] has NaN or infinity in channel Cz"),
        ([*good, renamed], "shares no channel"),
        ([*good, retyped], "Fz is eog"),
        ([*good, stats.group_regression(good)], "Choose a term"),
        (good[0], "a single Evoked"),
        (good[:1], "at least 2 subjects"),
        ([], "empty"),
    ]:
        with pytest.raises((ValueError, TypeError), match=message):
            stats.group_regression(effects)
    with pytest.raises(ValueError, match="needs metadata"):
        stats.group_regression(good, "~ age")
    with pytest.raises(ValueError, match="3 rows, but there are 4"):
        stats.group_regression(good, "~ age", metadata=pd.DataFrame({"age": [1, 2, 3]}))
    with pytest.warns(RuntimeWarning, match="more subjects"):
        stats.group_regression(good)["mean"].test()
