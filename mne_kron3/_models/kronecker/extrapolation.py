"""Anderson's acceleration of the flip-flop, which alone converges only linearly."""

from collections import deque

import numpy as np

from mne_kron3._models.linalg import whitened_change, whitener
from mne_kron3._support.types import Array

# The largest relative change over which a sweep is taken to be a linear map.
_LINEAR_RANGE = 0.3


class AndersonAcceleration:
    """The results of the last four sweeps, mixed so that their steps nearly cancel."""

    def __init__(self) -> None:
        self._sweeps: deque[tuple[Array, Array, Array]] = deque(maxlen=4)
        self._start: Array | None = None  # Γ before the last sweep
        self._change = np.inf

    def mix(self, gamma: Array, delta: Array, change: float) -> tuple[Array, Array]:
        """Take Γ and δ after a sweep, and return where the next one should start."""
        if change > min(self._change, _LINEAR_RANGE):
            self._sweeps.clear()
        if change <= _LINEAR_RANGE and self._start is not None:
            spatial = whitener(gamma)
            before = spatial @ self._start @ spatial.T
            step = np.eye(len(before)) - before / before.diagonal().mean()
            self._sweeps.append((gamma, np.log(delta), step.ravel()))
            if len(self._sweeps) > 1:
                mixed = self._least_squares_mix()
                if whitened_change(spatial, mixed[0]) < _LINEAR_RANGE:
                    gamma, delta = mixed
        self._start, self._change = gamma, change
        return gamma, delta

    def _least_squares_mix(self) -> tuple[Array, Array]:
        gammas, logs, steps = map(np.array, zip(*self._sweeps, strict=True))
        weights = np.linalg.lstsq((steps[-1] - steps[:-1]).T, steps[-1], rcond=1e-5)[0]
        weights = np.append(weights, 1 - weights.sum())
        move = np.clip(weights @ logs - logs[-1], -_LINEAR_RANGE, _LINEAR_RANGE)
        delta = np.exp(logs[-1] + move)
        return np.tensordot(weights, gammas, 1), delta / delta.mean()
