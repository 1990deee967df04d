"""The partial F-test in every voxel, with AR(1) noise as in nilearn."""

import numpy as np
from nilearn.glm import OLSModel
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
        rho = ar1_coefficients(series, matrix, design.run_starts)
        # Cut to two decimals as in nilearn's run_glm, so that voxels share a model.
        rho = np.trunc(100 * rho).clip(-99, 99) / 100

    f_values, response = np.empty(n_voxels), np.empty((n_voxels, len(design.lags)))
    for value in np.unique(rho):
        model = OLSModel(prewhiten(matrix.T, value, design.run_starts).T)
        for voxels in blocks(np.flatnonzero(rho == value)):
            data, norms = standardized(series[voxels])
            white = prewhiten(data, value, design.run_starts)
            f_values[voxels], coefficients = _fit(model, white, design)
            response[voxels] = coefficients * norms[:, None] / design.scale
    return f_values, response


def ar1_coefficients(series: Array, matrix: Array, run_starts: Array) -> Array:
    """Return the Yule-Walker AR(1) coefficient of each voxel's OLS residuals."""
    n_voxels, n_volumes = series.shape
    basis = linalg.qr(matrix, mode="economic")[0]
    rho = np.empty(n_voxels)
    for voxels in blocks(np.arange(n_voxels)):
        residuals, _ = standardized(series[voxels])
        residuals -= (residuals @ basis) @ basis.T
        power = np.maximum(np.einsum("vt,vt->v", residuals, residuals), NEGLIGIBLE)
        runs = np.split(residuals, run_starts[1:], axis=1)
        products = sum(np.einsum("vt,vt->v", run[:, 1:], run[:, :-1]) for run in runs)
        rho[voxels] = products / power
    return rho * n_volumes / (n_volumes - len(run_starts))


def prewhiten(series: Array, rho: float, run_starts: Array) -> Array:
    """Return x[t] − ρ x[t − 1] along the last axis. A run's first volume is kept."""
    white = series.copy()
    white[..., 1:] -= rho * series[..., :-1]
    white[..., run_starts] = series[..., run_starts]
    return white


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


def _fit(model: OLSModel, white: Array, design: Design) -> tuple[Array, Array]:
    """Return F and the (n_voxels, n_lags) coefficients of prewhitened series."""
    n_lags, dof = design.dof
    fit = model.fit(white.T)
    effect = fit.theta[:n_lags]
    precision = np.linalg.inv(fit.cov[:n_lags, :n_lags])
    explained = np.einsum("lv,lv->v", effect, precision @ effect)
    # A voxel that the confounds explain entirely would give 0 / 0.
    explained[explained < NEGLIGIBLE] = 0
    variance = np.maximum(fit.dispersion, NEGLIGIBLE / dof)
    return explained / n_lags / variance, effect.T
