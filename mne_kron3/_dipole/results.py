"""From fitted positions and axes to `mne.Dipole` objects."""

import mne
import numpy as np

from mne_kron3._dipole.head import Head
from mne_kron3._dipole.limits import errors_of, limits
from mne_kron3._dipole.noise import Noise
from mne_kron3._dipole.refine import Step
from mne_kron3._dipole.sources import columns, principal_axes, regress
from mne_kron3._support.messages import warn
from mne_kron3._support.types import Array

# As in mne.fit_dipole: a direction with less than this share of the strongest's gain.
_NEARLY_SILENT = 0.2
# A dipole whose field is so many times that of all together is cancelled by another.
_CANCELLED = 5


def describe(
    fit: Step, head: Head, noise: Noise, data: Array, evoked: mne.Evoked
) -> tuple[list[mne.Dipole], Array]:
    """Return the dipoles, strongest first, and their field (p, q) at the sensors."""
    positions, is_fixed = fit.sources.positions, fit.sources.axes.shape[2] == 1
    fields, slopes = fit.expansion.at(positions)
    gains, audible = principal_axes(fields, head.n_moments)
    axes = np.linalg.qr(audible @ audible.swapaxes(1, 2) @ fit.sources.axes)[0]
    white = noise.spatial @ data
    errors = errors_of(fields, slopes, axes, audible, white, noise)

    # Ψ cancels from the estimate of a free waveform, so this holds where Ψ is singular.
    waveforms = regress(columns(fields, axes), white)[0]
    moments = axes @ waveforms.reshape(len(axes), -1, len(evoked.times))
    # What MEG hardly sees helps to place a dipole, but its size would be mostly noise.
    heard = head.has_eeg | (gains >= _NEARLY_SILENT * gains[:, :1])
    heard[:, :2] = True
    keep = (audible * heard[:, None]) @ audible.swapaxes(1, 2)
    moments = keep @ moments
    moment_covs = keep[:, None] @ errors.moments @ keep[:, None]

    parts = fields @ moments
    residual = white - parts.sum(axis=0)
    power = np.sum(white**2, axis=0)
    gof = 100 * (power - np.sum(residual**2, axis=0)) / np.where(power > 0, power, 1)
    khi2 = np.sum((residual @ noise.temporal.matrix.T) ** 2)
    n_left = (len(white) - len(waveforms)) * noise.temporal.variances.sum()
    nfree = max(round(n_left) - errors.n_parameters, 1)

    cancelled = _cancelled(parts)

    dipoles = []
    rotation, n_times = head.to_head[:3, :3], len(evoked.times)
    for i in np.argsort(-np.sum(parts**2, axis=(1, 2))):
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
        dipoles.append(dipole)
    return dipoles, np.sum(fit.expansion.at_sensors(positions) @ moments, axis=0)


def _cancelled(parts: Array) -> Array:
    """Tell which of the (n, k, q) fields mostly cancel, and warn if any do.

    Two dipoles can close in on each other with ever larger, opposite moments. The
    likelihood then has no maximum, and the linearised limits mean nothing.
    """
    sizes = np.linalg.norm(parts, axis=(1, 2))
    cancelled = sizes > _CANCELLED * np.linalg.norm(parts.sum(axis=0))
    if cancelled.any():
        warn(
            f"The fields of {cancelled.sum()} dipoles nearly cancel, so the data do "
            "not determine them, and their limits are infinite. Lower n_dipoles, or "
            "choose another window."
        )
    return cancelled


def _polar(moments: Array, is_fixed: bool) -> tuple[Array, Array]:
    """Split (q, 3) moments into amplitudes and unit vectors; the peak is positive."""
    lengths = np.linalg.norm(moments, axis=1, keepdims=True)
    orientations = np.tile(moments[lengths.argmax()] / lengths.max(), (len(moments), 1))
    if not is_fixed:
        np.divide(moments, lengths, out=orientations, where=lengths > 0)
    return np.sum(moments * orientations, axis=1), orientations
