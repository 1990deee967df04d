"""Confidence limits, from the linearised model.

Every sample brings its own amplitudes, so the fitted waveforms Ŝ hold noise that the
usual information matrix would count as signal. The covariance of positions and
orientations is therefore the sandwich H⁻¹ M H⁻¹. Take one column of the data, with
weights Λ, waveforms ŝ and noise variance v. With Dᵢ the derivative of A less its part
in the span of A, it adds

    tr(Dᵢᵀ Λ Dⱼ [ŝ ŝᵀ − v (AᵀΛA)⁻¹]) to Hᵢⱼ,    v ŝᵀ Dᵢᵀ Λ Dⱼ ŝ to Mᵢⱼ.

An error of the head is common to all columns, so its part of M is summed over them
before it is squared.

Two corrections matter for weak sources. Choosing the best position adds Takeuchi's
tr(H⁻¹M) to the power of Ŝ, which is taken off with the v. And the power that remains
is itself uncertain, so the limits are Student's.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy.linalg import block_diag, null_space
from scipy.stats import chi2, norm
from scipy.stats import t as student

from mne_kron3._dipole.regression import Regression
from mne_kron3._dipole.sources import columns
from mne_kron3._support.types import Array

_LEVEL = 0.95
_UPPER = (1 + _LEVEL) / 2
# H is kept above this share of the usual information, where noise explains all of it.
_LEAST_SHARE = 1e-2


@dataclass(frozen=True)
class Linearised:
    """The fields of n dipoles, and the ways in which they can change."""

    fields: Array  # (n, k, 3)
    slopes: Array  # (n, 3, k, 3)
    axes: Array  # (n, 3, c), orthonormal: the moments lie in their span
    non_silent: Array  # (n, 3, 2 or 3), orthonormal: the axes turn within their span
    links: Array  # (3 n, n_shifts): how the positions follow from the free shifts

    def derivatives(self) -> tuple[Array, Array]:
        """Return those of A and of the block-diagonal axes, by shifts and angles."""
        n, turns = len(self.axes), _turns(self.axes, self.non_silent)
        shifts = [
            _at(dipole, slope @ self.axes[dipole], n)
            for dipole in range(n)
            for slope in self.slopes[dipole]
        ]
        by_shift = np.tensordot(self.links.T, shifts, 1)
        unturned = np.zeros((len(by_shift), *turns.shape[1:]))
        by_turn = np.hstack(list(self.fields)) @ turns
        return np.vstack([by_shift, by_turn]), np.vstack([unturned, turns])


@dataclass(frozen=True)
class Errors:
    """The covariances of the estimates of n dipoles."""

    positions: Array  # (n, 3, 3)
    moments: Array  # (n, q, 3, 3), at each sample
    n_parameters: int  # besides the waveforms
    excused: float  # the χ² that errors of the whole head account for


def errors_of(
    model: Linearised,
    waveforms: Array,
    window: Regression,
    placing: Regression,
    inefficiency: float = 1.0,
    whole: Array | None = None,
) -> Errors:
    """Propagate noise and the head's error to the estimates.

    The (n c, q) ``waveforms`` were fitted to ``window``, and the positions and axes to
    ``placing``. ``inefficiency`` scales all variance that is due to noise. ``whole``
    holds the errors of the head that ``placing`` does not weigh.
    """
    design, axes = columns(model.fields, model.axes), block_diag(*model.axes)
    by_design, by_axes = model.derivatives()
    sizes = placing.solve(design)[0]
    if placing is not window:
        # The head also errs in the part of a waveform that whitening leaves out.
        placing = replace(placing, time_courses=np.linalg.pinv(sizes) @ waveforms)
    changes = by_design @ sizes
    scores = placing.weigh(placing.solve(design, changes)[1])
    meat = _products(scores, scores * placing.gains * placing.variances)
    plain, bread = _breads(design, by_design, placing, meat)

    # A moment errs with its own sample's noise, and as waveforms absorb other errors.
    roots = axes @ window.spread(design)
    own = roots @ roots.swapaxes(1, 2) * window.variances[:, None, None]
    absorbed = placing.at_samples(design, by_design @ waveforms, changes)
    sensitivity = (by_axes @ waveforms - axes @ absorbed).T
    cov = inefficiency * bread @ meat @ bread.T
    of_moments = inefficiency * np.tensordot(window.time_courses.T**2, own, 1)
    of_moments += sensitivity @ cov @ sensitivity.swapaxes(1, 2)

    excused = 0.0
    if placing.errors is not None and whole is not None:
        errors = np.concatenate([whole, placing.errors])
        pulls = _products(scores, errors)
        biases, (taken, left) = plain @ pulls, placing.solve(design, errors)
        direct = axes @ taken @ placing.time_courses
        in_moments = direct.T + sensitivity @ biases
        cov += biases @ biases.T
        of_moments += in_moments @ in_moments.swapaxes(1, 2)
        # What no other dipole can mimic of these errors is left in the residual.
        n, weighted = len(whole), placing.weigh(left[: len(whole)])
        gram = _products(weighted, whole) - pulls[:, :n].T @ biases[:, :n]
        seen = np.tensordot(weighted, placing.data)
        excused = seen @ np.linalg.solve(np.eye(n) + gram, seen)

    n_shifts = model.links.shape[1]
    of_positions = model.links @ cov[:n_shifts, :n_shifts] @ model.links.T
    blocks = [slice(start, start + 3) for start in range(0, len(axes), 3)]
    return Errors(
        np.array([of_positions[block, block] for block in blocks]),
        np.array([of_moments[:, block, block] for block in blocks]),
        len(cov),
        excused,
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


def _products(left: Array, right: Array) -> Array:
    """Return the (a, b) inner products of two stacks of matrices."""
    return left.reshape(len(left), -1) @ right.reshape(len(right), -1).T


def _at(dipole: int, block: Array, n_dipoles: int) -> Array:
    """Put a block in the columns of one dipole, and zeros in those of the others."""
    return np.kron(np.eye(n_dipoles)[dipole], block)


def _turns(axes: Array, non_silent: Array) -> Array:
    """Return the derivatives of the block-diagonal axes by each angle they can turn."""
    n, _, n_axes = axes.shape
    turns = [
        _at(dipole, _at(dipole, direction[None], n).T, n)
        for dipole, (own, span) in enumerate(zip(axes, non_silent, strict=True))
        for direction in (span @ null_space(own.T @ span)).T
    ]
    return np.reshape(turns, (-1, 3 * n, n * n_axes))


def _breads(
    design: Array, by_design: Array, regression: Regression, meat: Array
) -> tuple[Array, Array]:
    """Return the inverse of the usual information, and the corrected H⁻¹."""

    def information(waveforms: Array) -> Array:
        changes = regression.solve(design, by_design @ waveforms)[1]
        return _products(changes, regression.weigh(changes))

    usual, n_samples = (
        information(regression.solve(design)[0]),
        regression.variances.sum(),
    )
    # A root of the usual information's inverse, taken with all parameters on one scale.
    scales = np.sqrt(np.maximum(np.diagonal(usual), 1e-100))
    values, vectors = np.linalg.eigh(usual / np.outer(scales, scales))
    root = vectors / np.sqrt(np.maximum(values, 1e-14)) / scales[:, None]
    # Along these directions, a unit of χ² in each waveform is this share of it.
    weights = np.sqrt(regression.variances / max(n_samples, 1e-100))
    per_unit = sum(information(x * weights) for x in regression.spread(design).T)
    units, vectors = np.linalg.eigh(root.T @ per_unit @ root)
    root = root @ vectors

    def signal_share(noise_power: float) -> Array:
        return np.maximum(1 - noise_power * units, _LEAST_SHARE)

    optimism = np.sum(np.diagonal(root.T @ meat @ root) / signal_share(n_samples))
    share = signal_share(n_samples + optimism / design.shape[1])
    return root @ root.T, root * _student_factor(share, units) / share @ root.T


def _student_factor(share: Array, units: Array) -> Array:
    """Return the ratio of Student's quantile to the normal one, in each direction.

    The degrees of freedom are Satterthwaite's, for the noncentral χ² of a waveform.
    """
    scatter = 2 * units * (1 + share) * ((2 - share) / share) ** 2
    freedom = np.maximum(2 / np.maximum(scatter, 1e-9), 1)
    return student.ppf(_UPPER, freedom) / norm.ppf(_UPPER)
