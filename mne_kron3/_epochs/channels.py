"""Which channels count, how they group, and what is projected out of them."""

from collections.abc import Sequence

import mne
import numpy as np
from scipy.sparse.csgraph import connected_components

from mne_kron3._support.messages import listed
from mne_kron3._support.types import Array, Picks


def blank_evoked(info: mne.Info) -> mne.Evoked:
    """Return one sample of zeros: the public way to MNE's methods, given only info."""
    return mne.EvokedArray(np.zeros((info["nchan"], 1)), info, verbose="error")


def data_channels(info: mne.Info, ref_meg: bool = False) -> Array:
    """Return the rows of MNE's data channels, the bad ones included."""
    kinds = dict.fromkeys(("meg", "eeg", "csd", "seeg", "ecog", "dbs", "fnirs"), True)
    return mne.pick_types(info, **kinds, ref_meg=ref_meg, exclude=[])


def good_channels(info: mne.Info, picks: Picks = None) -> list[str]:
    """Return the picked data channels that are not bad, in the order of ``info``."""
    chosen = set(info.ch_names)
    if picks is not None:
        chosen = set(blank_evoked(info).pick(picks, verbose="error").ch_names)
    good = chosen - set(info["bads"])
    names = [x for row in data_channels(info) if (x := info.ch_names[row]) in good]
    if not names:
        raise ValueError(
            f"No good MEG, EEG or other data channel among {listed(sorted(chosen))}. "
            "Check picks, info['bads'] and the channel types (set_channel_types)."
        )
    return names


def indices(info: mne.Info, names: Sequence[str]) -> Array:
    """Return where each name stands in ``info``."""
    return mne.pick_channels(info.ch_names, list(names), ordered=True, verbose="error")


def indices_in_run(info: mne.Info, names: Sequence[str], run: int) -> list[int]:
    """Return where each name stands in a run's ``info``, or say which it lacks."""
    if missing := [name for name in names if name not in info.ch_names]:
        raise ValueError(
            f"Run {run} lacks the channels {listed(missing)}. Leave them out "
            "with picks, or see mne.equalize_channels."
        )
    return [info.ch_names.index(name) for name in names]


def pick_info(info: mne.Info, names: Sequence[str]) -> mne.Info:
    """Return a copy of ``info`` with these channels, in this order."""
    return mne.pick_info(info, indices(info, names), verbose="error")


def by_type(info: mne.Info) -> dict[str, Array]:
    """Return the rows of each channel type."""
    kinds = np.array([mne.channel_type(info, row) for row in range(info["nchan"])])
    return {
        kind: np.flatnonzero(kinds == kind) for kind in dict.fromkeys(kinds.tolist())
    }


def by_block(info: mne.Info) -> dict[str, Array]:
    """Return the rows that MNE whitens together, under the keys of its rank dicts."""
    blocks = by_type(info)
    if "mag" in blocks and "grad" in blocks:
        blocks = {"meg": np.union1d(blocks.pop("mag"), blocks.pop("grad")), **blocks}
    return blocks


def type_scales(info: mne.Info, variances: Array) -> Array:
    """Return, for each channel, the typical amplitude of its type."""
    scales = np.ones(len(variances))
    for rows in by_type(info).values():
        if (live := variances[rows][variances[rows] > 0]).size:
            scales[rows] = np.sqrt(np.median(live))
    return scales


def positions(info: mne.Info) -> Array:
    """Return the sensors' positions in metres, NaN where there is none."""
    points = np.array([channel["loc"][:3] for channel in info["chs"]])
    points[~points.any(axis=1)] = np.nan
    return points


def projector(projs: Sequence[mne.Projection], names: Sequence[str]) -> Array:
    """Return the matrix that MNE makes of ``projs`` on ``names``, active or not."""
    row_of = {name: row for row, name in enumerate(names)}
    vectors = []
    for proj in projs:
        columns = proj["data"]["col_names"]
        present = [index for index, name in enumerate(columns) if name in row_of]
        rows = [row_of[columns[index]] for index in present]
        for weights in proj["data"]["data"]:
            vector = np.zeros(len(names))
            vector[rows] = weights[present]
            if vector.any():
                vectors.append(vector / np.linalg.norm(vector))
    identity = np.eye(len(names))
    if not vectors:
        return identity
    _, values, basis = np.linalg.svd(vectors, full_matrices=False)
    basis = basis[values > 1e-2 * values[0]]  # MNE's bound for dependent vectors
    # Rounding in the SVD would leak volts into teslas, so unlinked channels stay apart.
    support = np.abs(vectors)
    _, groups = connected_components(support.T @ support > 0)
    return identity - basis.T @ basis * (groups[:, None] == groups)


def channel_projector(name: str) -> mne.Projection:
    """Return the projector that leaves out one channel."""
    vector = {"data": np.ones((1, 1)), "col_names": [name], "row_names": None}
    data = vector | {"nrow": 1, "ncol": 1}
    return mne.Projection(data=data, desc=f"Without {name}", kind=1, active=False)


def has_average_reference(info: mne.Info) -> bool:
    """Tell whether the projectors remove the mean of the good EEG channels."""
    names = [info.ch_names[row] for row in mne.pick_types(info, eeg=True)]
    return bool(np.abs(projector(info["projs"], names).sum(axis=1)).max() < 1e-4)
