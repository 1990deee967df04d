"""From a path to a Raw or Epochs, with all that belongs to it and every warning."""

import re
import tempfile
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from typing import TypeAlias

import mne

from mne_kron3._cli.bids.epoched import cut_segments
from mne_kron3._cli.bids.events import EventTable, add_marks, read_events
from mne_kron3._cli.bids.layout import sidecars_of, sidecars_read, suffix
from mne_kron3._cli.bids.sidecars import apply_channels, apply_electrodes, read_json
from mne_kron3._cli.parts import (
    NAMED_IN_HEADER,
    any_case,
    is_later_part,
    named_in_header,
    parts_of,
)
from mne_kron3._cli.pauses import close_edf_gaps, is_discontinuous, mark_pauses
from mne_kron3._support.messages import listed, warn

Data: TypeAlias = mne.io.BaseRaw | mne.BaseEpochs

# Warnings about a file's name or an EOG's position, which no fit uses.
_IRRELEVANT = re.compile(
    "naming conventions|contained no data and will not be counted"
    r"|Not setting positions? of \d+ ((eog|ecg|emg|misc|stim)/?)+ channel"
)


def open_recording(path: Path) -> tuple[Data, EventTable | None]:
    """Return the loaded data, with sidecars read and pauses marked, and events.tsv."""
    if not path.exists():
        is_link = path.is_symlink()
        raise FileNotFoundError(
            "It is a link to nothing. If the data set is under git-annex, get the file."
            if is_link
            else "There is no such file."
        )
    if is_later_part(path):
        warn("It is a later part of a split recording, whose first part is missing.")
    if (unread := sidecars_of(path)) and not sidecars_read(path):
        warn(
            f"Its BIDS sidecars are not read ({listed(x.name for x in unread)}), so "
            "their bad channels, types, events and positions are ignored. That needs a "
            "BIDS tree, format and name: sub-01/eeg/sub-01_*_eeg.edf."
        )
    table = read_events(path)
    fields = read_json(sidecars_read(path, f"{suffix(path)}.json"))
    with _as_mne_spells_it(path) as alias:
        inst = _first_that_works(_readers(alias))
    apply_channels(inst, path)
    apply_electrodes(inst, path)
    if isinstance(line_freq := fields.get("PowerLineFrequency"), int | float):
        inst.info["line_freq"] = line_freq
    if not isinstance(inst, mne.io.BaseRaw):
        return inst, table
    if table is not None:
        if is_discontinuous(path) and "boundary" in inst.annotations.description:
            warn(
                "The file has gaps. The onsets in events.tsv are taken to count the "
                "recorded samples only."
            )
        add_marks(inst, table, path)
    if fields.get("RecordingType") == "epoched":
        return cut_segments(inst, fields.get("EpochLength"), table), table
    mark_pauses(inst, path)
    return inst, table


def _readers(path: Path) -> list[Callable[[], Data]]:
    name = path.name.lower()
    readers: list[Callable[[], Data]] = [partial(_read_raw, path)]
    if name.endswith((".fif", ".fif.gz")):
        readers.insert(
            not re.search(r"[-_]epo\.", name), partial(mne.read_epochs, path)
        )
    elif name.endswith(".set"):
        readers.append(partial(mne.read_epochs_eeglab, path))
    elif name.endswith((".edf", ".bdf")):
        readers.append(partial(_read_raw, path, encoding="latin1"))
    elif path.is_dir() and not path.suffix:
        return [partial(_read_bti, path)]
    return readers


def _read_bti(folder: Path) -> mne.io.BaseRaw:
    """Read the folder in which BIDS keeps the files of a BTi/4D system."""
    if not (files := sorted([*folder.glob("*,rf*"), *folder.glob("0")])):
        raise ValueError("The folder has no BTi data file, such as c,rfDC.")
    if len(files) > 1:
        warn(f"Of the data files {listed(x.name for x in files)}, the first is read.")
    return mne.io.read_raw_bti(files[0], folder / "config", None, preload=True)


def _read_raw(path: Path, **options: str) -> mne.io.BaseRaw:
    if path.name.lower().endswith((".fif", ".fif.gz")):
        # MNE then warns that the data need Maxwell filtering, and does not refuse.
        return mne.io.read_raw_fif(path, allow_maxshield=True, preload=True)
    if not is_discontinuous(path):
        return mne.io.read_raw(path, preload=True, **options)
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", r"(Omitted|Limited) \d+ annotation")
        raw = mne.io.read_raw(path, preload=True, **options)
    close_edf_gaps(raw, path, options.get("encoding", "utf8"))
    return raw


def _first_that_works(readers: list[Callable[[], Data]]) -> Data:
    """Pass on the warnings of the reader that works, or else of the first."""
    attempts = []
    for reader in readers:
        with warnings.catch_warnings(record=True) as caught:
            for category in (RuntimeWarning, UserWarning):
                warnings.simplefilter("always", category)
            try:
                attempts = [(reader(), caught)]
                break
            except MemoryError:
                raise
            except Exception as error:  # Each of MNE's readers fails in its own ways.
                attempts.append((error, caught))
    result, caught = attempts[0]
    for item in caught:
        text = str(item.message).partition("\n\nThe search strings")[0]
        is_about_data = issubclass(item.category, RuntimeWarning | UserWarning)
        if is_about_data and not _IRRELEVANT.search(text):
            warn(text)
    if isinstance(result, Exception):
        raise ValueError(f"MNE reads no recording or epochs from it: {result}")
    return result


@contextmanager
def _as_mne_spells_it(path: Path) -> Iterator[Path]:
    """Yield the path, or a link to it, since some readers know lower case only."""
    parts = parts_of(path)
    is_header = path.suffix.lower() == ".vhdr"
    if not (is_header or path.suffix.lower() in (".set", ".fif")) or all(
        part.suffix.islower() for part in parts
    ):
        yield path
        return
    with tempfile.TemporaryDirectory() as folder:

        def link(part: Path, name: str) -> Path:
            if not (alias := Path(folder, name)).exists():
                try:
                    alias.symlink_to(part.absolute())
                except OSError:  # Windows, whose names have no case anyway.
                    return part.with_name(name)
            return alias

        def relink(line: re.Match[bytes]) -> bytes:
            ending = ".eeg" if line[1].lower() == b"datafile" else ".vmrk"
            part = named_in_header(path, line[2])
            if not part.is_file():  # Renamed, and the header was forgotten.
                part = any_case(path.with_suffix(ending))
            return line[1] + b"=" + bytes(link(part, f"data{ending}"))

        if is_header:
            header = Path(folder, "data.vhdr")
            header.write_bytes(NAMED_IN_HEADER.sub(relink, path.read_bytes()))
            yield header
        else:
            for part in parts:
                link(part, part.name)
            yield [link(x, x.stem + x.suffix.lower()) for x in parts][0]  # noqa: RUF015
