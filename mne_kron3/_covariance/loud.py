"""Trials so loud that they would set the scale of the covariance."""

import numpy as np

from mne_kron3._epochs.loading import Recording
from mne_kron3._epochs.preparation import Prepared
from mne_kron3._models.design import subtract_fitted
from mne_kron3._models.kronecker.shrinkage import choose_shrinkage, shrink
from mne_kron3._models.kronecker.solution import KroneckerFit
from mne_kron3._models.linalg import whitener
from mne_kron3._models.variances import is_outlier
from mne_kron3._support.messages import listed, warn
from mne_kron3._support.types import Array

# Loud trials matter once they raise the mean power by this factor.
_SHIFT = 1.15
# An artefact has this many times the usual power, in a channel and after whitening.
_ARTEFACT = 8
_MOST_MEASURED = 16  # trials of each kind
_SAMPLES_PER_FREEDOM = 4  # roughly, as neighbouring samples are alike


def loud_trials(fit: KroneckerFit, prepared: Prepared) -> Array:
    """Find them by δ, or by their power after whitening in space alone.

    δ hardly sees a slow artefact, nor one that Γ̂ has taken in. So trials that stand
    out in a channel are measured with the covariance of others.
    """
    delta, excess = fit.delta, prepared.scatter.excess
    peaks = np.max(excess * is_outlier(excess), axis=1)
    loud = _are_loud(delta / np.median(delta)) & is_outlier(delta)
    n = min(np.sum(peaks > _ARTEFACT), _MOST_MEASURED, 1 + len(delta) // 5)
    suspects = np.argsort(-peaks)[:n]
    others = np.setdiff1d(np.flatnonzero(~loud), suspects)
    if not suspects.size or len(others) < 2:
        return loud
    others = others[np.argsort(delta[others])][:: -(-len(others) // _MOST_MEASURED)]
    chosen = np.concatenate([suspects, others])
    trials = fit.data[chosen, :, : fit.psi.n_used].astype(float)
    # A suspect has leaked into the means, so they are fitted to the others alone.
    matrix = fit.design.matrix[chosen]
    means = np.tensordot(np.linalg.pinv(matrix[n:]), trials[n:], 1)
    subtract_fitted(trials, matrix, means)

    relative = np.ones(len(delta))
    of_others = _whitener(np.hstack([*trials[n::2]]), prepared.subspace.to_sensors)
    for filters in (fit.noise.spatial.matrix, of_others):
        powers = np.sum((filters @ trials) ** 2, axis=(1, 2)) + 1e-100
        ratios = powers[:n] / np.median(powers[n + 1 :: 2])
        relative[suspects] = np.maximum(relative[suspects], ratios)
    # What recurs in over a tenth of the trials, as blinks may, is part of the noise.
    recurring = np.sort(relative)[-1 - max(len(delta) // 10, 1)]
    return loud | _are_loud(relative) & (relative > _ARTEFACT * recurring)


def _whitener(samples: Array, to_sensors: Array) -> Array:
    """Whiten few (k, n) samples, shrinking over channels, which no artefact has set."""
    levels = np.linalg.norm(to_sensors @ samples, axis=1, keepdims=True)
    sensors = to_sensors / np.where(levels > 0, levels, np.inf)
    scatter = sensors @ (samples @ samples.T) @ sensors.T + 1e-9 * np.eye(len(sensors))
    amount = choose_shrinkage(scatter, samples.shape[1] / _SAMPLES_PER_FREEDOM)
    return whitener(shrink(scatter, amount)) @ sensors


def _are_loud(relative: Array) -> Array:
    """Tell which trials add a tenth to the power of all, or have 20 times the usual."""
    loud = relative > np.clip(1 + 0.1 * len(relative), 3, 20)
    return loud & (relative.mean() > _SHIFT * relative[~loud].mean())


def name_loud(
    epochs: tuple[int, ...], recording: Recording, prepared: Prepared, spatial: str
) -> None:
    """Warn of these epochs, each with the channel to blame if there is one."""
    places = prepared.screening.source[list(epochs)]
    excess = prepared.scatter.excess[places]
    names = [
        recording.name(epoch)
        + f" ({recording.info.ch_names[row.argmax()]})"
        * bool(2 * row.max() > row.sum())
        for epoch, row in zip(epochs, excess, strict=True)
    ]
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
