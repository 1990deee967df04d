"""Where a dipole may lie: inside the brain compartment, and clear of its surface."""

from abc import ABC, abstractmethod

import numpy as np

from mne_kron3._support.types import Array

# The default of mne.fit_dipole, in metres. Nearer the surface a BEM is not accurate.
CLEARANCE = 0.005


class Interior(ABC):
    """A region that is star-shaped about its centre."""

    center: Array
    radius: float  # a typical one

    @abstractmethod
    def outward(self, points: Array) -> Array:
        """Return the gradient of `eccentricity` at (n, 3) points."""

    def eccentricity(self, points: Array) -> Array:
        """Return how far out the points are: 0 at the centre, 1 on the boundary."""
        return np.sum(self.outward(points) * (points - self.center), axis=1)

    def pulled_in(self, points: Array) -> Array:
        """Move the points that lie outside onto the boundary, toward the centre."""
        excess = np.maximum(self.eccentricity(points), 1)
        return self.center + (points - self.center) / excess[:, None]

    def grid(self, spacing: float) -> Array:
        """Return a body-centred cubic lattice, which covers space with fewest points.

        It avoids the centre, where a sphere has no field.
        """
        n_steps = np.ceil(1.5 * self.radius / spacing)
        axis = np.arange(-n_steps, n_steps + 1)
        cubic = np.stack(np.meshgrid(axis, axis, axis), axis=-1).reshape(-1, 3)
        points = self.center + spacing * np.vstack([cubic - 0.25, cubic + 0.25])
        batches = np.array_split(points, len(axis) ** 2)
        return np.vstack([batch[self.eccentricity(batch) < 1] for batch in batches])


class Ball(Interior):
    """The inside of a sphere."""

    def __init__(self, center: Array, radius: float) -> None:
        self.center, self.radius = center, radius - CLEARANCE

    def outward(self, points: Array) -> Array:
        """Return the radial directions, over the radius."""
        rays = points - self.center
        lengths = np.linalg.norm(rays, axis=1, keepdims=True)
        return rays / np.maximum(lengths, 1e-12) / self.radius


class Polyhedron(Interior):
    """The inside of a triangulated surface with outward vertex normals."""

    def __init__(self, vertices: Array, normals: Array, triangles: Array) -> None:
        self.center = (vertices.min(axis=0) + vertices.max(axis=0)) / 2
        rays = vertices - CLEARANCE * normals - self.center
        self.radius = float(np.linalg.norm(rays, axis=1).mean())
        # These write a ray as a weighted sum of the rays to a triangle's corners.
        self._to_weights = np.linalg.pinv(rays[triangles].swapaxes(1, 2))

    def outward(self, points: Array) -> Array:
        """Return the normal of the triangle that each ray hits, over its height."""
        weights = self._to_weights @ (points - self.center).T
        return self._to_weights[weights.min(axis=1).argmax(axis=0)].sum(axis=1)
