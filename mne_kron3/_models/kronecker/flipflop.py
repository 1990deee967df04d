"""The flip-flop: Algorithm 1 of the paper."""

import numpy as np

from mne_kron3._models.kronecker.extrapolation import Extrapolation
from mne_kron3._models.kronecker.shrinkage import choose_shrinkage, shrink
from mne_kron3._models.kronecker.trials import CorrelatedTrials, IndependentTrials
from mne_kron3._models.linalg import log_det, whitened_change, whitener
from mne_kron3._models.options import Options
from mne_kron3._models.temporal.factor import TemporalFactor
from mne_kron3._support.messages import logger, progress, warn
from mne_kron3._support.threads import borrowed_threads
from mne_kron3._support.types import Array

Trials = IndependentTrials | CorrelatedTrials

# An automatic shrinkage is held fixed after these sweeps, so that the fit can settle.
_TUNING_SWEEPS = 5
# A tolerance below the rounding error of Ψ is raised to it, but no further than this.
_WORST_ROUNDING = 1e-6
# A sweep that is expected to change less than this is beyond float32.
_FLOAT32_REACH = 2e-4
# Over this many numbers, float32's rounding averages out: to under this tolerance in Γ
# and Δ, and in Ψ to half this multiple of float64's bound, as measured on filtered EEG.
_MANY, _LOOSE_TOL, _FLOAT32_LOSS = 2**22, 1e-4, 5e5


class FlipFlop:
    """A fit in progress. It holds Γ; Ψ and Δ live in ``psi`` and ``trials``."""

    def __init__(
        self, trials: Trials, psi: TemporalFactor, scatter: Array, options: Options
    ) -> None:
        self.trials, self.psi, self.options = trials, psi, options
        self._is_tuned = options.shrinkage == "auto"
        self.shrinkage = 0.1 if self._is_tuned else float(options.shrinkage)
        self.gamma = shrink(scatter, self.shrinkage)
        self.power = 1.0  # of the whitened data; below 1 only with shrinkage
        self.converged = False
        self.changes: list[float] = []
        self.log_likelihoods: list[float] = []

    def sweep(self, dtype: type) -> None:
        """Update each factor once, with the products over the data in ``dtype``."""
        trials, psi, spatial = self.trials, self.psi, whitener(self.gamma)
        trials.center(0.2 * self._tol)

        # 1. Ψ, given Γ and Δ: only as precisely as those are known so far.
        if psi.is_free:
            precision = max(0.1 * self._tol, 0.003 * min([1.0, *self.changes[-1:]]))
            psi.update(trials.temporal_scatter(spatial, psi.parts, dtype), precision)

        # 2. Δ, given Γ and Ψ.
        total = trials.update(spatial, psi, dtype)

        # 3. Γ, given Ψ and Δ. It carries the scale.
        n_samples = trials.data.shape[1] * trials.n_independent * psi.n_effective
        scatter = total / n_samples
        if self._is_tuned and len(self.changes) < _TUNING_SWEEPS:
            self.shrinkage = choose_shrinkage(scatter, n_samples)
        gamma = shrink(scatter, self.shrinkage)

        self._note(whitener(gamma), scatter, n_samples)
        self.gamma = gamma
        # What Γ and Δ have just moved bounds what their equations, and Ψ's, now lack.
        self.changes.append(
            max(whitened_change(spatial, gamma), trials.change, psi.residual)
        )

    def run(self, hasty: bool = False) -> "FlipFlop":
        """Sweep until nothing moves.

        If ``hasty``, for data of order 1, early sweeps are in float32 at twice the
        speed, and each starts from an extrapolation of those before. Convergence is
        judged by a whole sweep, in float64 unless float32 is known to be enough.
        """
        trials = self.trials
        ahead = Extrapolation() if hasty and trials.delta.ndim == 1 else None
        with borrowed_threads():
            # An iterator has no length, so the bar does not take the limit for a goal.
            for _ in progress(iter(range(self.options.max_iter)), "Sweeps"):
                if ahead and self.changes:
                    self.gamma, trials.delta = ahead.next_start(
                        self.gamma, trials.delta, self.changes[-1]
                    )
                hasty = hasty and self._float32_helps()
                try:
                    self.sweep(np.float32 if hasty else np.float64)
                except np.linalg.LinAlgError as error:
                    if not hasty:
                        raise ValueError(self._singular()) from error
                    hasty = False
                    continue
                logger.debug("    Sweep changed the factors by %.1e", self.changes[-1])
                is_precise = not hasty or self._float32_will_do
                if is_precise and self.changes[-1] <= self._tol:
                    self.converged = True
                    return self
        warn(
            f"No convergence in {self.options.max_iter} sweeps: the change reached "
            f"{self.changes[-1]:.1e}, and tol is {self.options.tol:g}. Raise max_iter "
            f"or tol. {self._advice()}"
        )
        return self

    @property
    def _tol(self) -> float:
        return max(self.options.tol, min(self.psi.rounding, _WORST_ROUNDING))

    @property
    def _float32_will_do(self) -> bool:
        error = max(_LOOSE_TOL, _FLOAT32_LOSS * self.psi.rounding)
        return error <= self.options.tol and self.trials.data.size >= _MANY

    def _float32_helps(self) -> bool:
        """Tell whether the fit is making progress that float32 can still follow."""
        if len(self.changes) + 1 >= self.options.max_iter:
            return False
        if len(self.changes) < 2:
            return self.psi.is_free
        before, last = self.changes[-2:]
        reach = 0 if self._float32_will_do else max(2 * self._tol, _FLOAT32_REACH)
        return last < before and last**2 > reach * before

    def _note(self, spatial: Array, scatter: Array, n_samples: float) -> None:
        """Record the power and the log-likelihood under the new spatial whitener."""
        r, n, p, _ = self.trials.data.shape
        q = self.psi.rank
        self.power = np.einsum("ij,ij", spatial @ scatter, spatial) / p
        log_dets = log_det(spatial) / p + self.psi.log_det / q + self.trials.log_det / r
        constant = n * p * q * r * (np.log(2 * np.pi) + log_dets)
        self.log_likelihoods.append(-0.5 * (constant + n_samples * p * self.power))

    def _singular(self) -> str:
        return (
            "A factor became singular: the data have too few independent samples or "
            f"too narrow a band for this model. {self._advice()}"
        )

    def _advice(self) -> str:
        cures = ["more trials"]
        if not self.options.shrinkage:
            cures.append("shrinkage='auto' if trials are few")
        if self.options.floor < 1e-3 and self.psi.is_free:
            cures.append("floor=1e-3 if the data are filtered")
        if self.options.solver == "em":
            cures.append("solver='newton'")
        return f"Try {', or '.join(cures)}."
