"""The partial F-test in every voxel, by nilearn's models, a block at a time."""

import numpy as np
from nilearn.glm import ARModel
from scipy import linalg

from mne_kron3._support.types import Array
from mne_kron3.fmri._glm.design import Design

# Of a series' variance, a share this small is rounding error.
NEGLIGIBLE = 1e-24
# Voxels in a block: enough for fast products, few enough to stay in the cache.
_BLOCK = 256


def partial_f_test(
    series: Array, design: Design, noise_model: str
) -> tuple[Array, Array]:
    """Return F, (n_voxels,), and the response, (n_voxels, n_lags)."""
    matrix, n_voxels = design.matrix, len(series)
    rho = np.zeros(n_voxels)
    if noise_model == "ar1":
        # Cut to two decimals as in nilearn's run_glm, so that voxels share a model.
        rho = np.trunc(100 * autocorrelation(series, matrix)).clip(-99, 99) / 100

    f_values, response = np.empty(n_voxels), np.empty((n_voxels, len(design.lags)))
    for value in np.unique(rho):
        model = ARModel(matrix, float(value))
        for voxels in blocks(np.flatnonzero(rho == value)):
            f_values[voxels], response[voxels] = _fit(model, series[voxels], design)
    return f_values, response


def autocorrelation(series: Array, matrix: Array) -> Array:
    """Return each voxel's Yule-Walker AR(1) coefficient, once ``matrix`` is removed."""
    n_voxels, n_volumes = series.shape
    basis = linalg.qr(matrix, mode="economic")[0]
    rho = np.empty(n_voxels)
    for voxels in blocks(np.arange(n_voxels)):
        data, _ = standardized(series[voxels])
        data -= (data @ basis) @ basis.T
        power = np.maximum(np.einsum("vt,vt->v", data, data), NEGLIGIBLE)
        rho[voxels] = np.einsum("vt,vt->v", data[:, 1:], data[:, :-1]) / power
    return rho * n_volumes / (n_volumes - 1)


def blocks(voxels: Array) -> list[Array]:
    """Split voxel indices into blocks."""
    return np.split(voxels, range(_BLOCK, len(voxels), _BLOCK))


def standardized(series: Array) -> tuple[Array, Array]:
    """Return rows of mean 0 and norm 1, in float64, and the norms they had."""
    data = series.astype(float)
    data -= data.mean(axis=1, keepdims=True)
    scale = np.sqrt(np.einsum("vt,vt->v", data, data))
    data /= scale[:, None]
    return data, scale


def _fit(model: ARModel, series: Array, design: Design) -> tuple[Array, Array]:
    n_lags, dof = design.dof
    data, scale = standardized(series)
    fit = model.fit(data.T)
    effect = fit.theta[:n_lags]
    precision = np.linalg.inv(fit.cov[:n_lags, :n_lags])
    explained = np.einsum("lv,lv->v", effect, precision @ effect)
    # A voxel that the confounds explain entirely would give a ratio of two errors.
    explained[explained < NEGLIGIBLE] = 0
    variance = np.maximum(fit.dispersion, NEGLIGIBLE / dof)
    return explained / n_lags / variance, (effect * scale / design.scale).T
