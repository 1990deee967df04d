"""Epochs as a full-rank array, for those who call `fit_model` themselves."""

from dataclasses import dataclass

import mne
import numpy as np
from scipy.spatial.distance import cdist

from mne_kron3._epochs.centring import center
from mne_kron3._epochs.channels import by_block, positions, projector
from mne_kron3._epochs.loading import Runs, load
from mne_kron3._epochs.rank import find_subspace
from mne_kron3._epochs.screening import screen
from mne_kron3._support.types import Array, Picks, Rank, Verbose


@dataclass(frozen=True, eq=False, repr=False)
class FullRankArray:
    """Epochs as an array of full spatial rank, from :func:`epochs_to_array`.

    Attributes
    ----------
    data : array, shape (p, q, r)
        Rows by samples by trials. Rows that are sensors are in SI units.
    row_names : list of str
        For each row its channel's name, or "component i".
    to_sensors : array, shape (n_channels, p)
        The map M back to all good channels: a trial there is ``M @ data[..., k]``,
        and a spatial covariance ``M @ gamma @ M.T``.
    ch_names : list of str
        The good channels.
    times : array, shape (q,)
        The times in seconds.
    rank : dict
        The rank of each block of channels, as MNE takes it.
    """

    data: Array
    row_names: list[str]
    to_sensors: Array
    ch_names: list[str]
    times: Array
    rank: dict[str, int]

    def __repr__(self) -> str:
        p, q, r = self.data.shape
        channels = f"of {len(self.ch_names)} channels"
        return f"<FullRankArray | {p} rows {channels} × {q} samples × {r} trials>"


@mne.verbose
def epochs_to_array(
    epochs: Runs,
    *,
    picks: Picks = None,
    tmin: float | None = None,
    tmax: float | None = None,
    rank: Rank = None,
    drop_channel: str | None = None,
    verbose: Verbose = None,
) -> FullRankArray:
    """Turn Epochs into a (p, q, r) array of full spatial rank.

    Projectors are applied. Where nothing but the average reference has lowered the
    rank, rows are sensors, less one. Otherwise they are components.

    Parameters
    ----------
    epochs : mne.Epochs | list of mne.Epochs
        The trials, or several runs to pool.
    picks : str | list | slice | None
        The channels, as in MNE. Bad channels and MEG reference sensors are left out.
    tmin, tmax : float | None
        The window in seconds, both ends included. None is the epoch's own end.
    rank : None | "info" | "full" | dict
        The rank, as in MNE. None detects it from the data.
    drop_channel : str | None
        The channel to remove for the average reference. None is Cz, or else the most
        central one.
    verbose : bool | str | int | None
        The log level, as in MNE.

    Returns
    -------
    array : FullRankArray
        The data, and the map back to the sensors.

    Notes
    -----
    No mean is subtracted. For the noise of one condition, give :func:`fit_model`
    ``array.data - array.data.mean(axis=2, keepdims=True)``.
    """
    recording = load(epochs, picks, tmin, tmax)
    info, data = recording.info, recording.data.copy()
    screening = screen(recording, recording.noise_design())
    scatter = center(recording, screening).robust
    subspace = find_subspace(recording, screening, scatter, rank, info["projs"])

    rows = _sensor_rows(info, subspace.to_sensors, subspace.ranks, drop_channel)
    if rows is None:
        to_rows, to_sensors = subspace.to_components, subspace.to_sensors
        row_names = [f"component {index}" for index in range(len(to_rows))]
    else:
        to_rows = projector(info["projs"], info.ch_names)[rows]
        to_sensors = np.eye(info["nchan"])[:, rows]
        for block in by_block(info).values():
            removed = np.setdiff1d(block, rows)
            to_sensors[np.ix_(removed, np.isin(rows, block))] = -1
        row_names = [info.ch_names[row] for row in rows]
    return FullRankArray(
        data=np.moveaxis(to_rows @ data, 0, 2),
        row_names=row_names,
        to_sensors=to_sensors,
        ch_names=list(info.ch_names),
        times=recording.times,
        rank=subspace.ranks,
    )


def _sensor_rows(
    info: mne.Info, basis: Array, ranks: dict[str, int], drop_channel: str | None
) -> Array | None:
    """Return the sensors that are kept, or None if the rows must be components."""
    removed, candidates = [], []
    for name, block in by_block(info).items():
        sums_to_zero = (
            np.abs(basis[block].sum(axis=0)).max() < 1e-5 * basis[block].max()
        )
        if ranks[name] == len(block) - 1 and sums_to_zero:
            names = [info.ch_names[row] for row in block]
            candidates += names
            chosen = drop_channel if drop_channel in names else None
            removed.append(chosen or _most_central(names, positions(info)[block]))
    rows = np.flatnonzero(~np.isin(info.ch_names, removed))
    are_sensors = len(rows) == basis.shape[1]
    if drop_channel is not None and not (are_sensors and drop_channel in candidates):
        raise ValueError(
            f"Cannot remove {drop_channel!r}: drop_channel must be a good channel of "
            "data whose only loss of rank is the average reference. Here the rank is "
            f"{ranks}, of {info['nchan']} good channels."
        )
    return rows if are_sensors else None


def _most_central(names: list[str], points: Array) -> str:
    """Return Cz, or else the sensor that is nearest to all others."""
    vertex = [name for name in names if name.lower().strip(".") == "cz"]
    placed = np.flatnonzero(np.isfinite(points).all(axis=1))
    if vertex or not placed.size:
        return (vertex or names)[-1]
    return names[placed[cdist(points[placed], points[placed]).sum(axis=1).argmin()]]
