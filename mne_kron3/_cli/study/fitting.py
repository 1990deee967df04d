"""One regression over all runs of a subject."""

import re
from collections import Counter

import mne
import numpy as np
import pandas as pd

from mne_kron3 import stats
from mne_kron3._cli.channels import picked
from mne_kron3._cli.names import find_names
from mne_kron3._cli.reading import Prepared
from mne_kron3._cli.recipe import Recipe
from mne_kron3._cli.study.question import Question
from mne_kron3._epochs.preprocessing import Inst
from mne_kron3._support.messages import listed, warn
from mne_kron3._support.tables.cells import NUMBER


def regress(
    runs: list[Prepared], recipe: Recipe, question: Question
) -> tuple["stats.Regression", dict[str, int]]:
    """Return the regression, and the number of trials of each condition in it."""
    if not all(run.context.has_events for run in runs):
        raise ValueError("Effects need conditions. Name them with --events.")
    names = list(dict.fromkeys(x for run in runs for x in run.epochs.event_id))
    # In the order asked, so that a formula has one reference level for all subjects.
    names = list(dict.fromkeys(find_names(recipe.events, [names], "event")[0] + names))
    fit = _fit_continuous if question.overlap else _fit_epochs
    return fit(runs, names, recipe, question)


def _options(info: mne.Info, recipe: Recipe, question: Question) -> dict:
    return {
        "baseline": question.baseline and tuple(question.baseline),
        "picks": picked(info, recipe.picks),
        "model": question.model,
    }


def _fit_epochs(
    runs: list[Prepared], names: list[str], recipe: Recipe, question: Question
) -> tuple["stats.Regression", dict[str, int]]:
    pooled, conditions = _alike([run.epochs for run in runs]), []
    for epochs in pooled:
        if runs[0].context.onsets is None:  # Stored epochs may be longer than asked.
            epochs.crop(recipe.tmin, recipe.tmax, verbose="error")
        name_of = {code: name for name, code in reversed(epochs.event_id.items())}
        own = np.array([name_of[code] for code in epochs.events[:, 2]], object)
        epochs.event_id = {x: epochs.event_id[x] for x in names if x in epochs.event_id}
        epochs.metadata = _variables(epochs.metadata, own, names)
        conditions.append(own)
    is_used = np.ones(sum(map(len, pooled)), bool)
    if question.formula:  # The regression leaves the others out, and counts them.
        table = pd.concat([epochs.metadata for epochs in pooled], ignore_index=True)
        is_used = _are_complete(table, question.formula)
    counts = Counter(np.concatenate(conditions)[is_used])
    options = _options(pooled[0].info, recipe, question)
    regression = stats.linear_regression(pooled, question.formula, **options)
    return regression, {name: counts[name] for name in names if counts[name]}


def _fit_continuous(
    runs: list[Prepared], names: list[str], recipe: Recipe, question: Question
) -> tuple["stats.Regression", dict[str, int]]:
    raws, lists, tables = [], [], []
    for run in runs:
        if run.raw is None or run.events is None:
            raise ValueError("--overlap needs continuous recordings, not epochs.")
        samples = np.round(run.events.onsets * run.raw.info["sfreq"]).astype(int)
        codes = [names.index(name) + 1 for name in run.events.conditions]
        raws.append(run.raw)
        lists.append(
            np.column_stack([samples + run.raw.first_samp, 0 * samples, codes])
        )
        tables.append(_variables(run.events.metadata, run.events.conditions, names))
    raw, events = mne.concatenate_raws(_alike(raws), events_list=lists)
    order = np.argsort(events[:, 0], kind="stable")
    table = pd.concat(tables, ignore_index=True).iloc[order]
    covariates = _covariates(table, question.formula) if question.formula else None
    regression = stats.linear_regression_raw(
        raw,
        events[order],
        {name: code for code, name in enumerate(names, 1)},
        *runs[0].epochs.times[[0, -1]],
        covariates,
        **_options(raw.info, recipe, question),
    )
    return regression, {name: regression[name].n_trials for name in names}


def _alike(runs: list[Inst]) -> list[Inst]:
    """Give all runs the same channels and bad channels, and apply their reference."""
    names = [x for x in runs[0].ch_names if all(x in run.ch_names for run in runs)]
    if not names:
        raise ValueError("Its recordings have no channel in common.")
    if lone := sorted({x for run in runs for x in run.ch_names} - set(names)):
        warn(f"Only some runs have {listed(lone)}, so those channels are left out.")
    bads = [x for x in names if any(x in run.info["bads"] for run in runs)]
    for run in runs:
        if run.ch_names != names:
            run.pick(names)
        run.info["bads"] = bads
        if len(runs) > 1:  # An average reference is then that of the same channels.
            run.info.normalize_proj()
        run.apply_proj(verbose="error")
    return runs


def _variables(
    metadata: pd.DataFrame | None, conditions: np.ndarray, names: list[str]
) -> pd.DataFrame:
    """Return the metadata with the column ``condition``, unless it has its own."""
    table = pd.DataFrame(index=range(len(conditions))) if metadata is None else metadata
    if "condition" not in table or np.array_equal(table["condition"], conditions):
        table = table.assign(condition=pd.Categorical(conditions, names))
    return table


def _are_complete(table: pd.DataFrame, formula: str) -> np.ndarray:
    """Tell which rows have all values that the formula uses."""
    from formulaic import Formula
    from formulaic.errors import FormulaicError

    try:
        used = [x for x in table if x in Formula(formula).required_variables]
    except (FormulaicError, SyntaxError) as error:
        why = str(error).splitlines()[0]
        raise ValueError(f"--formula {formula!r} cannot be read: {why}") from None
    for name in used:
        cells = table[name].dropna()
        texts = [x for x in cells if isinstance(x, str)]
        words = [x for x in texts if not NUMBER.fullmatch(x)]
        in_c = re.search(rf"C\(\W*{re.escape(name)}\b", formula)
        is_category = name == "condition" or in_c
        # One typing error would turn a slope into a term for each of its values.
        if 2 * len(words) < len(texts) and not is_category:
            raise ValueError(
                f"The column {name!r} holds numbers, but also {(words or texts)[0]!r}. "
                f"Write plain numbers or n/a, or use C({name}) for categories."
            )
    return table[used].notna().all(axis=1).to_numpy()


def _covariates(table: pd.DataFrame, formula: str) -> pd.DataFrame:
    """Return the formula's columns beyond the conditions, about their means.

    An event that lacks a value still has a response, so it stays in, at the mean.
    """
    from formulaic import model_matrix
    from formulaic.errors import FormulaicError

    table = table.reset_index(drop=True)
    is_complete = _are_complete(table, formula)
    if count := np.sum(~is_complete):
        warn(f"{count} of {len(table)} events lack a value, and count as at its mean.")
    try:
        columns = model_matrix(formula, table[is_complete], context={})
    except FormulaicError as error:
        raise ValueError(
            f"--formula {formula!r} fails: {str(error).splitlines()[0]} It may use the "
            f"columns {listed(table.columns, 20)}."
        ) from None
    terms = columns.model_spec.term_indices
    own = [
        k for term in terms if str(term) not in ("1", "condition") for k in terms[term]
    ]
    kept = pd.DataFrame(columns).iloc[:, own].astype(float)
    return (kept - kept.mean()).reindex(table.index, fill_value=0.0)
