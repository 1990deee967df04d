"""The single product fitted to residuals: set up, iterate, collect."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.linalg import toeplitz

from mne_kron3._models.design import Design
from mne_kron3._models.kronecker.flipflop import FlipFlop
from mne_kron3._models.kronecker.iteration import iterate, working_precision
from mne_kron3._models.kronecker.model import KroneckerModel
from mne_kron3._models.kronecker.trials import (
    CorrelatedTrials,
    Factor,
    IndependentTrials,
    Trials,
)
from mne_kron3._models.linalg import Whitener, project_out, whitener
from mne_kron3._models.noise import Noise
from mne_kron3._models.options import Options, check_dense, check_existence
from mne_kron3._models.residuals import Residuals
from mne_kron3._models.temporal.cosine import CosineFactor
from mne_kron3._models.temporal.covariance import TemporalCovariance
from mne_kron3._models.temporal.factor import TemporalFactor
from mne_kron3._models.temporal.spectra import summed_periodogram
from mne_kron3._models.temporal.trends import (
    complete,
    log_det_differencing,
    trend_basis,
)
from mne_kron3._support.threads import sum_over_blocks
from mne_kron3._support.types import Array


@dataclass(frozen=True, eq=False)
class Solution:
    """The factors as they were fitted.

    If trends were subtracted from the epochs, Ψ is that of their differences in time.
    """

    gamma: Array
    psi: Array  # the matrix, or the first row of a long one
    delta: Array
    converged: bool
    log_likelihoods: Array
    shrinkage: float

    @cached_property
    def model(self) -> KroneckerModel:
        """The same with dense factors."""
        check_dense(len(self.psi))
        return KroneckerModel(
            self.gamma,
            self.psi if self.psi.ndim == 2 else toeplitz(self.psi),
            self.delta,
            converged=self.converged,
            log_likelihoods=self.log_likelihoods,
            shrinkage=self.shrinkage,
        )


@dataclass(frozen=True, eq=False)
class KroneckerFit:
    """The single product with its residuals, from which the components start."""

    solution: Solution
    gamma: Array  # of one sample, on the scale of the data despite any shrinkage
    temporal: TemporalCovariance
    spectrum: Array  # the periodogram after whitening by Γ and Δ, on Ψ's scale
    data: Array  # (r, k, q), with time in the basis of ``psi``
    psi: Factor
    design: Design

    @property
    def delta(self) -> Array:
        """The diagonal of Δ."""
        delta = self.solution.delta
        return delta if delta.ndim == 1 else delta.diagonal()

    @cached_property
    def noise(self) -> Noise:
        """The single product as a noise model."""
        return Noise(Whitener.of(self.gamma), self.temporal, self.delta[:, None])


def fit_kronecker(
    residuals: Residuals, options: Options, overwrite: bool = False
) -> KroneckerFit:
    """Fit Δ ⊗ Ψ ⊗ Γ. With ``overwrite`` the residuals serve as workspace."""
    n, (r, rows, q) = residuals.n_recordings, residuals.data.shape
    design = residuals.design or Design.empty(r)
    power = np.ones(r) if residuals.power is None else residuals.power
    scatter = residuals.scatter
    if scatter is None:
        epochs = residuals.data.reshape(r, n, -1, q)
        products = (epochs @ epochs.swapaxes(2, 3)).mean(axis=1)
        scatter = np.tensordot(power.mean() / power, products, 1) / (r * q)

    psi = _temporal_factor(residuals, options, rows * design.dof)
    check_existence(n, rows // n, psi.rank, design.dof, options)
    data = _arranged(
        residuals.data, psi, working_precision(residuals, options), overwrite
    )
    trials = _trials(data, n, design, power, options)
    fit = FlipFlop(trials, psi, scatter, power, options.shrinkage)
    converged, log_likelihoods = iterate(fit, options)

    series = fit.whitened_series()
    temporal, fitted_psi = _temporal_covariance(fit, residuals, options)
    # This term makes the likelihood that of the differences.
    log_jacobian = 0.0
    if isinstance(psi, TemporalFactor):
        log_jacobian = rows * r * log_det_differencing(q, temporal.trend_order) / 2
    solution = Solution(
        fit.gamma,
        fitted_psi,
        trials.delta,
        converged,
        np.array(log_likelihoods) - log_jacobian,
        fit.shrinkage,
    )
    # Γ takes over the scale of Ψ, and allows for shrinkage and for a plain mean.
    temporal, level = temporal.normalized()
    level *= fit.whitened_power * trials.dof / design.dof
    spectrum = summed_periodogram(series) * r / (len(series) * design.dof * level)
    return KroneckerFit(
        solution, fit.gamma * level, temporal, spectrum, data, psi, design
    )


def _temporal_factor(residuals: Residuals, options: Options, n_series: int) -> Factor:
    q = residuals.data.shape[2]
    if options.uses_cosines(q, n_series):
        return CosineFactor(q, residuals.trend_order, options.floor)
    if options.temporal == "unrestricted":
        return TemporalFactor(q, options, residuals.nulls.reshape(q, -1))
    order = residuals.trend_order if options.folded else 0
    return TemporalFactor(q, options, trend_basis(q, order))


def _arranged(data: Array, psi: Factor, dtype: type, overwrite: bool) -> Array:
    """Return the trials in the basis of ``psi``, in place if ``overwrite``."""
    r, rows, q = data.shape
    memory = data.reshape(r, -1) if overwrite else np.empty((r, rows * q), dtype)
    # In float32, each trial takes the first half of the memory that it had.
    arranged: Array = memory.view(dtype)[:, : rows * q].reshape(r, rows, q)

    def arrange(block: slice) -> None:
        arranged[block] = psi.arrange(data[block].astype(dtype, copy=False))

    sum_over_blocks(arrange, r, rows * q)
    return arranged


def _trials(
    data: Array, n_recordings: int, design: Design, power: Array, options: Options
) -> Trials:
    """Return the trials with the structure of Δ that ``options`` ask for."""
    if options.trial == "unrestricted":
        return CorrelatedTrials(data, n_recordings)
    is_free = options.trial == "diagonal"
    start = power if is_free else None
    if design.n_terms:
        if is_free and options.weighted_mean:
            return IndependentTrials(data, n_recordings, is_free, start, design)
        design.least_squares().subtract_fit(data)
    return IndependentTrials(data, n_recordings, is_free, start)


def _temporal_covariance(
    fit: FlipFlop, residuals: Residuals, options: Options
) -> tuple[TemporalCovariance, Array]:
    """Return Ψ of the samples as given, and Ψ in the coordinates that were fitted."""
    psi, q = fit.psi, residuals.data.shape[2]
    order = residuals.trend_order if options.folded else 0
    lines = np.empty((0, 2))
    if isinstance(psi, CosineFactor):
        values, lines, fitted, floor = psi.density, psi.lines, psi.lags, psi.floor
        for _ in range(order):  # the autocovariance of the differences
            fitted = -np.diff(np.append(fitted[1], fitted), 2)
    elif not psi.is_free:
        values, fitted, floor = np.ones(1), np.eye(1, q)[0], 0.0
    else:
        fitted, floor = psi.at_full_rank(), options.floor
        values = _with_trends(fit, psi, residuals.nulls.reshape(q, -1), options)
    temporal = TemporalCovariance(
        values, q, options.temporal, order, floor, residuals.baseline, lines
    )
    return temporal, fitted


def _with_trends(
    fit: FlipFlop, psi: TemporalFactor, nulls: Array, options: Options
) -> Array:
    """Return the matrix Ψ with the variance of the ignored trends put back."""
    if not psi.ignored.size or options.temporal == "unrestricted":
        return project_out(psi.matrix(), psi.ignored)
    scatter = None
    if nulls.shape[1] < psi.ignored.shape[1]:
        whole = TemporalFactor(psi.n_times, Options(temporal="unrestricted"))
        fit.trials.dtype = np.float64
        (folded,) = fit.trials.temporal_scatter(whitener(fit.gamma), whole)
        scatter = psi.restore(psi.restore(folded).T)
        scatter *= psi.n_times / np.trace(project_out(scatter, psi.ignored))
        scatter += options.floor * np.eye(psi.n_times)
    return complete(psi, nulls, scatter, len(fit.gamma) * fit.trials.dof)
