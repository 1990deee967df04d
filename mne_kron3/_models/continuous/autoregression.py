"""Autoregressive noise, whose inverse covariance is banded however long the data."""

from dataclasses import dataclass

import numpy as np
from scipy import fft
from scipy.linalg import toeplitz

from mne_kron3._models.linalg import whitener
from mne_kron3._models.noise import Noise
from mne_kron3._support.types import Array

ORDER = 24
# White noise that is added, as a share of the variance. It keeps the filter from
# amplifying a stop band.
_FLOOR = 1e-3


@dataclass(frozen=True, eq=False)
class Autoregression:
    """The whitening filters F of g series, each with a variance of 1.

    Row t of a triangle turns the first t + 1 samples of a segment into the scaled error
    of predicting the last. Its last row serves for all later samples.
    """

    triangles: Array  # (g, ORDER + 1, ORDER + 1)

    @classmethod
    def white(cls) -> "Autoregression":
        """Return the filter that changes nothing."""
        return cls(np.eye(ORDER + 1)[None])

    @classmethod
    def of(cls, noise: Noise) -> "Autoregression":
        """Solve the Yule-Walker equations for the mean spectrum, then for each one."""
        n_fft = fft.next_fast_len(4 * max(noise.temporal.n_times, ORDER), real=True)
        lags = fft.irfft(noise.spectra(n_fft).clip(0), n_fft)[:, : ORDER + 1]
        lags /= lags[:, :1]
        lags = np.vstack([lags.mean(axis=0), lags])
        lags[:, 0] += _FLOOR
        return cls(np.array([whitener(toeplitz(x)) for x in lags]))

    def __getitem__(self, series: slice) -> "Autoregression":
        return Autoregression(self.triangles[series])

    @property
    def taps(self) -> Array:
        """The filters' impulse responses, shape (g, ORDER + 1)."""
        return self.triangles[:, -1, ::-1]

    @property
    def start_up(self) -> Array:
        """The filters for the first samples of a segment, shape (g, ORDER, ORDER)."""
        return self.triangles[:, :-1, :-1]

    def filter(self, series: Array, transposed: bool = False) -> Array:
        """Apply the taps to (k, m) series, where g is k or 1, or else backward."""
        order = slice(None, None, -1 if transposed else 1)
        taps = np.broadcast_to(self.taps, (len(series), ORDER + 1))
        filtered = np.array([*map(np.convolve, series[:, order], taps)])
        return filtered[:, : series.shape[1]][:, order]
