"""Spatial dimensions that only a few epochs have.

Repairing a channel in some epochs after re-referencing makes one. If under d/k of the
epochs have d of the k dimensions, the likelihood has no maximum: Γ shrinks to nothing
there, and the δ of those epochs grows without bound.
"""

import numpy as np

from mne_kron3._epochs.channels import type_scales
from mne_kron3._epochs.loading import Recording
from mne_kron3._epochs.screening import Screening, without_level
from mne_kron3._models.design import Design, subtract_fitted
from mne_kron3._models.temporal.trends import binned_in_time
from mne_kron3._support.messages import listed, warn
from mne_kron3._support.types import Array

# Relative power that is float32's rounding.
_ROUNDING = 1e-12
# Whitened power that is rounding error, and power that is surely not.
_ABSENT, _PRESENT = 1e-7, 1e-4
# At this multiple of the bound d/k, the epochs' δ is still too large by a half.
_MARGIN = 3


def common_scatter(
    recording: Recording, screening: Screening, scatter: Array, binned: Array
) -> Array:
    """Return ``scatter`` or, if a few epochs add dimensions, that of the others.

    ``binned`` holds the usable epochs, projected, in a few samples each.
    """
    scales = type_scales(recording.info, np.diagonal(scatter))
    r, p, _ = binned.shape
    # A dozen samples per channel show a rank as well as more would.
    coarse = binned_in_time(binned, max(4, 24 * p // r))
    odd = _odd_epochs(coarse / scales[:, None], screening)
    if not odd.any():
        return scatter
    names = listed(map(recording.name, screening.usable[odd]))
    warn(
        f"Only the epochs {names} have some spatial dimensions, as when a channel was "
        "repaired or alive in them alone. The rank is that of the other epochs."
    )
    return _scatter(recording.data[screening.usable[~odd]], screening, ~odd)


def _odd_epochs(epochs: Array, screening: Screening) -> Array:
    none = np.zeros(len(epochs), bool)
    epochs = without_level(epochs) / np.sqrt(screening.power)[:, None, None]
    values, vectors = np.linalg.eigh(_gram(epochs))
    kept = values > _ROUNDING * values[-1]
    if len(epochs) < 4 or kept.sum() < 2:
        return none
    white = (vectors[:, kept] / np.sqrt(values[kept])).T @ epochs

    # Whitening magnifies such a dimension, so the more even epochs lack it.
    sizes = np.einsum("kij,kij->ki", white, white) + 1e-30
    halves = np.array_split(np.argsort(sizes.sum(axis=1) / np.median(sizes, axis=1)), 2)
    white *= np.sqrt(screening.power)[:, None, None]
    scatters = (_scatter(white[x], screening, x) for x in halves)
    values, vectors = np.linalg.eigh(next(scatters))
    # With too few samples, the other half would lack some dimensions too.
    if values[0] > _ABSENT or np.linalg.eigvalsh(next(scatters))[0] < _PRESENT:
        return none
    series = vectors[:, values <= _ABSENT].T @ white

    # The means have carried that part into every epoch: the even ones show how.
    matrix, even = screening.design.matrix, halves[0]
    means = np.tensordot(np.linalg.pinv(matrix[even]), series[even], 1)
    subtract_fitted(series, matrix, means)
    power = np.einsum("kij,kij->k", series, series) / screening.power
    odd = power > _ABSENT
    are_few = odd.mean() < min(0.5, _MARGIN * series.shape[1] / kept.sum())
    return odd & are_few


def _scatter(epochs: Array, screening: Screening, which: Array) -> Array:
    """Fit the design anew to a copy of some usable epochs; return their scatter."""
    power = screening.power[which]
    design = Design.spanning(screening.design.matrix[which])
    design.least_squares(1 / power).subtract_fit(epochs)
    return _gram(without_level(epochs) / np.sqrt(power)[:, None, None])


def _gram(epochs: Array) -> Array:
    rows = epochs.swapaxes(0, 1).reshape(epochs.shape[1], -1)
    return rows @ rows.T
