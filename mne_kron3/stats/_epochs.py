"""Regression on Epochs."""

from collections import Counter
from collections.abc import Sequence
from typing import Any

import mne
import numpy as np
import pandas as pd

from mne_kron3._epochs.loading import Runs, as_runs, loaded
from mne_kron3._epochs.overlap import overlap_notice
from mne_kron3._evoked.averaging import event_members
from mne_kron3._models.options import MODELS
from mne_kron3._support.checks import check_option
from mne_kron3._support.messages import listed, logger, warn
from mne_kron3._support.threads import borrowed_threads
from mne_kron3._support.types import Picks, Verbose
from mne_kron3.stats._designs import Terms, read_design
from mne_kron3.stats._epochs_fit import EpochsFit, Interval
from mne_kron3.stats._regression import Regression


@mne.verbose
def linear_regression(
    inst: Runs,
    design_matrix: Any = None,
    names: Sequence[str] | None = None,
    *,
    baseline: Interval | None = None,
    picks: Picks = None,
    model: str = "components",
    weighted: bool = True,
    on_mismatch: str = "raise",
    verbose: Verbose = None,
) -> Regression:
    r"""Fit a linear model to single trials, with weights and error bars.

    Parameters
    ----------
    inst : mne.Epochs | list of mne.Epochs
        The trials, or several runs to pool over the times that they share.
    design_matrix : None | str | array, shape (n_epochs, n_terms) | pandas.DataFrame
        None gives each event type a term under its name. Text is a formula in the
        language of formulaic, such as ``"~ condition * rt"`` or ``"~ bs(rt, df=4)"``,
        over the columns of ``epochs.metadata`` and ``condition``, the event's name. An
        array or a DataFrame has a column for each term, and no intercept is added.
        Epochs that lack a value are left out, and counted in the log.
    names : list of str | None
        The names of the terms. Those of an array are otherwise "x0", "x1" and so on.
    baseline : tuple of (float | None) | None
        The start and end in seconds of an interval in which the response has no mean.
        From each sample, as much of that interval's level is subtracted as the noise
        model predicts to last. Make the Epochs with ``baseline=None`` for that.
    picks : str | list | slice | None
        The channels of the result, as in :meth:`mne.Epochs.average`. The weights come
        from all good data channels of their types.
    model : "components" | "kronecker"
        The noise model, as in :func:`mne_kron3.compute_covariance`. It is fitted to the
        residuals of the design.
    weighted : bool
        Whether noisy trials count for less, as in :func:`mne_kron3.average`. False
        gives ordinary least squares.
    on_mismatch : "raise" | "warn" | "ignore"
        What to do if the head position differs between runs.
    verbose : bool | str | int | None
        The log level, as in MNE.

    Returns
    -------
    regression : Regression
        The :class:`Effect` of each term, and of any contrast.

    See Also
    --------
    linear_regression_raw : For responses that overlap.
    mne.stats.linear_regression : Ordinary least squares, with one variance for all.

    Notes
    -----
    With the design :math:`X`, the time courses :math:`Y_c` of component :math:`c` and
    the trials' weights :math:`W_c` in it, the coefficients at the sensors are

    .. math:: B = \sum_c a_c \, (X^T W_c X)^{-1} X^T W_c Y_c,

    where :math:`a_c` is the component's pattern.
    """
    check_option("model", model, MODELS)
    check_option("weighted", weighted, (True, False))
    given = as_runs(inst)
    runs = [loaded(run) for run in given]
    if not any(map(len, runs)):
        raise ValueError("There are no epochs. epochs.drop_log tells why they went.")
    if is_by_event := design_matrix is None:
        terms = _event_terms(runs, names)
    else:
        design_matrix = _without_rejected(design_matrix, given, runs)
        terms = read_design(design_matrix, names, _metadata(runs), "epochs")
    terms.design(is_complete := terms.is_complete, "epochs")  # Refuse before any work.
    indices = np.concatenate([np.arange(len(run)) for run in runs])[is_complete]
    if not is_complete.all():
        logger.warning(
            "%d of %d epochs lack a value of the design, and are left out: %s",
            *(np.sum(~is_complete), len(is_complete)),
            listed(np.flatnonzero(~is_complete)),
        )
        kept = np.split(is_complete, np.cumsum([len(run) for run in runs])[:-1])
        runs = [run[np.flatnonzero(x)] for run, x in zip(runs, kept, strict=True)]
        terms = Terms(terms.names, terms.matrix[is_complete], terms.others)
    runs = [run for run in runs if len(run)]
    if notice := overlap_notice(runs):
        warn(notice)
    logger.info("Fitting %d terms to %d epochs", len(terms.names), len(terms.matrix))
    with borrowed_threads():
        fit = EpochsFit(
            runs,
            terms,
            baseline,
            picks,
            model,
            weighted,
            is_by_event,
            on_mismatch,
            indices,
        )
    contrasts = dict(zip(terms.names, np.diag(fit.scales), strict=True))
    others = {name: x * fit.scales for name, x in terms.others.items()}
    # A condition's predicted response rests on all trials, but counts its own.
    counts = Counter(_metadata(runs)["condition"].astype(str)) if others else {}
    counts = {name: counts[name] for name in others if name in counts}
    return Regression(fit, contrasts, others, counts=counts)


def _event_terms(runs: list[mne.BaseEpochs], names: Sequence[str] | None) -> Terms:
    """Return a column for each event code. Its further names serve in contrasts."""
    members = event_members(runs)
    for name in dict.fromkeys(x for run in runs for x in run.event_id):
        if name not in members:
            warn(f"There are no epochs of {name!r}, so it has no term.")
    table = pd.DataFrame(members)
    distinct = table.loc[:, ~table.T.duplicated()]
    terms = read_design(distinct, names, table, "epochs")
    others = {
        name: distinct.eq(table[name], axis=0).all().to_numpy(float)
        for name in table.columns.difference(distinct.columns)
    }
    return Terms(terms.names, terms.matrix, others)


def _metadata(runs: list[mne.BaseEpochs]) -> pd.DataFrame:
    """Join the metadata of all runs; add ``condition`` unless they have that."""
    tables = [
        pd.DataFrame(index=range(len(run))) if run.metadata is None else run.metadata
        for run in runs
        if len(run)
    ]
    table = pd.concat(tables, ignore_index=True)
    if "condition" not in table:
        members = event_members(runs)
        codes = np.argmax([*members.values()], axis=0)
        table["condition"] = pd.Categorical.from_codes(codes, list(members))
    return table


def _without_rejected(
    design: Any, given: list[mne.BaseEpochs], runs: list[mne.BaseEpochs]
) -> Any:
    """Drop the rows of the epochs that were rejected when lazy Epochs were loaded."""
    kept = np.concatenate(
        [np.isin(x.selection, y.selection) for x, y in zip(given, runs, strict=True)]
    )
    if kept.all() or np.shape(design)[:1] != kept.shape:
        return design
    return design[kept] if hasattr(design, "iloc") else np.asarray(design)[kept]
