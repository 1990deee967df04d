"""The flip-flop: Algorithm 1 of the paper."""

from dataclasses import dataclass

import numpy as np

from mne_kron3._core.linalg import log_det, whitened_change, whitener
from mne_kron3._core.options import Options
from mne_kron3._core.shrinkage import choose_shrinkage, shrink
from mne_kron3._core.temporal import TemporalFactor
from mne_kron3._core.threads import borrowed_threads
from mne_kron3._core.trials import CorrelatedTrials, IndependentTrials
from mne_kron3._support.messages import logger, progress, warn
from mne_kron3._support.types import Array

Trials = IndependentTrials | CorrelatedTrials

# An automatic shrinkage is held fixed after these sweeps, so that the fit can settle.
_TUNING_SWEEPS = 5
# A tolerance below the rounding error of Ψ is raised to it, but no further than this.
_WORST_ROUNDING = 1e-6


@dataclass
class Outcome:
    """Γ and the course of a fit. Ψ and Δ are left in the objects that were given."""

    gamma: Array
    shrinkage: float
    power: float  # of the whitened data; below 1 only with shrinkage
    log_likelihoods: Array
    converged: bool


def flip_flop(
    trials: Trials, psi: TemporalFactor, scatter: Array, options: Options
) -> Outcome:
    """Update Ψ, Δ and Γ in turn, from a first spatial ``scatter``, until none moves."""
    try:
        with borrowed_threads():
            return _sweep(trials, psi, scatter, options)
    except np.linalg.LinAlgError as error:
        raise ValueError(
            "A factor became singular: the data have too few independent samples or "
            f"too narrow a band for this model. {_advice(options)}"
        ) from error


def _sweep(
    trials: Trials, psi: TemporalFactor, scatter: Array, options: Options
) -> Outcome:
    n_recordings = trials.data.shape[1]
    automatic = options.shrinkage == "auto"
    shrinkage = 0.1 if automatic else float(options.shrinkage)
    spatial = whitener(shrink(scatter, shrinkage))
    log_likelihoods = []
    change, tol = 1.0, options.tol

    for sweep in progress(range(options.max_iter), "Sweeps"):
        trials.center()

        # 1. Ψ, given Γ and Δ: only as precisely as those are known so far.
        if psi.is_free:
            precision = max(0.1 * tol, 0.01 * min(change, 1.0))
            psi.update(trials.temporal_scatter(spatial, psi.parts), precision)

        # 2. Δ, given Γ and Ψ.
        total = trials.update(spatial, psi)

        # 3. Γ, given Ψ and Δ. It carries the scale.
        n_samples = n_recordings * trials.n_independent * psi.n_effective
        scatter = total / n_samples
        if automatic and sweep < _TUNING_SWEEPS:
            shrinkage = choose_shrinkage(scatter, n_samples)
        gamma = shrink(scatter, shrinkage)

        # What Γ and Δ have just moved bounds what their equations, and Ψ's, now lack.
        change = max(whitened_change(spatial, gamma), trials.change, psi.residual)
        spatial = whitener(gamma)
        log_likelihoods.append(_log_likelihood(spatial, total, psi, trials))
        logger.debug("    Sweep %d: change %.1e", sweep + 1, change)
        tol = max(options.tol, min(psi.rounding, _WORST_ROUNDING))
        if change <= tol:
            break
    else:
        warn(
            f"No convergence in {options.max_iter} sweeps: the change reached "
            f"{change:.1e}, and tol is {options.tol:g}. Raise max_iter or tol. "
            + _advice(options)
        )
    power = np.einsum("ij,ij", spatial @ scatter, spatial) / len(gamma)
    return Outcome(gamma, shrinkage, power, np.array(log_likelihoods), change <= tol)


def _log_likelihood(
    spatial: Array, total: Array, psi: TemporalFactor, trials: Trials
) -> float:
    r, n, p, _ = trials.data.shape
    q = psi.rank
    log_dets = q * r * log_det(spatial) + p * r * psi.log_det + p * q * trials.log_det
    distance = np.einsum("ij,ij", spatial @ total, spatial)
    return -0.5 * (n * p * q * r * np.log(2 * np.pi) + n * log_dets + distance)


def _advice(options: Options) -> str:
    cures = ["more trials"]
    if not options.shrinkage:
        cures.append("shrinkage='auto' if trials are few")
    if options.floor < 1e-3 and options.temporal != "identity":
        cures.append("floor=1e-3 if the data are filtered")
    if options.solver == "em":
        cures.append("solver='newton'")
    return f"Try {', or '.join(cures)}."
