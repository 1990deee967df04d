"""Averages in which noisy trials count for less."""

import mne
import numpy as np

from mne_kron3._covariance.applying import (
    modelled_channels,
    were_fitted,
)
from mne_kron3._covariance.averages import (
    check_nave,
    effective_nave,
    mark_weighted_by_component,
)
from mne_kron3._covariance.covariance import Kron3Covariance, check_covariance
from mne_kron3._covariance.spatial import rows_in
from mne_kron3._epochs.channels import blank_evoked
from mne_kron3._epochs.loading import Runs, as_runs, load, loaded
from mne_kron3._epochs.screening import screen
from mne_kron3._evoked.estimating import to_evoked, weighted_estimate
from mne_kron3._models.design import Design
from mne_kron3._support.messages import logger, warn
from mne_kron3._support.threads import borrowed_threads
from mne_kron3._support.types import Array, Picks, Verbose


@mne.verbose
def average(
    epochs: Runs,
    cov: Kron3Covariance,
    *,
    picks: Picks = None,
    by_event_type: bool = False,
    on_mismatch: str = "raise",
    verbose: Verbose = None,
) -> mne.Evoked | list[mne.Evoked]:
    r"""Average epochs so that noisy trials count for less.

    Parameters
    ----------
    epochs : mne.Epochs | list of mne.Epochs
        The trials, or several runs to pool over the times that they share. Their
        weights are computed anew, so they may be one condition of the fitted epochs,
        or other epochs. Those in which the signal drops out get no weight.
    cov : Kron3Covariance
        The noise. If it has components, each gets weights of its own.
    picks : str | list | slice | None
        The channels of the result, as in :meth:`mne.Epochs.average`. The weights come
        from all good channels that the covariance has.
    by_event_type : bool
        Whether to average each event type apart. Types go by their codes, so
        "left/right" stays apart from "right/left".
    on_mismatch : "raise" | "warn" | "ignore"
        What to do if the head position differs between runs.
    verbose : bool | str | int | None
        The log level, as in MNE.

    Returns
    -------
    evoked : mne.Evoked | list of mne.Evoked
        The average, or one for each event type. Its noise is ``cov.data / nave``, with
        ``nave`` a whole number of at least 1, as FIF files hold it.

    Notes
    -----
    The average is :math:`\sum_k w_k X_k / \sum_k w_k`, for each component apart. A
    weight is the inverse of the variance that the trial's own residual suggests, over
    the whole epoch and whatever the covariance's window:

    .. math:: w_k = \frac{\nu + d}{\nu s_k + d P_k}.

    Here :math:`P_k` is the residual's power relative to the model, :math:`d` its
    degrees of freedom, :math:`s_k` the overall level of the trial, and :math:`\nu` is
    32, or less for a component that varies much. That is an M-estimator for Student's
    t. It estimates the typical response whatever the number of trials, so averages with
    one covariance can be subtracted.

    ``nave`` is 1 over the power of the average's noise under MNE's whitener. It says
    how clean the average is, and may exceed the number of epochs.
    """
    check_covariance(cov, "average")
    runs = [loaded(run) for run in as_runs(epochs)]
    known = dict.fromkeys(name for run in runs for name in run.event_id)
    runs = [run for run in runs if len(run)] or runs
    members = event_members(runs)
    with borrowed_threads():
        recording = load(
            runs, _channels(cov, runs[0].info, picks), on_mismatch=on_mismatch
        )
        fitted = were_fitted(cov, recording)
        design = _conditions(members, by_event_type)
        screening = screen(recording, design)
        # A condition whose epochs are all flat has no mean.
        design = Design(design.matrix[:, design.matrix[screening.usable].any(axis=0)])
        estimate = weighted_estimate(recording, screening, design, cov)

        def average_of(trials: Array, comment: str) -> mne.Evoked:
            contrast = estimate.pooled(trials)
            evoked = to_evoked(estimate, contrast, recording, runs, picks)
            if estimate.is_by_component:
                mark_weighted_by_component(evoked.info)
            nave = effective_nave(estimate.errors(contrast), fitted, cov, recording)
            logger.info("Average of %d epochs: nave is %.1f", trials.sum(), nave)
            check_nave(nave, trials.sum(), cov)
            evoked.nave, evoked.comment = max(round(nave), 1), comment
            return evoked

        if not by_event_type:
            return average_of(np.ones(len(fitted), bool), _comment(members))
        present = [name for name, x in members.items() if x[screening.usable].any()]
        for name in (name for name in known if name not in present):
            warn(f"There are no epochs of {name!r}, or only flat ones: no average.")
        return [average_of(members[name], name) for name in known if name in present]


def event_members(runs: list[mne.BaseEpochs]) -> dict[str, Array]:
    """Return, for each event name that has epochs, which of all runs' epochs those are.

    Names go by their codes and not by their tags: "left/right" is not "right/left".
    """
    members = {
        name: np.concatenate([x.events[:, 2] == x.event_id.get(name) for x in runs])
        for run in runs
        for name in run.event_id
    }
    return {name: trials for name, trials in members.items() if trials.any()}


def _channels(cov: Kron3Covariance, info: mne.Info, picks: Picks) -> list[str]:
    """Return the channels that give the weights."""
    names = modelled_channels(cov, info)
    if picks is None:
        return names
    picked = blank_evoked(info).pick(picks).ch_names
    rows_in(cov, [name for name in names if name in picked])
    return [name for name in names if name in cov.ch_names] or names


def _conditions(members: dict[str, Array], by_event_type: bool) -> Design:
    """Return a mean for each condition, so that their differences are not noise."""
    labels = np.argmax([*members.values()], axis=0)
    if not by_event_type:
        # A trial that is alone in its condition is measured against the largest one.
        counts = np.bincount(labels)
        labels[counts[labels] == 1] = counts.argmax()
    return Design.of_conditions(labels)


def _comment(members: dict[str, Array]) -> str:
    """Name the conditions with their shares of the epochs, as MNE does."""
    if len(members) == 1:
        return next(iter(members))
    return " + ".join(f"{x.mean():.2f} × {name}" for name, x in members.items())
