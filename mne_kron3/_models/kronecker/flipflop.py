"""The flip-flop, Algorithm 1 of the paper: maximise over each factor in turn."""

import numpy as np

from mne_kron3._models.kronecker.shrinkage import choose_shrinkage, shrink
from mne_kron3._models.kronecker.trials import Factor, Trials
from mne_kron3._models.linalg import log_det, whitened_change, whitener
from mne_kron3._models.temporal.cosine import CosineFactor
from mne_kron3._support.threads import sum_over_blocks
from mne_kron3._support.types import Array


class FlipFlop:
    """A fit in progress. It holds Γ, while ``psi`` holds Ψ and ``trials`` holds Δ."""

    def __init__(
        self,
        trials: Trials,
        psi: Factor,
        scatter: Array,
        power: Array,
        shrinkage: float | str,
    ) -> None:
        """Start from a ``scatter`` for Γ. ``power`` is a first guess of δ."""
        self.trials, self.psi = trials, psi
        self.n_sweeps, self._is_adaptive = 0, True
        self._ranks = np.argsort(np.argsort(power))
        self._chooses_shrinkage = shrinkage == "auto"
        self.shrinkage = 0.1 if self._chooses_shrinkage else float(shrinkage)
        self._scatter, self.gamma = scatter, shrink(scatter, self.shrinkage)

    def sweep(self) -> float:
        """Update Ψ, Δ and Γ, and return the largest relative change."""
        trials, psi, spatial = self.trials, self.psi, whitener(self.gamma)

        # 1. Ψ from S = Σₖ Xₖᵀ Γ⁻¹ Xₖ / (p r δₖ), under its structure.
        if isinstance(psi, CosineFactor):
            if self._is_adaptive:
                psi.estimate(self.whitened_series())
        elif psi.is_free:
            psi.update(trials.temporal_scatter(spatial, psi))

        # 2. δₖ = tr(Γ⁻¹ Xₖ Ψ⁻¹ Xₖᵀ) / (p q).
        total = trials.update(spatial, psi)

        # 3. Γ = Σₖ Xₖ Ψ⁻¹ Xₖᵀ / (q r δₖ). It carries the scale.
        scatter = total / self.n_samples
        if self._chooses_shrinkage and self._is_adaptive:
            self.shrinkage = choose_shrinkage(scatter, self.n_samples)
        gamma = shrink(scatter, self.shrinkage)
        self._whitener = whitener(gamma)  # raises before a singular Γ is kept
        self._scatter, self.gamma = scatter, gamma
        self.n_sweeps += 1

        # How far Γ and Δ have just moved bounds the error left in all three equations.
        change = max(whitened_change(spatial, gamma), trials.change, psi.residual)
        # An automatic shrinkage and a long Ψ are estimated rather than maximised over.
        # They are held once the fit has roughly settled, so that the rest can converge.
        self._is_adaptive &= change > 0.1 and self.n_sweeps < 6
        return change

    @property
    def n_samples(self) -> float:
        """The paper's n q r, less what the means and a filter's stop band take."""
        return self.trials.n_recordings * self.trials.dof * self.psi.n_effective

    @property
    def whitened_power(self) -> float:
        """The mean square of the whitened data. It is below 1 only with shrinkage."""
        return np.vdot(self._whitener @ self._scatter, self._whitener) / len(self.gamma)

    def log_likelihood(self) -> float:
        """Return the log-likelihood after a sweep."""
        n, r = self.trials.n_recordings, len(self.trials.data)
        p, q = len(self.gamma), self.psi.rank
        spatial = log_det(self._whitener)
        log_dets = spatial / p + self.psi.log_det / q + self.trials.log_det / r
        constant = n * p * q * r * (np.log(2 * np.pi) + log_dets)
        return -0.5 * (constant + self.n_samples * p * self.whitened_power)

    def whitened_series(self) -> Array:
        """Return (n, q) time series, whitened by Γ and Δ: enough for a spectrum.

        Each trial gives a few of its p series, and the trials take turns among them.
        """
        data, delta = self.trials.data, self.trials.variances
        (r, _, q), spatial = data.shape, whitener(self.gamma)
        p, n_wanted = len(spatial), max(512, 2**19 // q)
        n_each = min(-(-n_wanted // r), p)
        # A trial's rows follow its rank in power, so reordering changes nothing.
        rows = (self._ranks[:, None] + np.arange(n_each) * p // n_each) % p
        series = np.empty((r, n_each, q), data.dtype)

        def whiten(block: slice) -> None:
            filters = spatial[rows[block]] / np.sqrt(delta[block, None, None])
            series[block] = filters.astype(data.dtype) @ data[block, :p]

        sum_over_blocks(whiten, r, data[0].size)
        return self.psi.restore(series.reshape(-1, q))
