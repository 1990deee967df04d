"""Epochs and channels in which the amplifier stood still.

Weights of 1/δ would favour them.
"""

import numpy as np

from mne_kron3._support.types import Array

# For this share of its samples, a dropout moves with under this share of the usual
# power. A filter's tails keep it from being quite flat.
_SAMPLES, _POWER = 0.2, 3e-3
# Fewer channels or samples can be that still by chance, and more channels tell no more.
_LEAST, _MOST_CHANNELS = 4, 12
# Dead epochs have under this share of the power of live ones.
_DEAD = 1 / 30
# A channel at the rail has under this share of the power of a working one.
_RAILED = 1e-9
# The power of a mean, over that of its noise: no response, and a clear one.
_NO_RESPONSE, _RESPONSE = 2.0, 3.0


def at_the_rail(variances: Array) -> Array:
    """Tell which channels are flat in half of the epochs or more, but not in all.

    The (r, p) variances are relative to those of working channels.
    """
    flat = variances < _RAILED
    return (flat.mean(axis=0) >= 0.5) & ~flat.all(axis=0)


def drops_out(data: Array, variances: Array) -> Array:
    """Tell for each of (r, p, q) epochs, with (r, p) variances, if it has a dropout."""
    r, _, q = data.shape
    typical = np.median(variances, axis=0)
    live = np.flatnonzero(typical)
    if min(len(live), q) < _LEAST:
        return np.zeros(r, bool)
    motion = np.zeros((r, q - 1))
    for row in live[:: -(-len(live) // _MOST_CHANNELS)]:
        motion += np.diff(data[:, row]) ** 2 / typical[row]
    # By sample, so that padding which the epochs share is no dropout.
    usual = np.quantile(motion, 0.25, axis=0, method="lower")
    return (motion < _POWER * usual).mean(axis=1) >= _SAMPLES


def are_dead(data: Array, variances: Array) -> Array:
    """Tell which of (r, p, q) epochs hold nothing but the amplifier's own noise.

    They are far quieter than the others and show no response. If they are most, the
    others might be artefacts instead, and must show one.
    """
    none, typical = np.zeros(len(data), bool), np.quantile(variances, 0.75, axis=0)
    live = np.flatnonzero(typical)
    if not live.size or len(data) < 3 or data.shape[2] < _LEAST:
        return none
    logs = np.log(np.median(variances[:, live] / typical[live], axis=1) + 1e-300)
    for reference, least in ((0.5, 0), (0.9, 0.3)):
        quiet = logs < np.quantile(logs, reference) + np.log(_DEAD)
        # The low end of one wide spread is not a group of its own.
        low, middle, high = np.quantile(logs[~quiet], [0.25, 0.5, 0.75])
        reach = 1 + np.sqrt(1.2 * np.log(len(logs)))  # in interquartile ranges
        lowest = middle - reach * (high - low)
        if quiet.mean() <= least or np.median(logs[quiet]) > lowest:
            continue
        scaled = data[:, live] / np.sqrt(typical[live, None])
        scaled -= scaled.mean(axis=2, keepdims=True)
        if _response(scaled[quiet]) > _NO_RESPONSE:
            return none
        if quiet.mean() <= 0.5 or _response(scaled[~quiet]) > _RESPONSE:
            return quiet
    return none


def _response(epochs: Array) -> float:
    """Return the power of the mean over that of its noise, with all epochs alike."""
    if len(epochs) < 2:
        return 0.0
    epochs = (
        epochs / np.maximum(np.linalg.norm(epochs, axis=(1, 2)), 1e-300)[:, None, None]
    )
    noise = epochs.var(axis=0, ddof=1).sum() / len(epochs)
    return float(np.sum(epochs.mean(axis=0) ** 2) / max(noise, 1e-300))
