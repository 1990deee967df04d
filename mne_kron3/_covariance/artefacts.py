"""Trials so loud that they would set the scale of the covariance.

δ cannot tell which they are: it hardly sees a slow artefact, nor one that Γ̂ has taken
in. So each trial is whitened in space alone, by the covariance of other trials.
"""

from typing import NamedTuple

import numpy as np

from mne_kron3._epochs.loading import Recording
from mne_kron3._epochs.preparation import Prepared
from mne_kron3._models.kronecker.solution import KroneckerFit
from mne_kron3._models.selection import (
    FoldScatters,
    assign_folds,
    fold_scatters,
    held_out_powers,
)
from mne_kron3._models.variances import inclusion_weights, recurring_level
from mne_kron3._support.messages import listed, warn
from mne_kron3._support.types import Array

_N_FOLDS = 10
# Artefacts are named if they would raise the mean power by this factor.
_WORTH_A_WARNING = 1.15


class Artefacts(NamedTuple):
    """What was found among the r trials of a fit, and the folds that showed it."""

    inclusion: Array  # (r,): 1 for an ordinary trial, falling to 0 for an artefact
    is_named: Array  # (r,): whether the user should hear of it
    folds: Array  # (r,)
    scatters: FoldScatters  # with the weights inclusion / δ


def find_artefacts(fit: KroneckerFit, channel_powers: Array) -> Artefacts:
    """Measure each trial, given the (r, p) mean squares of its channels."""
    folds = assign_folds(fit.delta, _N_FOLDS, fit.design.strata)
    # Artefacts in the same channel would hide each other, so the grossest go first.
    levels = recurring_level(channel_powers / fit.delta[:, None])
    by_channel = np.mean(channel_powers / levels, axis=1)
    by_channel /= np.median(by_channel)
    first = inclusion_weights(by_channel)
    scatters = fold_scatters(fit.data, fit.delta, first, fit.design, folds)
    held_out = held_out_powers(fit.data, fit.design, scatters, fit.solution.shrinkage)
    inclusion = np.minimum(
        first, inclusion_weights(held_out / recurring_level(held_out))
    )
    if np.any(inclusion < first):
        scatters = fold_scatters(fit.data, fit.delta, inclusion, fit.design, folds)
    loudness = np.maximum(by_channel, held_out)
    rise = loudness.mean() / np.average(loudness, weights=inclusion)
    is_named = (inclusion < 1) & (rise > _WORTH_A_WARNING)
    return Artefacts(inclusion, is_named, folds, scatters)


def warn_of_artefacts(
    epochs: tuple[int, ...], recording: Recording, prepared: Prepared, spatial: str
) -> None:
    """Name these epochs, each with the channel to blame if there is one."""
    names = []
    for epoch in epochs:
        excess = prepared.scatter.excess[prepared.screening.source[epoch]]
        channel = recording.info.ch_names[excess.argmax()]
        is_to_blame = excess.max() > excess.sum() / 2
        names.append(recording.name(epoch) + (f" ({channel})" if is_to_blame else ""))
    if len(names) == 1:
        subject, them = f"Epoch {names[0]} is", "it"
    else:
        subject, them = f"Epochs {listed(names)} are", "them"
    effect = "left out of" if spatial == "marginal" else "counted in"
    warn(
        f"{subject} far louder than the others, and {effect} the scale of the "
        f"covariance. mne_kron3.average gives {them} little weight; drop {them} before "
        "any plain average."
    )
