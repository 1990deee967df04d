"""The GLM equals textbook least squares and nilearn, and refuses a doubtful pairing."""

import nibabel as nib
import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from nilearn.glm import compute_contrast
from nilearn.glm.first_level import run_glm
from numpy.testing import assert_allclose, assert_array_equal
from scipy import signal, stats

from mne_kron3.fmri import fit_glm

N, LAGS = 90, [-1, 0, 1, 2]
RNG = np.random.default_rng(0)
DELTA, ALPHA = RNG.lognormal(size=(2, N))
MOTION = RNG.standard_normal((N, 3))
DATA = 100 + signal.lfilter([1], [1, -0.4], RNG.standard_normal((8, 8, 5, N)))


def image(data=DATA):
    return nib.Nifti1Image(data, np.diag([3.0, 3, 4, 1]))


def fit(bold=None, regressor=DELTA, **options):
    bold = image() if bold is None else bold
    return fit_glm(bold, regressor, **{"t_r": 2, "lags": LAGS, **options})


def copies(series):
    centred = pd.Series(series - series.mean())
    return np.column_stack([centred.shift(lag, fill_value=0) for lag in LAGS])


@pytest.mark.parametrize("given_alpha", [False, True])
def test_ols_is_the_partial_f_test(given_alpha):
    drifts = np.cos(np.pi / N * np.outer(np.arange(N) + 0.5, range(4)))
    reduced = np.hstack([MOTION, drifts] + [copies(ALPHA)] * given_alpha)
    full, bold = np.hstack([copies(DELTA), reduced]), DATA.reshape(-1, N).T
    (beta, rss), (_, rss_0) = (np.linalg.lstsq(X, bold)[:2] for X in (full, reduced))
    dof = N - full.shape[1]
    f_values = (rss_0 - rss) / 4 / (rss / dof)

    result = fit(
        confounds=MOTION,
        adjust_for=1e-12 * ALPHA if given_alpha else None,
        high_pass=0.01,
        noise_model="ols",
    )
    assert result.dof == (4, dof)
    assert f"320 voxels, F(4, {dof}), lags -1 to 2" in repr(result)
    assert_allclose(result.f_map.get_fdata().ravel(), f_values, rtol=1e-8)
    assert_allclose(result.p_map.get_fdata().ravel(), stats.f.sf(f_values, 4, dof))
    assert_allclose(result.response.get_fdata().reshape(-1, 4), beta[:4].T, atol=1e-10)


def test_ar1_is_nilearns():
    matrix = np.column_stack([copies(DELTA), MOTION, np.ones(N)])
    labels, fits = run_glm(DATA.reshape(-1, N).T, matrix)
    contrast = compute_contrast(labels, fits, np.eye(4, 8), stat_type="F")
    assert_allclose(fit(confounds=MOTION).f_map.get_fdata().ravel(), contrast.stat())


@settings(max_examples=10)
@given(st.integers(-14, 14), st.integers(-14, 14), st.integers(-14, 14))
def test_units_do_not_matter(a, b, c):
    expected = fit(confounds=MOTION)
    result = fit(image(10.0**a * DATA), 10.0**b * DELTA, confounds=10.0**c * MOTION)
    assert_allclose(result.f_map.get_fdata(), expected.f_map.get_fdata(), rtol=1e-6)
    response = result.response.get_fdata() * 10.0 ** (b - a)
    assert_allclose(response, expected.response.get_fdata(), atol=1e-8)


def test_positive_lag_is_bold_after_eeg():
    data = DATA.copy()
    data[0, 0, 0, 2:] += 5 * (DELTA[:-2] - DELTA.mean())
    assert_allclose(fit(image(data)).response.dataobj[0, 0, 0], [0, 0, 0, 5], atol=0.4)


def test_benjamini_hochberg():
    result = fit(image(DATA + np.linspace(0, 0.5, 8)[:, None, None] * DELTA))
    p_values = result.p_map.get_fdata()
    ranked = np.sort(p_values, axis=None)
    cutoff = ranked[ranked <= 0.01 * np.arange(1, 321) / 320].max()
    expected = np.where(p_values <= cutoff, result.f_map.get_fdata(), 0)
    with pytest.warns(RuntimeWarning, match="run too small.*n_permutations=1000"):
        assert_array_equal(result.significant().get_fdata(), expected)


@pytest.mark.parametrize("n_permutations", [0, 99])
def test_useless_voxels_and_confounds_do_no_harm(n_permutations):
    data = DATA.copy()
    data[0, 0, :3] = np.array([0, 7, np.nan])[:, None]
    data[0, 0, 3, 5] = np.inf
    data[1, 0, 0], data[1, 0, 1] = MOTION[:, 0], DELTA
    before = data.copy()
    redundant = [MOTION, MOTION @ [1, 2, 3], np.full(N, 0.1), np.zeros(N)]
    result = fit(image(data), confounds=redundant, n_permutations=n_permutations, rng=0)
    assert_array_equal(data, before)

    expected = fit(confounds=MOTION).f_map.get_fdata()
    assert_allclose(result.f_map.get_fdata()[2:], expected[2:], rtol=1e-8)
    assert result.mask.get_fdata().sum() == 316
    assert np.isfinite(result.response.get_fdata()).all()
    assert_array_equal(result.p_map.get_fdata()[0, 0, :4], 1)
    assert result.p_map.get_fdata()[1, 0, 0] == 1
    assert result.p_map.get_fdata()[1, 0, 1] < 1e-4


def test_files_masks_and_tables(tmp_path):
    bold = image((100 * DATA).astype(np.int16))
    bold.set_sform(bold.affine, "mni")
    inside = DATA[..., 0] > 100
    bold.to_filename(tmp_path / "bold.nii.gz")
    image(inside.astype(np.uint8)).to_filename(tmp_path / "mask.nii")
    np.savetxt(tmp_path / "motion.par", MOTION[:, :2])
    result = fit(
        tmp_path / "bold.nii.gz",
        list(DELTA),
        confounds=[tmp_path / "motion.par", pd.DataFrame(MOTION[:, 2])],
        mask=str(tmp_path / "mask.nii"),
    )
    result.f_map.to_filename(tmp_path / "f.nii.gz")
    saved = nib.load(tmp_path / "f.nii.gz")
    expected = fit(bold, confounds=MOTION.tolist()).f_map.get_fdata()
    assert_allclose(saved.get_fdata(), inside * expected)
    assert_array_equal(saved.affine, bold.affine)
    assert saved.header["sform_code"] == bold.header["sform_code"]


@pytest.mark.parametrize(("unit", "step"), [("sec", 2.5), ("msec", 2500)])
def test_repetition_time_in_the_header(unit, step):
    bold = image()
    bold.header.set_zooms((3, 3, 4, step))
    fit(bold, t_r=2)  # no unit, no statement
    bold.header.set_xyzt_units("mm", unit)
    fit(bold, t_r=2.5)
    with pytest.raises(ValueError, match="t_r is 2 s, but .* states 2.5 s"):
        fit(bold, t_r=2)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"regressor": DELTA[3:]}, "regressor has 87 volumes, but bold has 90"),
        ({"confounds": MOTION[1:]}, "confounds has 89 volumes, but bold has 90"),
        ({"regressor": np.full(N, 0.1)}, "constant"),
        ({"regressor": MOTION}, "one series"),
        ({"confounds": {"fd": [np.nan, *ALPHA[1:]]}}, "volume 0, in column 'fd'"),
        ({"confounds": {"task": ["rest"] * N}}, "must hold numbers"),
        ({"adjust_for": 2 * DELTA}, "cannot be told"),
        ({"confounds": np.eye(N, 86)}, "too few"),
        ({"lags": 5}, "such as range"),
        ({"lags": [0, 2.5]}, "must be an integer"),
        ({"lags": [1, 1]}, "must not repeat"),
        ({"lags": [N]}, "beyond the run"),
        ({"high_pass": 128}, "1 / 128"),
        ({"bold": DATA}, "path or a nibabel image"),
        ({"bold": image(DATA[..., 0])}, "4D"),
        ({"mask": image(np.ones((8, 8, 4)))}, "resample_to_img"),
        ({"mask": nib.Nifti1Image(DATA[..., 0], np.eye(4))}, "different affines"),
        ({"mask": image(np.zeros((8, 8, 5)))}, "None of the 0 voxels"),
    ],
)
def test_bad_input(options, message):
    with pytest.raises((ValueError, TypeError), match=message):
        fit(**options)


def test_thresholds_that_cannot_work():
    with pytest.raises(ValueError, match="n_permutations=1000"):
        fit().significant(0.05, "fwe")
    with pytest.warns(RuntimeWarning, match="With 50 surrogates no voxel"):
        fit(n_permutations=50).significant(0.01, "fwe")
