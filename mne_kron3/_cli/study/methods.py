"""A paragraph on the effects, for the methods section of a paper."""

from collections import Counter

import mne

from mne_kron3._cli.study.group import Member
from mne_kron3._cli.study.question import Question
from mne_kron3._version import __version__

_MODELS = {
    "components": "a sum of Kronecker products, one for each spatial component",
    "kronecker": "one Kronecker product over channels, times and trials",
}


def methods_paragraph(members: list[Member], question: Question) -> str:
    """Describe what was done, with the settings of most subjects."""
    settings = Counter((x.record["methods"], *x.record["times"]) for x in members)
    preprocessing, first, last = settings.most_common(1)[0][0]
    design = "a term for each condition"
    if question.formula:
        design = f"the design {question.formula}"
    unit = "stretches" if question.overlap else "trials"
    sentences = [
        preprocessing,
        "The subjects differed in these settings." * (len(settings) > 1),
        f"Each subject's responses from {first:.3g} to {last:.3g} s were "
        f"estimated over all runs, by weighted least squares with {design}.",
        "The continuous data were fitted, to separate responses that overlap."
        * question.overlap,
        "The weights came from a model of the noise as "
        f"{_MODELS[question.model]} (Roś et al., 2014), and the standard errors from "
        f"the residuals of the {unit} (a sandwich estimate).",
    ]
    if question.baseline:
        start, end = question.baseline
        sentences.append(
            f"Of the mean from {start:g} to {end:g} s, as much was subtracted from "
            "each sample as the noise model predicted to last."
        )
    if question.windows:
        sentences.append(
            f"We measured the {'; the '.join(map(str, question.windows))}."
        )
    if len(members) > 1:
        sentences.append(
            "The group's effects are means over subjects, weighted by their precision, "
            "with intervals from their spread. Each was tested over all channels and "
            "all times after the event by flipping the subjects' signs."
        )
    sentences.append(
        f"We used mne_kron3 {__version__} and MNE-Python {mne.__version__}."
    )
    return " ".join(filter(None, sentences))
