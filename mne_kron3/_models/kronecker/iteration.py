"""Sweeps repeated until nothing moves, and the tuning that makes them cheap."""

import numpy as np

from mne_kron3._models.kronecker.extrapolation import Extrapolation
from mne_kron3._models.kronecker.flipflop import FlipFlop
from mne_kron3._models.kronecker.sampling import Sample
from mne_kron3._models.options import Options
from mne_kron3._models.residuals import Residuals
from mne_kron3._models.temporal.cosine import CosineFactor
from mne_kron3._support.messages import logger, progress, warn

# A tolerance below the rounding error of Ψ is raised to it, but no further than this.
_WORST_ROUNDING = 1e-6
# A sweep that is expected to change less than this is beyond float32.
_FLOAT32_REACH = 2e-4
# Over this many numbers, float32's rounding averages out: to under this tolerance in Γ
# and Δ, and in Ψ to half this multiple of float64's bound, as measured on filtered EEG.
_MANY, _LOOSE_TOL, _FLOAT32_LOSS = 2**22, 1e-4, 5e5
# Ignored levels of this multiple of the other power would take float32's digits.
_LARGEST_LEVEL = 10
# A cosine Ψ is final after a sweep that changes less than its sampling error would.
_SETTLED, _MOST_SAMPLED = 0.1, 6
# While δ changes by more than this, such a share of the series will do for an exact Ψ.
_ROUGH, _SMALL_SHARE = 0.5, 0.25


def precisions(residuals: Residuals, options: Options) -> tuple[type, type]:
    """Return the types of the first sweeps' products, and of the data."""
    data = residuals.data
    is_free = options.temporal != "identity" and options.trial != "unrestricted"
    if not (is_free and is_tuned(residuals, options)):
        return np.float64, np.float64
    if residuals.trend_order:
        levels = np.mean((data @ np.ones(data.shape[2]) / data.shape[2]) ** 2, axis=0)
        rest = data[:: -(-len(data) // 4)].var(axis=2).mean(axis=0)
        if np.mean(levels / (rest + 1e-300)) > _LARGEST_LEVEL:
            return np.float64, np.float64
    is_large = data.size >= _MANY and options.tol >= _LOOSE_TOL
    return np.float32, np.float32 if is_large else np.float64


def is_tuned(residuals: Residuals, options: Options) -> bool:
    """Tell whether a fit may be hurried. Without a floor, Ψ is too ill-conditioned."""
    return residuals.are_components and options.floor >= 1e-4


def iterate(
    fit: FlipFlop, sample: Sample, options: Options, tuned: bool
) -> tuple[bool, list[float]]:
    """Sweep; return whether the fit converged, and each sweep's log-likelihood.

    If ``tuned``, the first sweeps take Ψ from the ``sample``, and the others start from
    an extrapolation. Convergence is judged by a whole sweep, in float64 unless float32
    is known to be enough.
    """
    trials, psi = fit.trials, fit.psi
    extrapolation = Extrapolation() if tuned and trials.delta.ndim == 1 else None
    in_float32 = trials.dtype is np.float32
    is_sampled = in_float32 and sample.share <= _SMALL_SHARE
    is_sampled |= isinstance(psi, CosineFactor)
    changes: list[float] = []
    history = []
    # An iterator has no length, so the bar does not take the limit for a goal.
    for sweep in progress(iter(range(options.max_iter)), "Sweeps"):
        if is_sampled and changes and not _is_rough(fit, changes):
            # The next change need not be smaller: it includes the sample's error.
            is_sampled, changes = False, [max(changes[-1], _SETTLED)]
        if extrapolation and changes and not is_sampled:
            start = extrapolation.next_start(fit.gamma, trials.delta, changes[-1])
            fit.gamma, trials.delta = start
        tol, last = _tolerance(fit, options), min([1.0, *changes[-1:]])
        in_float32 &= sweep + 1 < options.max_iter
        in_float32 &= is_sampled or _float32_follows(fit, options, changes)
        trials.dtype = np.float32 if in_float32 else np.float64
        trials.center(0.2 * tol)
        # Ψ is solved only as precisely as Γ and Δ are known so far.
        psi.tol = max(0.1 * tol, 0.003 * last)
        try:
            if is_sampled:
                psi.estimate(sample.series())
            change, log_likelihood = fit.sweep(is_sampled), fit.log_likelihood()
        except np.linalg.LinAlgError as error:
            if not in_float32:
                raise ValueError(
                    "A factor became singular: the data have too few independent "
                    f"samples or too narrow a band for this model. {_advice(options)}"
                ) from error
            in_float32 = False
            continue
        changes.append(change)
        history.append(log_likelihood)
        logger.debug("    Sweep changed the factors by %.1e", changes[-1])
        is_precise = not in_float32 or _float32_suffices(fit, options)
        if is_precise and not is_sampled and changes[-1] <= _tolerance(fit, options):
            return True, history
    warn(
        f"No convergence in {options.max_iter} sweeps: the change reached "
        f"{changes[-1]:.1e}, and tol is {options.tol:g}. Raise max_iter or tol. "
        f"{_advice(options)}"
    )
    return False, history


def _is_rough(fit: FlipFlop, changes: list[float]) -> bool:
    if len(changes) >= _MOST_SAMPLED:
        return False
    if isinstance(fit.psi, CosineFactor):
        return changes[-1] > _SETTLED
    return fit.trials.change > _ROUGH


def _tolerance(fit: FlipFlop, options: Options) -> float:
    return max(options.tol, min(fit.psi.rounding, _WORST_ROUNDING))


def _float32_suffices(fit: FlipFlop, options: Options) -> bool:
    error = max(_LOOSE_TOL, _FLOAT32_LOSS * fit.psi.rounding)
    return error <= options.tol and fit.trials.data.size >= _MANY


def _float32_follows(fit: FlipFlop, options: Options, changes: list[float]) -> bool:
    """Tell whether the fit is making progress that float32 can still resolve."""
    if len(changes) < 2:
        return True
    before, last = changes[-2:]
    reach = max(2 * _tolerance(fit, options), _FLOAT32_REACH)
    is_coarse = _float32_suffices(fit, options) or last**2 > reach * before
    return bool(last < before and is_coarse)


def _advice(options: Options) -> str:
    cures = ["more trials"]
    if not options.shrinkage:
        cures.append("shrinkage='auto' if trials are few")
    if options.floor < 1e-3 and options.temporal != "identity":
        cures.append("floor=1e-3 if the data are filtered")
    if options.solver == "em":
        cures.append("solver='newton'")
    return f"Try {', or '.join(cures)}."
