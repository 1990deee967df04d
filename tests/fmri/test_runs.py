"""Several runs share one response, and nothing reaches across their joins."""

import nibabel as nib
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import linalg, signal

from mne_kron3.fmri import fit_glm
from mne_kron3.fmri._glm import surrogates

LENGTHS, LAGS = (40, 55, 31), [-1, 0, 2]
RNG = np.random.default_rng(0)
DELTAS = [RNG.lognormal(size=n) + n for n in LENGTHS]
ALPHAS = [RNG.lognormal(size=n) for n in LENGTHS]
MOTION = [RNG.standard_normal((n, 1 + n % 3)) for n in LENGTHS]
DATA = [
    10 * n + signal.lfilter([1], [1, -0.5], RNG.standard_normal((3, 2, 2, n)))
    for n in LENGTHS
]


def images(data=DATA):
    return [nib.Nifti1Image(run, np.eye(4)) for run in data]


def fit(bold=None, regressor=DELTAS, **options):
    bold = images() if bold is None else bold
    return fit_glm(bold, regressor, t_r=2, lags=LAGS, **options)


def copies(series):
    centred = pd.Series(series - series.mean())
    return np.column_stack([centred.shift(lag, fill_value=0) for lag in LAGS])


def ar1(voxel, matrix):
    residuals = voxel - matrix @ np.linalg.lstsq(matrix, voxel)[0]
    runs = np.split(residuals, np.cumsum(LENGTHS)[:-1])
    products = np.concatenate([run[1:] * run[:-1] for run in runs])
    return products.mean() / np.mean(residuals**2)


def rss(matrix, voxel):
    return np.sum((voxel - matrix @ np.linalg.lstsq(matrix, voxel)[0]) ** 2)


@pytest.mark.parametrize("noise_model", ["ols", "ar1"])
def test_against_dense_algebra(noise_model):
    blocks = []
    for n, motion, alpha in zip(LENGTHS, MOTION, ALPHAS, strict=True):
        orders = range(int(2 * n * 2 * 0.01) + 1)
        drifts = np.cos(np.pi / n * np.outer(np.arange(n) + 0.5, orders))
        blocks.append(np.hstack([motion, copies(alpha), drifts]))
    full = np.hstack([np.vstack([*map(copies, DELTAS)]), linalg.block_diag(*blocks)])
    dof = len(full) - full.shape[1]

    options = {"confounds": MOTION, "adjust_for": ALPHAS, "high_pass": 0.01}
    result = fit(noise_model=noise_model, **options)
    assert result.dof == (3, dof)
    for index in np.ndindex(3, 2, 2):
        voxel = np.concatenate([run[index] for run in DATA])
        rho = np.trunc(100 * ar1(voxel, full)) / 100 * (noise_model == "ar1")
        root = linalg.block_diag(*(np.eye(n) - rho * np.eye(n, k=-1) for n in LENGTHS))
        X, y = root @ full, root @ voxel
        f_value = (rss(X[:, 3:], y) / rss(X, y) - 1) * dof / 3
        assert_allclose(result.f_map.dataobj[index], f_value, rtol=1e-7)
        assert_allclose(result.response.dataobj[index], np.linalg.lstsq(X, y)[0][:3])


def test_surrogates_stay_within_their_runs(monkeypatch):
    """The p-values are those of dense GLS, on surrogates drawn run by run."""
    drawn, make = [], surrogates.make_surrogates

    def record(*arguments):
        drawn.append(make(*arguments))
        return drawn[-1]

    monkeypatch.setattr(surrogates, "make_surrogates", record)
    result = fit(n_permutations=9, rng=0)
    assert [batch.shape for batch in drawn] == [(9, n) for n in LENGTHS]

    nuisance = linalg.block_diag(*(np.vander(np.arange(n), 2) for n in LENGTHS))
    r_squared = []
    for voxel in np.concatenate(DATA, axis=3).reshape(12, -1):
        rho = round(ar1(voxel, nuisance), 1)
        noise = linalg.block_diag(*(linalg.toeplitz(rho ** np.r_[:n]) for n in LENGTHS))
        root = np.linalg.inv(np.linalg.cholesky(noise))
        for runs in [DELTAS, *zip(*drawn, strict=True)]:
            held = [
                [np.pad(x, 2, "edge")[2 - k :][: len(x)] for k in LAGS] for x in runs
            ]
            X, y = root @ np.hstack([np.hstack(held).T, nuisance]), root @ voxel
            r_squared.append(1 - rss(X, y) / rss(X[:, 3:], y))
    expected = [np.mean(np.array(r_squared) >= value) for value in r_squared[::10]]
    assert_allclose(result.p_map.get_fdata().ravel(), expected, atol=1.1 / 120)


def test_forms_of_runs(tmp_path):
    for index, image in enumerate(images()):
        image.to_filename(tmp_path / f"run{index + 9}.nii")
        np.savetxt(tmp_path / f"motion{index}.txt", MOTION[index])
        for number, volume in enumerate(nib.four_to_three(image)):
            volume.to_filename(tmp_path / f"s{index}_{number}.nii")
    tables = [[tmp_path / f"motion{i}.txt", pd.Series(ALPHAS[i])] for i in range(3)]
    joined = [np.column_stack(pair) for pair in zip(MOTION, ALPHAS, strict=True)]
    expected = fit(confounds=joined).f_map.get_fdata()
    for bold in [
        tmp_path / "run*.nii",
        [tmp_path / f"s{index}_*.nii" for index in range(3)],
        [nib.four_to_three(image) for image in images()],
    ]:
        assert_allclose(fit(bold, confounds=tables).f_map.get_fdata(), expected)

    alone = fit(images()[0], DELTAS[0], confounds=joined[0]).f_map.get_fdata()
    listed = fit(images()[:1], DELTAS[:1], confounds=tables[:1]).f_map.get_fdata()
    assert_allclose(listed, alone)


def test_a_voxel_must_have_a_signal_in_every_run():
    data = [run.copy() for run in DATA]
    data[0][0, 0, 0], data[1][0, 1, 0, 3], data[2][2, 0, 1] = 0, np.nan, 5
    result = fit(images(data))
    kept = result.mask.get_fdata() > 0
    assert_array_equal(np.argwhere(~kept), [[0, 0, 0], [0, 1, 0], [2, 0, 1]])
    assert_allclose(result.f_map.get_fdata(), kept * fit().f_map.get_fdata())


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"regressor": np.concatenate(DELTAS)}, "regressor must be a list of 3"),
        (
            {"regressor": DELTAS[::-1]},
            r"regressor\[0\] has 31 volumes, but bold has 40",
        ),
        ({"regressor": [*DELTAS[:2], np.ones(31)]}, r"regressor\[2\] is constant"),
        ({"confounds": "motion.par"}, "confounds must be a list of 3"),
        ({"bold": images([*DATA[:2], DATA[2][1:]])}, r"bold\[2\] differs .* in shape"),
        ({"bold": images([*DATA[:2], DATA[2][..., 0]])}, r"bold\[2\] must be a 4D"),
    ],
)
def test_runs_that_do_not_match(options, message):
    with pytest.raises(ValueError, match=message):
        fit(**options)
