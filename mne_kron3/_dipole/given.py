"""Dipoles at positions that the user gives: the search is for orientations at most."""

from collections.abc import Iterator

import numpy as np

from mne_kron3._dipole.constraints import Constraints
from mne_kron3._dipole.head import Head
from mne_kron3._dipole.refine import Step
from mne_kron3._dipole.regression import Regression
from mne_kron3._dipole.search import Search
from mne_kron3._dipole.sources import Sources, design_matrix, principal_axes
from mne_kron3._support.messages import listed
from mne_kron3._support.types import Array

# In metres: the finite differences around a position must stay inside the skull.
_CLEARANCE = 0.001
# Fields that differ by less than this fraction are the same, up to rounding.
_RCOND = 1e-6


class GivenPositions(Search):
    """Takes the place of the search where the positions are known."""

    def __init__(self, head: Head, whitener: Array, constraints: Constraints) -> None:
        super().__init__(head, whitener, constraints)
        assert constraints.positions is not None
        self._positions = constraints.positions
        brain = head.geometry.brain(_CLEARANCE)
        if (outside := brain.eccentricity(self._positions) > 1).any():
            raise ValueError(
                f"pos {listed(self._positions[outside].tolist())} lies outside the "
                "brain, or within 1 mm of the skull. Give positions in metres and head "
                "coordinates: mne.transforms.apply_trans converts those of an MRI."
            )

    def add_dipoles(self, regression: Regression) -> Iterator[Step]:
        """Yield the one fit of all dipoles."""
        fields = self.whitener @ self.head.fields(self._positions)
        strengths, directions = principal_axes(fields, self.head.n_moments)
        axes = directions / strengths[:, None]
        if self.constraints.orientations is not None:
            axes = self.constraints.orientations[..., None] / strengths[:, :1, None]
        elif self.constraints.fixed_orientation:
            # Start from the main direction of each dipole in a fit that leaves it free.
            waveforms = regression.solve(design_matrix(fields, axes))[0]
            by_dipole = waveforms.reshape(len(axes), axes.shape[2], -1)
            axes = axes @ np.linalg.eigh(by_dipole @ by_dipole.swapaxes(1, 2))[1]
            axes = axes[..., -1:]
        if not self.constraints.fits_orientations:
            _check_separable(design_matrix(fields, axes))
        if len(np.unique(self._positions, axis=0)) < len(axes) and (
            self.constraints.orientations is None
        ):
            raise ValueError("pos holds a position twice. Leave one out, or give ori.")
        yield self.refine(regression, [Sources(self._positions, axes)])

    def relocate(self, regression: Regression, best: Step) -> Step:
        """Leave the dipoles where they are."""
        return best


def _check_separable(design: Array) -> None:
    """Raise unless the columns, whose norms are at most 1, are linearly independent."""
    if np.linalg.svd(design, compute_uv=False)[-1] < _RCOND:
        raise ValueError(
            "The data cannot determine the time courses at this pos and ori: two "
            "dipoles have the same field, or one has none, as a radial dipole in a "
            "sphere has for MEG. Leave that dipole out, or change its ori."
        )
