"""The channels that a waveform is the mean of."""

import mne
from mne.io.constants import FIFF

from mne_kron3._epochs.channels import blank_evoked
from mne_kron3._support.messages import listed
from mne_kron3._support.types import Picks

_SI_UNITS = {
    FIFF.FIFF_UNIT_V: "V",
    FIFF.FIFF_UNIT_T: "T",
    FIFF.FIFF_UNIT_T_M: "T/m",
    FIFF.FIFF_UNIT_V_M2: "V/m²",
    FIFF.FIFF_UNIT_MOL: "M",
}


def channels_to_average(info: mne.Info, picks: Picks) -> list[str]:
    """Return the picked channels, which must have one type. A type leaves out bads."""
    if isinstance(picks, str) and picks in info.ch_names:
        return [picks]
    try:
        names = blank_evoked(info).pick(picks, "bads", verbose="error").ch_names
    except (ValueError, IndexError) as error:
        raise ValueError(
            f"picks={picks!r} is not among the effect's channels: "
            f"{listed(info.ch_names, 20)}."
        ) from error
    if len(kinds := info.get_channel_types(names, unique=True)) > 1:
        raise ValueError(
            f"Channels of the types {listed(sorted(kinds))} cannot be averaged. Pick "
            "channels of one type."
        )
    return names


def si_unit(info: mne.Info, name: str) -> str:
    """Return the unit of a channel's data."""
    return _SI_UNITS.get(info["chs"][info.ch_names.index(name)]["unit"], "AU")
