"""Components of trials that the single product has whitened.

Once the channels are unmixed, component c of trial r has the variance δ_rc × psd_cj at
frequency j. Both are relative to the single product, under which they are all 1. We
raise the likelihood over δ, the spectra and the unmixing in turn, and then shrink the
result toward the single product by as much as chance could explain.
"""

from dataclasses import dataclass, replace

import numpy as np

from mne_kron3._models.components.estimates import (
    CHANCE_FACTOR,
    fit_variance_priors,
    smooth_spectra,
    unmixing_step,
)
from mne_kron3._models.linalg import nearest_orthogonal
from mne_kron3._models.variances import (
    INFINITE_DOF,
    shrink_to_trial_level,
    trial_levels,
)
from mne_kron3._support.messages import logger, progress
from mne_kron3._support.threads import sum_over_blocks
from mne_kron3._support.types import Array

MAX_STEPS = 10
# Steps end once one raises the log-likelihood by less than this per number.
TOLERANCE = 2e-4
# Added to powers of order 1, so that a silent component has a logarithm.
_LEAST_POWER = 1e-12


@dataclass(frozen=True, eq=False)
class Separation:
    """The k components of r whitened trials, at m frequencies."""

    unmixing: Array  # (k, k)
    relative_psd: Array  # (k, m)
    prior_dof: Array  # (k,): of the prior that holds δ_rc near the level of its trial
    delta: Array  # (r, k)


def separate(white: Array, pooled_psd: Array, dof: int) -> Separation:
    """Fit (r, k, m) whitened numbers, of which ``dof`` trials are independent.

    ``pooled_psd`` (m,) is the variance that each number had before whitening.
    """
    r, k, m = white.shape
    unmixing, ones = _initial_unmixing(white, pooled_psd), np.ones((k, m))
    single = Separation(unmixing, ones, np.full(k, INFINITE_DOF), np.ones((r, k)))
    state = replace(single, prior_dof=np.full(k, 20.0))
    for step in progress(range(MAX_STEPS), "Component steps"):
        # The first step only learns how the components differ.
        state, improvement = _step(white, dof, state, updates_unmixing=step > 0)
        if improvement < TOLERANCE:
            break

    share = _share_beyond_chance(state, dof)
    logger.info(
        "    Components: %.0f%% of their departure from the single product is kept",
        100 * share,
    )
    return _shrunk(white, state, share) if share else single


def _initial_unmixing(white: Array, pooled_psd: Array) -> Array:
    """Return the principal axes of the trials, once they have their spectrum back.

    Those are the generalised eigenvectors of the plain scatter and Γ. They separate
    slow sources from fast ones.
    """
    amplitudes = np.sqrt(pooled_psd / pooled_psd.mean()).astype(white.dtype)

    def scatter(block: slice) -> list[Array]:
        coloured = white[block] * amplitudes
        return [(coloured @ coloured.swapaxes(1, 2)).sum(axis=0)]

    (total,) = sum_over_blocks(scatter, len(white), white[0].size)
    return np.linalg.eigh(total)[1].T


def _step(
    white: Array, dof: int, state: Separation, updates_unmixing: bool
) -> tuple[Separation, float]:
    """Update δ, the spectra and the unmixing from one pass over the data."""
    r, k, m = white.shape
    unmixing, old_psd = state.unmixing.astype(white.dtype), state.relative_psd
    precisions = (1 / old_psd).astype(white.dtype)
    powers, delta = np.empty((2, r, k))

    def visit(block: slice) -> list[Array]:
        sources = unmixing @ white[block]
        weighted = sources * precisions
        powers[block] = np.einsum("rcj,rcj->rc", weighted, sources) / m + _LEAST_POWER
        delta[block] = shrink_to_trial_level(powers[block], state.prior_dof, m)
        weighted /= delta[block, :, None].astype(white.dtype)
        sums = [np.einsum("rcj,rcj->cj", weighted, sources)]
        if updates_unmixing:
            sums.append((weighted @ sources.swapaxes(1, 2)).sum(axis=0))
        return sums

    squares, *products = sum_over_blocks(visit, r, k * m, least=4)
    change, improvement = np.eye(k), np.inf
    if updates_unmixing:
        change, improvement = unmixing_step(products[0] / (r * m), delta, old_psd)

    periodograms = squares * old_psd / r + _LEAST_POWER
    psd = smooth_spectra(periodograms, dof)
    prior = fit_variance_priors(powers, m)
    # The rows of W carry the scale, so that δ and the spectra stay of order 1.
    rise = np.mean(periodograms / psd, 1) / np.mean(periodograms / old_psd, 1)
    new_unmixing = change @ state.unmixing / np.sqrt(rise * prior.scale)[:, None]
    delta = shrink_to_trial_level(powers / prior.scale, prior.dof, m)
    return Separation(new_unmixing, psd, prior.dof, delta), improvement


def _share_beyond_chance(state: Separation, dof: int) -> float:
    """Return the James–Stein factor of the departure from the single product.

    That departure is the variance of log δ over trials plus that of the log spectrum
    over frequencies. Each component's filter has k free weights, which are fitted to
    dof × m numbers. That alone makes a departure of about 2 k / (dof × m).
    """
    k, m = state.relative_psd.shape
    departure = np.mean(np.log(state.relative_psd).var(1) + 2 / (state.prior_dof - 1))
    chance = CHANCE_FACTOR * 2 * k / (dof * m)
    return float(max(1 - chance / departure, 0))


def _shrunk(white: Array, state: Separation, share: float) -> Separation:
    """Keep a ``share`` of each departure from the single product, and update δ."""
    r, k, m = white.shape
    psd = state.relative_psd**share
    unmixing = state.unmixing / np.sqrt(np.mean(state.relative_psd / psd, 1))[:, None]
    # Under the single product, any rotation of the whitened channels is as good.
    rotation = nearest_orthogonal(unmixing)
    unmixing = rotation + share * (unmixing - rotation)
    prior_dof = np.minimum(state.prior_dof / share, INFINITE_DOF)

    filters, precisions = unmixing.astype(white.dtype), (1 / psd).astype(white.dtype)
    powers = np.empty((r, k))

    def measure(block: slice) -> None:
        squares = np.square(filters @ white[block])
        powers[block] = np.einsum("rcj,cj->rc", squares, precisions) / m + _LEAST_POWER

    sum_over_blocks(measure, r, k * m)
    # Shrink each trial's level toward 1, to level ** share.
    powers *= trial_levels(powers, prior_dof, m) ** (share - 1)
    delta = shrink_to_trial_level(powers, prior_dof, m)
    return Separation(unmixing, psd, prior_dof, delta)
