"""Epochs in which the amplifier recorded no signal, for a while or throughout.

They have little variance, so weights of 1/δ would favour them over all real trials.
"""

import numpy as np

from mne_kron3._models.design import Design
from mne_kron3._models.variances import TINY, is_far_quieter
from mne_kron3._support.types import Array

# In a dropout, the steps between samples have under this share of their usual power. A
# filter's tails keep the signal from being quite flat.
_STILL_POWER = 3e-3
# A dropout lasts for at least this share of an epoch.
_STILL_DURATION = 0.2
# Fewer channels or samples can be that still by chance, and more channels tell no more.
_MIN_SIZE, _MAX_CHANNELS = 4, 12
# The F ratio from which the mean of some epochs counts as an evoked response.
_RESPONSE_F = 2.5


def is_silent(data: Array, variances: Array, design: Design, flat: Array) -> Array:
    """Tell which (r, p, q) epochs, not known to be ``flat``, drop out or are dead."""
    silent = _has_dropout(data, variances) & ~flat
    silent[~flat] |= _is_dead(data[~flat] if flat.any() else data, variances[~flat])
    if not silent.any() or not (others := np.flatnonzero(~silent & ~flat)).size:
        return silent
    # An epoch may only lack the large response of the others, so it must be quiet
    # beside their residuals too.
    live = np.flatnonzero(variances.any(axis=0))
    rows = live[:: -(-len(live) // _MAX_CHANNELS)]
    noise = data[np.ix_(np.append(np.flatnonzero(silent), others), rows)]
    design.for_residuals(others).least_squares().studentize(noise[silent.sum() :])
    variances = np.array([epoch.var(axis=1) for epoch in noise])
    is_quiet = _has_dropout(noise, variances) | _is_far_quieter(variances)
    silent[silent] = is_quiet[: silent.sum()]
    return silent


def _has_dropout(data: Array, variances: Array) -> Array:
    """Tell in which of (r, p, q) epochs, with (r, p) variances, the signal stops."""
    r, _, q = data.shape
    typical = np.median(variances, axis=0)
    live = np.flatnonzero(typical)
    if min(len(live), q) < _MIN_SIZE:
        return np.zeros(r, bool)
    step_powers = np.zeros((r, q - 1))
    for row in live[:: -(-len(live) // _MAX_CHANNELS)]:
        step_powers += np.diff(data[:, row]) ** 2 / typical[row]
    # Each sample has its own reference, so padding that all epochs share is no dropout.
    usual = np.quantile(step_powers, 0.25, axis=0, method="lower")
    return (step_powers < _STILL_POWER * usual).mean(axis=1) >= _STILL_DURATION


def _is_dead(data: Array, variances: Array) -> Array:
    """Tell which of (r, p, q) epochs hold nothing but the amplifier's own noise.

    They are far quieter than the others, and show no evoked response. If they are the
    majority, the others might be artefacts instead, and so must show a response.
    """
    none, quiet = np.zeros(len(data), bool), _is_far_quieter(variances)
    if not quiet.any() or data.shape[2] < _MIN_SIZE:
        return none
    typical = np.quantile(variances, 0.75, axis=0)
    scaled = data[:, typical > 0] / np.sqrt(typical[typical > 0, None])
    if _has_response(scaled[quiet]):
        return none
    return quiet if quiet.mean() <= 0.5 or _has_response(scaled[~quiet]) else none


def _is_far_quieter(variances: Array) -> Array:
    """Compare epochs by the median of their (r, p) variances over the usual ones."""
    typical = np.quantile(variances, 0.75, axis=0)
    if len(variances) < 3 or not (live := typical > 0).any():
        return np.zeros(len(variances), bool)
    return is_far_quieter(np.median(variances[:, live] / typical[live], axis=1))


def _has_response(epochs: Array) -> bool:
    """Test the mean against its own noise, with every epoch scaled to unit power."""
    if len(epochs) < 2:
        return False
    epochs = epochs - epochs.mean(axis=2, keepdims=True)
    epochs /= np.linalg.norm(epochs, axis=(1, 2), keepdims=True) + TINY
    noise = epochs.var(axis=0, ddof=1).sum() / len(epochs)
    return bool(np.sum(epochs.mean(axis=0) ** 2) > _RESPONSE_F * noise)
