"""A null distribution from regressors that resemble the real one but know no BOLD."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np
from scipy import linalg

from mne_kron3._support.messages import progress
from mne_kron3._support.types import Array, Seed
from mne_kron3.fmri._glm.design import Design
from mne_kron3.fmri._glm.regression import (
    NEGLIGIBLE,
    autocorrelation,
    blocks,
    standardized,
)

# Fewer pieces would often land near their own place, and so cost power. More would
# break up the slow changes that meet those of BOLD by chance.
_N_PIECES = 5
# Numbers in the shifted copies of one batch of surrogates, which bounds the memory.
_BATCH = 2**21
# Scores are whole numbers up to this, so that counting them takes a histogram.
_TOP_SCORE = 2**16 - 1
# The step-down takes voxels in at most this many tiers, which errs on the safe side.
_N_TIERS = 1024


def make_surrogates(series: Array, count: int, rng: np.random.Generator) -> Array:
    """Return ``count`` reorderings of a series that keep its autocorrelation.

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

    The first counts among the scores of all voxels. The second is Westfall and Young's
    step-down: a voxel competes with each surrogate's maximum over the voxels that
    scored no higher than itself.
    """
    rng = np.random.default_rng(seed)
    n_voxels, n_volumes = series.shape
    design = _with_trend(design)
    # Without the regressor: fitted with it, the noise model would favour it over its
    # surrogates. One decimal is enough, since all are whitened alike.
    rho = autocorrelation(series, design.nuisance).round(1).clip(-0.9, 0.9)

    observed = np.empty(n_voxels, np.uint16)
    everywhere = np.arange(n_voxels)
    for voxels, scores in _scores(
        design.regressor[None], series, everywhere, rho, design
    ):
        observed[voxels] = scores[:, 0]
    ascending = np.argsort(observed, kind="stable")
    tier = np.empty(n_voxels, int)
    tier[ascending] = everywhere * min(n_voxels, _N_TIERS) // n_voxels
    # One below, so that a surrogate equal to the regressor ties whatever the rounding.
    bar = np.maximum(observed, 1) - 1

    histogram = np.bincount(observed, minlength=_TOP_SCORE + 1)
    n_reached = np.ones(n_voxels)  # the regressor is one draw from its own null
    size = max(1, _BATCH // (len(design.lags) * n_volumes))
    for done in progress(range(0, n_surrogates, size), "Surrogates"):
        batch = make_surrogates(design.regressor, min(size, n_surrogates - done), rng)
        maxima = np.zeros((tier.max() + 1, len(batch)), np.uint16)
        for voxels, scores in _scores(batch, series, ascending, rho, design):
            histogram += np.bincount(scores.ravel(), minlength=_TOP_SCORE + 1)
            tiers, starts = np.unique(tier[voxels], return_index=True)
            maxima[tiers] = np.maximum(
                maxima[tiers], np.maximum.reduceat(scores, starts)
            )
        maxima = np.maximum.accumulate(maxima)
        for voxels in blocks(everywhere):
            n_reached[voxels] += (maxima[tier[voxels]] >= bar[voxels, None]).sum(axis=1)

    at_least = np.cumsum(histogram[::-1])[::-1]
    # A voxel is found only if all that scored higher are.
    descending = ascending[::-1]
    n_reached[descending] = np.maximum.accumulate(n_reached[descending])
    return at_least[bar] / at_least[0], n_reached / (n_surrogates + 1)


def _with_trend(design: Design) -> Design:
    """Add a linear trend to the nuisance.

    Unrelated recordings often both drift, and no reordering keeps a trend.
    """
    trend = np.linspace(-1, 1, len(design.regressor))
    columns = np.column_stack([design.nuisance, trend / np.linalg.norm(trend)])
    return replace(design, nuisance=linalg.orth(columns, rcond=1e-6))


def _scores(
    regressors: Array, series: Array, order: Array, rho: Array, design: Design
) -> Iterator[tuple[Array, Array]]:
    """Yield blocks of voxels, each in ``order``, and scores (n_voxels, n_regressors).

    A score is the partial R² after whitening, which rises with F.
    """
    (n_regressors, n_volumes), n_lags = regressors.shape, len(design.lags)
    # The end values are held beyond the run. A jump to the mean there would be the
    # sharpest feature of a smooth regressor, but not of its surrogates.
    source = np.arange(n_volumes) - design.lags[:, None]
    copies = regressors.take(source, axis=1, mode="clip")
    for value in np.unique(rho):
        nuisance = np.linalg.qr(_whiten(design.nuisance.T, value).T)[0]
        bases = _orthonormal(_whiten(copies, value), nuisance)
        # By lag, then by regressor; float32 halves the time of the one large product.
        bases = bases.swapaxes(0, 1).reshape(-1, n_volumes).astype(np.float32)
        for voxels in blocks(order[rho[order] == value]):
            data = _whiten(standardized(series[voxels])[0], value)
            data -= (data @ nuisance) @ nuisance.T
            power = np.einsum("vt,vt->v", data, data)
            data /= np.sqrt(np.where(power > NEGLIGIBLE, power, np.inf))[:, None]
            parts = (data.astype(np.float32) @ bases.T).reshape(
                -1, n_lags, n_regressors
            )
            share = np.einsum("vlr,vlr->vr", parts, parts).clip(max=1)
            yield voxels, (_TOP_SCORE * share).astype(np.uint16)


def _whiten(series: Array, rho: float) -> Array:
    """Turn stationary AR(1) noise along the last axis into white noise."""
    white = series.copy()
    white[..., 1:] -= rho * series[..., :-1]
    white[..., 0] *= np.sqrt(1 - rho**2)
    return white


def _orthonormal(copies: Array, nuisance: Array) -> Array:
    """Return orthonormal rows for what each regressor's copies add to the nuisance."""
    _, n_lags, n_volumes = copies.shape
    rows = copies.reshape(-1, n_volumes)
    own = (rows - (rows @ nuisance) @ nuisance.T).reshape(copies.shape)
    # The ridge serves the rare surrogate that the nuisance explains.
    gram = own @ own.swapaxes(1, 2) + 1e-12 * n_volumes * np.eye(n_lags)
    return np.linalg.inv(np.linalg.cholesky(gram)) @ own
