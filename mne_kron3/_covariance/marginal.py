"""The covariance of one sample, which is what MNE's functions need.

Γ̂ estimates it only if all spatial patterns have the same spectrum. The residuals' own
scatter always does, but it is noisier. So the scatter is shrunk toward Γ̂, by an amount
that cross-validation over trials chooses. The same folds give the *optimism*: how much
louder new trials are than the fitted ones, once both are whitened by the result.
"""

from typing import NamedTuple

import mne
import numpy as np
from scipy.linalg import eigh
from scipy.optimize import minimize_scalar

from mne_kron3._covariance.artefacts import Artefacts
from mne_kron3._epochs.channels import by_block, type_scales
from mne_kron3._epochs.rank import Subspace
from mne_kron3._models.kronecker.shrinkage import choose_shrinkage, shrink
from mne_kron3._models.kronecker.solution import KroneckerFit
from mne_kron3._models.options import Options
from mne_kron3._models.selection import FoldScatters, fold_scatters
from mne_kron3._support.messages import logger
from mne_kron3._support.types import Array

# The likelihood counts all directions alike, but inverse methods depend most on the
# slow, loud ones, which Γ̂ understates. So Γ̂ gets its likeliest share to this power. A
# beamformer's data covariance does best with the scatter of its very own trials.
_SHARE_EXPONENT, _SHARE_EXPONENT_WITH_RESPONSE = 2, 6
# With this many samples per component, a refit of Γ̂ would change the optimism by 2%.
_AMPLE_SAMPLES = 50
# The least shrinkage, which keeps a covariance invertible.
_RIDGE = 1e-9


class _FoldVariances(NamedTuple):
    """Variances (f, k) along each fold's generalised eigenvectors of scatter and Γ̂."""

    eigenvalues: Array  # with a mean of 1
    train: Array
    test: Array

    def mixed(self, share: float) -> Array:
        """Return the variances under a mix with this share of Γ̂."""
        return (1 - share) * self.eigenvalues + share

    def cost(self, share: float) -> Array:
        """Return −2 log L of each held-out fold, at the scale that suits it best."""
        mixed = self.mixed(share)
        scales = np.mean(self.test / mixed, axis=1, keepdims=True)
        return np.log(mixed * scales).sum(axis=1)

    def optimism(self, share: float, weights: Array) -> float:
        """Return the whitened power of new trials over that of the fitted ones."""
        mixed = self.mixed(share)
        ratios = np.mean(self.test / mixed, axis=1) / np.mean(
            self.train / mixed, axis=1
        )
        # Its logarithm falls about as 1/trials, and each fold was fitted to a part.
        fitted_part = weights @ (1 - weights)
        optimism = np.exp(weights @ np.log(ratios) * fitted_part)
        # A part that is singular only shows the optimism at which it would become so.
        return float(np.clip(optimism, 1, 1 / (weights @ weights)))


def marginal_covariance(
    fit: KroneckerFit,
    subspace: Subspace,
    info: mne.Info,
    unweighted: Array,
    artefacts: Artefacts,
    options: Options,
) -> tuple[Array, float]:
    """Return the (p, p) covariance over the channels, and its optimism.

    Trials count by 1/δ in its shape. Its scale is that of their ``unweighted`` scatter
    over the channels. Both leave out the artefacts.
    """

    def at_sensors(matrix: Array) -> Array:
        return subspace.to_sensors @ matrix @ subspace.to_sensors.T

    inclusion, _, folds, scatters = artefacts
    if inclusion.min() < 1:
        equal = np.ones(len(folds))
        plain = fold_scatters(fit.data, equal, inclusion, fit.design, 0 * folds)
        unweighted = at_sensors(plain.whole) / fit.data.shape[2]
    gamma, fold_gammas, shrinkage = _gammas(fit, inclusion, folds, options)

    blocks, ranks = by_block(info), subspace.ranks
    share, optimisms = 1.0, np.ones(len(blocks))
    if len(scatters.train):
        bases = [_basis(subspace, info, rows, ranks[x]) for x, rows in blocks.items()]
        variances = [_diagonalize(scatters, fold_gammas, shrinkage, x) for x in bases]
        weights = scatters.test_dof / scatters.test_dof.sum()
        share = _choose_share(variances, weights, options.keep_sample_mean)
        optimisms = np.array([x.optimism(share, weights) for x in variances])
    logger.info("    Covariance of one sample: %.2f of Γ̂, the rest the scatter", share)

    scatter = at_sensors(shrink(scatters.whole, shrinkage))
    gamma, _ = to_unit_power(at_sensors(gamma), scatter, info, ranks)
    mixed = (1 - share) * scatter + share * gamma
    mixed, _ = to_unit_power(mixed, unweighted, info, ranks)
    roots = np.empty(len(mixed))
    for rows, optimism in zip(blocks.values(), optimisms, strict=True):
        roots[rows] = np.sqrt(optimism)
    overall = 1 / np.average(1 / optimisms, weights=[ranks[name] for name in blocks])
    return mixed * np.outer(roots, roots), float(overall)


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


def _gammas(
    fit: KroneckerFit, inclusion: Array, folds: Array, options: Options
) -> tuple[Array, Array, float]:
    """Return Γ̂ without the artefacts, the same without each fold, and its shrinkage.

    Among fewer trials than channels, one artefact can dominate Γ̂ despite its δ.
    """
    psi, shrinkage, has_artefacts = fit.psi, fit.solution.shrinkage, inclusion.min() < 1
    n_samples = max(inclusion.sum() - fit.design.n_terms, 1) * psi.n_effective
    if n_samples >= _AMPLE_SAMPLES * len(fit.gamma) and not has_artefacts:
        return fit.gamma, fit.gamma[None], shrinkage

    def whiten(trials: Array) -> Array:
        return psi.whiten(trials[..., : psi.n_used])

    white = fold_scatters(fit.data, fit.delta, inclusion, fit.design, folds, whiten)
    if options.shrinkage == "auto" and has_artefacts:
        shrinkage = choose_shrinkage(white.whole, n_samples)
    gammas = [shrink(x, max(shrinkage, _RIDGE)) for x in (white.whole, *white.train)]
    return gammas[0], np.array(gammas[1:]), shrinkage


def _basis(subspace: Subspace, info: mne.Info, rows: Array, rank: int) -> Array | None:
    """Return orthonormal rows for what these channels see; None if all components."""
    to_sensors = subspace.to_sensors
    if rank == to_sensors.shape[1]:
        return None
    seen = to_sensors / type_scales(info, np.sum(to_sensors**2, axis=1))[:, None]
    return np.linalg.eigh(seen[rows].T @ seen[rows])[1][:, -rank:].T


def _diagonalize(
    scatters: FoldScatters, gammas: Array, shrinkage: float, basis: Array | None
) -> _FoldVariances:
    """Diagonalise each fold's scatter and Γ̂ together, and so every mix of the two."""
    rows, gammas = [], np.broadcast_to(gammas, scatters.train.shape)
    for gamma, train, test in zip(gammas, scatters.train, scatters.test, strict=True):
        gamma, shrunk, train, test = (
            x if basis is None else basis @ x @ basis.T
            for x in (gamma, shrink(train, shrinkage), train, test)
        )
        values, filters = eigh(shrunk, gamma)
        variances = (np.sum(x @ filters * filters, axis=0) for x in (train, test))
        rows.append([np.maximum(values / values.mean(), _RIDGE), *variances])
    return _FoldVariances(*np.swapaxes(rows, 0, 1))


def _choose_share(
    blocks: list[_FoldVariances], weights: Array, has_response: bool
) -> float:
    """Return the share of Γ̂, from the likelihood of the held-out trials."""

    def cost(share: float) -> float:
        return float(sum(weights @ block.cost(share) for block in blocks))

    likeliest = minimize_scalar(cost, bounds=(0, 1), method="bounded").x
    exponent = _SHARE_EXPONENT_WITH_RESPONSE if has_response else _SHARE_EXPONENT
    return float(likeliest**exponent)
