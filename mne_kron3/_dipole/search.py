"""The global search: dipoles are added one by one, and each may then jump elsewhere.

With a mirror, read "pair" for "dipole".
"""

import numpy as np
from scipy.spatial import KDTree

from mne_kron3._dipole.head import Head
from mne_kron3._dipole.refine import Step, refine
from mne_kron3._dipole.regression import Regression
from mne_kron3._dipole.scan import scan
from mne_kron3._dipole.sources import Sources, columns, whitened
from mne_kron3._support.messages import progress
from mne_kron3._support.types import Array

# So many local maxima of each scan are refined.
_N_PEAKS = 4
_MAX_JUMPS = 10
# A jump must lower the residual power by this share, or it has found the same place.
_LEAST_GAIN = 1e-4


class Search:
    """A search for the dipoles that leave least of the data of a regression."""

    def __init__(
        self, head: Head, whitener: Array, regression: Regression, fixed: bool
    ) -> None:
        self._head, self._whitener, self._fixed = head, whitener, fixed
        self._regression = regression.for_search()
        tree = KDTree(head.grid[:, 0])
        self._neighbours = tree.query_pairs(1.01 * head.spacing, output_type="ndarray")

    def run(self, n_dipoles: int) -> Step:
        """Return the last step of the best fit."""
        size = self._head.group_size
        best = self.refine(self._starts(None, np.arange(0)))
        for n in progress(range(size, n_dipoles, size), "Dipoles"):
            best = self.relocate(self.refine(self._starts(best, np.arange(n))))
        return best

    def relocate(self, best: Step) -> Step:
        """Seek each dipole anew, given the others: it was placed before they were."""
        groups = np.arange(len(best.sources.positions)) // self._head.group_size
        others = [np.flatnonzero(groups != moved) for moved in np.unique(groups)]
        for _ in range(_MAX_JUMPS):
            rival = self.refine(
                [x for kept in others for x in self._starts(best, kept)]
            )
            if rival.cost >= best.cost * (1 - _LEAST_GAIN) - 1e-9:
                break
            best = rival
        return best

    def refine(self, starts: list[Sources]) -> Step:
        """Return the last step of the best descent from any of the starts."""
        return refine(self._head, self._whitener, self._regression, starts)

    def _starts(self, fit: Step | None, kept: Array) -> list[Sources]:
        """Return the ``kept`` dipoles of a fit, plus one at each promising place."""
        if fit is None or not kept.size:
            return self._peaks(np.empty(0))
        positions, axes = fit.sources.positions[kept], fit.sources.axes[kept]
        return [
            Sources(np.vstack([positions, new.positions]), np.vstack([axes, new.axes]))
            for new in self._peaks(columns(fit.fields[kept], axes))
        ]

    def _peaks(self, known: Array) -> list[Sources]:
        """Return the grid points where a dipole explains more than at those around."""
        head = self._head
        fields = whitened(head.grid_fields, self._whitener)
        scores, axes = scan(
            fields, self._regression, known, head.n_moments, self._fixed
        )
        a, b = self._neighbours.T
        peaks = np.setdiff1d(
            np.arange(len(scores)), np.where(scores[a] < scores[b], a, b)
        )
        peaks = peaks[np.argsort(-scores[peaks])[:_N_PEAKS]]
        return [Sources(head.grid[peak], axes[peak]) for peak in peaks]
