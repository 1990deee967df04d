"""Sweeps of the flip-flop, repeated until the factors no longer change."""

import numpy as np

from mne_kron3._models.kronecker.extrapolation import AndersonAcceleration
from mne_kron3._models.kronecker.flipflop import FlipFlop
from mne_kron3._models.linalg import float_type
from mne_kron3._models.options import Options
from mne_kron3._models.residuals import Residuals
from mne_kron3._support.messages import logger, progress, warn

# The relative error that sweeps in float32 leave in Γ and Δ, on a large array.
_FLOAT32_ERROR = 1e-4
# In float32, Ψ errs by at most this times ``psi.rounding``, in filtered EEG.
_FLOAT32_LOSS = 5e5


def working_precision(residuals: Residuals, options: Options) -> type:
    """Return float32, which saves a third of the time, wherever it is accurate."""
    data = residuals.data
    has_floor = options.temporal != "identity" and options.floor >= _FLOAT32_ERROR
    is_allowed = residuals.are_components and options.trial != "unrestricted"
    if not (is_allowed and has_floor and options.tol >= _FLOAT32_ERROR):
        return np.float64
    if residuals.trend_order:
        # An amplifier's offsets are ignored by the fit, but would use up the digits.
        few = data[:: -(-len(data) // 8)]
        levels, rest = np.mean(few.mean(axis=2) ** 2, 0), few.var(axis=2).mean(axis=0)
        if np.mean(levels / (rest + np.finfo(np.float32).tiny)) > 10:
            return np.float64
    return float_type(data.size)


def iterate(fit: FlipFlop, options: Options) -> tuple[bool, list[float]]:
    """Sweep; return whether the fit converged, and each sweep's log-likelihood."""
    trials, psi = fit.trials, fit.psi
    # Without a floor the likelihood rises in each sweep, which extrapolating would end.
    is_accelerated = options.floor > 0 and options.trial != "unrestricted"
    anderson = AndersonAcceleration()
    change, tol, log_likelihoods = np.inf, options.tol, []
    # An iterator has no length, so the bar does not take the limit for a goal.
    for _ in progress(iter(range(options.max_iter)), "Sweeps"):
        if is_accelerated and fit.n_sweeps:
            fit.gamma, trials.delta = anderson.mix(fit.gamma, trials.delta, change)
        trials.refit_design(tol / 5)
        # Ψ is solved only as precisely as Γ and Δ are known so far.
        psi.tol = max(tol / 10, min(change, 1) / 300)
        previous, change = change, _sweep(fit, options)
        log_likelihoods.append(fit.log_likelihood())
        logger.debug("    Sweep changed the factors by %.1e", change)

        # No equation can be solved beyond the rounding error of an ill-conditioned Ψ.
        tol = max(options.tol, min(psi.rounding, 1e-6))
        if trials.dtype == np.float32:
            is_too_coarse = change <= tol < _FLOAT32_LOSS * psi.rounding
            if is_too_coarse or change >= previous:
                trials.dtype = np.float64
                continue
        if change <= tol:
            return True, log_likelihoods
    warn(
        f"No convergence in {options.max_iter} sweeps: the change reached "
        f"{change:.1e}, and tol is {options.tol:g}. Raise max_iter or tol. "
        f"{_advice(options)}"
    )
    return False, log_likelihoods


def _sweep(fit: FlipFlop, options: Options) -> float:
    """Sweep once, and again in float64 if a factor comes out singular in float32."""
    try:
        return fit.sweep()
    except np.linalg.LinAlgError as error:
        if fit.trials.dtype == np.float64:
            raise ValueError(
                "A factor became singular: the data have too few independent "
                f"samples or too narrow a band for this model. {_advice(options)}"
            ) from error
    fit.trials.dtype = np.float64
    return _sweep(fit, options)


def _advice(options: Options) -> str:
    cures = ["more trials"]
    if not options.shrinkage:
        cures.append("shrinkage='auto' if trials are few")
    if options.floor < 1e-3 and options.temporal != "identity":
        cures.append("floor=1e-3 if the data are filtered")
    if options.solver == "em":
        cures.append("solver='newton'")
    return f"Try {', or '.join(cures)}."
