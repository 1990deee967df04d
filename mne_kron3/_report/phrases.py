"""How a verdict names epochs and channels, and the options that leave them out."""

import shlex

import numpy as np

from mne_kron3._report.context import Context
from mne_kron3._report.diagnosis import Diagnosis
from mne_kron3._support.messages import listed
from mne_kron3._support.types import Array


def epoch_name(diagnosis: Diagnosis, context: Context, trial: int) -> str:
    """Return what the user calls an epoch."""
    if context.numbers is None:
        return diagnosis.recording.name(trial)
    return str(context.numbers[trial])


class Phrases:
    """Parts of sentences on one recording. ``chosen`` is a mask over its epochs."""

    def __init__(self, diagnosis: Diagnosis, context: Context) -> None:
        self._diagnosis, self._context = diagnosis, context

    def to_mark(self, names: list[str]) -> str:
        """Return how to mark channels as bad, with an option that is ready to copy."""
        if self._context.is_command:
            label = self._context.label
            words = [f"{label}:{name}" for name in names] if label else names
            if label and not any("," in name for name in names):
                words = [f"{label}:{','.join(names)}"]
            return f"use --bads {shlex.join(words)}"
        return f"add {'them' if len(names) > 1 else 'it'} to info['bads']"

    def to_drop(self, chosen: Array) -> str:
        """Return the option that drops the chosen epochs, ready to copy."""
        if not self._context.is_command:
            return ""
        spans = ["-".join(self._ends(run)) for run in _stretches(chosen)]
        if label := self._context.label:
            spans = [f"{label}:{','.join(spans)}"]
        return f" with --drop {shlex.join(spans)}"

    def with_channels(self, chosen: Array) -> str:
        """Name the chosen epochs, each with its loudest channel."""
        names = (
            epoch_name(self._diagnosis, self._context, trial)
            + "".join(
                f" ({name})" for name, _ in self._diagnosis.loud_channels(trial, 1)
            )
            for trial in np.flatnonzero(chosen).tolist()
        )
        return f"epoch{'s' * int(chosen.sum() > 1)} {listed(names, 20)}"

    def _ends(self, run: Array) -> list[str]:
        ends = dict.fromkeys(run[[0, -1]].tolist())
        return [epoch_name(self._diagnosis, self._context, x) for x in ends]

    def with_times(self, chosen: Array) -> str:
        """Name the stretches of chosen epochs, with their times in the recording."""
        onsets, times, spans = self._context.onsets, self._diagnosis.recording.times, []
        for run in _stretches(chosen):
            text = " to ".join(self._ends(run))
            if onsets is not None:
                first, last = onsets[run[[0, -1]]] + times[[0, -1]]
                text += f" ({first:.1f} to {last:.1f} s)"
            spans.append(text)
        return f"epoch{'s' * int(chosen.sum() > 1)} {listed(spans, 4)}"


def _stretches(chosen: Array) -> list[Array]:
    trials = np.flatnonzero(chosen)
    return np.split(trials, np.flatnonzero(np.diff(trials) > 1) + 1)
