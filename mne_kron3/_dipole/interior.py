"""The region in which a dipole may lie: a ball, or the inside of a BEM's surface."""

from abc import ABC, abstractmethod

import numpy as np

from mne_kron3._support.types import Array

# Dipoles stay this far inside the skull, in metres, as by default in mne.fit_dipole.
# Nearer its surface a BEM is not accurate.
CLEARANCE = 0.005


class Interior(ABC):
    """A star-shaped region: each ray from the centre crosses the boundary once."""

    center: Array
    radius: float  # the mean distance of the boundary

    @abstractmethod
    def eccentricity_gradient(self, points: Array) -> Array:
        """Return the (n, 3) gradient of `eccentricity` at (n, 3) points."""

    def eccentricity(self, points: Array) -> Array:
        """Return how far out the points are: 0 at the centre, 1 on the boundary."""
        rays = points - self.center
        return np.sum(self.eccentricity_gradient(points) * rays, axis=1)

    def distance_to_boundary(self, points: Array) -> Array:
        """Return that distance along the ray from the centre through each point."""
        lengths = np.linalg.norm(points - self.center, axis=1)
        return np.abs(lengths - lengths / self.eccentricity(points))

    def clip(self, points: Array) -> Array:
        """Move the points that lie outside onto the boundary, toward the centre."""
        excess = np.maximum(self.eccentricity(points), 1)
        return self.center + (points - self.center) / excess[:, None]

    def grid(self, spacing: float) -> Array:
        """Return a body-centred cubic lattice, which covers space with fewest points.

        It avoids the centre, where a dipole in a sphere has no magnetic field.
        """
        extent = 1.5 * self.radius
        axis = np.arange(-np.ceil(extent / spacing), np.ceil(extent / spacing) + 1)
        cubic = np.stack(np.meshgrid(axis, axis, axis), axis=-1).reshape(-1, 3)
        rays = spacing * np.vstack([cubic - 0.25, cubic + 0.25])
        points = self.center + rays[np.linalg.norm(rays, axis=1) < extent]
        return points[self.eccentricity(points) < 1]


class Ball(Interior):
    """The inside of a sphere."""

    def __init__(self, center: Array, radius: float) -> None:
        self.center, self.radius = center, radius

    def eccentricity_gradient(self, points: Array) -> Array:
        """Return the radial unit vectors, divided by the radius."""
        rays = points - self.center
        lengths = np.linalg.norm(rays, axis=1, keepdims=True)
        return rays / np.maximum(lengths, 1e-12) / self.radius


class Polyhedron(Interior):
    """The inside of a triangulated surface."""

    def __init__(self, vertices: Array, triangles: Array) -> None:
        self.center = (vertices.min(axis=0) + vertices.max(axis=0)) / 2
        rays = vertices - self.center
        self.radius = float(np.linalg.norm(rays, axis=1).mean())
        # These write a ray as a weighted sum of the rays to a triangle's corners. It
        # crosses the triangle for which no weight is negative.
        self._to_weights = np.linalg.pinv(rays[triangles].swapaxes(1, 2))

    def eccentricity_gradient(self, points: Array) -> Array:
        """Return the normal of the triangle that each ray crosses, over its height."""
        by_corner = self._to_weights.transpose(1, 2, 0)
        batches = np.array_split(points - self.center, 1 + len(points) // 32)
        crossed = [(rays @ by_corner).min(axis=0).argmax(axis=1) for rays in batches]
        return self._to_weights[np.concatenate(crossed)].sum(axis=1)
