"""Ψ of long epochs, at a cost that grows as q log q.

The cosine coefficients of stationary noise are nearly independent. What correlates them
is leakage: an epoch's ends spread a mains line, or a filter's edge, over all
frequencies. Leakage has only a few shapes. So in the cosine basis Ψ is a diagonal
matrix plus one of low rank, and both are cheap to invert.
"""

import numpy as np
from scipy import fft

from mne_kron3._models.temporal.lags import cosine_variances, lags_of, times_toeplitz
from mne_kron3._models.temporal.lines import lags_of_lines
from mne_kron3._models.temporal.spectra import estimate_spectrum, expected_periodogram
from mne_kron3._models.temporal.trends import trend_basis
from mne_kron3._support.types import Array

# A coefficient is dropped if the data have less than this share of its variance, and
# the floor has the rest.
_NEGLIGIBLE_SHARE = 0.01
# An ignored slope is treated as leakage that is this much stronger than the noise.
_SLOPE_VARIANCE = 1e8


class CosineWhitener:
    """A `TemporalWhitener` that needs no matrix, for a window with these q ``lags``.

    It takes the cosine transform, divides each coefficient by its standard deviation,
    and then scales the shapes of leakage down to a variance of 1.
    """

    def __init__(
        self,
        lags: Array,
        trend_order: int,
        floor: float,
        min_share: float = 0.0,
        blank: Array | None = None,
    ) -> None:
        q = self._n_times = len(lags)
        self._blank = blank
        # The diagonal part. The coefficients' variances include leakage, and a tapered
        # periodogram blurs peaks. Both errors are upward, so the smaller value serves.
        leaky, blurred = cosine_variances(lags), expected_periodogram(lags, 2 * q)[:-1]
        powers = np.maximum(np.minimum(leaky, blurred), max(floor, 1e-12 * lags[0]))
        shares = 1 - floor / powers
        if trend_order:
            shares[0] = 0  # The first coefficient is the level.
        self.band = np.flatnonzero(shares >= max(min_share, _NEGLIGIBLE_SHARE))
        if not self.band.size:
            raise np.linalg.LinAlgError("No variance is left in the window.")
        self.powers, self.frequencies = powers[self.band], self.band / (2 * q)

        # The part of low rank. An ignored slope is its last shape, and is scaled to 0.
        slope_variance = _SLOPE_VARIANCE * leaky[1]
        slopes = trend_basis(q, 2).T[1:trend_order] * np.sqrt(slope_variance)
        slopes = self._scaled_cosines(slopes)
        values, self._shapes = self._leakage(lags, slopes)
        self.log_det = float(np.log([*self.powers, *values]).sum())
        self.log_det -= len(slopes) * np.log(slope_variance)
        kept = np.arange(len(values)) < len(values) - len(slopes)
        self._scales = kept / np.sqrt(values)
        self._inverse_scales = kept * np.sqrt(values)

        left = leaky[self.band] / self.powers + np.sum(slopes**2, axis=0)
        left -= (values - kept) @ self._shapes**2
        self.variances = shares[self.band] * np.clip(left, _NEGLIGIBLE_SHARE, 1)

    def whiten(self, samples: Array) -> Array:
        """Turn the last axis into whitened numbers."""
        if self._blank is not None and self._blank.any():
            samples = _interpolate_blanks(samples, self._blank)
        return self.whiten_cosines(fft.dct(samples, norm="ortho"))

    def whiten_cosines(self, coefficients: Array) -> Array:
        """Do the same, given the cosine transform up to the end of the band."""
        white = coefficients.take(self.band, axis=-1)
        white *= (self.powers**-0.5).astype(white.dtype)
        return self._scale_leakage(white, self._scales)

    def transposed(self, white: Array) -> Array:
        """Apply the transpose of `whiten`."""
        scaled = self._scale_leakage(white.copy(), self._scales)
        return self.to_samples(scaled / np.sqrt(self.powers))

    def colour(self, white: Array) -> Array:
        """Undo `whiten`."""
        scaled = self._scale_leakage(white.copy(), self._inverse_scales)
        return self.to_samples(scaled * np.sqrt(self.powers))

    def to_samples(self, white: Array) -> Array:
        """Rotate whitened numbers to where they stay closest to their samples."""
        coefficients = np.zeros((*white.shape[:-1], self._n_times))
        coefficients[..., self.band] = white
        return fft.idct(coefficients, norm="ortho", overwrite_x=True)

    def from_samples(self, samples: Array) -> Array:
        """Apply the transpose of `to_samples`."""
        return fft.dct(samples, norm="ortho")[..., self.band]

    def by_frequency(self) -> "CosineWhitener":
        """Return this whitener, whose numbers are frequencies already."""
        return self

    def _scaled_cosines(self, samples: Array) -> Array:
        return self.from_samples(samples) / np.sqrt(self.powers)

    def _leakage(self, lags: Array, slopes: Array) -> tuple[Array, Array]:
        """Return the eigenvalues over 1.5, rising, and their eigenvectors as rows.

        They are those of C, the covariance of the scaled coefficients. Subspace
        iteration with C − I finds up to 20, and quickly, as the others are near 1.
        """
        start = np.random.default_rng(0).standard_normal((20, len(self.band)))
        for _ in range(3):
            basis = np.linalg.qr(start.T)[0].T
            samples = self.to_samples(basis / np.sqrt(self.powers))
            image = self._scaled_cosines(times_toeplitz(samples, lags))
            image += basis @ slopes.T @ slopes
            start = image - basis
        values, rotation = np.linalg.eigh(image @ basis.T)
        is_large = values > 1.5
        return values[is_large], rotation[:, is_large].T @ basis

    def _scale_leakage(self, white: Array, scales: Array) -> Array:
        if scales.size:
            shapes = self._shapes.astype(white.dtype)
            white += (white @ shapes.T * (scales - 1).astype(white.dtype)) @ shapes
        return white


class CosineFactor:
    """A `TemporalFactor` for long epochs, whose Ψ comes from an estimated spectrum."""

    # No equation is solved, so none has a residual.
    residual = rounding = tol = 0.0

    def __init__(self, n_times: int, trend_order: int, floor: float) -> None:
        self.rank = n_times - trend_order
        self._trends, self._relative_floor = trend_basis(n_times, trend_order), floor

    def estimate(self, series: Array) -> None:
        """Take Ψ from (n, q) time series."""
        trends = self._trends.astype(series.dtype)
        q, order = trends.shape
        power = np.mean((series - np.dot(series @ trends, trends.T)) ** 2)
        self.floor = self._relative_floor * float(power)
        self.density, self.lines = estimate_spectrum(series, order)
        self.density += self.floor
        self.lags = lags_of(self.density, q) + lags_of_lines(self.lines, q)
        whitener = CosineWhitener(self.lags, order, self.floor)
        self.whiten, self.log_det = whitener.whiten_cosines, whitener.log_det
        self.rank, self.n_used = len(whitener.band), int(whitener.band[-1]) + 1
        self.n_effective = float(whitener.variances.sum())

    def arrange(self, epochs: Array) -> Array:
        """Put the last axis into the cosine basis."""
        return fft.dct(epochs, norm="ortho")

    def restore(self, arranged: Array) -> Array:
        """Undo `arrange`."""
        return fft.idct(arranged, norm="ortho")


def _interpolate_blanks(samples: Array, blank: Array) -> Array:
    """Replace blanked samples by a straight line between their neighbours."""
    known = np.flatnonzero(~blank)
    place = np.interp(np.flatnonzero(blank), known, np.arange(len(known)))
    before, after = known[place.astype(int)], known[np.ceil(place).astype(int)]
    samples = samples.copy()
    rise = samples[..., after] - samples[..., before]
    samples[..., blank] = samples[..., before] + place % 1 * rise
    return samples
