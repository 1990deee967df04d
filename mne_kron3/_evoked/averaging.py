"""Averages in which noisy trials count for less."""

import mne
import numpy as np

from mne_kron3._covariance.applying import (
    BY_COMPONENT,
    modelled_channels,
    noise_of_epochs,
    were_fitted,
)
from mne_kron3._covariance.covariance import Kron3Covariance, record_of
from mne_kron3._covariance.spatial import block_whiteners, rows_in
from mne_kron3._epochs.channels import indices
from mne_kron3._epochs.loading import Recording, Runs, as_runs, load, loaded
from mne_kron3._epochs.screening import screen
from mne_kron3._support.messages import listed, logger, warn
from mne_kron3._support.threads import borrowed_threads
from mne_kron3._support.types import Array, Picks, Verbose

# Under this nave, rounding up to 1 hides more than a third of the noise.
_LEAST_NAVE = 0.66


@mne.verbose
def average(
    epochs: Runs,
    cov: Kron3Covariance,
    *,
    picks: Picks = None,
    by_event_type: bool = False,
    verbose: Verbose = None,
) -> mne.Evoked | list[mne.Evoked]:
    r"""Average epochs with weights 1/δ, so that noisy trials count for less.

    Parameters
    ----------
    epochs : mne.Epochs | list of mne.Epochs
        The trials, or several runs to pool over the times that they share. δ is
        computed from them, so they may be one condition of the fitted epochs, or new
        ones. Those in which the signal drops out get no weight.
    cov : Kron3Covariance
        The noise. If it has components, each gets weights of its own.
    picks : str | list | slice | None
        The channels of the result, as in :meth:`mne.Epochs.average`. The weights come
        from all good channels that the covariance has.
    by_event_type : bool
        Whether to average each event type apart, as MNE does.
    verbose : bool | str | int | None
        The log level, as in MNE.

    Returns
    -------
    evoked : mne.Evoked | list of mne.Evoked
        The average, or one for each event type. Its noise is ``cov.data / nave``, with
        ``nave`` a whole number of at least 1, as FIF files hold it.

    Notes
    -----
    With weights :math:`w_k \propto 1/\delta_k` that sum to 1, the average is
    :math:`\sum_k w_k X_k`, and ``nave`` is :math:`1 / \sum_k w_k^2 s_k`. Here
    :math:`s_k` is the trial's residual power under MNE's spatial whitener. Where the
    model holds, :math:`s_k = \delta_k` and ``nave`` is :math:`\sum_k 1/\delta_k`.

    δ is measured over the whole epoch, whatever the covariance's window, and is shrunk
    as far as its differences may be chance. If the weights move the average further
    than the noise that they remove can explain, they are drawn toward equal ones.
    """
    record_of(cov, "average")
    runs = [loaded(run) for run in as_runs(epochs)]
    if not by_event_type:
        return _average(runs, cov, picks)
    evokeds = []
    for name in dict.fromkeys(name for run in runs for name in run.event_id):
        parts = [run[name] for run in runs if name in run.event_id]
        if not sum(map(len, parts)):
            warn(f"There are no epochs of {name!r}, so it has no average.")
            continue
        evokeds.append(_average(parts, cov, picks))
        evokeds[-1].comment = name
    return evokeds


def _average(
    runs: list[mne.BaseEpochs], cov: Kron3Covariance, picks: Picks
) -> mne.Evoked:
    runs = [run for run in runs if len(run)] or runs
    names = modelled_channels(cov, runs[0].info)
    if picks is not None:
        picked = mne.EvokedArray(runs[0].get_data(item=0)[0], runs[0].info).pick(picks)
        rows_in(cov, [name for name in names if name in picked.ch_names])
        names = [name for name in names if name in cov.ch_names] or names
    with borrowed_threads():
        recording = load(runs, names)
        noise = noise_of_epochs(cov, recording, any_length=True, ignore_trends=True)
        labels = recording.labels
        # A trial that is alone in its event code is measured against all the others.
        screening = screen(recording, labels * (np.bincount(labels).min() > 1))
        is_whole = len(screening.usable) == len(labels)
        trials = recording.data if is_whole else recording.data[screening.usable]
        mean = noise.mean(trials, screening.conditions, screening.counts)
        fitted = were_fitted(cov, recording)[screening.usable]
        nave = _nave(mean.errors, fitted, cov, recording)

    weights = np.append(mean.weights / screening.counts, 0)[screening.source]
    evoked = _weighted_sum(runs, weights, recording, picks)
    if mean.correction.any():
        shared = [name for name in names if name in evoked.ch_names]
        if shared:
            correction = mean.correction[indices(recording.info, shared)]
            evoked.data[indices(evoked.info, shared)] += correction
        description = evoked.info["description"]
        evoked.info["description"] = "; ".join(
            filter(None, [description, BY_COMPONENT])
        )
    evoked.nave = max(round(nave), 1)
    logger.info("Weighted average of %d epochs: nave is %.1f", len(weights), nave)
    _check_nave(nave, len(weights), cov)
    return evoked


def _weighted_sum(
    runs: list[mne.BaseEpochs], weights: Array, recording: Recording, picks: Picks
) -> mne.Evoked:
    """Let MNE make each run's part, and add them up by channel name."""
    parts = []
    for index, run in enumerate(runs):
        own = weights[recording.runs == index]
        part = run.average(picks, lambda data, own=own: np.tensordot(own, data, 1))
        parts.append(part.crop(*recording.times[[0, -1]], verbose="error"))
    evoked, *others = parts
    for index, part in enumerate(others, 1):
        if missing := [name for name in evoked.ch_names if name not in part.ch_names]:
            raise ValueError(
                f"Run {index} lacks the channels {listed(missing)}. Leave them out "
                "with picks, or see mne.equalize_channels."
            )
        evoked.data += part.data[indices(part.info, evoked.ch_names)]
    return evoked


def _nave(
    errors: Array, fitted: Array, cov: Kron3Covariance, recording: Recording
) -> float:
    """Return 1 over the mean's noise under MNE's whitener, in the fitted window."""
    record, margin = record_of(cov, "average"), 0.5 / recording.info["sfreq"]
    times = recording.times
    inside = (times > record.times[0] - margin) & (times < record.times[-1] + margin)
    inside = (inside if inside.any() else ~inside) & ~recording.blank
    whitener = np.vstack([*block_whiteners(cov, recording.info).values()])
    powers = np.array([np.mean((whitener @ x[:, inside]) ** 2) for x in errors])
    # The residuals that shaped the covariance look quieter under it than their mean.
    return float(1 / max(powers @ np.where(fitted, record.optimism, 1), 1e-9))


def _check_nave(nave: float, n_epochs: int, cov: Kron3Covariance) -> None:
    if nave < _LEAST_NAVE:
        warn(
            f"The average of {n_epochs} epochs has {1 / nave:.1f} times the noise of "
            "one trial of the covariance, but nave cannot be under 1, so limits and "
            "dSPM will be too bold. Use a covariance of epochs like these."
        )
    elif (
        nave > 2 * n_epochs + 1
        and record_of(cov, "average").settings["spatial"] == "gamma"
    ):
        delta = record_of(cov, "average").trial_variances
        loud = np.argsort(-delta)[: max(1, np.sum(delta > 5 * np.median(delta)))]
        warn(
            f"nave is {nave:.0f} for {n_epochs} epochs, because the covariance is that "
            f"much louder than they are. Its loudest trials are {listed(loud)}. The "
            "result is consistent, but consider dropping them and fitting again."
        )
