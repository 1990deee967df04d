"""Surrogates resemble the regressor, and give the error rate that they promise."""

import warnings

import nibabel as nib
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.signal import detrend, lfilter

from benchmarks.fmri.validity import (
    LAGS,
    RESPONSE,
    RUNS,
    T_R,
    pairs,
    plant,
    session_delta,
)
from mne_kron3.fmri import fit_glm
from mne_kron3.fmri._glm import surrogates as _surrogates

pytestmark = pytest.mark.filterwarnings("ignore:These p-values come from the F")


def lag_one(series):
    series = series - series.mean(axis=-1, keepdims=True)
    return np.sum(series[..., 1:] * series[..., :-1], -1) / np.sum(series**2, -1)


@pytest.mark.parametrize("rho", [-0.5, 0, 0.8])
def test_surrogates_keep_values_and_autocorrelation(rho):
    rng = np.random.default_rng(0)
    series = lfilter([1], [1, -rho], rng.exponential(size=201))
    surrogates = _surrogates.make_surrogates(series, 100, rng)
    assert (np.sort(surrogates) == np.sort(series)).all()
    # Five joins in 200 pairs of neighbours cost 2.5% on average.
    assert_allclose(lag_one(surrogates).mean(), lag_one(series), atol=0.03)
    assert lag_one(surrogates).std() < 0.03
    assert abs(np.corrcoef(series, surrogates)[0, 1:].mean()) < 0.05


def test_surrogates_keep_a_step_and_a_spike_sharp():
    """A ramp makes the values distinct; only the joins may add to the three jumps."""
    series = np.linspace(0, 0.1, 120) + (np.arange(120) < 40)
    series[80] += 2
    surrogates = _surrogates.make_surrogates(series, 200, np.random.default_rng(0))
    assert (np.abs(np.diff(surrogates)) > 0.001).sum(axis=1).max() <= 3 + 5
    assert len(np.unique(surrogates, axis=0)) == 200


def test_a_shared_trend_is_no_finding():
    rng = np.random.default_rng(0)
    drifting = np.linspace(0, 30, 100) + rng.standard_normal((21, 100))
    bold = nib.Nifti1Image(drifting[1:, None, None], np.eye(4))
    result = fit_glm(bold, drifting[0], t_r=2, lags=[0], n_permutations=99, rng=0)
    assert result.f_map.get_fdata().min() > 100
    assert not result.significant(0.05, "fwe").get_fdata().any()


def partial_r2(regressor, voxel):
    """Return the statistic by generalised least squares, with dense matrices."""
    n = len(voxel)
    rho = round(lag_one(detrend(voxel)) * n / (n - 1), 1)
    root = np.linalg.cholesky(rho ** np.abs(np.subtract.outer(range(n), range(n))))
    delayed = np.append(regressor[0], regressor[:-1])
    columns = np.column_stack([voxel, np.ones(n), range(n), regressor, delayed])
    white = np.linalg.solve(root, columns)
    reduced, full = (np.linalg.lstsq(white[:, 1:k], white[:, 0])[1][0] for k in (3, 5))
    return 1 - full / reduced


@pytest.mark.parametrize("n_steps", [1024, 3])
def test_p_values_against_brute_force(monkeypatch, n_steps):
    rng = np.random.default_rng(0)
    regressors = rng.standard_normal((40, 50))
    data = lfilter([1], [1, -0.4], rng.standard_normal((12, 50)))
    data += np.linspace(0, 0.9, 12)[:, None] * regressors[0]
    known = iter(regressors[1:] - regressors[1:].mean(axis=1, keepdims=True))
    monkeypatch.setattr(_surrogates, "_BATCH", 1000)  # several batches
    monkeypatch.setattr(_surrogates, "_N_STEPS", n_steps)
    monkeypatch.setattr(
        _surrogates,
        "make_surrogates",
        lambda series, count, rng: np.array([next(known) for _ in range(count)]),
    )
    bold = nib.Nifti1Image(data[:, None, None], np.eye(4))
    result = fit_glm(bold, regressors[0], t_r=2, lags=[0, 1], n_permutations=39)

    scores = np.array([[partial_r2(x, voxel) for voxel in data] for x in regressors])
    pooled = [np.mean(scores >= score) for score in scores[0]]
    assert_allclose(result.p_map.get_fdata().ravel(), pooled, atol=1.1 / scores.size)
    bar = scores[0] - 2**-16  # closer scores count as a tie
    for alpha in (0.025, 0.05, 0.3, 0.7):
        single_step = np.mean(scores.max(axis=1)[:, None] >= bar, 0) <= alpha
        left = np.ones(12, bool)
        for _ in range(12):
            maxima = scores[:, left].max(axis=1, initial=0)
            left &= np.mean(maxima[:, None] >= bar, axis=0) > alpha
        found = result.significant(alpha, "fwe").get_fdata().ravel() > 0
        # Coarse steps may find fewer than the full step-down, but never others.
        assert np.all(single_step <= found)
        assert np.all(found <= ~left)
        assert n_steps == 3 or np.all(found == ~left)


def test_seed():
    rng = np.random.default_rng(0)
    bold = nib.Nifti1Image(rng.standard_normal((3, 3, 3, 40)), np.eye(4))
    options = {"regressor": rng.random(40), "t_r": 2, "lags": [0], "n_permutations": 20}
    first, again, other = (
        fit_glm(bold, rng=seed, **options).p_map.get_fdata() for seed in (1, 1, 2)
    )
    assert_array_equal(first, again)
    assert np.any(first != other)


def test_error_rate_and_power_in_noise_that_is_not_ar1():
    """Both series hold slow waves, which the F distribution takes for an effect."""
    rng = np.random.default_rng(0)
    found = []
    for _ in range(60):
        slow = lfilter([1], [1, -0.95], rng.standard_normal((21, 100)))
        series = slow + [[0.3], *[[2]] * 20] * rng.standard_normal((21, 100))
        series[1] += 4 * series[0]
        bold = nib.Nifti1Image(series[1:, None, None], np.eye(4))
        options = {"t_r": 2, "lags": [0], "rng": rng}
        naive = fit_glm(bold, series[0], **options).significant(0.05)
        sound = fit_glm(bold, series[0], n_permutations=39, **options)
        found.append([naive.dataobj, sound.significant(0.05, "fwe").dataobj])
    found = np.reshape(found, (60, 2, 20)) > 0
    naive_rate, rate = found[..., 1:].any(axis=2).mean(axis=0)
    assert rate <= 0.12 < 0.5 < naive_rate
    assert found[:, 1, 0].mean() > 0.8


@pytest.fixture(scope="module")
def sessions(data_dir):
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Epochs? .* far louder")
        return [session_delta(subject) for subject in RUNS]


def fit(bold, delta, motion, **options):
    options = {"confounds": motion, "high_pass": 0.01, **options}
    return fit_glm(bold, delta, t_r=T_R, lags=LAGS, **options)


@pytest.mark.calibration
def test_real_delta_against_unrelated_real_bold(sessions):
    rng = np.random.default_rng(0)
    results = [
        fit(bold, delta, motion, noise_model="ols", n_permutations=39, rng=rng)
        for delta, bold, motion in pairs(sessions, 150, rng)
    ]
    found = [result.significant(0.05, "fwe").get_fdata().any() for result in results]
    assert np.mean(found) <= 0.08


@pytest.mark.calibration
def test_effect_planted_in_real_bold(sessions):
    rng = np.random.default_rng(0)
    found, shapes = [], []
    for delta, bold, motion in pairs(sessions, 12, rng, ["1slice"]):
        planted, chosen = plant(bold, delta, rng)
        result = fit(planted, delta, motion)
        found.extend(result.significant().get_fdata()[chosen] > 0)
        shapes.extend(np.corrcoef(RESPONSE, result.response.get_fdata()[chosen])[0, 1:])
    assert np.mean(found) > 0.9
    assert np.median(shapes) > 0.9
