"""Whether epochs overlap in time, so that each holds its neighbours' responses."""

import mne
import numpy as np
from scipy import signal

from mne_kron3._epochs.channels import good_channels, indices
from mne_kron3._support.types import Array

# Overlap matters once the average epoch shares this much with its nearest neighbour.
_MATTERS = 0.25
# The rate of the events is found from this many pairs of epochs, and channels of each.
_N_PAIRS = _N_CHANNELS = 8
# Shared samples raise a correlation by nearly 1, or by 0.5 if decimated out of step.
_SHARED = 0.4


def overlap_notice(runs: list[mne.BaseEpochs], cure: str | None = None) -> str | None:
    """Say so if loaded epochs overlap enough to matter."""
    shares = np.concatenate([_shared_with_neighbour(run) for run in runs])
    if shares.mean() < _MATTERS:
        return None
    return (
        f"The epochs overlap: on average each shares {shares.mean():.0%} of its "
        "samples with its nearest neighbour. The averages then hold the neighbours' "
        "responses too, and trials are not independent. "
    ) + (cure or "mne_kron3.stats.linear_regression_raw separates them, given the Raw.")


def _shared_with_neighbour(epochs: mne.BaseEpochs) -> Array:
    """Return the share of each distinct epoch that its nearest neighbour has too.

    The events alone cannot tell. They count at the rate of the Raw, which resampled
    Epochs do not show, and those of an EpochsArray may be mere numbers. So the closest
    pairs are searched for the samples that they share, which gives the rate.
    """
    onsets, order = np.unique(epochs.events[:, 0], return_index=True)
    gaps, q = np.diff(onsets), len(epochs.times)
    if len(gaps) < _N_PAIRS or q < 16:
        return np.zeros(len(onsets))
    closest = np.argsort(gaps, kind="stable")[: max(len(gaps) // 8, _N_PAIRS)]
    pairs = closest[np.linspace(0, len(closest) - 1, _N_PAIRS, dtype=int)]
    rows = indices(epochs.info, good_channels(epochs.info))
    rows = rows[:: -(-len(rows) // _N_CHANNELS)]
    data = epochs.get_data(copy=False, verbose="error")
    found = [_shift(*data[np.ix_(order[x : x + 2], rows)]) for x in pairs]
    shifts, evidence = np.transpose(found)
    if np.median(evidence) < _SHARED:
        return np.zeros(len(onsets))
    gaps = gaps * np.median((shifts / gaps[pairs])[evidence >= _SHARED])
    nearest = np.minimum(np.append(gaps, q), np.append(q, gaps))
    return np.maximum(1 - nearest / q, 0)


def _shift(first: Array, second: Array) -> tuple[int, float]:
    """Return by how many samples a (p, q) epoch seems to follow another, and a score.

    That is the best correlation of the first's end with the second's start, less the
    best the other way round, which a rhythm or a response raises just as much.
    """
    # Differences in time are the same after any baseline correction.
    steps = np.diff(np.nan_to_num(np.real([first, second]), posinf=0, neginf=0))
    sizes = np.linalg.norm(steps, axis=(0, 2))[:, None]
    steps /= np.where(sizes > 0, sizes, 1)
    forward, backward = _correlations(*steps), _correlations(*steps[::-1])
    return int(forward.argmax()), float(forward.max() - backward.max())


def _correlations(first: Array, second: Array) -> Array:
    """Correlate ``first[:, s:]`` with the start of ``second``, for s up to ⅞ of all."""
    q = first.shape[1]
    products = signal.fftconvolve(first, second[:, ::-1], axes=1).sum(axis=0)[q - 1 :]
    tails, heads = (np.cumsum(np.sum(x**2, axis=0)) for x in (first[:, ::-1], second))
    return (products / np.sqrt(tails * heads + 1e-12)[::-1])[: q - q // 8]
