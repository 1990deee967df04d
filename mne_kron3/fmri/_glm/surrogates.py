"""A permutation test whose null distribution comes from surrogate regressors.

A surrogate has the values and nearly the autocorrelation of the real regressor, but no
relation to the BOLD. The statistic is the partial R² after prewhitening, which rises
with F. It is rounded to 16 bits, so that all voxels' values fit in one histogram.
"""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np
from scipy import linalg

from mne_kron3._support.messages import progress
from mne_kron3._support.types import Array, Seed
from mne_kron3.fmri._glm.design import Design
from mne_kron3.fmri._glm.regression import (
    NEGLIGIBLE,
    ar1_coefficients,
    blocks,
    prewhiten,
    standardized,
)

# Fewer pieces would often land near their own place, and so cost power. More would
# break up the slow changes that meet those of BOLD by chance.
_N_PIECES = 5
# Numbers in the lagged copies of one batch of surrogates, which bounds the memory.
_BATCH = 2**21
# The rounded statistic at R² = 1.
_MAX_STATISTIC = 2**16 - 1
# The step-down takes voxels in at most this many groups, which is conservative.
_N_STEPS = 1024


def make_surrogates(series: Array, count: int, rng: np.random.Generator) -> Array:
    """Return ``count`` reorderings of one run that keep its autocorrelation.

    The series is rotated and cut at random, and its pieces are shuffled, each forwards
    or backwards. That keeps the shape of the steps and spikes of δ. Fourier surrogates
    blur them, and then make a null that is too easy to beat.
    """
    n_volumes = len(series)
    n_cuts = min(_N_PIECES, n_volumes) - 1
    surrogates = np.empty((count, n_volumes))
    for surrogate in surrogates:
        cuts = 1 + np.sort(rng.choice(n_volumes - 1, n_cuts, replace=False))
        pieces = np.split(np.roll(series, rng.integers(n_volumes)), cuts)
        order, backwards = rng.permutation(n_cuts + 1), rng.random(n_cuts + 1) < 0.5
        surrogate[:] = np.concatenate(
            [pieces[index][:: -1 if backwards[index] else 1] for index in order]
        )
    return surrogates


def surrogate_test(
    series: Array, design: Design, n_surrogates: int, seed: Seed
) -> tuple[Array, Array]:
    """Return each voxel's uncorrected and family-wise p-value.

    The first is the share of all statistics, pooled over voxels, that are as large.
    The second is Westfall and Young's step-down: a voxel is compared with each
    surrogate's maximum over the voxels whose observed statistic is no higher.
    """
    rng = np.random.default_rng(seed)
    n_voxels, n_volumes = series.shape
    design = _with_trends(design)
    # Without the regressor: fitted with it, the noise model would favour it over its
    # surrogates. One decimal is enough, since all are whitened alike.
    rho = ar1_coefficients(series, design.nuisance, design.run_starts)
    rho = rho.round(1).clip(-0.9, 0.9)

    observed, all_voxels = np.empty(n_voxels, np.uint16), np.arange(n_voxels)
    real = design.regressor[None]
    for voxels, statistics in _statistics(real, series, all_voxels, rho, design):
        observed[voxels] = statistics[:, 0]
    ascending = np.argsort(observed, kind="stable")
    step = np.empty(n_voxels, int)
    step[ascending] = all_voxels * min(n_voxels, _N_STEPS) // n_voxels
    # One below, so that a surrogate equal to the regressor ties whatever the rounding.
    threshold = np.maximum(observed, 1) - 1

    histogram = np.bincount(observed, minlength=_MAX_STATISTIC + 1)
    n_exceeding = np.ones(n_voxels)  # the regressor is one draw from its own null
    batch_size = max(1, _BATCH // (len(design.lags) * n_volumes))
    runs = design.split(design.regressor)
    for done in progress(range(0, n_surrogates, batch_size), "Surrogates"):
        count = min(batch_size, n_surrogates - done)
        batch = np.hstack([make_surrogates(run, count, rng) for run in runs])
        maxima = np.zeros((step.max() + 1, count), np.uint16)
        for voxels, statistics in _statistics(batch, series, ascending, rho, design):
            histogram += np.bincount(statistics.ravel(), minlength=_MAX_STATISTIC + 1)
            steps, starts = np.unique(step[voxels], return_index=True)
            in_block = np.maximum.reduceat(statistics, starts)
            maxima[steps] = np.maximum(maxima[steps], in_block)
        maxima = np.maximum.accumulate(maxima)
        for voxels in blocks(all_voxels):
            exceeds = maxima[step[voxels]] >= threshold[voxels, None]
            n_exceeding[voxels] += exceeds.sum(axis=1)

    n_at_least = np.cumsum(histogram[::-1])[::-1]
    # A voxel is significant only if all those with a higher statistic are.
    descending = ascending[::-1]
    n_exceeding[descending] = np.maximum.accumulate(n_exceeding[descending])
    return n_at_least[threshold] / n_at_least[0], n_exceeding / (n_surrogates + 1)


def _with_trends(design: Design) -> Design:
    """Add a linear trend for each run to the nuisance.

    Unrelated recordings often both drift, and no reordering keeps a trend.
    """
    trends = [np.linspace(-1, 1, len(run)) for run in design.split(design.regressor)]
    trends = [trend / np.linalg.norm(trend) for trend in trends]
    columns = np.hstack([design.nuisance, linalg.block_diag(*trends).T])
    return replace(design, nuisance=linalg.orth(columns, rcond=1e-6))


def _statistics(
    regressors: Array, series: Array, order: Array, rho: Array, design: Design
) -> Iterator[tuple[Array, Array]]:
    """Yield blocks of voxels, each in ``order``, and their rounded partial R².

    The latter has the shape (n_voxels in the block, n_regressors).
    """
    (n_regressors, n_volumes), n_lags = regressors.shape, len(design.lags)
    # The end values are held beyond each run. A jump to the mean there would be the
    # sharpest feature of a smooth regressor, but not of its surrogates.
    source = np.hstack(
        [
            np.clip(run - design.lags[:, None], run[0], run[-1])
            for run in design.split(np.arange(n_volumes))
        ]
    )
    copies = regressors.take(source, axis=1)
    for value in np.unique(rho):
        nuisance = np.linalg.qr(_prais_winsten(design.nuisance.T, value, design).T)[0]
        bases = _orthonormal(_prais_winsten(copies, value, design), nuisance)
        # By lag, then by regressor; float32 halves the time of the one large product.
        bases = bases.swapaxes(0, 1).reshape(-1, n_volumes).astype(np.float32)
        for voxels in blocks(order[rho[order] == value]):
            data = _prais_winsten(standardized(series[voxels])[0], value, design)
            data -= (data @ nuisance) @ nuisance.T
            power = np.einsum("vt,vt->v", data, data)
            data /= np.sqrt(np.where(power > NEGLIGIBLE, power, np.inf))[:, None]
            cosines = data.astype(np.float32) @ bases.T
            cosines = cosines.reshape(-1, n_lags, n_regressors)
            r_squared = np.einsum("vlr,vlr->vr", cosines, cosines).clip(max=1)
            yield voxels, (_MAX_STATISTIC * r_squared).astype(np.uint16)


def _prais_winsten(series: Array, rho: float, design: Design) -> Array:
    """Whiten stationary AR(1) noise exactly, each run's first volume included."""
    white = prewhiten(series, rho, design.run_starts)
    white[..., design.run_starts] *= np.sqrt(1 - rho**2)
    return white


def _orthonormal(copies: Array, nuisance: Array) -> Array:
    """Return orthonormal rows for what each regressor's copies add to the nuisance."""
    _, n_lags, n_volumes = copies.shape
    rows = copies.reshape(-1, n_volumes)
    residuals = (rows - (rows @ nuisance) @ nuisance.T).reshape(copies.shape)
    # The ridge serves the rare surrogate that the nuisance explains.
    gram = residuals @ residuals.swapaxes(1, 2) + 1e-12 * n_volumes * np.eye(n_lags)
    return np.linalg.inv(np.linalg.cholesky(gram)) @ residuals
