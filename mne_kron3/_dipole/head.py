"""The head model of a fit: where dipoles may lie, and what fields they have there."""

from dataclasses import replace

import mne
import numpy as np

from mne_kron3._dipole.anatomy import Conductor, Trans, head_to_mri, read_conductor
from mne_kron3._dipole.forward import (
    STEP,
    Forward,
    LeadFields,
    interpolate,
    source_gradient,
)
from mne_kron3._dipole.geometry import Geometry
from mne_kron3._support.types import Array

# The grid's spacing as a fraction of the brain's radius, for about 250 or 1000 points.
# MEG in a sphere has the smoothest fields, so the coarse grid serves it.
_COARSE_SPACING, _FINE_SPACING = 0.32, 0.2


class Head:
    """A conductor and the sensors ``names``, in head coordinates.

    For a BEM, every call of MNE first integrates over all triangles for all sensors,
    which takes seconds. So MNE is called once for a grid, and `fields` interpolates
    between its points. Only the last steps of a fit need `exact_fields`.
    """

    def __init__(
        self, info: mne.Info, names: list[str], bem: Conductor, trans: Trans
    ) -> None:
        bem = read_conductor(bem)
        to_mri = None if bem["is_sphere"] else head_to_mri(trans, "A BEM")
        self.geometry = Geometry(info, names, bem, to_mri)
        self.geometry.check()
        self.interior, self.is_eeg = self.geometry.brain(), self.geometry.is_eeg
        self.is_interpolated = not bem["is_sphere"]
        # In a sphere, a radial dipole has no magnetic field.
        self.n_moments = 2 if bem["is_sphere"] and not self.is_eeg.any() else 3
        self.exact_fields = Forward.of(info, names, bem, to_mri)

        fraction = _COARSE_SPACING if self.n_moments == 2 else _FINE_SPACING
        self.spacing = fraction * self.interior.radius
        grid = self.interior.grid(self.spacing)
        fields = self.exact_fields(grid)
        inside = np.isfinite(fields).all(axis=(1, 2))
        self.grid, self.grid_fields = grid[inside], fields[inside]
        self.fields: LeadFields = self.exact_fields
        if self.is_interpolated:
            self.fields = interpolate(self.grid, self.grid_fields, self.interior)
            self.grid_fields = self.fields(self.grid)

    def sensor_gradient(self, points: Array) -> Array:
        """Return the (3, n, n_channels, 3) derivatives by a shift of the sensors."""
        forward = self.exact_fields
        if not self.is_interpolated:
            return forward.sensor_gradient(points)
        names, is_meg = np.array(forward.names), ~self.is_eeg
        gradient = np.empty((3, len(points), len(names), 3))
        if self.is_eeg.any():
            electrodes = names[self.is_eeg].tolist()
            eeg = Forward.of(forward.info, electrodes, forward.bem, forward.head_to_mri)
            gradient[:, :, self.is_eeg] = np.nan_to_num(eeg.sensor_gradient(points))
        if is_meg.any():
            # To shift the sensors is to shift the dipoles and the conductor the other
            # way. The conductor's part is the smaller, and is taken from a sphere.
            centers = self.interior.center - STEP * np.vstack([np.zeros(3), np.eye(3)])
            spheres = [mne.make_sphere_model(x, None, verbose="error") for x in centers]
            meg = Forward.of(forward.info, names[is_meg].tolist(), spheres[0])
            fields = np.array([replace(meg, bem=x)(points) for x in spheres])
            conductor = (fields[1:] - fields[0]) / STEP
            dipoles = source_gradient(self.fields, points)[:, :, is_meg]
            gradient[:, :, is_meg] = conductor - dipoles
        return gradient
