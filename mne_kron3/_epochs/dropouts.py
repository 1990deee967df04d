"""Epochs in which the amplifier stood still. Weights of 1/δ would favour them."""

import numpy as np

from mne_kron3._support.types import Array

# For this share of its samples, a dropout moves with under this share of the usual
# power. A filter's tails keep it from being quite flat.
_SAMPLES, _POWER = 0.2, 3e-3
# Fewer channels or samples can be that still by chance, and more channels tell no more.
_LEAST, _MOST_CHANNELS = 4, 12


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
