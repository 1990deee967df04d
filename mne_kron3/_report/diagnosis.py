"""All that the report says of some epochs under a covariance."""

from collections import Counter
from dataclasses import dataclass

import mne
import numpy as np

from mne_kron3._covariance.applying import (
    modelled_channels,
    noise_of_epochs,
    were_fitted,
)
from mne_kron3._covariance.covariance import Kron3Covariance, single_product
from mne_kron3._covariance.spatial import block_whiteners
from mne_kron3._covariance.summary import summarize
from mne_kron3._covariance.variances import trial_variances
from mne_kron3._epochs.centring import center
from mne_kron3._epochs.channels import indices
from mne_kron3._epochs.cropping import cropped
from mne_kron3._epochs.loading import Recording, Runs, as_runs, load, loaded
from mne_kron3._epochs.screening import screen
from mne_kron3._evoked.averaging import average
from mne_kron3._report.channels import ChannelFaults, find_channel_faults
from mne_kron3._report.held_out import Comparison, Whiteness, check_held_out
from mne_kron3._support.types import Array

# A channel stands out if its power rose this many times more than the typical one's.
MIN_RISE = 3.0
MOST_CONDITIONS = 8


@dataclass(frozen=True)
class Condition:
    """The two averages of one event's trials."""

    name: str
    n_trials: int
    n_live: int  # of those, the ones with a signal
    plain: Array  # (p, n), over the channels of ``weighted``
    weighted: mne.Evoked
    equivalent_trials: float  # how many a plain average would need to be as clean


@dataclass(frozen=True)
class Diagnosis:
    """Summaries of r epochs, p channels and q samples."""

    runs: list[mne.BaseEpochs]
    recording: Recording  # holding the residuals
    event_names: list[str]
    is_fitted_data: bool  # whether the covariance was fitted to these very epochs
    dead: Array  # (r,)
    delta: Array  # (r,)
    relative_power: Array  # (r, p): a channel's power over its median across epochs
    faults: ChannelFaults
    conditions: list[Condition]
    whiteness: Whiteness | None
    comparison: Comparison | None

    def loud_channels(self, trial: int, most: int = 3) -> list[tuple[str, float]]:
        """Return the channels that stand out in an epoch, with their relative power."""
        power, names = self.relative_power[trial], self.recording.info.ch_names
        rows = np.argsort(-power)[:most]
        least = MIN_RISE * max(1, np.median(power))
        return [(names[row], power[row]) for row in rows if power[row] >= least]


def diagnose(
    cov: Kron3Covariance,
    epochs: Runs,
    faults: ChannelFaults | None = None,
    most_conditions: int | None = MOST_CONDITIONS,
) -> Diagnosis:
    """Examine ``epochs`` within the covariance's window.

    ``faults`` may come from the epochs before a reference mixed their channels.
    """
    summary, runs = summarize(cov, "make_report"), list(map(loaded, as_runs(epochs)))
    names = [name for name in cov.ch_names if name in runs[0].ch_names]
    if not names:
        raise ValueError("The epochs have none of the covariance's channels.")
    recording = load(runs, names, cov.times[0], cov.times[-1], "ignore")
    noise = noise_of_epochs(single_product(cov), recording, any_length=True)
    keeps_mean = summary.settings["keep_sample_mean"]
    screening = screen(recording, recording.noise_design(keeps_mean))
    fitted = were_fitted(cov, recording)
    if is_fitted_data := fitted.all() and np.array_equal(recording.events, cov.events):
        delta = cov.delta if cov.delta.ndim == 1 else cov.delta.diagonal()
    else:
        own = (run.copy().pick(names) for run in runs if len(run))
        delta = np.concatenate([trial_variances(run, cov) for run in own])
    event_names = [
        _event_name(runs[run], code)
        for run, code in zip(recording.runs, recording.events[:, 2], strict=True)
    ]
    dead = screening.source < 0
    faults = faults or find_channel_faults(recording)
    conditions = [
        _condition(
            cov, runs, recording, np.equal(event_names, name), name, fitted, dead
        )
        for name in _most_frequent(event_names, runs, most_conditions)
    ]
    held_out = check_held_out(cov, runs, recording, screening.usable, not fitted.any())

    center(recording, screening)
    powers = np.array(
        [np.mean(noise.temporal.whiten(x) ** 2, 1) for x in recording.data]
    )
    usual = np.median(powers[screening.usable], axis=0)
    relative = np.divide(powers, usual, out=np.zeros_like(powers), where=usual > 0)
    return Diagnosis(
        runs=runs,
        recording=recording,
        event_names=event_names,
        is_fitted_data=bool(is_fitted_data),
        dead=dead,
        delta=delta,
        relative_power=relative,
        faults=faults,
        conditions=conditions,
        whiteness=held_out[0],
        comparison=held_out[1],
    )


def _most_frequent(
    names: list[str], runs: list[mne.BaseEpochs], most: int | None
) -> list[str]:
    """Return that many conditions, in the order of ``event_id``."""
    chosen = dict(Counter(names).most_common(most))
    order = [_event_name(run, code) for run in runs for code in run.event_id.values()]
    return [name for name in dict.fromkeys([*order, *chosen]) if name in chosen]


def _condition(
    cov: Kron3Covariance,
    runs: list[mne.BaseEpochs],
    recording: Recording,
    members: Array,
    name: str,
    fitted: Array,
    dead: Array,
) -> Condition:
    own = [np.flatnonzero(members[recording.runs == run]) for run in range(len(runs))]
    parts = [
        run[x] if len(x) < len(run) else run
        for run, x in zip(runs, own, strict=True)
        if x.size
    ]
    is_covered = set(modelled_channels(cov, runs[0].info)) <= set(cov.ch_names)
    picks = None if is_covered and len(runs) == 1 else recording.info.ch_names
    weighted = average(parts, cov, picks=picks)
    weighted.comment, n_trials = name, int(members.sum())
    plain = np.zeros_like(weighted.data)
    for part in parts:
        mean = cropped(part.average(weighted.ch_names), weighted.times)
        plain += mean.data[indices(mean.info, weighted.ch_names)] * len(part) / n_trials

    # The plain average's nave is n over its trials' power, measured as for the other.
    # Dead trials would flatter it, though they shrink the response with the noise.
    live = np.flatnonzero(members & ~dead)
    if (n_live := len(live)) < 3:
        return Condition(name, n_trials, n_live, plain, weighted, n_live)
    whitener = np.vstack([*block_whiteners(cov, recording.info).values()])
    total, squares = np.zeros(()), 0.0
    for trial in live:
        white = whitener @ recording.data[trial][:, ~recording.blank]
        total, squares = total + white, squares + np.mean(white**2)
    power = (squares - np.mean(total**2) / n_live) / (n_live - 1)
    power *= np.where(fitted[live], summarize(cov).optimism, 1).mean()
    return Condition(name, n_trials, n_live, plain, weighted, weighted.nave * power)


def _event_name(epochs: mne.BaseEpochs, code: int) -> str:
    names = [str(name) for name, value in epochs.event_id.items() if value == code]
    return ", ".join(names) or str(code)
