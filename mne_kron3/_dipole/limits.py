"""Confidence limits, from the linearised model.

Every sample brings its own amplitudes, so the fitted waveforms Ŝ hold noise that the
usual information matrix would count as signal. The covariance of positions and
orientations is therefore the sandwich H⁻¹ M H⁻¹. With Dᵢ the derivative of A less its
part in the span of A, and V the noise variances of the whitened samples,

    Hᵢⱼ = tr(Dᵢᵀ Dⱼ [Ŝ Ŝᵀ − tr(V) (AᵀA)⁻¹]),    Mᵢⱼ = tr(Dᵢᵀ Dⱼ Ŝ V Ŝᵀ).

Two corrections matter for weak sources. Choosing the best position adds Takeuchi's
tr(H⁻¹M) to the power of Ŝ, which is taken off with tr(V). And the power that remains
is itself uncertain, so the limits are Student's.
"""

from dataclasses import dataclass

import numpy as np
from scipy.linalg import block_diag, null_space
from scipy.stats import chi2, norm
from scipy.stats import t as student

from mne_kron3._dipole.noise import Noise
from mne_kron3._dipole.sources import columns, regress
from mne_kron3._support.types import Array

_LEVEL = 0.95
_UPPER = (1 + _LEVEL) / 2
# H is kept above this share of the usual information, where noise explains all of it.
_LEAST_SHARE = 1e-2


@dataclass(frozen=True)
class Errors:
    """The covariances of the estimates of n dipoles."""

    positions: Array  # (n, 3, 3)
    moments: Array  # (n, q, 3, 3), at each sample
    n_parameters: int  # besides the waveforms


def errors_of(
    fields: Array, slopes: Array, axes: Array, audible: Array, data: Array, noise: Noise
) -> Errors:
    """Propagate the noise of (k, q) data, whitened in space, to the estimates.

    The moments of each dipole lie in the span of its ``axes``, which may turn within
    the span of ``audible``. Both are orthonormal.
    """
    design, gain, moments = (
        columns(fields, axes),
        np.hstack(list(fields)),
        block_diag(*axes),
    )
    waveforms = regress(design, data)[0]
    inverse = np.linalg.pinv(design, 1e-10)
    spread = inverse @ inverse.T

    # The derivatives of A and of the axes, by each coordinate and then by each angle.
    turns = _turns(axes, audible)
    shifts = [
        _at(dipole, slope @ axes[dipole], len(axes))
        for dipole in range(len(axes))
        for slope in slopes[dipole]
    ]
    by_design = np.array([*shifts, *(gain @ turns)])
    by_axes = np.vstack([np.zeros((len(shifts), *moments.shape)), turns])
    absorbed = inverse @ by_design
    cov = _sandwich(by_design - design @ absorbed, waveforms, spread, noise)

    # A moment errs with its own sample's noise, and as waveforms absorb other errors.
    sensitivity = ((by_axes - moments @ absorbed) @ waveforms).T
    own = noise.temporal.sample_variances[:, None, None] * (
        moments @ spread @ moments.T
    )
    of_moments = own + sensitivity @ cov @ sensitivity.swapaxes(1, 2)
    blocks = [slice(3 * dipole, 3 * dipole + 3) for dipole in range(len(axes))]
    return Errors(
        noise.inefficiency * np.array([cov[block, block] for block in blocks]),
        noise.inefficiency
        * np.array([of_moments[:, block, block] for block in blocks]),
        len(cov),
    )


def limits(
    position_cov: Array, moment_covs: Array, orientations: Array, radial: Array
) -> dict[str, Array]:
    """Return one dipole's limits at each sample, with the keys and axes of MNE."""
    across = np.cross(radial, orientations)
    # Any direction across serves a dipole that is exactly radial.
    spare = np.cross(np.eye(3)[np.abs(orientations).argmin(axis=1)], orientations)
    across = np.where(
        np.linalg.norm(across, axis=1, keepdims=True) > 1e-9, across, spare
    )
    across /= np.linalg.norm(across, axis=1, keepdims=True)

    def half_width(cov: Array, directions: Array) -> Array:
        variances = (directions[:, None] @ cov @ directions[..., None]).ravel()
        return norm.ppf(_UPPER) * np.sqrt(np.maximum(variances, 0))

    volume = (
        4 / 3 * np.pi * np.sqrt(abs(np.linalg.det(chi2.ppf(_LEVEL, 3) * position_cov)))
    )
    return {
        "vol": np.full(len(orientations), volume),
        "depth": half_width(position_cov, np.cross(orientations, across)),
        "long": half_width(position_cov, orientations),
        "trans": half_width(position_cov, across),
        "qlong": half_width(moment_covs, orientations),
        "qtrans": half_width(moment_covs, across),
    }


def _at(dipole: int, block: Array, n_dipoles: int) -> Array:
    """Put a block in the columns of one dipole, and zeros in those of the others."""
    return np.kron(np.eye(n_dipoles)[dipole], block)


def _turns(axes: Array, audible: Array) -> Array:
    """Return the derivatives of the block-diagonal axes by each angle they can turn."""
    n, _, n_axes = axes.shape
    turns = [
        _at(dipole, _at(dipole, direction[None], n).T, n)
        for dipole, (own, span) in enumerate(zip(axes, audible, strict=True))
        for direction in (span @ null_space(own.T @ span)).T
    ]
    return np.reshape(turns, (-1, 3 * n, n * n_axes))


def _sandwich(
    derivatives: Array, waveforms: Array, spread: Array, noise: Noise
) -> Array:
    def information(power: Array) -> Array:
        return np.einsum("ikc,jkc->ij", derivatives, derivatives @ power)

    white, variances = waveforms @ noise.temporal.matrix.T, noise.temporal.variances
    usual = information(white @ white.T)
    # A root of the usual information's inverse, taken with all parameters on one scale.
    scales = np.sqrt(np.maximum(np.diagonal(usual), 1e-100))
    values, vectors = np.linalg.eigh(usual / np.outer(scales, scales))
    root = vectors / np.sqrt(np.maximum(values, 1e-14)) / scales[:, None]
    # Along these directions, a unit of χ² in each waveform is this share of it.
    units, vectors = np.linalg.eigh(root.T @ information(spread) @ root)
    root = root @ vectors
    meat = root.T @ information(white * variances @ white.T) @ root

    def signal_share(noise_power: float) -> Array:
        return np.maximum(1 - noise_power * units, _LEAST_SHARE)

    optimism = np.sum(meat.diagonal() / signal_share(variances.sum())) / len(white)
    share = signal_share(variances.sum() + optimism)
    bread = root * _student_factor(share, units) / share
    return bread @ meat @ bread.T


def _student_factor(share: Array, units: Array) -> Array:
    """Return the ratio of Student's quantile to the normal one, in each direction.

    The degrees of freedom are Satterthwaite's, for the noncentral χ² of a waveform.
    """
    scatter = 2 * units * (1 + share) * ((2 - share) / share) ** 2
    freedom = np.maximum(2 / np.maximum(scatter, 1e-9), 1)
    return student.ppf(_UPPER, freedom) / norm.ppf(_UPPER)
