"""Components of trials that the single product has whitened.

Number (c, j) of trial r has the variance δ_rc g_cj once the channels are unmixed. A
fifth of the trials is held out, to tell how much of what the rest shows is real.
"""

from dataclasses import dataclass, replace

import numpy as np

from mne_kron3._models.components.estimates import (
    fit_priors,
    smoothed,
    unmixing_step,
)
from mne_kron3._models.variances import (
    INFINITE_DOF,
    InverseGammaPrior,
    shrink_to_trial_level,
    trial_levels,
)
from mne_kron3._support.messages import logger, progress
from mne_kron3._support.threads import sum_over_blocks
from mne_kron3._support.types import Array

N_FOLDS = 5
_MOST_STEPS, _FINAL_STEPS = 12, 2
_LEAST_GAIN, _LEAST_REAL_GAIN = 2e-4, 2e-3  # nats per number: of a step, and in all
_LEAST_SAMPLES = 4  # per component
_SPECTRAL_TRUST = (0.0, 0.25, 0.5, 0.7, 0.85, 1.0)
_VARIANCE_TRUST = (0.0, 0.1, 0.25, 0.5, 1.0)


@dataclass(frozen=True, eq=False)
class Separation:
    """The state of a fit to (r, k, m) numbers."""

    unmixing: Array  # (k, k)
    relative_psd: Array  # (k, m)
    prior_dof: Array  # (k,): of the law that draws δ_rc toward its trial's level
    delta: Array  # (r, k)


def separate(white: Array, powers: Array) -> Separation:
    """Fit white (r, k, m) numbers, whose first r // `N_FOLDS` trials may be held out.

    ``powers`` (m,) is the variance that each number had before whitening.
    """
    r, k, m = white.shape
    test, train = white[: r // N_FOLDS], white[r // N_FOLDS :]
    single = Separation(
        _start(train, powers),
        np.ones((k, m)),
        np.full(k, INFINITE_DOF),
        np.ones((r, k)),
    )
    if not len(test) or k < 2 or len(train) * m < _LEAST_SAMPLES * k:
        logger.info("    Components: too few data, so all follow the single product")
        return single

    state = replace(single, prior_dof=np.full(k, 20.0))
    for step in progress(range(_MOST_STEPS), "Component steps"):
        state, gain = _step(train, state, rotates=step > 0)
        if step and gain < _LEAST_GAIN:
            break
    trust = _held_out_trust(test, state)
    logger.info(
        "    Components: held-out trials confirm %.0f%% of their spectra's and %.0f%% "
        "of their variances' departure from the single product",
        *100 * np.array(trust),
    )
    if not any(trust):
        return single

    state = replace(
        state,
        relative_psd=state.relative_psd ** trust[0],
        prior_dof=state.prior_dof / max(trust[1], 1 / INFINITE_DOF),
    )
    for step in range(_FINAL_STEPS):
        state, _ = _step(white, state, trust, rotates=step + 1 < _FINAL_STEPS)
    return state


def _start(white: Array, powers: Array) -> Array:
    """Return the generalised eigenvectors of the plain scatter and Γ, as rows."""
    roots = np.sqrt(powers / powers.mean()).astype(white.dtype)

    def scatter(block: slice) -> list[Array]:
        coloured = white[block] * roots
        return [(coloured @ coloured.swapaxes(1, 2)).sum(axis=0)]

    (total,) = sum_over_blocks(scatter, len(white), white[0].size)
    return np.linalg.eigh(total)[1].T


def _step(
    white: Array,
    state: Separation,
    trust: tuple[float, float] = (1.0, 1.0),
    rotates: bool = True,
) -> tuple[Separation, float]:
    """Update δ, the spectra and the unmixing from one pass over the data."""
    r, k, m = white.shape
    unmixing = state.unmixing.astype(white.dtype)
    precisions = (1 / state.relative_psd).astype(white.dtype)
    powers, delta = np.empty((2, r, k))

    def visit(block: slice) -> list[Array]:
        sources = unmixing @ white[block]
        weighted = sources * precisions
        powers[block] = np.einsum("rcj,rcj->rc", weighted, sources) / m + 1e-12
        delta[block] = shrink_to_trial_level(powers[block], state.prior_dof, m)
        weighted /= delta[block, :, None].astype(white.dtype)
        sums = [np.einsum("rcj,rcj->cj", weighted, sources)]
        if rotates:
            sums.append((weighted @ sources.swapaxes(1, 2)).sum(axis=0))
        return sums

    spectra, *products = sum_over_blocks(visit, r, k * m, least=4)
    change, gain = np.eye(k), np.inf
    if rotates:
        change, gain = unmixing_step(products[0] / (r * m), delta, state.relative_psd)

    spectra = spectra * state.relative_psd / r + 1e-12
    gains = np.exp(trust[0] * smoothed(spectra, r))
    # Keep each component's mean square, so that its law still fits.
    ratios = np.mean(spectra / gains, axis=1) / np.mean(
        spectra / state.relative_psd, axis=1
    )
    law = fit_priors(powers, m, trust[1])
    gains *= (ratios * law.scale)[:, None]
    delta = shrink_to_trial_level(powers / law.scale, law.dof, m)
    levels = np.exp(np.log(gains).mean(axis=1, keepdims=True))
    unmixing = change @ state.unmixing / np.sqrt(levels)
    return Separation(unmixing, gains / levels, law.dof, delta), gain


def _held_out_trust(test: Array, state: Separation) -> tuple[float, float]:
    """Return how far to follow the fitted spectra, and the spread of the variances."""
    m = test.shape[2]
    squares = np.square(state.unmixing.astype(test.dtype) @ test)

    def powers_under(trust: float) -> tuple[Array, float]:
        gains = state.relative_psd**trust
        gains *= np.mean(state.relative_psd / gains, axis=1, keepdims=True)
        powers = np.einsum("rcj,cj->rc", squares, (1 / gains).astype(test.dtype))
        return powers.astype(float) / m + 1e-12, np.log(gains).sum() / 2

    def scores(powers: Array, log_volume: float, law: InverseGammaPrior) -> Array:
        levels = law.scale * trial_levels(powers / law.scale, law.dof, m)
        densities = InverseGammaPrior(law.dof, levels).log_density(powers, m)
        return (densities.sum(axis=1) - log_volume) / test[0].size

    def law_under(trust: float) -> InverseGammaPrior:
        freedom = np.minimum(
            state.prior_dof / max(trust, 1 / INFINITE_DOF), INFINITE_DOF
        )
        return InverseGammaPrior(freedom, fit_priors(state.delta, trust=trust).scale)

    fitted = InverseGammaPrior(state.prior_dof, 1.0)
    spectral = max(
        _SPECTRAL_TRUST, key=lambda x: scores(*powers_under(x), fitted).sum()
    )
    best = powers_under(spectral)
    spread = max(_VARIANCE_TRUST, key=lambda x: scores(*best, law_under(x)).sum())
    gains = scores(*best, law_under(spread)) - scores(*powers_under(0), law_under(0))
    # Chance gains about half a nat for each number that was chosen on these trials.
    is_real = gains.mean() > max(_LEAST_REAL_GAIN, 5 / test.size)
    return (spectral, spread) if is_real else (0.0, 0.0)
