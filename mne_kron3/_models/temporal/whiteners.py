"""Whitening in time: by a matrix or, for long windows, by the cosine transform."""

from dataclasses import dataclass, field
from functools import cached_property

import numpy as np
from scipy import fft

from mne_kron3._models.linalg import project_out
from mne_kron3._models.temporal.lags import cosine_variances
from mne_kron3._models.temporal.spectra import expected_periodogram
from mne_kron3._models.temporal.trends import trend_basis
from mne_kron3._support.types import Array

# In the pass band, the data have more of Ψ's variance than the floor has.
PASS_BAND = 0.5
_NEGLIGIBLE = 0.01


@dataclass(frozen=True, eq=False)
class TemporalWhitener:
    """A pseudo-inverse root of the covariance of q samples, with m rows."""

    matrix: Array  # (m, q)
    axes: Array  # (q, m): orthonormal, from whitened numbers back to their samples
    variances: Array  # (m,): after whitening; below 1 where Ψ is mostly floor
    frequencies: Array = field(default_factory=lambda: np.empty(0))

    @classmethod
    def of(
        cls, psi: Array, ignored: Array, floor: float, least: float = 0.0
    ) -> "TemporalWhitener":
        """Whiten all but the orthonormal ``ignored`` and variances under ``least``."""
        values, vectors = np.linalg.eigh(project_out(psi, ignored))
        # The rounding error is that of Ψ as a whole, which the trends may dominate.
        keep = values > max(len(psi), 30) * np.finfo(float).eps * np.trace(psi)
        keep[: ignored.shape[1]] = False
        variances = np.clip(1 - floor / np.where(keep, values, np.inf), 0, 1)
        if (keep & (variances >= least)).any():
            keep &= variances >= least
        if not keep.any() or values[-1] < 1e-12:
            raise np.linalg.LinAlgError("No variance is left in the window.")
        axes = vectors[:, keep]
        return cls((axes / np.sqrt(values[keep])).T, axes, variances[keep])

    @cached_property
    def colouring(self) -> Array:
        """The (q, m) map from whitened numbers back to the noise in the samples."""
        return self.axes @ np.linalg.inv(self.matrix @ self.axes)

    @property
    def sample_variances(self) -> Array:
        """The noise variance of each sample before whitening, without the floor."""
        return self.colouring**2 @ self.variances

    @property
    def powers(self) -> Array:
        """About the variance that each whitened number had before."""
        return 1 / np.sum(self.matrix**2, axis=1)

    @property
    def log_det(self) -> float:
        """The log determinant of the covariance within the span of ``axes``."""
        return -2 * float(np.linalg.slogdet(self.matrix @ self.axes)[1])

    def whiten(self, samples: Array) -> Array:
        """Turn the last axis into whitened numbers."""
        return _times(samples, self.matrix.T)

    def colour(self, white: Array) -> Array:
        """Undo `whiten`."""
        return _times(white, self.colouring.T)

    def to_samples(self, white: Array) -> Array:
        """Rotate whitened numbers to where they stay closest to their samples."""
        return _times(white, self.axes.T)

    def by_frequency(self) -> "TemporalWhitener":
        """Rotate so that each number is nearest to one frequency, the lowest first."""
        steps = np.diff(self.axes, axis=0)
        roughness, rotation = np.linalg.eigh(steps.T @ steps)
        return TemporalWhitener(
            rotation.T @ self.matrix,
            self.axes @ rotation,
            self.variances @ rotation**2,
            np.arcsin(np.sqrt(np.clip(roughness / 4, 0, 1))) / np.pi,
        )


class CosineWhitener:
    """The same for a long window, whose cosine coefficients are nearly independent."""

    def __init__(
        self,
        lags: Array,
        order: int,
        floor: float,
        least: float = 0.0,
        blank: Array | None = None,
    ) -> None:
        self._n_times, self._order, self._blank = len(lags), order, blank
        total = np.maximum(cosine_variances(lags), max(floor, 1e-12 * lags[0]))
        own = np.maximum(total - floor, 1e-9 * total)
        # The ends of an epoch leak into all coefficients alike. Those that hold mostly
        # such leakage repeat each other, and count for that much less.
        tapered = expected_periodogram(lags, 2 * len(lags))[:-1] - floor
        precisions = np.clip(2 * tapered / own, 0, 1) / total
        precisions[:order] = 0
        self.band = np.flatnonzero(precisions * own >= max(least, _NEGLIGIBLE))
        self.powers = 1 / precisions[self.band]
        self.variances = (precisions * own)[self.band]
        self.frequencies = self.band / (2 * len(lags))
        self.log_det = float(np.log(self.powers).sum())

    def whiten(self, samples: Array) -> Array:
        """Turn the last axis into whitened numbers."""
        if self._blank is not None and self._blank.any():
            samples = _bridged(samples, self._blank)
        if self._order == 2:
            trends = trend_basis(self._n_times, 2)
            samples = samples - samples @ trends @ trends.T
        white = fft.dct(samples, norm="ortho").take(self.band, axis=-1)
        white /= np.sqrt(self.powers)
        return white

    def colour(self, white: Array) -> Array:
        """Undo `whiten`."""
        return self.to_samples(white * np.sqrt(self.powers))

    def to_samples(self, white: Array) -> Array:
        """Rotate whitened numbers to where they stay closest to their samples."""
        coefficients = np.zeros((*white.shape[:-1], self._n_times))
        coefficients[..., self.band] = white
        return fft.idct(coefficients, norm="ortho", overwrite_x=True)

    def by_frequency(self) -> "CosineWhitener":
        """Return this whitener, whose numbers are frequencies already."""
        return self


def _times(data: Array, matrix: Array) -> Array:
    rows = data.reshape(-1, data.shape[-1]) @ matrix.astype(data.dtype, copy=False)
    return rows.reshape(*data.shape[:-1], -1)


def _bridged(samples: Array, blank: Array) -> Array:
    """Replace blanked samples by a straight line between their neighbours."""
    known = np.flatnonzero(~blank)
    place = np.interp(np.flatnonzero(blank), known, np.arange(len(known)))
    before, after = known[place.astype(int)], known[np.ceil(place).astype(int)]
    samples = samples.copy()
    rise = samples[..., after] - samples[..., before]
    samples[..., blank] = samples[..., before] + place % 1 * rise
    return samples
