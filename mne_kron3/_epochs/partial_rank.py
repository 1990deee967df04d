"""Spatial dimensions that only a few epochs have.

Repairing a channel in some epochs after re-referencing makes one. If under d/k of the
epochs have d of the k dimensions, the likelihood has no maximum: Γ shrinks to nothing
there, and the δ of those epochs grows without bound. So the rank is that of the others.
"""

import numpy as np

from mne_kron3._epochs.channels import type_scales
from mne_kron3._epochs.loading import Recording
from mne_kron3._epochs.rank import ROUNDING_AMPLITUDE
from mne_kron3._epochs.screening import Screening, without_level
from mne_kron3._models.design import Design, subtract_fitted
from mne_kron3._models.temporal.trends import binned_in_time
from mne_kron3._models.variances import TINY
from mne_kron3._support.messages import listed, warn
from mne_kron3._support.types import Array

# Whitened power that is rounding error, and power that is surely not.
_ABSENT, _PRESENT = 1e-7, 1e-4
# At this multiple of the bound d/k, the epochs' δ is still too large by a half.
_MARGIN = 3


def common_scatter(
    recording: Recording, screening: Screening, scatter: Array, binned: Array
) -> Array:
    """Return ``scatter`` or, if a few epochs add dimensions, that of the others.

    ``binned`` holds the usable epochs, projected, and summed into a few samples each.
    """
    scales = type_scales(recording.info, np.diagonal(scatter))
    r, p, _ = binned.shape
    # A dozen samples per channel in each half of the epochs are enough to show a rank.
    coarse = binned_in_time(binned, max(4, 24 * p // r))
    has_extra = _has_extra_dimensions(coarse / scales[:, None], screening)
    if not has_extra.any():
        return scatter
    names = listed(map(recording.name, screening.usable[has_extra]))
    warn(
        f"Only the epochs {names} have some spatial dimensions, as when a channel was "
        "repaired or alive in them alone. The rank is that of the other epochs."
    )
    others = ~has_extra
    return _refitted_scatter(
        recording.data[screening.usable[others]], screening, others
    )


def _has_extra_dimensions(epochs: Array, screening: Screening) -> Array:
    """Find the dimensions that half of the epochs lack, and then who has them."""
    none, sizes = np.zeros(len(epochs), bool), np.sqrt(screening.power)[:, None, None]
    epochs = without_level(epochs)
    values, vectors = np.linalg.eigh(_scatter(epochs / sizes))
    kept = values > ROUNDING_AMPLITUDE**2 * values[-1]
    if len(epochs) < 4 or kept.sum() < 2:
        return none
    white = (vectors[:, kept] / np.sqrt(values[kept])).T @ epochs

    # Whitening magnifies a rare dimension, so an epoch that has it is uneven in power.
    powers = np.sum((white / sizes) ** 2, axis=2) + TINY
    unevenness = powers.sum(axis=1) / np.median(powers, axis=1)
    even, uneven = np.array_split(np.argsort(unevenness), 2)
    values, vectors = np.linalg.eigh(_refitted_scatter(white[even], screening, even))
    if values[0] > _ABSENT:
        return none
    # If the other half lacks dimensions too, that only shows that samples are few.
    other_half = _refitted_scatter(white[uneven], screening, uneven)
    if np.linalg.eigvalsh(other_half)[0] < _PRESENT:
        return none

    # The means have carried those dimensions into every residual, so fit them anew.
    extra, matrix = vectors[:, values <= _ABSENT].T @ white, screening.design.matrix
    means = np.tensordot(np.linalg.pinv(matrix[even]), extra[even], 1)
    subtract_fitted(extra, matrix, means)
    has_extra = np.sum((extra / sizes) ** 2, axis=(1, 2)) > _ABSENT
    are_few = has_extra.mean() < min(0.5, _MARGIN * extra.shape[1] / kept.sum())
    return has_extra & are_few


def _refitted_scatter(epochs: Array, screening: Screening, which: Array) -> Array:
    """Fit the design anew to a copy of some usable epochs; return their scatter."""
    power = screening.power[which]
    design = Design.spanning(screening.design.matrix[which])
    design.least_squares(1 / power).subtract_fit(epochs)
    return _scatter(without_level(epochs) / np.sqrt(power)[:, None, None])


def _scatter(epochs: Array) -> Array:
    rows = epochs.swapaxes(0, 1).reshape(epochs.shape[1], -1)
    return rows @ rows.T
