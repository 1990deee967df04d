"""The flip-flop: Algorithm 1 of the paper. `iteration` repeats its sweep."""

import numpy as np

from mne_kron3._models.kronecker.shrinkage import Shrinkage
from mne_kron3._models.kronecker.trials import Factor, Trials
from mne_kron3._models.linalg import log_det, whitened_change, whitener
from mne_kron3._models.temporal.factor import TemporalFactor
from mne_kron3._support.types import Array


class FlipFlop:
    """A fit in progress. It holds Γ; Ψ and Δ live in ``psi`` and ``trials``."""

    def __init__(
        self, trials: Trials, psi: Factor, scatter: Array, shrinkage: Shrinkage
    ) -> None:
        self.trials, self.psi, self.shrinkage = trials, psi, shrinkage
        self.gamma = shrinkage.apply(scatter)

    def sweep(self, holds_psi: bool = False) -> float:
        """Maximise over each factor in turn, and return the largest change."""
        trials, psi, spatial = self.trials, self.psi, whitener(self.gamma)

        # 1. Ψ from S = Σₖ Xₖᵀ Γ⁻¹ Xₖ / (p r δₖ), under its structure, unless given.
        if isinstance(psi, TemporalFactor) and psi.is_free and not holds_psi:
            psi.update(trials.temporal_scatter(spatial, psi))

        # 2. δₖ = tr(Γ⁻¹ Xₖ Ψ⁻¹ Xₖᵀ) / (p q).
        total = trials.update(spatial, psi)

        # 3. Γ = Σₖ Xₖ Ψ⁻¹ Xₖᵀ / (q r δₖ). It carries the scale.
        scatter = total / self.n_samples
        gamma = self.shrinkage.apply(scatter, self.n_samples)
        self._whitener = whitener(gamma)
        self.gamma, self._scatter = gamma, scatter

        # What Γ and Δ have just moved bounds what their equations, and Ψ's, now lack.
        return max(whitened_change(spatial, self.gamma), trials.change, psi.residual)

    @property
    def n_samples(self) -> float:
        """The paper's n q r, less what the means and the stop band take."""
        trials = self.trials
        return trials.n_recordings * trials.n_independent * self.psi.n_effective

    @property
    def power(self) -> float:
        """That of the whitened data after a sweep: below 1 only with shrinkage."""
        return np.vdot(self._whitener @ self._scatter, self._whitener) / len(self.gamma)

    def log_likelihood(self) -> float:
        """Return the log-likelihood after a sweep."""
        n, r = self.trials.n_recordings, len(self.trials.data)
        p, q = len(self.gamma), self.psi.rank
        spatial = log_det(self._whitener)
        log_dets = spatial / p + self.psi.log_det / q + self.trials.log_det / r
        constant = n * p * q * r * (np.log(2 * np.pi) + log_dets)
        return -0.5 * (constant + self.n_samples * p * self.power)
