"""Ψ during a fit of long epochs: one variance per cosine in the pass band."""

import numpy as np
from scipy import fft
from scipy.ndimage import uniform_filter1d

from mne_kron3._models.temporal.lags import lags_of
from mne_kron3._models.temporal.spectra import ENOUGH_SERIES, estimate_density
from mne_kron3._models.temporal.trends import trend_basis
from mne_kron3._models.temporal.whiteners import CosineWhitener
from mne_kron3._support.types import Array


def floored_density(series: Array, order: int, floor: float) -> tuple[Array, float]:
    """Return the spectral density of (n, q) series with its floor, and that floor."""
    trends = trend_basis(series.shape[1], order)
    floor *= float(np.mean((series - series @ trends @ trends.T) ** 2))
    return estimate_density(series, order) + floor, floor


class CosineFactor:
    """A `TemporalFactor` whose cost grows as q log q, started from (n, q) series."""

    is_free = True
    residual = rounding = tol = 0.0

    def __init__(self, series: Array, order: int, floor: float, n_series: int) -> None:
        density, floor = floored_density(series, order, floor)
        start = CosineWhitener(lags_of(density, series.shape[1]), order, floor)
        self._band, self._shares = start.band, start.variances
        self._start = self._variances = start.powers
        self._width = 2 * (ENOUGH_SERIES // (2 * n_series)) + 1
        self.n_used = int(start.band[-1]) + 1
        self.rank = len(start.band)
        self.n_effective = float(start.variances.sum())

    @property
    def log_det(self) -> float:
        """The log determinant of Ψ in the pass band."""
        return float(np.log(self._variances).sum())

    def arrange(self, epochs: Array) -> Array:
        """Put the last axis into the basis in which Ψ is diagonal."""
        return fft.dct(epochs, norm="ortho")

    def restore(self, arranged: Array) -> Array:
        """Undo `arrange`."""
        return fft.idct(arranged, norm="ortho")

    def scatter(self, series: Array) -> list[Array]:
        """Return the diagonal of the scatter of (n, ``n_used``) series."""
        return [np.einsum("ij,ij->j", series, series)]

    def update(self, scatter: list[Array]) -> None:
        """Maximise the likelihood, given the diagonal of the scatter."""
        ratios = scatter[0][self._band] / (self._start * self._shares)
        ratios = np.maximum(uniform_filter1d(ratios, self._width), 1e-6 * ratios.mean())
        self._variances = self._start * ratios / np.exp(np.log(ratios).mean())

    def whiten(self, arranged: Array) -> Array:
        """Whiten the last axis, of length ``n_used``."""
        scales = np.zeros(self.n_used, arranged.dtype)
        scales[self._band] = self._variances**-0.5
        return arranged * scales
