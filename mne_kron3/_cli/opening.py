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

from mne_kron3._cli import bids
from mne_kron3._cli.parts import (
    NAMED_IN_HEADER,
    any_case,
    is_later_part,
    named_in_header,
    parts_of,
)
from mne_kron3._cli.pauses import close_edf_gaps, is_discontinuous, is_mark, mark_pauses
from mne_kron3._support.messages import warn

Data: TypeAlias = mne.io.BaseRaw | mne.BaseEpochs

# About a file's name, dates, participants, HED or an EOG's place: no fit uses them.
_IDLE = re.compile(
    "naming conventions|Unable to map the following col|participants.tsv|scans.tsv"
    "|HED annotations|contained no data and will not be counted"
    r"|Not setting positions? of \d+ ((eog|ecg|emg|misc|stim)/?)+ channel"
)


def open_recording(path: Path) -> Data:
    """Return the loaded data, with their sidecars read and their pauses marked."""
    if not path.exists():
        is_link = path.is_symlink()
        raise FileNotFoundError(
            "It is a link to nothing. If the data set is under git-annex, get the file."
            if is_link
            else "There is no such file."
        )
    if is_later_part(path):
        warn("It is a later part of a split recording, whose first part is missing.")
    bids.warn_of_unread(path)
    if bids.sidecars_read(path):
        inst = _open_in_bids(path)
    else:
        with _as_mne_spells_it(path) as alias:
            inst = _first_that_works(_readers(alias))
    if isinstance(inst, mne.io.BaseRaw):
        mark_pauses(inst, path)
    return inst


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
    return readers


def _read_raw(path: Path, preload: bool = True, **options: str) -> mne.io.BaseRaw:
    if path.name.lower().endswith((".fif", ".fif.gz")):
        # MNE then warns that the data need Maxwell filtering, and does not refuse.
        return mne.io.read_raw_fif(path, allow_maxshield=True, preload=preload)
    if not is_discontinuous(path):
        return mne.io.read_raw(path, preload=preload, **options)
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", r"(Omitted|Limited) \d+ annotation")
        raw = mne.io.read_raw(path, preload=preload, **options)
    close_edf_gaps(raw, path, options.get("encoding", "utf8"))
    return raw


def _first_that_works(readers: list[Callable[[], Data]], by: str = "") -> Data:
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
        if is_about_data and not _IDLE.search(text):
            warn(text)
    if isinstance(result, Exception):
        raise ValueError(
            f"{by or 'MNE reads no recording or epochs from it'}: {result}"
        )
    return result


def _open_in_bids(path: Path) -> Data:
    """Read with the sidecars, and keep the marks that only the file itself has."""
    readers: list[Callable[[], Data]] = [lambda: bids.read(path).load_data()]
    if path.suffix.lower() in (".edf", ".bdf"):
        readers.append(lambda: bids.read(path, encoding="latin1").load_data())
    names = ", ".join(x.name.split("_")[-1] for x in bids.sidecars_of(path))
    inst = _first_that_works(readers, f"It cannot be read with its {names}")
    if isinstance(inst, mne.io.BaseRaw) and path.suffix:
        latin = {"encoding": "latin1"} if len(readers) > 1 else {}
        with mne.use_log_level("error"):
            own = _read_raw(path, False, **latin)
        if is_discontinuous(path) and "boundary" in own.annotations.description:
            warn(
                "The file has gaps. The onsets in events.tsv are taken to count the "
                "recorded samples only."
            )
        for item in own.annotations:
            if is_mark(item["description"]):
                onset = item["onset"] - own.first_time + inst.first_time
                inst.annotations.append(onset, item["duration"], item["description"])
    return inst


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
