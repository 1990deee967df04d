"""A few plain sentences on what is wrong with a recording, and what to do."""

import re

import numpy as np

from mne_kron3._covariance.covariance import Kron3Covariance
from mne_kron3._covariance.summary import summarize
from mne_kron3._epochs.overlap import overlap_notice
from mne_kron3._report.context import Context
from mne_kron3._report.diagnosis import Diagnosis
from mne_kron3._report.held_out import TOLERANCE
from mne_kron3._report.phrases import Phrases
from mne_kron3._support.messages import listed

# Warnings of the fit that are said here in full.
RESTATED = "The signal drops out|Flat or all-zero epochs|Epochs? .* far louder"
# An epoch with this many times the usual δ has little weight.
_LOW_WEIGHT_RATIO = 2.5
_MODELS = {"kronecker": "The single product", "components": "The component model"}


class Verdict:
    """A diagnosis in words: ``warnings`` need doing, ``notes`` are good to know."""

    def __init__(
        self, cov: Kron3Covariance, diagnosis: Diagnosis, context: Context
    ) -> None:
        self.warnings = [x for x in context.warnings if not re.match(RESTATED, x)]
        self.notes: list[str] = []
        self._diagnosis, self._context = diagnosis, context
        self._phrases = Phrases(diagnosis, context)
        self._summary = summarize(cov, "make_report")
        self._components, self._is_converged = cov.components, cov.converged
        self._channels()
        self._dead_stretches()
        self._loud_epochs()
        if not context.is_command:  # Which has the fit's own warnings of these.
            self._fit()
        self._whitening()
        self._models()
        self._overlap()
        self._weighting()

    def _channels(self) -> None:
        say = self._phrases
        faults = self._diagnosis.faults
        said = " ".join(x for x in self.warnings if x.startswith("Flat channel"))
        if flat := [
            x for x in faults.flat if not re.search(rf" {re.escape(x)}[,.]", said)
        ]:
            self.warnings.append(
                f"Flat channel: {listed(flat)}. Unless it is the reference electrode, "
                f"{say.to_mark(flat)}."
            )
        for (kind, why), names in faults.mistyped.items():
            cure = "give the right type with set_channel_types, before the reference"
            cure = say.to_mark(names) if self._context.is_command else cure
            self.warnings.append(
                f"Likely {kind} but typed as EEG, to judge by {why}: {listed(names)}. "
                f"If so, {cure}."
            )
        if faults.noisy:
            self.warnings.append(
                f"Steadily noisy: {_amplitudes(faults.noisy)}. Look at the signal, and "
                f"{say.to_mark(list(faults.noisy))}."
            )
        if faults.borderline:
            self.notes.append(
                f"Noisy enough for a look: {_amplitudes(faults.borderline)}. If that "
                f"shows as a spot in the map of Γ, {say.to_mark([*faults.borderline])}."
            )
        if faults.external:
            self.notes.append(
                f"Typed as EEG, but named after no place on the scalp: "
                f"{listed(faults.external)}. For EOG, ECG or an unused input, "
                f"{say.to_mark(faults.external)}."
            )

    def _dead_stretches(self) -> None:
        say = self._phrases
        dead, ignored = dict(self._diagnosis.faults.dead), self._diagnosis.dead
        everywhere = dead.pop("", False) | ignored
        if everywhere[-1] and everywhere.sum() == 1 and not self._context.has_events:
            self.notes.append(
                "The last epoch is partly empty, as when a file is padded."
            )
        elif everywhere.any():
            cure = f"Drop such epochs{say.to_drop(everywhere)}"
            if ignored[everywhere].all():
                cure = f"They get no weight. {cure} before any plain average"
            self.warnings.append(
                "The signal drops out: all channels are dead in "
                f"{say.with_times(everywhere)}. {cure}."
            )
        if dead:
            places = listed((f"{x} in {say.with_times(dead[x])}" for x in dead), 3)
            by_drop = say.to_drop(np.any([*dead.values()], axis=0))
            self.warnings.append(
                f"Flat or dead for a while: {places}. Drop those epochs{by_drop}, or "
                f"{say.to_mark(list(dead))}."
            )
        if self._context.left_out:
            self.notes.append(f"Epochs that were left out: {self._context.left_out}.")

    def _loud_epochs(self) -> None:
        say = self._phrases
        if not (self._summary.findings.loud and self._diagnosis.is_fitted_data):
            return
        delta = self._diagnosis.delta[:, None]
        if self._components is not None:
            delta = self._components.delta
        is_loud = np.isin(np.arange(len(delta)), self._summary.findings.loud)
        # δ counts all directions and frequencies alike, so a blink barely raises it.
        has_low_weight = np.any(
            delta > _LOW_WEIGHT_RATIO * np.median(delta, axis=0), axis=1
        )
        if (chosen := is_loud & has_low_weight).any():
            where = " in some components" * (self._components is not None)
            self.warnings.append(
                f"Far louder than the others: {say.with_channels(chosen)}. Such epochs "
                f"get little weight{where}. Drop them{say.to_drop(chosen)} before "
                "any plain average."
            )
        if (chosen := is_loud & ~has_low_weight).any():
            self.warnings.append(
                f"Far louder than the others, but with a usual δ: "
                f"{say.with_channels(chosen)}. Weighting leaves that in the average, "
                f"as it does a blink or a drift. Drop them{say.to_drop(chosen)}."
            )

    def _fit(self) -> None:
        say = self._phrases
        findings, faults = self._summary.findings, self._diagnosis.faults
        if railed := [
            x for x in findings.railed if x not in [*faults.dead, *faults.flat]
        ]:
            self.warnings.append(
                f"Flat in most of the fitted epochs: {listed(railed)}. A projector "
                f"leaves that out of the model; {say.to_mark(railed)}."
            )
        if blank := findings.blank:
            self.notes.append(
                f"{len(blank)} samples from {blank[0]:g} to {blank[-1]:g} s hold no "
                "noise, as after blanking, and are left out of the model."
            )
        if not self._is_converged:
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
            if high > TOLERANCE:
                text = f"The whitening cannot be judged {facts} It takes more data."
            elif round(powers[0], 2) > round(high, 2) or round(powers[-1], 2) < round(
                low, 2
            ):
                text = (
                    f"The whitening holds roughly {facts} Real noise changes with "
                    f"time, so the check fails only {TOLERANCE:g} times beyond chance."
                )
            else:
                text = f"The whitening holds {facts}"
            self.notes.append(text)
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
        ratios = comparison.log_likelihood_ratios * (
            1 if better == "components" else -1
        )
        choice = (
            f"--model {better}" if self._context.is_command else f"model={better!r}"
        )
        is_used = better == self._summary.settings["model"]
        self.notes.append(
            f"{_MODELS[better]} fits better: it has the higher likelihood in "
            f"{np.sum(ratios > 0)} of {len(ratios)} held-out trials. "
            + ("It is the one in use." if is_used else f"Try {choice}.")
        )

    def _overlap(self) -> None:
        context, cure = self._context, None
        if context.is_command and context.onsets is not None:
            cure = (
                "With --overlap, linear_regression_raw separates them in the effects."
            )
        if context.has_events and (
            notice := overlap_notice(self._diagnosis.runs, cure)
        ):
            self.notes.append(notice)

    def _weighting(self) -> None:
        conditions = self._diagnosis.conditions
        n_trials = sum(x.n_live for x in conditions)
        equivalent = round(sum(x.equivalent_trials for x in conditions))
        self.notes.append(
            f"With their weights, these {n_trials} trials average as cleanly as "
            f"{equivalent} like them would without."
        )


def _amplitudes(sizes: dict[str, float]) -> str:
    first, *others = sorted(sizes, key=lambda name: -sizes[name])
    return listed(
        [
            f"{first} ({sizes[first]:.1f} times the typical channel's amplitude)",
            *(f"{name} ({sizes[name]:.1f})" for name in others),
        ],
        16,
    )
