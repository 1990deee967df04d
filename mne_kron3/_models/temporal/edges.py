"""A taper that keeps whitened power level up to the ends of a window.

Cutting a window out of a recording spreads its strong frequencies over all others, in
the samples near the cut. Whitening then amplifies that leakage wherever the noise is
weak: in a filter's stop band, and in the weak bands of a component. We compute the
variance that stationary noise has in each whitened sample, and scale down the samples
in which it exceeds the mean.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.ndimage import distance_transform_cdt

from mne_kron3._models.temporal.cosine import CosineWhitener
from mne_kron3._models.temporal.covariance import TemporalCovariance, Window
from mne_kron3._models.temporal.lags import density_of, grid, lags_of, times_toeplitz
from mne_kron3._models.temporal.spectra import interpolate_psd
from mne_kron3._models.temporal.trends import trend_basis
from mne_kron3._models.temporal.whiteners import TemporalWhitener
from mne_kron3._support.types import Array


@dataclass(frozen=True, eq=False)
class EdgeTaper:
    """The last step in whitening a window of q samples, for each of g spectra."""

    psi: TemporalCovariance
    window: Window
    relative_psd: Array  # (g, f), as in `Noise`
    frequencies: Array  # (f,)
    whitener: TemporalWhitener | CosineWhitener  # of Ψ, from q samples to m numbers
    whitened_psd: Array  # (g, m): those numbers are then divided by the root of this

    @cached_property
    def factors(self) -> Array:
        """The (g, q) factors for the whitened samples, which are at most 1."""
        q, blank = self.window.n_times, self.window.blank
        if self.psi.structure != "toeplitz":
            return np.ones((1, q))
        # The variance changes ever more slowly with the distance from an end, or from
        # blanked samples. So it is computed at a few distances, and interpolated.
        has_noise = np.ones(q, bool) if blank is None else ~blank
        distances = distance_transform_cdt(np.pad(has_noise, 1))[1:-1]
        chosen = np.geomspace(1, distances.max(), 16).round()
        samples = np.flatnonzero(np.isin(distances, chosen))
        order = min(max(self.psi.trend_order, self.window.baseline == "unknown"), q)
        known = self._variances(samples, order)
        variances = [np.interp(np.arange(q), samples, row) for row in known]
        # Each trend that was subtracted took one dimension, and its power, away.
        n_lost = max(order, self.window.baseline is not None)
        mean = self.whitener.variances.sum() / max(has_noise.sum() - n_lost, 1)
        return np.sqrt(mean / np.maximum(variances, mean))

    def _variances(self, samples: Array, order: int) -> Array:
        """Return the (g, n) variances that n of the whitened samples would have."""
        whitener, (_, baseline) = self.whitener, self.window.baseline_weights()
        size = 2 * max(len(baseline), self.psi.n_times)
        pooled = density_of(self.psi.lags(size), size) - self.psi.floor
        relative = interpolate_psd(self.relative_psd, self.frequencies, grid(size))
        lags = lags_of(pooled * relative, len(baseline))
        trends = trend_basis(len(baseline), order)

        variances = []
        for sample in samples:
            # The filters that lead to this sample, from their last step to their first.
            filters = whitener.from_samples(np.eye(1, self.window.n_times, sample))
            filters = whitener.transposed(filters / np.sqrt(self.whitened_psd))
            filters = self.window.before_baseline(filters)
            filters -= filters @ trends @ trends.T
            variances.append(np.sum(times_toeplitz(filters, lags) * filters, axis=1))
        return np.transpose(variances)
