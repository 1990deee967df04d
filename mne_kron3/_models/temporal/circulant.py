"""The paper's Toeplitz step: EM with a circulant embedding of size l = 2q − 1.

The appendix completes each vector to length l by its conditional mean, adds the
conditional covariance U, and averages the scatter along wrapped diagonals. That
average keeps the diagonal of the scatter in the Fourier basis f, so E and M step
together are, for each eigenvalue λ of the circulant,

    λ ← λ + λ² fᴴ (Ψ⁻¹ S Ψ⁻¹ − Ψ⁻¹) f.

Every λ stays positive, which is why this only approximates the maximum.
"""

import numpy as np

from mne_kron3._models.temporal.folding import fold, halves
from mne_kron3._models.temporal.toeplitz import Half
from mne_kron3._support.types import Array

_MAX_STEPS = 200


class CirculantSolver:
    """EM from the identity; each fit starts from the last one."""

    def __init__(self, n_times: int, ignored: list[Array]) -> None:
        self._size = 2 * n_times - 1
        self._eigenvalues = np.ones(n_times)
        self._ignored = ignored
        frequencies = 2 * np.pi * np.arange(n_times) / self._size
        phases = np.outer(frequencies, np.arange(n_times) - (n_times - 1) / 2)
        waves = fold(np.cos(phases) + np.sin(phases)) / np.sqrt(self._size)
        self._waves = [waves[:, half].T for half in halves(n_times)]

    @property
    def lags(self) -> Array:
        """The first row of Ψ."""
        return np.fft.irfft(self._eigenvalues, self._size)[: len(self._eigenvalues)]

    def solve(self, scatter: list[Array], tol: float) -> tuple[list[Half], float]:
        """Fit ``lags`` to the folded scatter; return the halves and the next change."""
        for step in range(_MAX_STEPS + 1):
            lags = self.lags
            fitted = []
            score, norm = np.zeros((2, len(lags)))
            for odd, waves in enumerate(self._waves):
                half = Half.at(lags, bool(odd), scatter[odd], self._ignored[odd])
                white = half.whitener @ waves
                score += np.einsum("ij,ij->j", white, half.misfit @ waves)
                norm += np.einsum("ij,ij->j", white, white)
                fitted.append(half)
            update = self._eigenvalues**2 * score
            change = float(np.abs(2 * update * norm).max())
            if change <= tol or step == _MAX_STEPS:
                break
            self._eigenvalues += update
        return fitted, change
