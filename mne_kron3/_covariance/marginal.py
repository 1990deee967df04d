"""The covariance of one sample, which is what MNE's functions need.

Γ̂ is that only if all spatial patterns have one spectrum. The residuals' own scatter is
it always, but is noisier. Cross-validation over trials mixes the two, and tells how
much louder than the fitted trials new ones are under the mix.
"""

import mne
import numpy as np
from scipy.linalg import eigh
from scipy.stats import trim_mean

from mne_kron3._epochs.channels import by_block, type_scales
from mne_kron3._epochs.rank import Subspace
from mne_kron3._models.kronecker.shrinkage import choose_shrinkage, shrink
from mne_kron3._models.kronecker.solution import KroneckerFit
from mne_kron3._models.options import Options
from mne_kron3._models.selection import FoldScatters, assign_folds, fold_scatters
from mne_kron3._support.messages import logger
from mne_kron3._support.types import Array

_SHARES = np.array([0, 0.001, 0.003, 0.01, 0.02, 0.05, *np.arange(1, 11) / 10])  # of Γ̂
# The data depart clearly from Γ̂ if they give it at most this share, in this many folds.
_CLEAR_SHARE, _CLEAR_FOLDS = 0.8, 0.7
# The likelihood counts all directions alike. Inverse methods depend most on the slow,
# loud ones, which Γ̂ understates, so its odds are only this much of the likeliest.
_CAUTION = 0.1
# A beamformer cancels best with the scatter of the very trials that it filters.
_CAUTION_WITH_RESPONSE = 0.01
_NEGLIGIBLE_OPTIMISM = 1.05
# With this many samples per component Γ̂ has no more, and need not leave a fold out.
_AMPLE = 20


def to_unit_power(
    cov: Array, scatter: Array, info: mne.Info, ranks: dict[str, int]
) -> tuple[Array, Array]:
    """Scale each block so that MNE's whitener gives ``scatter`` a power of 1.

    Returns the covariance, and each channel's factor.
    """
    factors, units = np.ones(len(cov)), type_scales(info, np.diagonal(cov))
    for name, rows in by_block(info).items():
        square, kept = np.ix_(rows, rows), slice(-ranks[name], None)
        scale = np.outer(units[rows], units[rows])
        values, vectors = np.linalg.eigh(cov[square] / scale)
        powers = np.sum(vectors * (scatter[square] / scale @ vectors), axis=0)
        factors[rows] = np.mean(powers[kept] / values[kept])
    cov = cov * np.sqrt(np.outer(factors, factors))
    return (cov + cov.T) / 2, factors


def marginal_covariance(
    fit: KroneckerFit,
    subspace: Subspace,
    info: mne.Info,
    plain: Array,
    loud: Array,
    options: Options,
) -> tuple[Array | None, float]:
    """Return the covariance over the channels, or None if it is Γ̂, and its optimism.

    ``plain`` is the channels' unweighted scatter, and ``loud`` marks trials to omit.
    """
    delta, to_sensors = fit.delta, subspace.to_sensors
    n_trials = int(np.sum(~loud))
    n_folds = min(n_trials, 10) if n_trials <= 30 else 5
    folds = np.full(len(delta), -1)
    folds[~loud] = assign_folds(delta[~loud], n_folds, fit.design.strata[~loud])
    if loud.any():
        equal = fold_scatters(fit.data, np.ones(len(delta)), fit.design, folds)
        plain = to_sensors @ equal.whole @ to_sensors.T / fit.data.shape[2]
    own = fold_scatters(fit.data, 1 / delta, fit.design, folds)

    blocks = by_block(info)
    share, optimisms = 1.0, dict.fromkeys(blocks, 1.0)
    gamma, gammas, amount = _gammas(fit, folds, len(own.train), options.shrinkage)
    if len(own.train) > 1:
        bases = {
            name: _basis(to_sensors, info, rows, subspace.ranks[name])
            for name, rows in blocks.items()
        }
        caution = _CAUTION_WITH_RESPONSE if options.keep_sample_mean else _CAUTION
        share, optimisms = _cross_validate(own, gammas, bases, amount, caution)
    logger.info("    Covariance of one sample: %g of Γ̂, the rest the residuals'", share)
    if share == 1 and not loud.any() and max(optimisms.values()) == 1:
        return None, 1.0

    scatter = to_sensors @ shrink(own.whole, amount) @ to_sensors.T
    gamma = to_sensors @ gamma @ to_sensors.T
    gamma, _ = to_unit_power(gamma, scatter, info, subspace.ranks)
    mixed = (1 - share) * scatter + share * gamma
    mixed, _ = to_unit_power(mixed, plain, info, subspace.ranks)
    roots = np.ones(len(mixed))
    for name, rows in blocks.items():
        roots[rows] = np.sqrt(optimisms[name])
    ranks = [subspace.ranks[name] for name in optimisms]
    optimism = 1 / np.average(1 / np.array([*optimisms.values()]), weights=ranks)
    return mixed * np.outer(roots, roots), float(optimism)


def _gammas(
    fit: KroneckerFit, folds: Array, n_folds: int, shrinkage: float | str
) -> tuple[Array, Array, float]:
    """Return Γ̂ without fold −1, the same without each other fold, and the shrinkage."""
    psi, delta = fit.psi, fit.delta
    gamma, amount, omits = fit.gamma, fit.solution.shrinkage, folds.min() < 0
    # Among fewer trials than channels, one artefact can take Γ̂ over despite its δ.
    is_swayed = omits and len(delta) < 2 * len(gamma)
    if len(delta) * psi.n_effective >= _AMPLE * len(gamma) and not is_swayed:
        return gamma, np.array([gamma] * n_folds), amount

    def whiten(trials: Array) -> Array:
        return psi.whiten(trials[..., : psi.n_used])

    scatters = fold_scatters(fit.data, 1 / delta, fit.design, folds, whiten)
    if omits:
        if shrinkage == "auto":
            n_samples = max(int(np.sum(folds >= 0)) - 1, 1) * psi.n_effective
            amount = choose_shrinkage(scatters.whole, n_samples)
        gamma = shrink(scatters.whole, max(amount, 1e-9))
    return gamma, np.array([shrink(x, amount) for x in scatters.train]), amount


def _basis(to_sensors: Array, info: mne.Info, rows: Array, rank: int) -> Array | None:
    """Return orthonormal rows for what these channels see; None if all components."""
    if rank == to_sensors.shape[1]:
        return None
    seen = to_sensors / type_scales(info, np.sum(to_sensors**2, axis=1))[:, None]
    return np.linalg.eigh(seen[rows].T @ seen[rows])[1][:, -rank:].T


def _cross_validate(
    own: FoldScatters,
    gammas: Array,
    bases: dict[str, Array | None],
    shrinkage: float,
    caution: float,
) -> tuple[float, dict[str, float]]:
    """Return the share of Γ̂, and each block's held-out power over its fitted power."""
    costs, ratios = np.zeros((len(gammas), len(_SHARES))), {}
    for name, basis in bases.items():
        ratios[name] = np.empty_like(costs)
        for fold, (gamma, train) in enumerate(zip(gammas, own.train, strict=True)):
            gamma, shrunk, train, test = (
                x if basis is None else basis @ x @ basis.T
                for x in (
                    shrink(gamma, 1e-9),
                    shrink(train, shrinkage),
                    train,
                    own.test[fold],
                )
            )
            values, filters = eigh(shrunk, gamma)
            mixed = np.outer(1 - _SHARES, values) + _SHARES[:, None] * values.mean()
            mixed = np.maximum(mixed, 1e-9 * values.mean())
            seen, unseen = (
                np.mean(np.sum(x @ filters * filters, axis=0) / mixed, axis=1)
                for x in (train, test)
            )
            ratios[name][fold] = unseen / seen
            # −2 log L of the held-out trials, at the scale that suits them best.
            costs[fold] += np.log(mixed * unseen[:, None]).sum(axis=1)
    best = int(costs.sum(axis=0).argmin())
    is_clear = np.mean(costs[:, best] < costs[:, -1]) >= _CLEAR_FOLDS
    is_clear &= _SHARES[best] <= _CLEAR_SHARE
    share = float(_SHARES[best]) if is_clear else 1.0
    share = caution * share / (caution * share + (1 - share))

    optimisms = {}
    for name, ratio in ratios.items():
        # An artefact that only one fold has says nothing of clean trials.
        # 1 − 1/optimism falls as 1/trials, and all trials are more than a fold left.
        loss = 1 - np.interp(share, _SHARES, 1 / trim_mean(ratio, 0.1))
        loss *= 1 - 1 / len(gammas)
        optimism = float(1 / (1 - loss))
        optimisms[name] = optimism if optimism > _NEGLIGIBLE_OPTIMISM else 1.0
    return share, optimisms
