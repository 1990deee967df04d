"""A few plain sentences on what is wrong with a recording, and what to do."""

import re
import shlex

import numpy as np

from mne_kron3._covariance.covariance import Kron3Covariance, record_of
from mne_kron3._report.context import Context
from mne_kron3._report.diagnosis import Diagnosis
from mne_kron3._support.messages import listed
from mne_kron3._support.types import Array

# Warnings of the fit that are said here in full.
RESTATED = "The signal drops out|Flat or all-zero epochs|Epoch .* far louder"
_MODELS = {"kronecker": "The single product", "components": "The component model"}


def epoch_name(diagnosis: Diagnosis, context: Context, trial: int) -> str:
    """Return what the user calls an epoch."""
    if context.numbers is None:
        return diagnosis.recording.name(trial)
    return str(context.numbers[trial])


class Verdict:
    """A diagnosis in words: ``warnings`` need doing, ``notes`` are good to know."""

    def __init__(
        self, cov: Kron3Covariance, diagnosis: Diagnosis, context: Context
    ) -> None:
        self.warnings = [x for x in context.warnings if not re.match(RESTATED, x)]
        self.notes: list[str] = []
        self._diagnosis, self._context = diagnosis, context
        self._record = record_of(cov, "make_report")
        self._by_drop = " with --drop" if context.is_command else ""
        self._channels()
        self._dead_stretches()
        self._loud_epochs()
        if not context.is_command:  # Which has the fit's own warnings of these.
            self._fit()
        self._whitening()
        self._models()
        self._weighting()

    def _channels(self) -> None:
        faults = self._diagnosis.faults
        said = " ".join(x for x in self.warnings if x.startswith("Flat channel"))
        if flat := [
            x for x in faults.flat if not re.search(rf" {re.escape(x)}[,.]", said)
        ]:
            self.warnings.append(
                f"Flat channel: {listed(flat)}. Unless it is the reference electrode, "
                f"{self._mark(flat)}."
            )
        for (kind, why), names in faults.mistyped.items():
            cure = "give the right type with set_channel_types, before the reference"
            self.warnings.append(
                f"Likely {kind} but typed as EEG, to judge by {why}: {listed(names)}. "
                f"If so, {self._mark(names) if self._context.is_command else cure}."
            )
        if faults.noisy:
            self.warnings.append(
                f"Steadily noisy: {_sized(faults.noisy)}. Look at the signal, and "
                f"{self._mark(list(faults.noisy))}."
            )
        if faults.doubtful:
            self.notes.append(f"Noisy enough for a look: {_sized(faults.doubtful)}.")

    def _dead_stretches(self) -> None:
        dead, ignored = dict(self._diagnosis.faults.dead), self._diagnosis.dead
        everywhere = dead.pop("", False) | ignored
        if everywhere[-1] and everywhere.sum() == 1 and not self._context.has_events:
            self.notes.append(
                "The last epoch is partly empty, as when a file is padded."
            )
        elif everywhere.any():
            cure = f"Drop such epochs{self._by_drop}"
            if ignored[everywhere].all():
                cure = f"They get no weight. {cure} before any plain average"
            self.warnings.append(
                "The signal drops out: all channels are dead in "
                f"{self._where(everywhere)}. {cure}."
            )
        if dead:
            places = listed((f"{x} in {self._where(dead[x])}" for x in dead), 3)
            self.warnings.append(
                f"Flat or dead for a while: {places}. Drop those epochs"
                f"{self._by_drop}, or {self._mark(list(dead))}."
            )
        if self._context.left_out:
            self.notes.append(f"Epochs that were left out: {self._context.left_out}.")

    def _loud_epochs(self) -> None:
        if (loud := self._record.findings.loud) and self._diagnosis.is_the_fit:
            names = (
                epoch_name(self._diagnosis, self._context, trial)
                + "".join(f" ({name})" for name, _ in self._diagnosis.blamed(trial, 1))
                for trial in loud
            )
            self.warnings.append(
                f"Far louder than the others: epoch {listed(names, 20)}. Such epochs "
                f"get little weight. Drop them{self._by_drop} before any plain average."
            )

    def _fit(self) -> None:
        findings, faults = self._record.findings, self._diagnosis.faults
        if railed := [
            x for x in findings.railed if x not in [*faults.dead, *faults.flat]
        ]:
            self.warnings.append(
                f"Flat in most of the fitted epochs: {listed(railed)}. A projector "
                f"leaves that out of the model; {self._mark(railed)}."
            )
        if blank := findings.blank:
            self.notes.append(
                f"{len(blank)} samples from {blank[0]:g} to {blank[-1]:g} s hold no "
                "noise, as after blanking, and are left out of the model."
            )
        if not self._record.solution.converged:
            self.warnings.append(
                "The fit has not converged. Raise max_iter, or use shrinkage='auto'."
            )

    def _whitening(self) -> None:
        if not (white := self._diagnosis.whiteness):
            self.notes.append("There are too few trials to check the fit on others.")
            return
        (low, high), powers = white.chance, white.directions
        facts = (
            f"on {white.n_trials} held-out trials: their power is {powers[-1]:.2f} to "
            f"{powers[0]:.2f} by direction, where 1 is right and chance gives "
            f"{low:.2f} to {high:.2f}."
        )
        if not white.n_failed:
            usual = " That much more is usual in real recordings."
            is_beyond = bool(powers[0] > 1.1 * high or powers[-1] < low / 1.1)
            self.notes.append(f"The whitening holds {facts}{usual * is_beyond}")
            return
        where = f", most of all in {white.worst_channel}" * bool(white.worst_channel)
        self.warnings.append(
            f"The whitening fails {facts} The noise is not the same in all trials"
            f"{where}. Look at the noisiest trials, or fit the recording in parts."
        )

    def _models(self) -> None:
        if not (comparison := self._diagnosis.comparison):
            self.notes.append("The two noise models could not be compared on this fit.")
            return
        if not (better := comparison.better):
            self.notes.append(
                "The single product and the component model fit about equally well."
            )
            return
        gains = comparison.gains if better == "components" else -comparison.gains
        choice = (
            f"--model {better}" if self._context.is_command else f"model={better!r}"
        )
        is_used = better == self._record.settings["model"]
        self.notes.append(
            f"{_MODELS[better]} fits better: it has the higher likelihood in "
            f"{np.sum(gains > 0)} of {len(gains)} held-out trials. "
            + ("It is the one in use." if is_used else f"Try {choice}.")
        )

    def _weighting(self) -> None:
        conditions = self._diagnosis.conditions
        n_trials = sum(x.n_trials for x in conditions)
        worth = round(sum(x.worth for x in conditions))
        if worth > n_trials + 1:
            self.notes.append(
                f"Weighting gained {worth - n_trials} trials' worth: these {n_trials} "
                f"average as cleanly as {worth} like them would without weights."
            )
        else:
            self.notes.append(
                f"Weighting gained nothing to speak of: these {n_trials} trials are "
                f"worth {worth}."
            )

    def _mark(self, names: list[str]) -> str:
        if self._context.is_command:
            return (
                f"use --bads {shlex.join(names)}" if len(names) <= 16 else "use --bads"
            )
        return f"add {'them' if len(names) > 1 else 'it'} to info['bads']"

    def _where(self, chosen: Array) -> str:
        """Name the runs of chosen epochs, with their times in the recording."""
        trials, onsets = np.flatnonzero(chosen), self._context.onsets
        times, spans = self._diagnosis.recording.times, []
        for run in np.split(trials, np.flatnonzero(np.diff(trials) > 1) + 1):
            ends = dict.fromkeys(run[[0, -1]].tolist())
            text = " to ".join(
                epoch_name(self._diagnosis, self._context, x) for x in ends
            )
            if onsets is not None:
                first, last = onsets[run[[0, -1]]] + times[[0, -1]]
                text += f" ({first:.1f} to {last:.1f} s)"
            spans.append(text)
        return f"epoch{'s' * (len(trials) > 1)} {listed(spans, 4)}"


def _sized(sizes: dict[str, float]) -> str:
    first, *others = sorted(sizes, key=lambda name: -sizes[name])
    return listed(
        [
            f"{first} ({sizes[first]:.1f} times the typical channel's amplitude)",
            *(f"{name} ({sizes[name]:.1f})" for name in others),
        ],
        16,
    )
