"""Subtract the design's fit from the epochs, and measure what is left."""

from dataclasses import dataclass

import numpy as np

from mne_kron3._epochs.channels import type_scales
from mne_kron3._epochs.loading import Recording
from mne_kron3._epochs.screening import Screening, without_level
from mne_kron3._models.design import Design
from mne_kron3._support.threads import sum_over_blocks
from mne_kron3._support.types import Array


@dataclass
class Scatter:
    """The spatial scatter of the residuals, over the p channels."""

    plain: Array  # (p, p), as MNE's: about plain means, over all epochs that are alive
    robust: Array  # (p, p), of usable epochs at equal power, without their levels
    excess: Array  # (r, p): each usable epoch's mean square over the channel's median


def center(recording: Recording, screening: Screening) -> Scatter:
    """Subtract weighted means from ``recording.data``; return the scatter."""
    data = recording.data
    r, p, q = data.shape
    live, weights = screening.source >= 0, np.zeros(r)
    weights[screening.usable] = 1 / screening.power
    # Duplicates have no weight, but lose the same mean as their originals.
    design = Design(screening.design.matrix[screening.source] * live[:, None])
    fit = screening.design.inverse_variance(screening.power)
    fit_weights = np.zeros((r, 1))
    fit_weights[screening.usable] = fit.weights
    design.least_squares(fit_weights).subtract_fit(data)
    variances = np.empty((r, p))

    def scatter(block: slice) -> list[Array]:
        series = without_level(data[block])
        levels = (data[block, :, 0] - series[:, :, 0]) * live[block, None]
        products = (series @ series.swapaxes(1, 2)).reshape(-1, p * p)
        variances[block] = products[:, :: p + 1] + q * levels**2
        both = np.array([live[block], weights[block]]) @ products
        return [both.reshape(2, p, p), q * levels.T @ levels]

    (plain, robust), of_levels = sum_over_blocks(scatter, r, p * max(p, q))

    # Move the plain scatter from the weighted means to the plain ones.
    shifts = design.least_squares().coefficients(data)
    weighted_shifts = np.tensordot(design.matrix.T @ design.matrix, shifts, 1)
    plain += of_levels - np.tensordot(weighted_shifts, shifts, ((0, 2), (0, 2)))
    plain /= q * (live.sum() - design.n_terms)

    variances = variances[screening.usable] * ~screening.railed
    usual = np.median(variances, axis=0)
    # A nearly flat channel is measured against the others of its type.
    usual = np.maximum(usual, 0.1 * type_scales(recording.info, usual) ** 2)
    return Scatter(plain, robust, variances / usual)
