"""Ψ of long epochs, at a cost that grows as q log q.

The cosine coefficients of stationary noise are nearly independent. What ties them is
leakage: an epoch's ends spread a mains line, or a filter's edge, over all frequencies.
That has few shapes, so Ψ is a diagonal matrix in this basis, plus one of low rank.
"""

import numpy as np
from scipy import fft

from mne_kron3._models.temporal.lags import cosine_variances, lags_of, times_toeplitz
from mne_kron3._models.temporal.lines import lags_of_lines
from mne_kron3._models.temporal.spectra import estimate_spectrum, expected_periodogram
from mne_kron3._models.temporal.trends import trend_basis
from mne_kron3._support.types import Array

# Coefficients in which the floor leaves the data less than this share are dropped.
_NEGLIGIBLE = 0.01
# A leak has at least this variance, where each coefficient's own part has 1.
_LEAST_LEAK, _MOST_LEAKS = 1.5, 20
# An ignored slope is a leak this much stronger than the slowest cosine.
_BOUNDLESS = 1e8


class CosineWhitener:
    """A `TemporalWhitener` for the q ``lags`` of a long window, in the pass band."""

    def __init__(
        self,
        lags: Array,
        order: int,
        floor: float,
        least: float = 0.0,
        blank: Array | None = None,
    ) -> None:
        q = self._n_times = len(lags)
        self._blank = blank
        # A taper stops the leakage, but blurs the peaks.
        leaky, blurred = cosine_variances(lags), expected_periodogram(lags, 2 * q)[:-1]
        powers = np.maximum(np.minimum(leaky, blurred), max(floor, 1e-12 * lags[0]))
        shares = 1 - floor / powers
        shares[: min(order, 1)] = 0
        self.band = np.flatnonzero(shares >= max(least, _NEGLIGIBLE))
        if not self.band.size:
            raise np.linalg.LinAlgError("No variance is left in the window.")
        self.powers, self.frequencies = powers[self.band], self.band / (2 * q)

        weight = _BOUNDLESS * leaky[1]
        slopes = self._scaled(trend_basis(q, 2).T[1:order] * np.sqrt(weight))
        sizes, self._leaks = self._find_leaks(lags, slopes)
        self.log_det = float(np.log([*self.powers, *sizes]).sum())
        self.log_det -= len(slopes) * np.log(weight)
        kept = np.arange(len(sizes)) < len(sizes) - len(slopes)
        self._gains, self._inverse_gains = kept / np.sqrt(sizes), kept * np.sqrt(sizes)
        left = leaky[self.band] / self.powers + np.sum(slopes**2, axis=0)
        left -= (sizes - kept) @ self._leaks**2
        self.variances = shares[self.band] * np.clip(left, _NEGLIGIBLE, 1)

    def whiten(self, samples: Array) -> Array:
        """Turn the last axis into whitened numbers."""
        if self._blank is not None and self._blank.any():
            samples = _bridged(samples, self._blank)
        return self.whiten_cosines(fft.dct(samples, norm="ortho"))

    def whiten_cosines(self, coefficients: Array) -> Array:
        """Do the same, given the cosine transform up to the end of the band."""
        white = coefficients.take(self.band, axis=-1)
        white *= (self.powers**-0.5).astype(white.dtype)
        return self._scale_leaks(white, self._gains)

    def transposed(self, white: Array) -> Array:
        """Apply the transpose of `whiten`."""
        scaled = self._scale_leaks(white.copy(), self._gains)
        return self.to_samples(scaled / np.sqrt(self.powers))

    def colour(self, white: Array) -> Array:
        """Undo `whiten`."""
        scaled = self._scale_leaks(white.copy(), self._inverse_gains)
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

    def _scaled(self, samples: Array) -> Array:
        return self.from_samples(samples) / np.sqrt(self.powers)

    def _find_leaks(self, lags: Array, slopes: Array) -> tuple[Array, Array]:
        """Return the large eigenvalues of the scaled Ψ, rising, and their rows."""
        image = np.random.default_rng(0).standard_normal((_MOST_LEAKS, len(self.band)))
        basis = 0 * image
        # Powers of Ψ − I, whose other eigenvalues are near 0, on a few vectors.
        for _ in range(3):
            basis = np.linalg.qr((image - basis).T)[0].T
            samples = self.to_samples(basis / np.sqrt(self.powers))
            image = self._scaled(times_toeplitz(samples, lags))
            image += basis @ slopes.T @ slopes
        sizes, rotation = np.linalg.eigh(image @ basis.T)
        return sizes[sizes > _LEAST_LEAK], rotation[:, sizes > _LEAST_LEAK].T @ basis

    def _scale_leaks(self, white: Array, gains: Array) -> Array:
        if gains.size:
            leaks = self._leaks.astype(white.dtype)
            white += (white @ leaks.T * (gains - 1).astype(white.dtype)) @ leaks
        return white


class CosineFactor:
    """A long Ψ during a fit. It comes from a spectrum, and sweeps take it as given."""

    is_free = False
    residual = rounding = tol = 0.0

    def __init__(self, n_times: int, order: int, floor: float) -> None:
        self.rank = n_times - order
        self._trends, self._relative_floor = trend_basis(n_times, order), floor

    def estimate(self, series: Array) -> None:
        """Take Ψ from (n, q) arranged series."""
        series, trends = self.restore(series), self._trends.astype(series.dtype)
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


def _bridged(samples: Array, blank: Array) -> Array:
    """Replace blanked samples by a straight line between their neighbours."""
    known = np.flatnonzero(~blank)
    place = np.interp(np.flatnonzero(blank), known, np.arange(len(known)))
    before, after = known[place.astype(int)], known[np.ceil(place).astype(int)]
    samples = samples.copy()
    rise = samples[..., after] - samples[..., before]
    samples[..., blank] = samples[..., before] + place % 1 * rise
    return samples
