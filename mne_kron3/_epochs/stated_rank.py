"""The rank that the user or the measurement info states, whatever the data show."""

from numbers import Integral

import mne
import numpy as np

from mne_kron3._epochs.channels import by_block
from mne_kron3._support.checks import check_option
from mne_kron3._support.types import Rank


def maxwell_rank(info: mne.Info) -> int | None:
    """Return the size of Maxwell filtering's inside basis, if it was applied."""
    for record in info["proc_history"]:
        sss = record.get("max_info", {}).get("sss_info", {})
        if "in_order" in sss:
            return int(np.sum(sss["components"][: (sss["in_order"] + 1) ** 2 - 1]))
    return None


def requested_ranks(rank: Rank, info: mne.Info) -> dict[str, int]:
    """Turn MNE's values for ``rank`` into a number for each block that has one."""
    sizes = {name: len(rows) for name, rows in by_block(info).items()}
    if rank is None:
        return {}
    if isinstance(rank, str):
        check_option("rank", rank, ("info", "full"))
        cov = mne.Covariance(np.ones(info["nchan"]), info.ch_names, [], [], 1)
        return mne.compute_rank(cov, rank, info=info, verbose="error")
    if not isinstance(rank, dict):
        raise TypeError(
            f"rank must be None, 'info', 'full' or a dict like {sizes}, got {rank!r}."
        )
    known = {"meg", *mne.channel_indices_by_type(info)}
    for name, value in rank.items():
        if name not in known or not isinstance(value, Integral) or int(value) < 1:
            raise ValueError(
                f"rank must map channel types to positive integers, as in {sizes}, "
                f"got {name!r}: {value!r}."
            )
    rank = dict(rank)
    if "meg" in rank:
        rank = {"mag": rank["meg"], "grad": rank["meg"], **rank}
    elif "mag" in rank and "grad" in rank:
        rank["meg"] = rank["mag"] + rank["grad"]
    for name, size in sizes.items():
        if rank.get(name, 0) > size:
            raise ValueError(
                f"rank[{name!r}] is {rank[name]}, but there are only {size} good "
                f"{name.upper()} channels."
            )
    return {name: int(rank[name]) for name in sizes if name in rank}
