"""The files of one subject: its effects, their errors, its measures and its page."""

import logging
import warnings
from collections.abc import Callable
from typing import Any

from mne_kron3 import stats
from mne_kron3._cli.fif import evokeds_as_bytes
from mne_kron3._cli.reading import Prepared
from mne_kron3._cli.recipe import Recipe
from mne_kron3._cli.study.answers import measure_rows, shown_channels
from mne_kron3._cli.study.fitting import regress
from mne_kron3._cli.study.question import Question
from mne_kron3._report import page
from mne_kron3._report.methods import preprocessing_sentences
from mne_kron3._report.results import MAX_FIGURES, measures_tables
from mne_kron3._report.verdict import RESTATED
from mne_kron3._support.messages import logger, warn

EFFECTS, ERRORS, PAGE = "-ave.fif", "-stderr-ave.fif", "-report.html"


def fit_subject(
    runs: list[Prepared],
    recipe: Recipe,
    question: Question,
    name: str,
    reports: list[str],
    warned: Callable[[], list[str]],
) -> tuple[dict[str, bytes], dict[str, Any], list[str]]:
    """Return the files by their endings, the facts to record, and the warnings."""
    # The runs' reports name such epochs, by the numbers that --drop takes.
    warnings.filterwarnings("ignore", RESTATED)
    logger.addFilter(_as_warning)
    try:
        regression, counts = regress(runs, recipe, question)
    finally:
        logger.removeFilter(_as_warning)
    effects = _effects(regression, list(counts), question)
    main = [x for x in question.contrasts or regression if x in effects]
    rows = [
        x for effect in effects.values() for x in measure_rows(effect, question.windows)
    ]
    sections = []
    for title in main[:MAX_FIGURES]:
        picks = shown_channels(effects[title], question.windows)
        image = page.image(effects[title].plot(picks, show=False), title)
        sections += [page.heading(title), page.side_by_side([image])]
    links = (page.link(x.rpartition("/")[2], f"../{x}") for x in reports)
    parts = [
        page.warning_box(warned()),
        *sections,
        measures_tables(rows, "effect", "Trials"),
        page.heading("The noise of its recordings"),
        f"<ul>{''.join(f'<li>{x}' for x in links)}</ul>",
    ]
    files = {
        EFFECTS: evokeds_as_bytes([effect.beta for effect in effects.values()]),
        ERRORS: evokeds_as_bytes([effect.stderr for effect in effects.values()]),
        PAGE: page.document(name, parts).encode(errors="replace"),
    }
    beta = next(iter(effects.values())).beta
    facts = {
        "effects": list(effects),
        "terms": list(regression),
        "trials": counts,
        "rows": rows,
        "times": beta.times[[0, -1]].tolist(),
        "methods": preprocessing_sentences(
            beta.info, beta.info["projs"], runs[0].context
        ),
        "warnings": warned(),
    }
    return files, facts, warned()


def _as_warning(record: logging.LogRecord) -> bool:
    """Keep what the regression only logs, such as the events that it leaves out."""
    warn(record.getMessage())
    return False


def _effects(
    regression: "stats.Regression", conditions: list[str], question: Question
) -> dict[str, "stats.Effect"]:
    """Return the terms, the conditions and the contrasts that can be estimated."""
    effects = {}
    for name in dict.fromkeys([*regression, *conditions, *question.contrasts]):
        try:
            effect = (
                regression[name] if name in regression else regression.contrast(name)
            )
            effect.beta  # noqa: B018  With overlap, the timing may leave it open.
        except ValueError as error:
            # A formula need not have the conditions.
            if name in regression or name in question.contrasts:
                warn(f"There is no effect {name!r}. {error}")
        else:
            effects[name] = effect
    if not effects:
        raise ValueError("No effect can be estimated.")
    return effects
