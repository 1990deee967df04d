"""The global search for the dipoles' positions.

Dipoles are added one at a time. A scan of the grid gives starting points for the new
one, from which all are refined together. Then each in turn is taken out and sought
again, since it was placed before the later ones were known. With symmetry, read "pair"
for "dipole".
"""

from collections.abc import Iterator

import numpy as np
from scipy.spatial import KDTree

from mne_kron3._dipole.constraints import MIRROR, Constraints
from mne_kron3._dipole.head import Head
from mne_kron3._dipole.refine import Problem, Step, refine
from mne_kron3._dipole.regression import Regression
from mne_kron3._dipole.scan import scan
from mne_kron3._dipole.sources import Sources, design_matrix, whitened
from mne_kron3._support.types import Array

# The number of a scan's local maxima that are refined.
_N_STARTS = 4
_MAX_RELOCATIONS = 10
# A relocation that lowers χ² by less than this fraction has found the same minimum.
_MIN_IMPROVEMENT = 1e-4


class Search:
    """Finds the dipoles that leave the least χ² of a regression's data."""

    def __init__(self, head: Head, whitener: Array, constraints: Constraints) -> None:
        self.head, self.whitener, self.constraints = head, whitener, constraints
        grid, fields = head.grid[:, None], head.grid_fields[:, None]
        if constraints.symmetric:
            grid, fields = _mirrored_grid(head)
        # Their shapes are (n_points, group_size, 3) and (n_points, group_size, k, 3).
        self._grid, self.grid_fields = grid, whitened(fields, whitener)
        tree = KDTree(grid[:, 0])
        self._neighbours = tree.query_pairs(1.01 * head.spacing, output_type="ndarray")

    def add_dipoles(self, regression: Regression) -> Iterator[Step]:
        """Yield the best fit of one dipole, then that of two, and so on."""
        size = self.constraints.group_size
        best = self.refine(regression, self._new_dipoles(regression, np.empty(0)))
        yield best
        for n in range(size, self.constraints.n_dipoles, size):
            starts = self._starts(regression, best, np.arange(n))
            best = self.relocate(regression, self.refine(regression, starts))
            yield best

    def relocate(self, regression: Regression, best: Step) -> Step:
        """Seek each dipole again, given the others, until that no longer helps."""
        groups = np.arange(len(best.sources.positions)) // self.constraints.group_size
        others = [np.flatnonzero(groups != moved) for moved in np.unique(groups)]
        for _ in range(_MAX_RELOCATIONS):
            starts = [
                x for kept in others for x in self._starts(regression, best, kept)
            ]
            candidate = self.refine(regression, starts)
            if candidate.cost >= best.cost * (1 - _MIN_IMPROVEMENT) - 1e-9:
                break
            best = candidate
        return best

    def refine(
        self, regression: Regression, starts: list[Sources], exact: bool = False
    ) -> Step:
        """Return the best of the local minima that these starts lead to."""
        problem = Problem(self.head, self.whitener, self.constraints, regression)
        return refine(problem, starts, exact)

    def _starts(self, regression: Regression, fit: Step, kept: Array) -> list[Sources]:
        """Return the ``kept`` dipoles of a fit, plus one at each promising point."""
        if not kept.size:
            return self._new_dipoles(regression, np.empty(0))
        positions, axes = fit.sources.positions[kept], fit.sources.axes[kept]
        known = design_matrix(fit.fields[kept], axes)
        return [
            Sources(np.vstack([positions, new.positions]), np.vstack([axes, new.axes]))
            for new in self._new_dipoles(regression, known)
        ]

    def _new_dipoles(self, regression: Regression, known: Array) -> list[Sources]:
        """Return dipoles at the highest local maxima of a scan of the grid."""
        scores, axes = scan(
            self.grid_fields,
            regression.normalized,
            known,
            self.head.n_moments,
            self.constraints.fixed_orientation,
        )
        a, b = self._neighbours.T
        lower = np.where(scores[a] < scores[b], a, b)
        peaks = np.setdiff1d(np.arange(len(scores)), lower)
        peaks = peaks[np.argsort(-scores[peaks])[:_N_STARTS]]
        return [Sources(self._grid[peak], axes[peak]) for peak in peaks]


def _mirrored_grid(head: Head) -> tuple[Array, Array]:
    """Pair each grid point right of the midline with its image, and give the fields."""
    images = MIRROR * head.grid
    kept = head.grid[:, 0] > head.spacing / 8
    kept &= head.interior.eccentricity(images) < 1
    if not kept.any():
        raise ValueError(
            "symmetric=True mirrors dipoles at x = 0 in head coordinates, but the "
            "brain lies to one side of that. Check the head model and trans."
        )
    points = np.stack([head.grid[kept], images[kept]], axis=1)
    fields = np.stack([head.grid_fields[kept], head.fields(images[kept])], axis=1)
    return points, fields
