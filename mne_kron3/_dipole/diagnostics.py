"""Warnings about fits that should not be trusted, each with its likely cure."""

import numpy as np
from scipy.stats import chi2

from mne_kron3._dipole.constraints import Constraints
from mne_kron3._dipole.regression import Regression
from mne_kron3._dipole.scan import scan
from mne_kron3._dipole.search import Search
from mne_kron3._support.messages import listed, warn
from mne_kron3._support.types import Array

# Real noise is never just as modelled, so even the right dipoles can exceed a quantile
# of χ². They stay below this ratio of χ² to its degrees of freedom.
_MAX_REDUCED_CHI2 = 1.5
# The same allowance for what one more dipole explains, over what it would by chance.
_MAX_OVER_CHANCE = 2.0
# The level of the χ² tests. It is small because a search picks the best of many points.
_ALPHA = 1e-4
# A dipole whose field is this many times that of all together is cancelled by another.
_MAX_FIELD_RATIO = 5


def chi2_of_one_more(search: Search, window: Regression, design: Array) -> float:
    """Return the most χ² that one more dipole explains at any point of the grid."""
    singles = np.concatenate(search.grid_fields)[:, None]
    fractions = scan(singles, window.normalized, design, search.head.n_moments, True)[0]
    return fractions.max() * window.chi_square(window.data)


def check_misfit(
    window: Regression,
    khi2: float,
    nfree: int,
    one_more: float,
    constraints: Constraints,
    is_exact_head: bool,
) -> None:
    """Warn if the dipoles leave more than noise.

    ``one_more`` is the χ² that another dipole would explain. It shows a missing source
    that a long window dilutes in ``khi2``.
    """
    is_missing = one_more > _MAX_OVER_CHANCE * _chance_chi2(window, 1, 1)
    if not is_missing and khi2 <= max(
        _MAX_REDUCED_CHI2 * nfree, chi2.isf(_ALPHA, nfree)
    ):
        return
    estimates, other_model = "time courses", "other positions"
    if constraints.fits_positions:
        estimates = "positions"
        other_model = (
            "symmetric=False" if constraints.symmetric else "a pair (symmetric=True)"
        )
    source = "another source stands out, and " if is_missing else ""
    head_error = "head_error='typical'" if is_exact_head else "a larger head_error"
    warn(
        f"The dipoles do not explain the data: {source}χ² is {khi2 / nfree:.1f} "
        f"times its {nfree} degrees of freedom. Their {estimates} may be biased and "
        f"their limits too narrow. Try more dipoles, {other_model}, a shorter window "
        f"or {head_error}. Check too that the covariance and evoked.nave belong to "
        "these data."
    )


def check_inside(eccentricity: Array) -> None:
    """Warn about dipoles on the boundary, where ``eccentricity`` is 1."""
    if (on_boundary := eccentricity > 0.999).any():
        warn(
            f"{_subject(on_boundary)} against the skull, where limits do not hold. "
            "Look for an artefact or a bad channel, check the head model and the "
            "sensors' positions, or try another window or number of dipoles."
        )


def check_strength(
    window: Regression, design: Array, groups: Array, reduced_chi2: float
) -> None:
    """Warn about dipoles that explain no more than one fitted to noise would.

    ``groups`` numbers the dipoles, both of a pair alike. A ``reduced_chi2`` below 1
    says that the noise is weaker than modelled.
    """
    n_axes = design.shape[1] // len(groups)
    with_all = window.chi_square(window.solve(design)[1])
    is_weak = np.zeros(len(groups), bool)
    for members in groups == np.unique(groups)[:, None]:
        others = design[:, ~members.repeat(n_axes)]
        residual = window.solve(others)[1] if others.size else window.data
        chance = min(reduced_chi2, 1) * _chance_chi2(window, members.sum(), n_axes)
        is_weak[members] = window.chi_square(residual) - with_all < chance
    if is_weak.any():
        warn(
            f"{_subject(is_weak)} not clearly above the noise, and may lie anywhere. "
            "Fit fewer dipoles, fit a window that holds the response alone, or average "
            "more trials."
        )


def check_cancelling(contributions: Array) -> Array:
    """Tell which of the dipoles' (n, k, q) fields mostly cancel, and warn if any do.

    Two dipoles can close in on each other with ever larger, opposite moments. The
    likelihood then has no maximum, and the linearised limits mean nothing.
    """
    norms = np.linalg.norm(contributions, axis=(1, 2))
    is_cancelled = norms > _MAX_FIELD_RATIO * np.linalg.norm(contributions.sum(axis=0))
    if is_cancelled.any():
        warn(
            f"The fields of {is_cancelled.sum()} dipoles nearly cancel, so the data do "
            "not determine them, and their limits are infinite. Lower n_dipoles, fit "
            "a source on the midline without symmetric, or choose another window."
        )
    return is_cancelled


def _chance_chi2(window: Regression, n_dipoles: int, n_axes: int) -> float:
    """Return the most χ² that a dipole, or a pair, explains in pure noise."""
    n_amplitudes = n_axes * window.noise_fraction.sum()
    return chi2.isf(_ALPHA, n_dipoles * (n_amplitudes + 2) + 3)


def _subject(chosen: Array) -> str:
    """Begin a sentence with the dipoles, numbered from 1 as in their table."""
    if len(chosen) == 1:
        return "The dipole is"
    numbers = listed(np.flatnonzero(chosen) + 1)
    return f"Dipole {numbers} is" if chosen.sum() == 1 else f"Dipoles {numbers} are"
