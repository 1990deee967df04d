"""From fitted positions and axes to `mne.Dipole` objects, with limits and warnings."""

import mne
import numpy as np

from mne_kron3._dipole import diagnostics
from mne_kron3._dipole.forward import source_gradient
from mne_kron3._dipole.inexact_head import Fit
from mne_kron3._dipole.limits import Linearised, covariances, limits
from mne_kron3._dipole.noise import Noise
from mne_kron3._dipole.regression import Regression
from mne_kron3._dipole.search import Search
from mne_kron3._dipole.sources import design_matrix, principal_axes
from mne_kron3._support.types import Array

# As in mne.fit_dipole, MEG's moments leave out a direction whose field is less than
# this fraction of the strongest direction's.
_NEARLY_SILENT = 0.2


def make_dipoles(
    fit: Fit,
    search: Search,
    noise: Noise,
    window: Regression,
    data: Array,
    evoked: mne.Evoked,
) -> tuple[list[mne.Dipole], Array]:
    """Return the dipoles, and their joint field (p, q) at the sensors."""
    constraints, positions = search.constraints, fit.step.sources.positions
    n_dipoles, n_times = len(positions), len(evoked.times)
    model = _linearise(fit, search)
    corrected_fields = model.fields + fit.field_correction
    white = noise.spatial @ data
    design = design_matrix(corrected_fields, model.axes)
    waveforms = window.solve_in_time(design, white, window.data)
    covs = covariances(
        model,
        waveforms,
        window,
        fit.regression,
        noise.inefficiency,
        fit.whole_head_errors,
    )
    visible = _visible_directions(model, search)
    moments = visible @ model.axes @ waveforms.reshape(n_dipoles, -1, n_times)
    moment_covs = visible[:, None] @ covs.moments @ visible[:, None]

    contributions = model.fields @ moments
    gof = _goodness_of_fit(white, contributions.sum(axis=0), window, fit.regression)
    residual = white - np.sum(corrected_fields @ moments, axis=0)
    khi2 = window.chi_square(residual @ noise.temporal.matrix.T) + fit.penalty
    khi2 = max(khi2 - covs.whole_head_chi2, 0.0)
    n_residuals = (len(white) - len(waveforms)) * window.noise_fraction.sum()
    nfree = max(round(n_residuals) - covs.n_parameters, 1)

    one_more = diagnostics.chi2_of_one_more(search, window, design)
    one_more -= covs.whole_head_chi2
    is_exact = fit.regression is window
    diagnostics.check_misfit(window, khi2, nfree, one_more, constraints, is_exact)
    order, is_cancelled = np.arange(n_dipoles), np.zeros(n_dipoles, bool)
    if constraints.fits_positions:
        order = np.argsort(-np.sum(contributions**2, axis=(1, 2)))
        diagnostics.check_inside(search.head.interior.eccentricity(positions[order]))
        is_cancelled = diagnostics.check_cancelling(contributions)
        if not is_cancelled.any():
            ordered = design_matrix(corrected_fields[order], model.axes[order])
            groups = order // constraints.group_size
            diagnostics.check_strength(window, ordered, groups, khi2 / nfree)

    dipoles = []
    for i in order:
        if constraints.orientations is None:
            orientations = _orientations(moments[i].T, constraints.fixed_orientation)
        else:
            orientations = np.tile(constraints.orientations[i], (n_times, 1))
        position_cov = covs.positions[i] if constraints.fits_positions else None
        radial = positions[i] - search.head.interior.center
        conf = limits(position_cov, moment_covs[i], orientations, radial)
        if is_cancelled[i]:
            conf = {key: np.full(n_times, np.inf) for key in conf}
        dipole = mne.Dipole(
            evoked.times,
            np.tile(positions[i], (n_times, 1)),
            np.sum(moments[i].T * orientations, axis=1),
            orientations,
            gof,
            name=evoked.comment,
            conf=conf,
            khi2=np.full(n_times, khi2),
            nfree=np.full(n_times, nfree),
        )
        dipole.position_cov = covs.positions[i]
        dipoles.append(dipole)
    return dipoles, np.sum(fit.step.expansion.at_sensors(positions) @ moments, axis=0)


def _linearise(fit: Fit, search: Search) -> Linearised:
    head, constraints, sources = search.head, search.constraints, fit.step.sources
    fields, gradient = fit.step.expansion.at(sources.positions)
    if head.is_interpolated:
        # Near the skull a BEM's fields ripple from triangle to triangle. A real head's
        # do not, and slopes that steep would promise a fraction of a millimetre.
        smooth = source_gradient(head.fields, sources.positions)
        gradient = search.whitener @ smooth.swapaxes(0, 1)
    if constraints.orientations is None:
        allowed = principal_axes(fields, head.n_moments)[1]
    else:
        allowed = constraints.orientations[..., None]
    axes = np.linalg.qr(allowed @ allowed.swapaxes(1, 2) @ sources.axes)[0]
    position_map = constraints.position_map(len(axes))
    return Linearised(fields, gradient, axes, allowed, position_map)


def _visible_directions(model: Linearised, search: Search) -> Array:
    """Return (n, 3, 3) projectors onto the directions in which moments are reported.

    A direction that MEG hardly sees helps to place a dipole, but the moment along it
    would be mostly noise.
    """
    if search.head.is_eeg.any() or search.constraints.orientations is not None:
        return np.tile(np.eye(3), (len(model.fields), 1, 1))
    strengths, directions = principal_axes(model.fields, search.head.n_moments)
    is_visible = strengths >= _NEARLY_SILENT * strengths[:, :1]
    is_visible[:, :2] = True
    return (directions * is_visible[:, None]) @ directions.swapaxes(1, 2)


def _goodness_of_fit(
    data: Array, fitted: Array, window: Regression, objective: Regression
) -> Array:
    """Return the percentage explained of each sample's spatially whitened power.

    The whitener is that of an average sample, with its share of the sensors' errors.
    """
    column_power = np.sum(window.time_basis**2, axis=1)
    cov = np.diag(np.sum(window.noise_var * column_power, axis=1))
    if objective.model_errors is not None:
        errors = objective.model_errors @ np.linalg.qr(objective.time_basis.T)[1].T
        cov += np.tensordot(errors, errors, ((0, 2), (0, 2)))
    total, unexplained = (
        np.sum(x * np.linalg.solve(cov, x), axis=0) for x in (data, data - fitted)
    )
    return 100 * np.maximum(total - unexplained, 0) / np.where(total > 0, total, 1)


def _orientations(moments: Array, is_fixed: bool) -> Array:
    """Return unit vectors along (q, 3) moments. A fixed one is that of the peak."""
    lengths = np.linalg.norm(moments, axis=1, keepdims=True)
    orientations = np.tile(moments[lengths.argmax()] / lengths.max(), (len(moments), 1))
    if not is_fixed:
        np.divide(moments, lengths, out=orientations, where=lengths > 0)
    return orientations
