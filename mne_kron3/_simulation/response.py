"""What the sensors see of a dipole."""

from typing import TypeAlias

import mne
import numpy as np
from scipy.interpolate import make_interp_spline

from mne_kron3._epochs.channels import indices
from mne_kron3._support.types import Array, FileName

Conductor: TypeAlias = "mne.bem.ConductorModel | FileName | None"
Trans: TypeAlias = "mne.Transform | FileName | None"


def dipole_response(
    dipole: mne.Dipole, info: mne.Info, times: Array, bem: Conductor, trans: Trans
) -> Array:
    """Return the unprojected field at ``times``, shape (n_channels, n_times)."""
    if not isinstance(dipole, mne.Dipole):
        raise TypeError(
            f"dipole must be an mne.Dipole or a list of them, got "
            f"{type(dipole).__name__}."
        )
    if bem is None:
        raise ValueError(
            "A dipole needs a head model. Give bem, for instance "
            "mne.make_sphere_model('auto', 'auto', info)."
        )
    weights = _interpolation(dipole.times, times, info["sfreq"])
    if not weights.any():
        raise ValueError(
            f"The dipole's times, {dipole.times.min():g} to {dipole.times.max():g} s, "
            f"miss the samples of the epoch, {times[0]:g} to {times[-1]:g} s. Change "
            "them, or tmin and tmax."
        )

    # A source that stands still needs one lead field, however long it is active.
    sources, source_of = np.unique(
        np.hstack([dipole.pos, dipole.ori]), axis=0, return_inverse=True
    )
    ones = np.ones(len(sources))
    distinct = mne.Dipole(ones.cumsum(), sources[:, :3], ones, sources[:, 3:], ones)
    forward, _ = mne.make_forward_dipole(distinct, bem, info, trans, verbose="error")
    gain = forward["sol"]["data"][:, source_of.ravel()]
    if not np.isfinite(gain).all():
        raise ValueError(
            "The dipole has no finite field. Check its pos and ori, and move it off "
            "the exact centre of a spherical head."
        )
    response = np.zeros((info["nchan"], len(times)))
    response[indices(info, forward.ch_names)] = (gain * dipole.amplitude) @ weights
    return response


def _interpolation(given: Array, times: Array, sfreq: float) -> Array:
    """Return (n_given, n_times) weights: linear in between, and zero outside."""
    # In samples, rounded so that times from a file still fall on the grid.
    knots, knot_of = np.unique(
        np.round((given - times[0]) * sfreq, 3), return_inverse=True
    )
    samples = np.arange(len(times))
    if len(knots) == 1:
        return np.tile(samples == np.round(knots), (len(given), 1)).astype(float)
    spline = make_interp_spline(knots, np.eye(len(knots)), k=1)
    return np.nan_to_num(spline(samples, extrapolate=False)).T[knot_of]
