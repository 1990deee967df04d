"""What the user fixes beforehand: the number of dipoles, symmetry, or their places."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from mne_kron3._support.checks import check_count, check_option
from mne_kron3._support.types import Array

# Multiplies a position to give its mirror image in the other hemisphere.
MIRROR = np.array([-1, 1, 1])


@dataclass(frozen=True)
class Constraints:
    """The model of the sources. With symmetry, the two of a pair follow each other."""

    n_dipoles: int
    fixed_orientation: bool
    symmetric: bool = False
    positions: Array | None = None  # (n_dipoles, 3), if they are given
    orientations: Array | None = None  # the same, as unit vectors

    @property
    def group_size(self) -> int:
        """The number of dipoles that move together."""
        return 2 if self.symmetric else 1

    @property
    def fits_positions(self) -> bool:
        """Whether the positions are to be found."""
        return self.positions is None

    @property
    def fits_orientations(self) -> bool:
        """Whether each dipole has one orientation, which is to be found."""
        return self.fixed_orientation and self.orientations is None

    @property
    def n_searches(self) -> int:
        """How often a dipole, or a pair, is added to the fit."""
        return self.n_dipoles // self.group_size if self.fits_positions else 1

    def position_map(self, n_dipoles: int) -> Array:
        """Return the matrix from the free shifts to all 3 n_dipoles coordinates."""
        if not self.fits_positions:
            return np.empty((3 * n_dipoles, 0))
        group = np.vstack([np.eye(3), np.diag(MIRROR)][: self.group_size])
        return np.kron(np.eye(n_dipoles // self.group_size), group)


def read_constraints(
    n_dipoles: int,
    orientation: str,
    symmetric: bool,
    pos: ArrayLike | None,
    ori: ArrayLike | None,
) -> Constraints:
    """Check these arguments of `fit_dipoles`."""
    check_count("n_dipoles", n_dipoles)
    check_option("orientation", orientation, ("fixed", "free"))
    check_option("symmetric", symmetric, (False, True))
    is_fixed = orientation == "fixed"
    if pos is None:
        if ori is not None:
            raise ValueError("ori needs pos: give each dipole's position too.")
        return Constraints(n_dipoles + symmetric * (n_dipoles % 2), is_fixed, symmetric)

    positions = _vectors("pos", pos)
    if symmetric:
        raise ValueError(
            "symmetric=True is for a search. With pos, give both positions of a pair."
        )
    if n_dipoles not in (1, len(positions)):
        raise ValueError(
            f"n_dipoles is {n_dipoles}, but pos holds {len(positions)}. Give a "
            "position for every dipole, and leave n_dipoles out."
        )
    if ori is None:
        return Constraints(len(positions), is_fixed, positions=positions)

    orientations = _vectors("ori", ori)
    lengths = np.linalg.norm(orientations, axis=1, keepdims=True)
    if not is_fixed:
        raise ValueError("ori fixes the orientations: leave out orientation='free'.")
    if len(orientations) != len(positions) or not lengths.all():
        raise ValueError(
            f"ori must hold a vector that is not zero for each of the {len(positions)} "
            f"positions, got {orientations.tolist()}."
        )
    return Constraints(len(positions), True, False, positions, orientations / lengths)


def _vectors(name: str, value: ArrayLike) -> Array:
    """Return one vector, or several, as an (n, 3) array."""
    expected = f"{name} must be finite numbers of shape (3,) or (n_dipoles, 3)"
    try:
        vectors = np.array(value, float, ndmin=2)
    except (TypeError, ValueError) as error:
        raise TypeError(f"{expected}, got {value!r}.") from error
    if vectors.shape[1:] != (3,) or not (vectors.size and np.isfinite(vectors).all()):
        raise ValueError(f"{expected}, got {value!r}.")
    return vectors
