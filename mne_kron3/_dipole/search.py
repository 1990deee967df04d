"""The global search: dipoles are added one by one, and each may then jump elsewhere."""

import numpy as np
from scipy.linalg import orth
from scipy.spatial import KDTree

from mne_kron3._dipole.head import Head
from mne_kron3._dipole.refine import Step, refine
from mne_kron3._dipole.sources import Sources, columns, principal_axes
from mne_kron3._support.messages import progress
from mne_kron3._support.types import Array

# So many local maxima of each scan are refined.
_N_PEAKS = 4
_MAX_JUMPS = 10
# A jump must lower the residual power by this share, or it has found the same place.
_LEAST_GAIN = 1e-4


class Search:
    """A search for the dipoles that leave least of the whitened (k, m) ``data``."""

    def __init__(self, head: Head, whitener: Array, data: Array, fixed: bool) -> None:
        self._head, self._whitener, self._fixed = head, whitener, fixed
        # Only Y Yᵀ matters, so a long window costs no more than k samples.
        self._data = np.linalg.qr(data.T / np.linalg.norm(data))[1].T
        self._fields = whitener @ head.grid_fields
        tree = KDTree(head.grid)
        self._neighbours = tree.query_pairs(1.01 * head.spacing, output_type="ndarray")

    def run(self, n_dipoles: int) -> Step:
        """Return the last step of the best fit."""
        best = self._refine(self._starts(None, []))
        for n in progress(range(1, n_dipoles), "Dipoles"):
            best = self._relocate(self._refine(self._starts(best, list(range(n)))))
        return best

    def _relocate(self, best: Step) -> Step:
        """Seek each dipole anew, given the others: it was placed before they were."""
        everyone = range(len(best.sources.positions))
        for _ in range(_MAX_JUMPS):
            others = [[i for i in everyone if i != moved] for moved in everyone]
            rival = self._refine(
                [x for kept in others for x in self._starts(best, kept)]
            )
            if rival.cost >= best.cost * (1 - _LEAST_GAIN) - 1e-9:
                break
            best = rival
        return best

    def _refine(self, starts: list[Sources]) -> Step:
        return refine(self._head, self._whitener, self._data, starts)

    def _starts(self, fit: Step | None, kept: list[int]) -> list[Sources]:
        """Return the ``kept`` dipoles of a fit, plus one at each promising place."""
        if fit is None:
            return self._scan(self._fields)
        positions, axes = fit.sources.positions[kept], fit.sources.axes[kept]
        span = orth(columns(fit.expansion.at(fit.sources.positions)[0][kept], axes))
        return [
            Sources(np.vstack([positions, new.positions]), np.vstack([axes, new.axes]))
            for new in self._scan(self._fields - span @ (span.T @ self._fields))
        ]

    def _scan(self, fields: Array) -> list[Sources]:
        """Return the grid points where a dipole explains more than at those around."""
        gains, directions = principal_axes(fields, self._head.n_moments)
        axes = directions / gains[:, None]
        seen = (fields @ axes).swapaxes(1, 2).reshape(-1, len(self._data)) @ self._data
        seen = seen.reshape(*gains.shape, -1)
        powers, turns = np.linalg.eigh(seen @ seen.swapaxes(1, 2))
        if self._fixed:
            powers, axes = powers[:, -1:], axes @ turns[..., -1:]
        scores = powers.sum(axis=1)

        a, b = self._neighbours.T
        peaks = np.setdiff1d(
            np.arange(len(scores)), np.where(scores[a] < scores[b], a, b)
        )
        peaks = peaks[np.argsort(-scores[peaks])[:_N_PEAKS]]
        return [Sources(self._head.grid[[peak]], axes[[peak]]) for peak in peaks]
