"""Warnings about fits that should not be trusted, each with its likely cure."""

import numpy as np
from scipy.stats import chi2

from mne_kron3._dipole.regression import Regression
from mne_kron3._support.messages import listed, warn
from mne_kron3._support.types import Array

# χ² over its degrees of freedom. Real noise is never just as modelled, so a right
# model stays below this, but not below a quantile of χ².
_MISFIT = 1.5
# The same allowance for what one more dipole explains, over what it would by chance.
_MISSING = 2.0
# How rare in noise a χ² must be to count. It is small because a search finds the best
# of many places.
_RARE = 1e-4
# A dipole whose field is so many times that of all together is cancelled by another.
_CANCELLED = 5


def check_misfit(
    window: Regression,
    khi2: float,
    nfree: int,
    further: float,
    symmetric: bool,
    exact: bool,
) -> None:
    """Warn if the dipoles leave more than noise.

    ``further`` is the χ² that one more dipole would explain. It shows a missing source
    that a long window dilutes in ``khi2``.
    """
    is_missing = further > _MISSING * _by_chance(window, 1, 1)
    if is_missing or khi2 > max(_MISFIT * nfree, chi2.isf(_RARE, nfree)):
        cures = [
            "more dipoles",
            "symmetric=False" if symmetric else "a pair (symmetric=True)",
            "a shorter window",
            "head_error='typical'" if exact else "a larger head_error",
        ]
        source = "another source stands out, and " if is_missing else ""
        warn(
            f"The dipoles do not explain the data: {source}χ² is {khi2 / nfree:.1f} "
            f"times its {nfree} degrees of freedom. Their positions may be biased and "
            f"their limits too narrow. Try {listed(cures[:-1])} or {cures[-1]}. Check "
            "too that the covariance and evoked.nave belong to these data."
        )


def check_inside(eccentricity: Array) -> None:
    """Warn about dipoles on the boundary, where ``eccentricity`` is 1."""
    if (stuck := eccentricity > 0.999).any():
        warn(
            f"{_named(stuck)} against the skull, where limits do not hold. Look for "
            "an artefact or a bad channel, check the head model and the sensors' "
            "positions, or try another window or number of dipoles."
        )


def check_strength(
    window: Regression, design: Array, groups: Array, level: float
) -> None:
    """Warn about dipoles that explain no more than one placed in noise would.

    ``groups`` numbers the dipoles, both of a pair alike. ``level`` is the residual's
    power over that of the modelled noise.
    """
    n_axes = design.shape[1] // len(groups)
    least = window.power(window.solve(design)[1])
    weak = np.zeros(len(groups), bool)
    for members in groups == np.unique(groups)[:, None]:
        others = design[:, ~members.repeat(n_axes)]
        left = window.solve(others)[1] if others.size else window.data
        by_chance = min(level, 1) * _by_chance(window, members.sum(), n_axes)
        weak[members] = window.power(left) - least < by_chance
    if weak.any():
        warn(
            f"{_named(weak)} not clearly above the noise, and may lie anywhere. Fit "
            "fewer dipoles, fit a window that holds the response alone, or average "
            "more trials."
        )


def check_cancelling(parts: Array) -> Array:
    """Tell which of the (n, k, q) fields mostly cancel, and warn if any do.

    Two dipoles can close in on each other with ever larger, opposite moments. The
    likelihood then has no maximum, and the linearised limits mean nothing.
    """
    sizes = np.linalg.norm(parts, axis=(1, 2))
    cancelled = sizes > _CANCELLED * np.linalg.norm(parts.sum(axis=0))
    if cancelled.any():
        warn(
            f"The fields of {cancelled.sum()} dipoles nearly cancel, so the data do "
            "not determine them, and their limits are infinite. Lower n_dipoles, fit "
            "a source on the midline without symmetric, or choose another window."
        )
    return cancelled


def _by_chance(window: Regression, n_dipoles: int, n_axes: int) -> float:
    """Return the most χ² that a dipole, or a pair, takes out of noise."""
    return chi2.isf(_RARE, n_dipoles * (n_axes * window.variances.sum() + 2) + 3)


def _named(chosen: Array) -> str:
    """Begin a sentence with the dipoles, numbered from 1 as in their table."""
    if len(chosen) == 1:
        return "The dipole is"
    numbers = listed(np.flatnonzero(chosen) + 1)
    return f"Dipole {numbers} is" if chosen.sum() == 1 else f"Dipoles {numbers} are"
