"""From each subject's Effect or Evoked to one array over the channels of all."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

import mne
import numpy as np

from mne_kron3._epochs.channels import indices
from mne_kron3._support.messages import listed
from mne_kron3._support.types import Array
from mne_kron3.stats._effect import Effect
from mne_kron3.stats._regression import Regression


class Subject(NamedTuple):
    """All that a group keeps of a subject."""

    name: str
    evoked: mne.Evoked
    variances: Array | None  # (p,): the squared standard error, as a mean over time


@dataclass(frozen=True, eq=False)
class Group:
    """The effects of r subjects at the p channels that any of them has."""

    template: mne.Evoked
    data: Array  # (r, p, q), 0 where a channel is not good
    variances: Array | None  # (r, p)
    is_good: Array  # (r, p)

    @classmethod
    def of(cls, subjects: list[Subject]) -> "Group":
        """Match the subjects' channels by name."""
        template = _template(subjects)
        data = np.zeros((len(subjects), *template.data.shape))
        variances, is_good = np.zeros(data.shape[:2]), np.zeros(data.shape[:2], bool)
        for index, (_, evoked, own) in enumerate(subjects):
            good = ~np.isin(evoked.ch_names, evoked.info["bads"])
            rows = indices(template.info, evoked.ch_names)[good]
            data[index, rows], is_good[index, rows] = evoked.data[good], True
            variances[index, rows] = 0 if own is None else own[good]
        has_errors = all(x.variances is not None for x in subjects)
        return cls(template, data, variances if has_errors else None, is_good)


def read_subjects(effects: Iterable[Any]) -> list[Subject]:
    """Take what a group needs of each item, and let go of it before the next."""
    if isinstance(effects, Effect | Regression | str) or not np.iterable(effects):
        raise TypeError(
            "effects must hold one Effect or Evoked for each subject, got a single "
            f"{type(effects).__name__}."
        )
    names = [str(x) for x in effects] if isinstance(effects, Mapping) else None
    subjects: list[Subject] = []
    for item in effects.values() if isinstance(effects, Mapping) else effects:
        name = names[len(subjects)] if names else f"effects[{len(subjects)}]"
        subjects.append(_subject(name, item))
        del item
        _check_times(subjects[-1], subjects[0])
    if not subjects:
        raise ValueError("effects is empty. Give an Effect or Evoked for each subject.")
    return subjects


def _subject(name: str, item: Any) -> Subject:
    if isinstance(item, Effect):
        item = item.beta, item.stderr
    parts = list(item[:2]) if isinstance(item, tuple) else [item]
    if not parts or not all(isinstance(x, mne.Evoked) for x in parts):
        cure = " Choose a term or a contrast of it." * isinstance(item, Regression)
        raise TypeError(
            f"{name} must be an Effect, an Evoked or a tuple (beta, stderr) of Evoked, "
            f"got {type(item).__name__}.{cure}"
        )
    evoked = parts[0]
    for part in parts:
        if part.ch_names != evoked.ch_names or part.data.shape != evoked.data.shape:
            raise ValueError(f"beta and stderr of {name} differ in channels or times.")
        if np.iscomplexobj(part.data):
            raise TypeError(f"{name} is complex. Give the real signal or its envelope.")
        broken = np.array(part.ch_names)[~np.isfinite(part.data).all(axis=1)]
        if names := [x for x in broken if x not in evoked.info["bads"]]:
            raise ValueError(
                f"{name} has NaN or infinity in channel {listed(names)}. Mark it "
                "as bad."
            )
    variances = np.mean(parts[1].data ** 2, axis=1) if parts[1:] else None
    return Subject(name, evoked, variances)


def _check_times(subject: Subject, first: Subject) -> None:
    own, theirs = subject.evoked.times, first.evoked.times
    # Files round times to float32.
    tolerance = 0.01 / first.evoked.info["sfreq"]
    if len(own) != len(theirs) or np.abs(own - theirs).max() > tolerance:
        one, other = (
            f"{x.name} has {len(x.evoked.times)} samples from {x.evoked.times[0]:g} to "
            f"{x.evoked.times[-1]:g} s at {x.evoked.info['sfreq']:g} Hz"
            for x in (subject, first)
        )
        raise ValueError(
            f"The subjects' times differ: {one}, but {other}. Resample and crop them "
            "alike."
        )


def _template(subjects: list[Subject]) -> mne.Evoked:
    """Return zeros at all channels, with what the subjects' headers agree on."""
    first = subjects[0].evoked
    template = first.copy()
    kinds: dict[str, str] = {}
    for name, evoked, _ in subjects:
        for channel, kind in zip(
            evoked.ch_names, evoked.get_channel_types(), strict=True
        ):
            if kinds.setdefault(channel, kind) != kind:
                raise ValueError(
                    f"The channel {channel} is {kind} in {name}, but {kinds[channel]} "
                    "in an earlier subject. Make them alike with set_channel_types."
                )
        if new := [x for x in evoked.ch_names if x not in template.ch_names]:
            if len(new) == len(evoked.ch_names):
                raise ValueError(
                    f"{name} shares no channel with the subjects before it. Make the "
                    "names alike with rename_channels."
                )
            extra = mne.pick_info(evoked.info, indices(evoked.info, new))
            zeros = np.zeros((len(new), len(first.times)))
            added = mne.EvokedArray(zeros, extra, first.times[0], verbose="error")
            template.add_channels([added], force_update_info=True)
    template.data = np.zeros(template.data.shape)
    template.info["bads"], template.info["subject_info"] = [], None
    template.info["projs"][:] = [
        proj
        for proj in first.info["projs"]
        if all(proj in x.evoked.info["projs"] for x in subjects)
    ]
    if any(x.evoked.baseline != first.baseline for x in subjects):
        template.baseline = None
    return template
