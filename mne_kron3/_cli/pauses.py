"""Where a recording was paused or cut, in each vendor's way of saying so."""

import re
from pathlib import Path

import mne
import numpy as np

from mne_kron3._cli.triggers import TRIGGER_LINES
from mne_kron3._support.types import Array

_PAUSE = re.compile(
    r"""(comment/)?(                        # as exported to BrainVision
        ((bad|edge)[ _])?boundary           # EEGLAB, MNE
      | new\ segment(/.*)? | dc\ correction(/.*)?   # BrainVision
      | (segment:\ *)?rec\ start.*          # Nihon Kohden
      | recording\ (paused|resumed|gap).*   # clinical EDF
      | epoc | impedance                    # EGI, ANT
    )""",
    re.IGNORECASE | re.VERBOSE,
)
_PAUSE_CODES = {".gdf": "32766", ".set": "-99"}
_BAD = re.compile(r"(comment/)?(bad.*)", re.IGNORECASE)


def is_mark(description: str, path: Path) -> bool:
    """Tell whether an annotation marks a pause or a bad span, and is no event."""
    return _is_pause(description, path) or bool(_BAD.fullmatch(description))


def _is_pause(description: str, path: Path) -> bool:
    text, code = description.strip(), _PAUSE_CODES.get(path.suffix.lower())
    return bool(_PAUSE.fullmatch(text)) or text.removesuffix(".0") == code


def mark_pauses(raw: mne.io.BaseRaw, path: Path) -> None:
    """Keep filters and epochs from crossing a pause, as they do MNE's boundaries."""
    sfreq, ending, marks = raw.info["sfreq"], path.suffix.lower(), raw.annotations
    pauses = _biosemi_pauses(raw) + raw.first_time if ending == ".bdf" else np.zeros(0)
    for item in marks.copy():
        text = item["description"].strip()
        if _is_pause(text, path):
            pauses = np.append(pauses, item["onset"])
        elif (bad := _BAD.fullmatch(text)) and bad[1]:
            marks.append(item["onset"], item["duration"], bad[2])
    # MNE's filter fails where two marks leave no sample between them.
    texts = np.array([text.lower() for text in marks.description], object)
    skips = marks[texts == "bad_acq_skip"]
    starts, stops = np.round(
        sfreq * np.array([skips.onset, skips.onset + skips.duration])
    )
    marks.delete(np.flatnonzero(texts == "edge boundary"))
    # EEGLAB's lie between two samples.
    for sample in np.unique(np.ceil(pauses * sfreq - 0.25)):
        is_skipped = np.any((starts <= sample) & (sample <= stops))
        if raw.first_samp < sample <= raw.last_samp and not is_skipped:
            marks.append(
                [sample / sfreq] * 2, [0, 0], ["BAD boundary", "EDGE boundary"]
            )


def _biosemi_pauses(raw: mne.io.BaseRaw) -> Array:
    """Return the times at which bit 16 of the status rises: saving began anew."""
    if "Status" not in raw.ch_names:
        return np.zeros(0)
    is_new = raw.get_data(["Status"])[0].astype(np.int64) & (TRIGGER_LINES + 1)
    return raw.times[1:][np.diff(is_new) > 0]


def close_edf_gaps(raw: mne.io.BaseRaw, path: Path, encoding: str) -> None:
    """Mark the gaps of a discontinuous EDF+ or BDF+ file, and move its annotations.

    MNE joins the records, but leaves the annotations at their times on the clock.
    """
    starts, length = _record_starts(path)
    if not (
        gaps := np.flatnonzero(np.diff(starts) > length + 0.5 / raw.info["sfreq"])
    ).size:
        return
    # The reader has dropped those beyond the joined records' end.
    found = mne.read_annotations(path, encoding=encoding)

    def joined(times: Array) -> Array:
        record = np.maximum(np.searchsorted(starts, times + 1e-9) - 1, 0)
        return record * length + np.minimum(times - starts[record], length)

    onsets, ends = joined(found.onset), joined(found.onset + found.duration)
    annotations = mne.Annotations(onsets, ends - onsets, found.description)
    annotations.append((gaps + 1) * length, 0, "boundary")
    raw.set_annotations(annotations)


def is_discontinuous(path: Path) -> bool:
    """Tell whether the header of an EDF or BDF file allows gaps between records."""
    if path.suffix.lower() not in (".edf", ".bdf"):
        return False
    with path.open("rb") as file:
        return file.read(197)[193:] == b"DF+D"


def _record_starts(path: Path) -> tuple[Array, float]:
    """Return each record's start from the first, and their length, in seconds."""
    with path.open("rb") as file:
        head = file.read(256)
        n_signals, width = int(head[252:]), 3 if head[0] == 255 else 2
        fields = file.read(256 * n_signals)
        counts = fields[216 * n_signals : 224 * n_signals]
        sizes = [width * int(counts[8 * k : 8 * k + 8]) for k in range(n_signals)]
        clock = fields.index(b"DF Annotations") // 16
        first = file.tell() + sum(sizes[:clock])
        starts = []
        for offset in range(first, path.stat().st_size - sizes[clock] + 1, sum(sizes)):
            file.seek(offset)
            starts.append(float(file.read(sizes[clock]).partition(b"\x14")[0]))
    return np.array(starts) - starts[0], float(head[244:252])
