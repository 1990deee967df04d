"""The fit that allows for errors of the head model.

An error in a dipole's field has that dipole's own waveform, so no number of trials or
samples averages it away. The data are therefore reduced to topographies: their
regression on the fitted waveforms. The errors of single sensors are random effects,
whose covariance is added to the noise of those topographies. The dipoles, the sensors'
errors and the waveforms are then estimated in turn until the dipoles stop moving.

An error of the whole head, in the skull or the coregistration, looks almost exactly
like a dipole in another place. To estimate it from the little that differs would take
a far better head model than anyone has, so it only widens the confidence limits.
"""

from dataclasses import dataclass, replace

import numpy as np

from mne_kron3._dipole.head_error import HeadError, field_errors
from mne_kron3._dipole.refine import Step
from mne_kron3._dipole.regression import Regression
from mne_kron3._dipole.search import Search
from mne_kron3._dipole.sources import design_matrix, whitened
from mne_kron3._support.types import Array

_MAX_ITERATIONS = 5
# In metres: a move so short changes neither the waveforms nor the errors' fields.
_CONVERGED_MOVE = 1e-3
# A waveform that seems to be all noise still counts as this fraction of signal.
_MIN_RELIABILITY = 0.1


@dataclass(frozen=True)
class Fit:
    """The dipoles, and the regression whose χ² they minimise."""

    step: Step
    regression: Regression
    # What the sensors' estimated errors add to the (n, k, 3) whitened lead fields, and
    # the sum of their squares in standard deviations.
    field_correction: Array | float = 0.0
    penalty: float = 0.0
    # (h, k, r): what each error of the whole head adds to the regression's data.
    whole_head_errors: Array | None = None


class InexactHead:
    """Improves a fit that took the head as exact, and tracks the sensors' errors."""

    def __init__(
        self, search: Search, window: Regression, sizes: HeadError, step: Step
    ) -> None:
        self._search, self._window, self._sizes = search, window, sizes
        self._step = step
        self._update_error_fields()
        self._z_scores = np.zeros(len(self._sensor_errors))

    def converge(self) -> None:
        """Alternate between the dipoles, the sensors' errors and the waveforms."""
        # So far a dipole may have been spent on the error in another's field, and have
        # missed a weak source. Time courses from the residual let it find that source.
        constraints = self._search.constraints
        n_extra = constraints.n_dipoles - constraints.group_size
        has_moved = self.iterate(n_extra, relocate=True) or n_extra > 0
        for _ in range(_MAX_ITERATIONS - 1):
            has_moved = has_moved and self.iterate()

    def iterate(
        self, n_extra: int = 0, relocate: bool = False, exact: bool = False
    ) -> bool:
        """Fit the dipoles, then the sensors' errors. Tell whether the dipoles moved."""
        topographies, _, noise_var = self._topographies(n_extra)
        before = self._step.sources
        step = self._search.refine(topographies, [before], exact)
        self._step = self._search.relocate(topographies, step) if relocate else step
        sources = self._step.sources
        move = np.abs(sources.positions - before.positions).max()
        if has_moved := bool(move >= _CONVERGED_MOVE):
            self._update_error_fields()
        design = design_matrix(self._step.fields, sources.axes)
        amplitudes, residual = topographies.solve(design)
        errors = design_matrix(self._sensor_errors, sources.axes) @ amplitudes
        self._z_scores = _posterior_mean(errors, residual, noise_var)
        return has_moved

    def fit(self) -> Fit:
        """Return the present estimates."""
        topographies, amplitudes, _ = self._topographies()
        whole = design_matrix(self._whole_errors, self._step.sources.axes) @ amplitudes
        penalty = float(np.sum(self._z_scores**2))
        return Fit(self._step, topographies, self._correction(), penalty, whole)

    def _update_error_fields(self) -> None:
        head, positions = self._search.head, self._step.sources.positions
        self._sensor_errors, self._whole_errors = (
            whitened(errors, self._search.whitener)
            for errors in field_errors(head, positions, self._sizes)
        )

    def _correction(self) -> Array:
        return np.tensordot(self._z_scores, self._sensor_errors, 1)

    def _topographies(self, n_extra: int = 0) -> tuple[Regression, Array, Array]:
        axes = self._step.sources.axes
        design = design_matrix(self._step.fields + self._correction(), axes)
        regression, amplitudes, noise_var = _reduce(self._window, design, n_extra)
        errors = design_matrix(self._sensor_errors, axes) @ amplitudes
        return replace(regression, model_errors=errors), amplitudes, noise_var


def _reduce(
    window: Regression, design: Array, n_extra: int
) -> tuple[Regression, Array, Array]:
    """Regress the data on r time courses, which leaves a topography for each.

    The time courses span the fitted waveforms and the ``n_extra`` strongest of the
    residual. Besides the topographies, return the dipoles' amplitudes (c, r) in them,
    and the noise variance (k, r) that they would have if the waveforms were known.
    """
    waveforms, residual = window.solve(design)
    _, values, basis = np.linalg.svd(design @ waveforms, full_matrices=False)
    basis = basis[: min(len(waveforms), np.sum(values > 1e-8 * values[0]))]
    n_fitted = len(basis)
    if n_extra:
        residual = residual / np.sqrt(window.noise_var)
        residual -= residual @ basis.T @ basis
        extra = np.linalg.svd(residual, full_matrices=False)[2][:n_extra]
        basis = np.linalg.qr(np.vstack([basis, extra]).T)[0].T

    # Each of the k rows is a regression of its own, with its own weights over time.
    weighted = basis / window.noise_var[:, None]
    estimator = np.linalg.solve(weighted @ basis.T, weighted)
    var_by_column = estimator**2 * window.noise_var[:, None]
    noise_var, amplitudes = var_by_column.sum(axis=2), waveforms @ basis.T
    noise_fraction = np.mean(var_by_column @ window.noise_fraction / noise_var, axis=0)

    # Noise in a fitted waveform attenuates its topography (regression dilution).
    fitted = design @ amplitudes[:, :n_fitted]
    power = np.sum(fitted**2 / noise_var[:, :n_fitted], axis=0)
    reliability = np.ones(len(basis))
    reliability[:n_fitted] = np.maximum(
        1 - window.noise_fraction.sum() / power, _MIN_RELIABILITY
    )
    topographies = Regression(
        np.einsum("krm,km->kr", estimator, window.data),
        noise_var / reliability**2,
        noise_fraction,
        basis @ window.time_basis,
    )
    return topographies, amplitudes, noise_var


def _posterior_mean(errors: Array, residual: Array, noise_var: Array) -> Array:
    """Return the size of each of the (h, k, r) errors, given the (k, r) residual.

    The sizes are standard normal beforehand, so this is a ridge regression.
    """
    scales = np.sqrt(noise_var)
    errors = (errors / scales).reshape(len(errors), -1)
    total_cov = errors.T @ errors + np.eye(residual.size)
    return errors @ np.linalg.solve(total_cov, (residual / scales).ravel())
