"""From a file and the command's options to Epochs."""

import re
from dataclasses import dataclass, field
from pathlib import Path

import mne
import numpy as np

from mne_kron3._epochs.preprocessing import Inst, preprocess
from mne_kron3._support.checks import check_positive
from mne_kron3._support.messages import listed, warn
from mne_kron3._support.types import Array

_MOST_LISTED = 40
_NOT_EEG = r"e[ck]g|emg|temp|resp|spo2|gsr|acc|trig"


@dataclass(frozen=True)
class Recipe:
    """The options that shape a result. None is the default for the kind of file."""

    events: list[str] = field(default_factory=list)
    duration: float | None = None
    tmin: float | None = None
    tmax: float | None = None
    l_freq: float | None = None
    h_freq: float | None = None
    sfreq: float | None = None
    reference: str | None = None
    montage: str | None = None
    bads: list[str] = field(default_factory=list)
    shrinkage: float | str | None = None

    def __post_init__(self) -> None:
        for name in ("duration", "sfreq"):
            if getattr(self, name) is not None:
                check_positive(f"--{name}", getattr(self, name))
        if self.montage is not None:
            _montage(self.montage)


def read_epochs(path: Path, recipe: Recipe) -> mne.BaseEpochs:
    """Read, prepare and, if the file is continuous, cut it."""
    inst = _read(path)
    bads = _among(recipe.bads, inst.ch_names, "channel")
    inst.info["bads"] = list(dict.fromkeys(inst.info["bads"] + bads))
    eeg = [inst.ch_names[row] for row in mne.pick_types(inst.info, eeg=True)]
    if others := [name for name in eeg if re.match(_NOT_EEG, name, re.IGNORECASE)]:
        warn(f"The file gives {listed(others)} as EEG. If they are not, use --bads.")
    if recipe.montage is not None:
        _set_montage(inst, _montage(recipe.montage))
    if isinstance(inst, mne.io.BaseRaw):
        epochs = _cut(inst, recipe)
    elif recipe.duration is not None:
        raise ValueError("It holds epochs already. Leave out --duration.")
    else:
        tags = [tag for name in inst.event_id for tag in (name, *name.split("/"))]
        names = _among(recipe.events, list(dict.fromkeys(tags)), "event")
        epochs = _prepared(inst[names] if names else inst, recipe, 0, 0, "keep")
    if not len(epochs):
        reasons = sorted({str(x) for log in epochs.drop_log for x in log} - {"IGNORED"})
        raise ValueError(
            f"No epoch is left. The reasons: {listed(reasons)}. Check the bad "
            "annotations, and that the window, in seconds, fits into the recording."
        )
    return epochs


def _read(path: Path) -> mne.io.BaseRaw | mne.BaseEpochs:
    if not path.exists():
        raise FileNotFoundError("There is no such file.")
    name = path.name.lower()
    readers = [mne.io.read_raw]
    if name.endswith((".fif", ".fif.gz")):
        readers.insert(not re.search(r"[-_]epo\.", name), mne.read_epochs)
    elif name.endswith(".set"):
        readers.append(mne.read_epochs_eeglab)
    errors = []
    for reader in readers:
        try:
            return reader(path, verbose="error")
        except Exception as error:  # Each of MNE's readers fails in its own ways.
            errors.append(error)
    raise ValueError(f"MNE reads no recording or epochs from it: {errors[0]}")


def _prepared(
    inst: Inst, recipe: Recipe, l_freq: float, h_freq: float, reference: str
) -> Inst:
    return preprocess(
        inst,
        l_freq=(l_freq if recipe.l_freq is None else recipe.l_freq) or None,
        h_freq=(h_freq if recipe.h_freq is None else recipe.h_freq) or None,
        sfreq=recipe.sfreq,
        reference="average" if (recipe.reference or reference) == "average" else None,
        verbose="error",
    )


def _cut(raw: mne.io.BaseRaw, recipe: Recipe) -> mne.Epochs:
    if not recipe.events and (recipe.tmin, recipe.tmax) != (None, None):
        raise ValueError(
            "--tmin and --tmax need --events. Without them, use --duration."
        )
    _mark_joins(raw)
    # Before resampling, which can lose triggers.
    onsets = _onsets(raw, recipe.events) if recipe.events else {}
    raw = _prepared(raw, recipe, 0.5, 40.0, "average")
    sfreq = raw.info["sfreq"]
    if onsets:
        tmin = -0.2 if recipe.tmin is None else recipe.tmin
        tmax = 0.5 if recipe.tmax is None else recipe.tmax
    else:
        n_times = max(round((recipe.duration or 1.0) * sfreq), 1)
        starts = np.arange(0, max(raw.n_times - n_times, 0) + 1, n_times)
        onsets, tmin, tmax = {"fixed": starts / sfreq}, 0.0, (n_times - 1) / sfreq
    event_id = {name: code for code, name in enumerate(onsets, 1)}
    events = sorted(
        (raw.first_samp + round(onset * sfreq), 0, code)
        for name, code in event_id.items()
        for onset in onsets[name]
    )
    return mne.Epochs(
        raw,
        np.array(events),
        event_id,
        tmin,
        tmax,
        baseline=None,
        preload=True,
        on_missing="ignore",
        event_repeated="drop",
        verbose="error",
    )


def _mark_joins(raw: mne.io.BaseRaw) -> None:
    """Keep filters and epochs from crossing EEGLAB's boundaries, as they do MNE's."""
    sfreq, annotations = raw.info["sfreq"], raw.annotations
    for onset in annotations.onset[annotations.description == "boundary"]:
        first = np.ceil(onset * sfreq - 0.01) / sfreq  # It lies between two samples.
        annotations.append([first] * 2, [0, 0], ["BAD boundary", "EDGE boundary"])


def _onsets(raw: mne.io.BaseRaw, wanted: list[str]) -> dict[str, Array]:
    """Return the wanted events' times in seconds from the first sample."""
    events, ids = mne.events_from_annotations(raw, event_id=None, regexp=None)
    found = {str(name): events[events[:, 2] == code, 0] for name, code in ids.items()}
    if not set(wanted) <= set(found) and "stim" in raw.get_channel_types():
        events = mne.find_events(raw, shortest_event=1, verbose="error")
        for code in np.unique(events[:, 2]):
            found.setdefault(str(code), events[events[:, 2] == code, 0])
    return {
        name: (found[name] - raw.first_samp) / raw.info["sfreq"]
        for name in _among(wanted, list(found), "event")
    }


def _among(wanted: list[str], known: list[str], what: str) -> list[str]:
    """Return the known names that were asked for, one by one or between commas."""
    names = [
        x for text in wanted for x in ([text] if text in known else text.split(","))
    ]
    if unknown := [name for name in names if name not in known]:
        found = listed((repr(str(name)) for name in known), _MOST_LISTED) or "none"
        raise ValueError(
            f"It has no {what} {listed(map(repr, unknown))}. Found: {found}."
        )
    return names


def _montage(name: str) -> mne.channels.DigMontage:
    if Path(name).is_file():
        try:
            if name.endswith(".fif"):
                return mne.channels.read_dig_fif(name, verbose="error")
            return mne.channels.read_custom_montage(name)
        except Exception as error:
            raise ValueError(f"MNE reads no montage from {name}: {error}") from error
    try:
        with mne.use_log_level("error"):
            return mne.channels.make_standard_montage(name)
    except ValueError:
        builtin = ", ".join(mne.channels.get_builtin_montages())
        raise ValueError(
            f"--montage {name} is no file, nor one of {builtin}."
        ) from None


def _set_montage(inst: Inst, montage: mne.channels.DigMontage) -> None:
    """Match names whatever their case, and the padding that EDF files give them."""

    def bare(name: str) -> str:
        return re.sub(r"^eeg[ _-]+(?=[a-z])|(-ref|-le)?[. ]*$", "", name.lower())

    kinds = dict.fromkeys(("eeg", "seeg", "ecog", "dbs"), True)
    names = [inst.ch_names[x] for x in mne.pick_types(inst.info, **kinds, exclude=[])]
    if not names:
        return
    ours = {bare(name): name for name in names}
    mapping = {x: ours.pop(bare(x)) for x in montage.ch_names if bare(x) in ours}
    if not mapping:
        raise ValueError(f"The montage has none of its electrodes: {listed(names)}.")
    if missing := [name for name in ours.values() if name not in inst.info["bads"]]:
        warn(f"The montage has no position for {listed(missing)}.")
    montage.rename_channels(mapping)
    inst.set_montage(montage, on_missing="ignore", verbose="error")
