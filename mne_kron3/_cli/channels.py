"""The options about channels: bad ones, picks and positions."""

import shutil
import tempfile
from pathlib import Path

import mne
import numpy as np

from mne_kron3._cli.names import electrode, plain, select
from mne_kron3._cli.recipe import UsageError
from mne_kron3._epochs.preprocessing import Inst
from mne_kron3._support.messages import listed, warn
from mne_kron3._support.tables.cells import to_numbers
from mne_kron3._support.tables.named import MissingColumnsError, read_named_table
from mne_kron3._support.tables.numeric import read_numeric_table

_WIDEST_HEAD = 0.5  # m


def mark_bads(inst: Inst, wanted: list[str]) -> None:
    """Add to the bad channels that the file gives."""
    bads = select(wanted, inst.ch_names, "channel")
    inst.info["bads"] = list(dict.fromkeys(inst.info["bads"] + bads))


def picked(info: mne.Info, wanted: list[str]) -> list[str] | None:
    """Return the channels that are asked for by name or by type."""
    kinds = info.get_channel_types()
    groups = {name: [name] for name in info.ch_names}
    for name, kind in zip(info.ch_names, kinds, strict=True):
        for group in (kind, "meg") if kind in ("mag", "grad") else (kind,):
            groups.setdefault(group, []).append(name)
    chosen = {x for key in select(wanted, groups, "channel") for x in groups[key]}
    return [name for name in info.ch_names if name in chosen] or None


def read_montage(name: str) -> mne.channels.DigMontage:
    """Return the montage in a file, or one of MNE's."""
    if (path := Path(name)).is_file():
        try:
            return _read_montage_file(path)
        except Exception as error:  # Each of MNE's readers fails in its own ways.
            raise UsageError(f"No montage can be read from {name}: {error}") from error

    def key(text: str) -> str:
        return plain(text).replace("-", "")

    builtin = mne.channels.get_builtin_montages()
    # MNE still knows these by their former names, but does not list them.
    former = ["standard_1005", "standard_1020"]
    spelled = next((x for x in builtin + former if key(x) == key(name)), name)
    try:
        with mne.use_log_level("error"):
            return mne.channels.make_standard_montage(spelled)
    except ValueError:
        raise UsageError(
            f"--montage {name} is no file, nor one of {', '.join(builtin)}."
        ) from None


def _read_montage_file(path: Path) -> mne.channels.DigMontage:
    if path.suffix.lower() in (".csv", ".tsv"):  # MNE stops at "n/a" or an empty line.
        return mne.channels.make_dig_montage(read_positions(path))
    with tempfile.TemporaryDirectory() as folder:
        # MNE knows the endings in lower case only.
        copy = shutil.copyfile(path, Path(folder, path.stem + path.suffix.lower()))
        if copy.suffix == ".fif":
            return mne.channels.read_dig_fif(copy, verbose="error")
        return mne.channels.read_custom_montage(copy)


def read_positions(path: Path) -> dict[str, list[float]]:
    """Read the columns name, x, y and z: by their names, or else the first four."""
    try:
        table = read_named_table(path, tuple("xyz"))
        others = [x for x in table if x not in tuple("xyz")]
        named = [x for x in others if x.lower() in ("name", "label", "labels")]
        table = table[[*(named or others)[:1], *"xyz"]]
    except MissingColumnsError:
        table = read_numeric_table(path).iloc[:, :4]
    if table.shape[1] < 4:
        raise ValueError("it needs the four columns name, x, y and z.")
    positions: dict[str, list[float]] = {}
    for line, point in to_numbers(table.iloc[:, 1:]).dropna().iterrows():
        name = table.loc[line].iloc[0]
        if positions.get(name, list(point)) != list(point):
            warn(f"Line {line} of {path.name} replaces the position of {name!r}.")
        positions[name] = list(point)
    return positions


def set_montage(
    inst: Inst, montage: mne.channels.DigMontage, source: str = "The montage"
) -> None:
    """Place the electrodes, whose names match as they do in ``--bads``."""
    kinds = dict.fromkeys(("eeg", "seeg", "ecog", "dbs"), True)
    names = [inst.ch_names[x] for x in mne.pick_types(inst.info, **kinds, exclude=[])]
    if not names:
        return
    mapping: dict[str, str] = {}
    for rule in (str, electrode):
        ours = {rule(x): x for x in names if x not in mapping.values()}
        theirs = [x for x in montage.ch_names if x not in mapping]
        mapping |= {x: ours.pop(rule(x)) for x in theirs if rule(x) in ours}
    if not mapping:
        raise ValueError(f"{source} has none of its electrodes: {listed(names)}.")
    placed = [*mapping.values(), *inst.info["bads"]]
    if missing := [name for name in names if name not in placed]:
        warn(f"{source} has no position for {listed(missing)}.")
    places = montage.get_positions()["ch_pos"]
    if (width := np.ptp([places[x] for x in mapping], axis=0).max()) > _WIDEST_HEAD:
        warn(f"{source} is {width:.3g} m wide. Give its positions in metres.")
    montage.rename_channels(mapping)
    inst.set_montage(montage, on_missing="ignore", verbose="error")
