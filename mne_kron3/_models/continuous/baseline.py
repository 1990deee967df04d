"""The predicted baseline of `_models.baseline`, for responses that overlap.

Both steps change (P, 1 + clusters, n) estimates in place: the coefficients, followed by
the parts of their error. A term has the samples of its baseline, or None.
"""

import numpy as np

from mne_kron3._models.baseline import share_beyond_chance, slopes
from mne_kron3._models.continuous.design import LaggedDesign
from mne_kron3._models.continuous.estimate import ComponentFit
from mne_kron3._models.continuous.least_squares import (
    LaggedLeastSquares,
    precision_weighted,
)
from mne_kron3._models.noise import Noise
from mne_kron3._support.types import Array


def subtract_offset(
    estimates: Array,
    residuals: Array,
    subtracted: Array,
    fit: ComponentFit,
    baselines: list[slice | None],
) -> None:
    """Take out an amplifier's offset, as far as it exceeds chance.

    The data have lost their (P,) mean, ``subtracted``, which holds the responses too.
    With overlap, an offset does not add a level to the coefficients, but those of a
    constant. It shows in the baselines, and in what the design leaves of a constant:
    the two estimates are pooled by their precisions.
    """
    design, overall, p = fit.design, fit.overall, len(fit.patterns)
    of_ones = [overall.scores(x, x.owns[:, None] * 1.0)[0] for x in design.clusters]
    of_constant = overall.solve(np.sum(of_ones, axis=0))
    means = _means(design, baselines)
    pooling = (
        np.linalg.solve(means @ overall.solve(means).T, means @ of_constant) @ means
    )

    precisions, scores = np.zeros(len(of_ones)), np.zeros(estimates.shape[:2])
    for index, x in enumerate(design.clusters):
        left = (1 - x.matrix @ of_constant).reshape(len(x.owns), 1, -1)
        weighted = precision_weighted(
            x, left, overall.weights[:, None], overall.filters
        )
        precisions[index] = weighted.ravel() @ left.ravel()
        scores[:, 1 + index] = np.hstack([*residuals[x.blocks]]) @ weighted.ravel()
    scores[:, 0] = scores.sum(axis=1)
    scores[:, 1:] -= np.outer(scores[:, 0], precisions / (precisions.sum() + 1e-300))
    offsets = (estimates @ pooling + scores) / (
        of_constant @ pooling + precisions.sum()
    )

    offsets[:, 0] += subtracted
    own = fit.filters @ offsets[:p]
    chance = 1 - share_beyond_chance(own[:, 0], own[:, 1:].T)
    offsets[:p] -= fit.patterns @ (own * chance[:, None])
    offsets[:, 0] -= subtracted
    for channel, offset in zip(estimates, offsets, strict=True):
        channel -= np.outer(offset, of_constant)


def subtract_levels(
    estimates: Array,
    fit: ComponentFit,
    plain: LaggedLeastSquares,
    noise: Noise | None,
    baselines: list[slice | None],
) -> None:
    """Subtract k_c(t) × level from each term with a baseline. Without noise k is 1."""
    means, p = _means(fit.design, baselines), len(fit.patterns)
    levels = estimates @ means.T
    own = np.tensordot(fit.filters, levels[:p], 1)
    # How many epochs each level is as good as, and so the variance of one epoch's
    counts = np.sum(means**2, axis=1) / np.sum(means * plain.solve(means), axis=1)
    observed = np.sum(own[:, 1:] ** 2, axis=1) @ counts**2 / counts.sum()
    for index, (columns, samples) in enumerate(_corrected(fit.design, baselines)):
        estimates[..., columns] -= levels[..., index, None]
        if noise is not None:
            fading = 1 - slopes(noise, samples, columns.stop - columns.start, observed)
            restored = own[..., index, None] * fading[:, None]
            estimates[:p, :, columns] += np.tensordot(fit.patterns, restored, 1)


def _corrected(
    design: LaggedDesign, baselines: list[slice | None]
) -> list[tuple[slice, slice]]:
    """Return the columns and the baseline of each term that has one."""
    return [(x, y) for x, y in zip(design.columns, baselines, strict=True) if y]


def _means(design: LaggedDesign, baselines: list[slice | None]) -> Array:
    """Return the contrasts that are the means of the baselines, shape (terms, n)."""
    terms = _corrected(design, baselines)
    means = np.zeros((len(terms), design.n_columns))
    for mean, (columns, samples) in zip(means, terms, strict=True):
        mean[columns][samples] = 1 / (samples.stop - samples.start)
    return means
