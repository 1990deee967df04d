"""Epochs folded about their middle into an even and an odd half.

Folding is an orthogonal change of basis. Under it a symmetric Toeplitz matrix, like
any persymmetric one, splits into two blocks of half the size. That halves the work of
a pass over the data, and quarters that of a factorisation.
"""

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy.linalg import block_diag

from mne_kron3._support.types import Array

_ROOT_HALF = 0.5**0.5


def halves(n_times: int) -> list[slice]:
    """Return where the even and the odd half lie in a folded epoch."""
    n_even = (n_times + 1) // 2
    return [slice(0, n_even), slice(n_even, n_times)][: min(n_times, 2)]


def fold(data: Array) -> Array:
    """Fold the last axis. Both halves run from the middle outward."""
    out = np.empty(data.shape, np.result_type(data, np.float32))
    n_odd, middle = divmod(data.shape[-1], 2)
    n_even = n_odd + middle
    late, early = data[..., n_even:], data[..., :n_odd][..., ::-1]
    np.add(late, early, out=out[..., middle:n_even])
    np.subtract(late, early, out=out[..., n_even:])
    out[..., middle:] *= _ROOT_HALF
    out[..., :middle] = data[..., n_odd:n_even]
    return out


def unfold(folded: Array) -> Array:
    """Undo `fold`."""
    n_odd, middle = divmod(folded.shape[-1], 2)
    n_even = n_odd + middle
    even, odd = folded[..., middle:n_even], folded[..., n_even:]
    early, late = (even - odd)[..., ::-1] * _ROOT_HALF, (even + odd) * _ROOT_HALF
    return np.concatenate([early, folded[..., :middle], late], axis=-1)


def unfold_blocks(blocks: list[Array]) -> Array:
    """Return the matrix whose folded form has these diagonal blocks."""
    return unfold(unfold(block_diag(*blocks)).T)


def toeplitz_block(lags: Array, odd: bool) -> Array:
    """Return one block of the folded symmetric Toeplitz matrix with this first row."""
    n_odd, middle = divmod(len(lags), 2)
    size = n_odd if odd else n_odd + middle
    two_sided = np.concatenate([lags[size - 1 : 0 : -1], lags[:size]])
    toeplitz = sliding_window_view(two_sided, size)[::-1]
    hankel = sliding_window_view(lags[len(lags) - 2 * size + 1 :], size)
    if odd:
        return toeplitz - hankel
    block = toeplitz + hankel
    block[:middle] *= _ROOT_HALF
    block[:, :middle] *= _ROOT_HALF
    return block
