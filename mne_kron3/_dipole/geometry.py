"""The sensors and the conductor in head coordinates, and whether they fit together."""

import mne
import numpy as np

from mne_kron3._dipole.interior import CLEARANCE, Ball, Interior, Polyhedron
from mne_kron3._epochs.channels import pick_info, positions
from mne_kron3._support.messages import listed, warn
from mne_kron3._support.types import Array

# All in metres. A radius outside this range is in the wrong unit.
_PLAUSIBLE_RADII = (0.002, 0.3)
# Real electrodes lie a median 4 to 8 mm from a sphere, and at most 40 mm.
_MAX_MEDIAN_GAP, _MAX_GAP = 0.015, 0.05
# A helmet's sensors lie a median 125 mm from the brain's centre, and OPMs nearer.
_MAX_HELMET_RADIUS = 0.14
# The brain's centre lies within 20 mm of the z axis of head coordinates.
_MAX_OFF_AXIS = 0.03


class Geometry:
    """The positions of the sensors ``names``, and the surfaces of a conductor."""

    def __init__(
        self,
        info: mne.Info,
        names: list[str],
        bem: mne.bem.ConductorModel,
        head_to_mri: mne.transforms.Transform | None,
    ) -> None:
        self._names, self._bem = np.array(names), bem
        self._is_digitised = bool(info["dig"])
        self._to_head = head_to_mri and mne.transforms.invert_transform(head_to_mri)
        self.is_eeg = np.array(info.get_channel_types(names)) == "eeg"
        self._sensors = positions(pick_info(info, names))
        if (missing := np.isnan(self._sensors).any(axis=1)).any():
            raise ValueError(
                f"No position for channel {listed(self._names[missing])}. Use "
                "evoked.set_montage, or mark the channel as bad."
            )
        if (is_meg := ~self.is_eeg).any():
            if info["dev_head_t"] is None:
                raise ValueError(
                    "The head's position among the MEG sensors is unknown. Set "
                    "evoked.info['dev_head_t']."
                )
            self._sensors[is_meg] = mne.transforms.apply_trans(
                info["dev_head_t"], self._sensors[is_meg]
            )

    def brain(self, clearance: float = CLEARANCE) -> Interior:
        """Return the inside of the innermost surface, less a clearance in metres."""
        if not self._bem["is_sphere"]:
            return self._inside(self._bem["surfs"][-1], clearance)
        # A sphere for MEG need have no radius. The nearest sensor then sets one.
        center = self._bem["r0"]
        radii = [layer["rad"] for layer in self._bem["layers"]]
        radii += list(np.linalg.norm(self._sensors[~self.is_eeg] - center, axis=1))
        return Ball(center, min(radii) - clearance)

    def shells(self) -> tuple[Array, Array]:
        """Return the mean radius and conductivity of each layer, from the inside."""
        if self._bem["is_sphere"]:
            layers = [(x["rad"], x["sigma"]) for x in self._bem["layers"]]
        else:
            center = self._bem["surfs"][-1]["rr"].mean(axis=0)
            layers = [
                (np.linalg.norm(x["rr"] - center, axis=1).mean(), x["sigma"])
                for x in self._bem["surfs"]
            ]
        radii, sigmas = np.reshape(sorted(layers), (-1, 2)).T
        return radii, sigmas

    def check(self) -> None:
        """Refuse lengths in the wrong unit, and warn of sensors far from the head."""
        radii = self.shells()[0]
        if self.is_eeg.any() and len(radii) < 2:
            raise ValueError(
                "EEG needs a model of the skull and scalp: a BEM of three layers, or a "
                "sphere with a head_radius. Or fit evoked.copy().pick('meg')."
            )
        for kind, rows in (("electrodes", self.is_eeg), ("MEG sensors", ~self.is_eeg)):
            if rows.sum() > 1:
                rays = self._sensors[rows] - self._sensors[rows].mean(axis=0)
                extent = np.median(np.linalg.norm(rays, axis=1))
                _check_unit(f"The {kind} have", extent, "the sensors' positions")
        if len(radii):
            _check_unit("The conductor has", radii[-1], "head_radius or the surfaces")
        brain = self.brain()
        distance = np.linalg.norm(self._sensors - brain.center, axis=1).min()
        if brain.radius <= 0 or distance > _PLAUSIBLE_RADII[1]:
            raise ValueError(
                f"The nearest sensor is {distance:.3g} m from the conductor's centre. "
                "Give the sphere's r0, trans and info['dev_head_t'] in metres."
            )
        if self.is_eeg.any():
            self._check_electrodes()
        if not self.is_eeg.all():
            self._check_helmet(brain.center)

    def _check_electrodes(self) -> None:
        scalp = (
            Ball(self._bem["r0"], self._bem.radius)
            if self._bem["is_sphere"]
            else self._inside(self._bem["surfs"][0], 0)
        )
        gaps = scalp.distance_to_boundary(self._sensors[self.is_eeg])
        if np.median(gaps) > _MAX_MEDIAN_GAP:
            warn(
                f"The electrodes lie a median {1e3 * np.median(gaps):.0f} mm from the "
                "conductor's scalp, so dipoles may be centimetres off, whatever their "
                f"limits say. {self._cure()}"
            )
        elif (is_far := gaps > _MAX_GAP).any():
            warn(
                f"Electrode {listed(self._names[self.is_eeg][is_far])} lies up to "
                f"{1e3 * gaps.max():.0f} mm from the conductor's scalp. Correct its "
                "position, or mark it as bad."
            )

    def _check_helmet(self, center: Array) -> None:
        distances = np.linalg.norm(self._sensors[~self.is_eeg] - center, axis=1)
        # Without digitised points, head coordinates may be just the device's.
        is_off_axis = self._is_digitised and np.hypot(*center[:2]) > _MAX_OFF_AXIS
        if is_off_axis or np.median(distances) > _MAX_HELMET_RADIUS:
            x, y, z = 1e3 * center
            warn(
                f"The conductor's centre is at ({x:.0f}, {y:.0f}, {z:.0f}) mm, a "
                f"median {1e3 * np.median(distances):.0f} mm from the MEG sensors. In "
                "a helmet it is near (0, 10, 45) mm and 125 mm from them, so dipoles "
                f"may be far off. {self._cure()} Check info['dev_head_t'] too."
            )

    def _cure(self) -> str:
        if not self._bem["is_sphere"]:
            return "Check that trans and the BEM belong to this subject and session."
        return (
            "A sphere that was fitted to points on the face does this: give "
            "mne.make_sphere_model the r0 and head_radius of the whole head, as from "
            "mne.bem.fit_sphere_to_headshape(info, dig_kinds='eeg', units='m')."
        )

    def _inside(self, surface: dict, clearance: float) -> Polyhedron:
        vertices = surface["rr"] - clearance * surface["nn"]
        return Polyhedron(
            mne.transforms.apply_trans(self._to_head, vertices), surface["tris"]
        )


def _check_unit(subject: str, radius: float, what: str) -> None:
    low, high = _PLAUSIBLE_RADII
    if not low < radius < high:
        raise ValueError(
            f"{subject} a radius of {radius:.3g} m, where a head has about 0.09 m. "
            f"Give {what} in metres."
        )
