"""Confidence limits, from the model linearised at the fit.

Every sample brings its own amplitudes, so the fitted waveforms Ŝ hold noise that the
usual information matrix would count as signal (the Neyman-Scott problem). The
covariance of positions and orientations is therefore the sandwich H⁻¹ M H⁻¹. Take one
column of the data, with weights Λ, waveforms ŝ and noise variance v. With Dᵢ the
derivative of the design A by parameter i, less its part in the span of A, it adds

    tr(Dᵢᵀ Λ Dⱼ [ŝ ŝᵀ − v (AᵀΛA)⁻¹]) to Hᵢⱼ,    v ŝᵀ Dᵢᵀ Λ Dⱼ ŝ to Mᵢⱼ.

An error of the head is common to all columns, so its part of M is summed over them
before it is squared.

Two corrections matter for weak sources. Choosing the best position adds Takeuchi's
tr(H⁻¹M) to the power of Ŝ, which is subtracted along with v. And the power that
remains is itself uncertain, so the limits use Student's t.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy.linalg import block_diag, null_space
from scipy.stats import chi2, norm
from scipy.stats import t as student

from mne_kron3._dipole.regression import Regression
from mne_kron3._dipole.sources import design_matrix
from mne_kron3._support.types import Array

_LEVEL = 0.95
_QUANTILE = (1 + _LEVEL) / 2
# Where noise explains all of the usual information, H is still this fraction of it.
_MIN_SIGNAL_FRACTION = 1e-2


@dataclass(frozen=True)
class Linearised:
    """The whitened fields of n dipoles, and the parameters that can change them."""

    fields: Array  # (n, k, 3)
    gradient: Array  # (n, 3, k, 3), by position
    axes: Array  # (n, 3, c), orthonormal: the moments lie in their span
    allowed_axes: Array  # (n, 3, 1 to 3), orthonormal: the axes turn within their span
    position_map: Array  # (3 n, n_shifts): from the free shifts to all coordinates

    def derivatives(self) -> tuple[Array, Array]:
        """Return those of A and of the block-diagonal axes, by shifts and angles."""
        n, by_angle = len(self.axes), _rotations(self.axes, self.allowed_axes)
        by_coordinate = [
            _in_columns_of(dipole, slope @ self.axes[dipole], n)
            for dipole in range(n)
            for slope in self.gradient[dipole]
        ]
        by_shift = np.tensordot(self.position_map.T, by_coordinate, 1)
        of_design = np.vstack([by_shift, np.hstack(list(self.fields)) @ by_angle])
        of_axes = np.vstack([np.zeros((len(by_shift), *by_angle.shape[1:])), by_angle])
        return of_design, of_axes


@dataclass(frozen=True)
class Covariances:
    """The covariances of the estimates of n dipoles."""

    positions: Array  # (n, 3, 3)
    moments: Array  # (n, q, 3, 3), at each sample
    n_parameters: int  # besides the waveforms
    whole_head_chi2: float  # the residual's χ² that errors of the whole head explain


def covariances(
    model: Linearised,
    waveforms: Array,
    window: Regression,
    objective: Regression,
    inefficiency: float = 1.0,
    whole_head_errors: Array | None = None,
) -> Covariances:
    """Propagate the noise and the head's errors to the estimates (the delta method).

    The (n c, q) ``waveforms`` were fitted to ``window``, and the positions and axes to
    ``objective``, which for an exact head is the same. ``inefficiency`` scales all
    variance that is due to noise.
    """
    design, axes = design_matrix(model.fields, model.axes), block_diag(*model.axes)
    design_slopes, axes_slopes = model.derivatives()
    amplitudes = objective.solve(design)[0]
    if objective is not window:
        # The head also errs in the part of a waveform that whitening leaves out.
        time_basis = np.linalg.pinv(amplitudes) @ waveforms
        objective = replace(objective, time_basis=time_basis)
    jacobian = design_slopes @ amplitudes
    scores = objective.weighted(objective.solve(design, jacobian)[1])
    meat = _inner(scores, scores * objective.noise_var * objective.noise_fraction)
    usual_bread, bread = _breads(design, design_slopes, objective, meat)
    cov = inefficiency * bread @ meat @ bread.T

    # A moment errs by its own sample's noise, and with the other parameters.
    roots = axes @ window.cov_root(design)
    by_column = roots @ roots.swapaxes(1, 2) * window.noise_fraction[:, None, None]
    absorbed = objective.solve_in_time(design, design_slopes @ waveforms, jacobian)
    sensitivity = (axes_slopes @ waveforms - axes @ absorbed).T
    moment_cov = inefficiency * np.tensordot(window.time_basis.T**2, by_column, 1)
    moment_cov += sensitivity @ cov @ sensitivity.swapaxes(1, 2)

    explained = 0.0
    if objective.model_errors is not None and whole_head_errors is not None:
        errors = np.concatenate([whole_head_errors, objective.model_errors])
        error_scores = _inner(scores, errors)
        biases = usual_bread @ error_scores
        in_waveforms, in_residual = objective.solve(design, errors)
        direct = axes @ in_waveforms @ objective.time_basis
        moment_biases = direct.T + sensitivity @ biases
        cov += biases @ biases.T
        moment_cov += moment_biases @ moment_biases.swapaxes(1, 2)

        # The part of these errors that no move of the dipoles mimics is in χ².
        h = len(whole_head_errors)
        weighted = objective.weighted(in_residual[:h])
        gram = _inner(weighted, errors[:h]) - error_scores[:, :h].T @ biases[:, :h]
        projections = np.tensordot(weighted, objective.data)
        explained = projections @ np.linalg.solve(np.eye(h) + gram, projections)

    n_shifts = model.position_map.shape[1]
    position_cov = model.position_map @ cov[:n_shifts, :n_shifts] @ model.position_map.T
    blocks = [slice(start, start + 3) for start in range(0, len(axes), 3)]
    return Covariances(
        np.array([position_cov[block, block] for block in blocks]),
        np.array([moment_cov[:, block, block] for block in blocks]),
        len(cov),
        explained,
    )


def limits(
    position_cov: Array | None, moment_covs: Array, orientations: Array, radial: Array
) -> dict[str, Array]:
    """Return one dipole's limits at each sample, with the keys and axes of MNE.

    A position that was given has no covariance, and gets no limits.
    """
    across = np.cross(radial, orientations)
    # For a dipole that is exactly radial, any perpendicular direction will do.
    fallback = np.cross(np.eye(3)[np.abs(orientations).argmin(axis=1)], orientations)
    is_defined = np.linalg.norm(across, axis=1, keepdims=True) > 1e-9
    across = np.where(is_defined, across, fallback)
    across /= np.linalg.norm(across, axis=1, keepdims=True)

    def half_width(cov: Array, directions: Array) -> Array:
        variances = (directions[:, None] @ cov @ directions[..., None]).ravel()
        return norm.ppf(_QUANTILE) * np.sqrt(np.maximum(variances, 0))

    of_moment = {
        "qlong": half_width(moment_covs, orientations),
        "qtrans": half_width(moment_covs, across),
    }
    if position_cov is None:
        return of_moment
    determinant = abs(np.linalg.det(chi2.ppf(_LEVEL, 3) * position_cov))
    return {
        "vol": np.full(len(orientations), 4 / 3 * np.pi * np.sqrt(determinant)),
        "depth": half_width(position_cov, np.cross(orientations, across)),
        "long": half_width(position_cov, orientations),
        "trans": half_width(position_cov, across),
        **of_moment,
    }


def _inner(left: Array, right: Array) -> Array:
    """Return the (a, b) inner products of two stacks of matrices."""
    return np.tensordot(left, right, ((1, 2), (1, 2)))


def _in_columns_of(dipole: int, block: Array, n_dipoles: int) -> Array:
    """Put a block in the columns of one dipole, and zeros in those of the others."""
    return np.kron(np.eye(n_dipoles)[dipole], block)


def _rotations(axes: Array, allowed_axes: Array) -> Array:
    """Return the derivatives of the block-diagonal axes by each angle they can turn."""
    n, _, n_axes = axes.shape
    derivatives = [
        _in_columns_of(dipole, _in_columns_of(dipole, direction[None], n).T, n)
        for dipole, (own, span) in enumerate(zip(axes, allowed_axes, strict=True))
        for direction in (span @ null_space(own.T @ span)).T
    ]
    return np.reshape(derivatives, (-1, 3 * n, n * n_axes))


def _breads(
    design: Array, design_slopes: Array, regression: Regression, meat: Array
) -> tuple[Array, Array]:
    """Return the inverse of the usual information matrix, and the corrected H⁻¹."""

    def information(waveforms: Array) -> Array:
        jacobian = regression.solve(design, design_slopes @ waveforms)[1]
        return _inner(jacobian, regression.weighted(jacobian))

    usual = information(regression.solve(design)[0])
    n_samples = regression.noise_fraction.sum()
    # A square root of its inverse, taken with all parameters on one scale.
    scales = np.sqrt(np.maximum(np.diagonal(usual), 1e-100))
    values, vectors = np.linalg.eigh(usual / np.outer(scales, scales))
    root = vectors / np.sqrt(np.maximum(values, 1e-14)) / scales[:, None]

    # Noise in the waveforms adds to the information. In the directions that diagonalise
    # both, one sample's worth of it makes up the fraction ``noise_per_sample``.
    weights = np.sqrt(regression.noise_fraction / max(n_samples, 1e-100))
    of_noise = sum(information(x * weights) for x in regression.cov_root(design).T)
    noise_per_sample, vectors = np.linalg.eigh(root.T @ of_noise @ root)
    root = root @ vectors

    def signal_fraction(n_noise_samples: float) -> Array:
        return np.maximum(1 - n_noise_samples * noise_per_sample, _MIN_SIGNAL_FRACTION)

    optimism = np.sum(np.diagonal(root.T @ meat @ root) / signal_fraction(n_samples))
    signal = signal_fraction(n_samples + optimism / design.shape[1])
    inflation = _student_factor(signal, noise_per_sample) / signal
    return root @ root.T, root * inflation @ root.T


def _student_factor(signal: Array, noise_per_sample: Array) -> Array:
    """Return the ratio of Student's quantile to the normal one, in each direction.

    The degrees of freedom are Satterthwaite's, for the noncentral χ² of a waveform.
    """
    relative_var = 2 * noise_per_sample * (1 + signal) * ((2 - signal) / signal) ** 2
    dof = np.maximum(2 / np.maximum(relative_var, 1e-9), 1)
    return student.ppf(_QUANTILE, dof) / norm.ppf(_QUANTILE)
