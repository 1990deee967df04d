"""The sidecars that describe a recording and its channels."""

import json
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import mne
import numpy as np

from mne_kron3._cli.bids.layout import entities, nearest, sidecars_read, suffix
from mne_kron3._cli.channels import read_positions, set_montage
from mne_kron3._cli.names import electrode
from mne_kron3._epochs.preprocessing import Inst
from mne_kron3._support.messages import listed, warn
from mne_kron3._support.tables.named import read_named_table

_CHANNEL_TYPES = {
    **{x.upper(): x for x in ("eeg", "ecog", "seeg", "dbs", "eog", "ecg", "emg")},
    **{x.upper(): x for x in ("resp", "gsr", "misc", "eyegaze", "pupil")},
    **{"VEOG": "eog", "HEOG": "eog", "TRIG": "stim", "TEMP": "temperature"},
    **dict.fromkeys(("AUDIO", "PD", "PPG", "REF", "SYSCLOCK", "ADC", "DAC"), "misc"),
    **dict.fromkeys(("ACCEL", "GYRO", "MAGN", "FITERR", "OTHER"), "misc"),
}
# The recording's own file tells these in more detail.
_TYPES_KEPT = ("MEG", "NIRS", "HLU", "N/A")
_METRES = {"m": 1.0, "cm": 1e-2, "mm": 1e-3}
# In these systems x points to the nose and y to the left ear.
_ANTERIOR_LEFT_SUPERIOR = ("CTF", "4DBti", "KitYokogawa", "EEGLAB", "EEGLAB-HJ")
_HEAD_SYSTEMS = ("CapTrak", "ElektaNeuromag", "ChietiItab", *_ANTERIOR_LEFT_SUPERIOR)


@contextmanager
def naming(sidecar: Path) -> Iterator[None]:
    """Put the file's name before the message of a ValueError."""
    try:
        yield
    except ValueError as error:
        raise ValueError(f"Cannot read {sidecar.name}: {error}") from None


def read_json(sidecars: list[Path]) -> dict[str, Any]:
    """Merge the files' fields. Later ones override earlier ones."""
    fields: dict[str, Any] = {}
    for sidecar in sidecars:
        try:
            fields |= dict(json.loads(sidecar.read_bytes()))
        except (ValueError, TypeError) as error:
            raise ValueError(f"{sidecar.name} is no JSON object: {error}.") from None
    return fields


def apply_channels(inst: Inst, path: Path) -> None:
    """Set the names, the types and the bad channels from channels.tsv."""
    if not (sidecar := nearest(sidecars_read(path, "channels.tsv"))):
        return
    with naming(sidecar):
        table = read_named_table(sidecar, ("name", "type"), ("status",))
    table["name"] = _match_rows(inst, list(table["name"]))
    types, bads = {}, set(inst.info["bads"])
    for row in table.dropna(subset="name").to_dict("records"):
        name, kind = row["name"], row["type"].upper()
        if kind and not kind.startswith(_TYPES_KEPT):
            if kind not in _CHANNEL_TYPES:
                warn(f"channels.tsv has the unknown type {kind!r}, so it is left out.")
            types[name] = _CHANNEL_TYPES.get(kind, "misc")
        status = row.get("status", "").lower()
        if status == "bad":
            bads.add(name)
        elif status == "good":
            bads.discard(name)
        elif status not in ("", "n/a"):
            warn(f"channels.tsv has the status {status!r}, which is not good or bad.")
    before = dict(zip(inst.ch_names, inst.get_channel_types(), strict=True))
    changes = {name: kind for name, kind in types.items() if kind != before[name]}
    inst.set_channel_types(changes, on_unit_change="ignore")
    inst.info["bads"] = [name for name in inst.ch_names if name in bads]


def _match_rows(inst: Inst, told: list[str]) -> list[str | None]:
    """Return the channel of each row, after renaming the channels if need be.

    The rows may be in another order than the channels, or give them other names, but
    not both.
    """
    # Some of MNE's readers make up this trigger channel.
    own = [x for x in inst.ch_names if x != "STI 014" or x in told]
    if sorted(own) == sorted(told):
        return list(told)
    if len(own) != len(told):
        spellings = {electrode(x): x for x in own}
        found = [x if x in own else spellings.get(electrode(x)) for x in told]
        lone = [x for x, channel in zip(told, found, strict=True) if not channel]
        lone += [x for x in own if x not in found]
        warn(f"Only one of channels.tsv and the recording has {listed(lone)}.")
        return found
    # MNE has numbered any channels of the same name.
    names = {x: y for x, y in zip(own, told, strict=True) if told.count(y) == 1}
    renamed = {x: y for x, y in names.items() if electrode(x) != electrode(y)}
    changes = listed((f"{x!r} {y!r}" for x, y in renamed.items()), 4)
    if set(map(electrode, renamed)) & set(map(electrode, renamed.values())):
        raise ValueError(
            f"channels.tsv has other names in another order: it calls {changes}. "
            "Give it the file's names, or the file's order."
        )
    if renamed:
        warn(f"channels.tsv calls {changes}. Its names are used, row by row.")
    inst.rename_channels(names)
    return [names.get(x, x) for x in own]


def apply_electrodes(inst: Inst, path: Path) -> None:
    """Set the positions from electrodes.tsv, in a space of the head if there is one."""
    tables = sidecars_read(path, "electrodes.tsv")
    # A MEG file's own points go with the position of the helmet.
    if not tables or (suffix(path) == "meg" and inst.info["dig"]):
        return
    spaces = [entities(table).get("space") for table in reversed(tables)]
    space = next((x for x in _HEAD_SYSTEMS if x in spaces), spaces[0])
    table = [x for x in tables if entities(x).get("space") == space][-1]
    systems = sidecars_read(path, "coordsystem.json")
    fields = read_json(
        [x for x in systems if entities(x).get("space") in (space, None)]
    )
    with naming(table):
        positions = read_positions(table)
    if not positions:
        return
    kind = "iEEG" if suffix(path) == "ieeg" else "EEG"
    points = np.array(list(positions.values()))
    unit = fields.get(f"{kind}CoordinateUnits")
    if unit == "n/a":  # A head's radius is about 0.1 m.
        size = np.abs(points).max()
        unit = min(_METRES, key=lambda x: abs(np.log((size or 1) * _METRES[x] / 0.1)))
        warn(f"coordsystem.json gives no unit, so {table.name} is read in {unit}.")
    if unit not in list(_METRES):
        warn(f"{table.name} is not used: no coordsystem.json gives m, cm or mm for it.")
        return
    if fields.get(f"{kind}CoordinateSystem") in _ANTERIOR_LEFT_SUPERIOR:
        points = points[:, [1, 0, 2]] * [-1, 1, 1]
    places = dict(zip(positions, points * _METRES[unit], strict=True))
    try:
        montage = mne.channels.make_dig_montage(places, coord_frame="head")
        set_montage(inst, montage, table.name)
    except ValueError as error:
        warn(str(error))
