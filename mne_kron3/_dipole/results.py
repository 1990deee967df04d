"""From fitted positions and axes to `mne.Dipole` objects."""

import mne
import numpy as np

from mne_kron3._dipole import trust
from mne_kron3._dipole.head import Head
from mne_kron3._dipole.limits import Linearised, errors_of, limits
from mne_kron3._dipole.noise import Noise
from mne_kron3._dipole.patterns import Fit
from mne_kron3._dipole.regression import Regression
from mne_kron3._dipole.scan import scan
from mne_kron3._dipole.sources import columns, principal_axes, whitened
from mne_kron3._support.types import Array

# As in mne.fit_dipole: a direction with less than this share of the strongest's gain.
_NEARLY_SILENT = 0.2


def describe(
    fit: Fit,
    head: Head,
    noise: Noise,
    window: Regression,
    data: Array,
    evoked: mne.Evoked,
) -> tuple[list[mne.Dipole], Array]:
    """Return the dipoles, strongest first, and their field (p, q) at the sensors."""
    sources, expansion = fit.step.sources, fit.step.expansion
    positions, is_fixed = sources.positions, sources.axes.shape[2] == 1
    n_dipoles, n_times = len(positions), len(evoked.times)
    fields, slopes = expansion.at(positions)
    gains, non_silent = principal_axes(fields, head.n_moments)
    axes = np.linalg.qr(non_silent @ non_silent.swapaxes(1, 2) @ sources.axes)[0]

    white = noise.spatial @ data
    design = columns(fields + fit.correction, axes)
    waveforms = window.at_samples(design, white, window.data)
    model = Linearised(fields, slopes, axes, non_silent, head.links(n_dipoles))
    errors = errors_of(
        model, waveforms, window, fit.regression, noise.inefficiency, fit.whole
    )

    moments = axes @ waveforms.reshape(n_dipoles, -1, n_times)
    # What MEG hardly sees helps to place a dipole, but its size would be mostly noise.
    seen = head.is_eeg.any() | (gains >= _NEARLY_SILENT * gains[:, :1])
    seen[:, :2] = True
    keep = (non_silent * seen[:, None]) @ non_silent.swapaxes(1, 2)
    moments = keep @ moments
    moment_covs = keep[:, None] @ errors.moments @ keep[:, None]

    parts = fields @ moments
    gof = _goodness(white, parts.sum(axis=0), window, fit.regression)
    left = white - np.sum((fields + fit.correction) @ moments, axis=0)
    khi2 = window.power(left @ noise.temporal.matrix.T) + fit.penalty
    khi2 = max(khi2 - errors.excused, 0.0)
    n_left = (len(white) - len(waveforms)) * window.variances.sum()
    nfree = max(round(n_left) - errors.n_parameters, 1)

    order = np.argsort(-np.sum(parts**2, axis=(1, 2)))
    further = _further(window, design, head, noise.spatial) - errors.excused
    is_exact, is_paired = fit.regression is window, head.group_size > 1
    trust.check_misfit(window, khi2, nfree, further, is_paired, is_exact)
    trust.check_inside(head.interior.eccentricity(positions[order]))
    cancelled = trust.check_cancelling(parts)
    if not cancelled.any():
        ordered = columns((fields + fit.correction)[order], axes[order])
        trust.check_strength(window, ordered, order // head.group_size, khi2 / nfree)

    dipoles = []
    rotation = head.to_head[:3, :3]
    for i in order:
        amplitudes, orientations = _polar(moments[i].T, is_fixed)
        radial = positions[i] - head.interior.center
        position = mne.transforms.apply_trans(head.to_head, positions[i])
        conf = limits(errors.positions[i], moment_covs[i], orientations, radial)
        if cancelled[i]:
            conf = {key: np.full(n_times, np.inf) for key in conf}
        dipole = mne.Dipole(
            evoked.times,
            np.tile(position, (n_times, 1)),
            amplitudes,
            orientations @ rotation.T,
            gof,
            name=evoked.comment,
            conf=conf,
            khi2=np.full(n_times, khi2),
            nfree=np.full(n_times, nfree),
        )
        # For plot_dipoles: `conf` has no place for correlations.
        dipole.position_cov = rotation @ errors.positions[i] @ rotation.T
        dipoles.append(dipole)
    return dipoles, np.sum(expansion.at_sensors(positions) @ moments, axis=0)


def _goodness(
    data: Array, fitted: Array, window: Regression, placing: Regression
) -> Array:
    """Return the percentage explained of each sample's spatially whitened power.

    The whitener is that of an average sample, with its share of the sensors' errors.
    """
    cov = np.diag(np.sum(window.gains * np.sum(window.time_courses**2, axis=1), axis=1))
    if placing.errors is not None:
        errors = placing.errors @ np.linalg.qr(placing.time_courses.T)[1].T
        cov += np.tensordot(errors, errors, ((0, 2), (0, 2)))
    power, left = (
        np.sum(x * np.linalg.solve(cov, x), axis=0) for x in (data, data - fitted)
    )
    return 100 * np.maximum(power - left, 0) / np.where(power > 0, power, 1)


def _further(window: Regression, design: Array, head: Head, whitener: Array) -> float:
    """Return the most χ² that one more dipole explains at any point of the grid."""
    singles = whitened(np.concatenate(head.grid_fields), whitener)[:, None]
    shares = scan(singles, window.for_search(), design, head.n_moments, True)[0]
    return shares.max() * window.power(window.data)


def _polar(moments: Array, is_fixed: bool) -> tuple[Array, Array]:
    """Split (q, 3) moments into amplitudes and unit vectors; the peak is positive."""
    lengths = np.linalg.norm(moments, axis=1, keepdims=True)
    orientations = np.tile(moments[lengths.argmax()] / lengths.max(), (len(moments), 1))
    if not is_fixed:
        np.divide(moments, lengths, out=orientations, where=lengths > 0)
    return np.sum(moments * orientations, axis=1), orientations
