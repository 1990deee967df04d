"""What the sensors see of a dipole."""

from typing import TypeAlias

import mne
import numpy as np
from scipy.interpolate import make_interp_spline

from mne_kron3._epochs.channels import indices, positions
from mne_kron3._support.messages import listed, warn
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
    gain = np.zeros((info["nchan"], len(sources)))
    for sensors in _sensor_sets(info):
        has_eeg = "eeg" in sensors.get_channel_types()
        head = bem if has_eeg else _without_shells(bem, distinct.pos)
        forward, _ = mne.make_forward_dipole(
            distinct, head, sensors, trans, verbose="error"
        )
        gain[indices(info, forward.ch_names)] = forward["sol"]["data"]
    if not np.isfinite(gain).all():
        raise ValueError(
            "The dipole has no finite field. Check its pos and ori, and move it off "
            "the exact centre of a spherical head."
        )
    return (gain[:, source_of.ravel()] * dipole.amplitude) @ weights


def _without_shells(bem: Conductor, points: Array) -> Conductor:
    """Drop a sphere's shells: MEG needs none, and MNE objects to sensors inside."""
    if isinstance(bem, mne.bem.ConductorModel) and bem["is_sphere"] and bem["layers"]:
        reach = np.linalg.norm(points - bem["r0"], axis=1).max()
        if reach < bem["layers"][0]["rad"]:  # else MNE names the dipole that is outside
            return mne.make_sphere_model(bem["r0"], None, verbose="error")
    return bem


def _sensor_sets(info: mne.Info) -> list[mne.Info]:
    """Return the sensors that see a dipole, in sets that MNE's forward model takes."""
    rows = _placed_sensors(info)
    references = mne.pick_types(info, meg=False, ref_meg=True, exclude=[])
    if not (info["comps"] and references.size):
        if info.compensation_grade:
            warn(
                f"info has compensation grade {info.compensation_grade} but no "
                "reference sensors, so the dipole's field is not compensated. Keep "
                "them, with pick(['meg', 'ref_meg'])."
            )
        # Without compensation they take no part, and MNE refuses those of KIT.
        return [mne.pick_info(info, rows, verbose="error")]

    # MNE gives no field for a reference sensor, yet a change of grade subtracts it.
    as_meg = mne.pick_info(info, references, verbose="error")
    for channel in as_meg["chs"]:
        channel["kind"] = mne.io.constants.FIFF.FIFFV_MEG_CH
    return [mne.pick_info(info, np.union1d(rows, references), verbose="error"), as_meg]


def _placed_sensors(info: mne.Info) -> Array:
    """Return the rows of MEG and EEG, less the bad channels that have no position."""
    rows = mne.pick_types(info, meg=True, eeg=True, ref_meg=False, exclude=[])
    placed = np.isfinite(positions(info)[rows]).all(axis=1)
    unplaced = [info.ch_names[row] for row in rows[~placed]]
    if lost := [name for name in unplaced if name not in info["bads"]]:
        raise ValueError(
            f"No position for channel {listed(lost)}, so no field of the dipole. Use "
            "info.set_montage, or drop the channel or mark it as bad."
        )
    if not placed.any():
        raise ValueError("A dipole needs MEG or EEG channels with positions in info.")
    if info["dev_head_t"] is None and mne.pick_types(info, meg=True, exclude=[]).size:
        raise ValueError(
            "The head's position among the MEG sensors is unknown, as in an empty "
            "room. Set info['dev_head_t']."
        )
    return rows[placed]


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
