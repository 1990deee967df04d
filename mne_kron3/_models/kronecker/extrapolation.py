"""Anderson's extrapolation of the flip-flop, which alone converges only linearly."""

from collections import deque

import numpy as np

from mne_kron3._models.linalg import whitened_change, whitener
from mne_kron3._support.types import Array

_MEMORY = 4
# The largest change, in whitened units, over which a sweep is taken to be linear.
_REACH = 0.3


class Extrapolation:
    """The last few sweeps, mixed so that their steps cancel as well as they can."""

    def __init__(self) -> None:
        self._sweeps: deque[tuple[Array, Array, Array]] = deque(maxlen=_MEMORY)
        self._start: Array | None = None
        self._change = np.inf

    def next_start(
        self, gamma: Array, delta: Array, change: float
    ) -> tuple[Array, Array]:
        """Take Γ and δ after a sweep, and return where the next one should start."""
        if change > min(self._change, _REACH):
            self._sweeps.clear()
        if change <= _REACH and self._start is not None:
            spatial = whitener(gamma)
            step = spatial @ self._start @ spatial.T
            step = np.eye(len(step)) - step / step.diagonal().mean()
            self._sweeps.append((gamma, np.log(delta), step.ravel()))
            mixed = self._mix()
            if mixed and whitened_change(spatial, mixed[0]) < _REACH:
                gamma, delta = mixed
        self._start, self._change = gamma, change
        return gamma, delta

    def _mix(self) -> tuple[Array, Array] | None:
        if len(self._sweeps) < 2:
            return None
        gammas, logs, steps = map(np.array, zip(*self._sweeps, strict=True))
        weights = np.linalg.lstsq((steps[-1] - steps[:-1]).T, steps[-1], rcond=1e-5)[0]
        weights = np.append(weights, 1 - weights.sum())
        delta = np.exp(logs[-1] + np.clip(weights @ logs - logs[-1], -_REACH, _REACH))
        return np.tensordot(weights, gammas, 1), delta / delta.mean()
