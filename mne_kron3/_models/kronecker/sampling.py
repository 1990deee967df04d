"""A sample of the whitened time series, which is enough for a spectrum."""

import numpy as np

from mne_kron3._models.kronecker.flipflop import FlipFlop
from mne_kron3._models.linalg import whitener
from mne_kron3._support.threads import sum_over_blocks
from mne_kron3._support.types import Array

# A sample has about this many numbers, within these counts of series.
_SIZE, _SERIES = 2**20, (512, 2048)


class Sample:
    """Series spread evenly over the trials and the spatial directions of a fit."""

    def __init__(self, fit: FlipFlop, power: Array) -> None:
        self._fit = fit
        (r, _, q), k = fit.trials.data.shape, len(fit.gamma)
        size = min(-(-int(np.clip(_SIZE // q, *_SERIES)) // r), k)
        self.share = size / k
        # Dealt by power, so that the order of the trials does not matter.
        turns = np.argsort(np.argsort(power))[:, None]
        self._directions = (turns + np.arange(size) * k // size) % k

    def series(self) -> Array:
        """Return (n, q) arranged series, whitened by the present Γ and Δ."""
        data, delta = self._fit.trials.data, self._fit.trials.delta
        sizes = np.sqrt(delta if delta.ndim == 1 else delta.diagonal())
        spatial = whitener(self._fit.gamma)
        series = np.empty((*self._directions.shape, data.shape[2]), data.dtype)

        def whiten(block: slice) -> None:
            filters = spatial[self._directions[block]] / sizes[block, None, None]
            series[block] = filters.astype(data.dtype) @ data[block, : len(spatial)]

        sum_over_blocks(whiten, len(data), data[0].size)
        return series.reshape(-1, data.shape[2])
