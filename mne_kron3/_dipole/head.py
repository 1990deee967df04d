"""Lead fields from MNE. A call costs far more than a point, so points come in batches.

Positions and moments are in the conductor's frame: MRI for a BEM, head for a sphere.
"""

from os import PathLike
from pathlib import Path
from typing import TypeAlias

import mne
import numpy as np

from mne_kron3._dipole.interior import Ball, Interior, Polyhedron
from mne_kron3._epochs.channels import pick_info, positions
from mne_kron3._support.messages import listed
from mne_kron3._support.types import Array, FileName

Conductor: TypeAlias = mne.bem.ConductorModel | FileName
Trans: TypeAlias = mne.transforms.Transform | FileName | None

# The grid's cell over the interior's radius, for about 250 or 1000 points. MEG in a
# sphere has the smoothest fields, and is the one case where the grid takes most time.
_COARSE, _FINE = 0.32, 0.2


class Head:
    """A conductor and the sensors ``names``, with the lead fields of a search grid."""

    def __init__(
        self, info: mne.Info, names: list[str], bem: Conductor, trans: Trans
    ) -> None:
        self.has_eeg = "eeg" in info.get_channel_types(names)
        self._names, self._info = names, _sensors(info, names)
        self._bem, self._trans = _read(bem), trans
        self.interior = _interior(self._bem, pick_info(info, names))
        self._check_conductor()
        # In a sphere, a radial dipole has no magnetic field.
        self.n_moments = 2 if self._bem["is_sphere"] and not self.has_eeg else 3
        if self._bem["is_sphere"]:
            self._trans = None
        if self.n_moments == 2:
            # MEG needs no shells, and MNE objects to sensors within the outer one.
            self._bem = mne.make_sphere_model(self._bem["r0"], None, verbose="error")

        self.spacing = self.interior.radius * (
            _COARSE if self.n_moments == 2 else _FINE
        )
        grid = self.interior.grid(self.spacing)
        forward = self._forward(grid)
        self.to_head = forward["mri_head_t"]["trans"]
        fields = self._unpack(forward, len(grid))
        inside = np.isfinite(fields).all(axis=(1, 2))
        self.grid, self.grid_fields = grid[inside], fields[inside]

    def fields(self, points: Array) -> Array:
        """Return (n, p, 3) lead fields in T, T/m or V per Am; NaN outside the brain."""
        return self._unpack(self._forward(points), len(points))

    def _forward(self, points: Array) -> mne.Forward:
        normals = np.broadcast_to([0.0, 0.0, 1.0], points.shape)
        with mne.use_log_level("error"):
            src = mne.setup_volume_source_space(pos={"rr": points, "nn": normals})
            return mne.make_forward_solution(self._info, self._trans, src, self._bem)

    def _unpack(self, forward: mne.Forward, n_points: int) -> Array:
        row_of = {name: row for row, name in enumerate(forward["sol"]["row_names"])}
        gain = forward["sol"]["data"][[row_of[name] for name in self._names]]
        gain = gain.reshape(len(gain), -1, 3) @ self.to_head[:3, :3]
        fields = np.full((n_points, len(gain), 3), np.nan)
        fields[forward["src"][0]["vertno"]] = gain.swapaxes(0, 1)
        return fields

    def _check_conductor(self) -> None:
        bem = self._bem
        if not bem["is_sphere"] and self._trans is None:
            raise ValueError(
                "A BEM is in MRI coordinates, so trans is needed: give the "
                "coregistration's -trans.fif file, or use mne.make_sphere_model."
            )
        if self.has_eeg and len(bem["layers" if bem["is_sphere"] else "surfs"]) < 2:
            raise ValueError(
                "EEG needs a model of the skull and scalp: a BEM of three layers, or a "
                "sphere with a head_radius. Or fit evoked.copy().pick('meg')."
            )


def _read(bem: Conductor) -> mne.bem.ConductorModel:
    if isinstance(bem, str | PathLike):
        return mne.read_bem_solution(Path(bem), verbose="error")
    if not isinstance(bem, mne.bem.ConductorModel):
        raise TypeError(
            f"bem must be a ConductorModel or its file, got {type(bem).__name__}. "
            "See mne.make_sphere_model and mne.make_bem_solution."
        )
    return bem


def _sensors(info: mne.Info, names: list[str]) -> mne.Info:
    """Return the channels that the fields depend on, if all of them have a place."""
    picked = pick_info(info, names)
    if (lost := np.isnan(positions(picked)).any(axis=1)).any():
        raise ValueError(
            f"No position for channel {listed(np.array(names)[lost])}. Use "
            "evoked.set_montage, or mark the channel as bad."
        )
    meg = mne.pick_types(picked, meg=True)
    if meg.size and info["dev_head_t"] is None:
        raise ValueError(
            "The head's position among the MEG sensors is unknown. Set "
            "evoked.info['dev_head_t']."
        )
    if not (meg.size and picked.compensation_grade):
        return picked
    if not info["comps"]:
        raise ValueError(
            f"The data have compensation grade {picked.compensation_grade}, but the "
            "reference sensors were dropped. Keep them, with pick(['meg', 'ref_meg'])."
        )
    references = mne.pick_types(info, meg=False, ref_meg=True, exclude=[])
    return pick_info(info, [*names, *(info.ch_names[row] for row in references)])


def _interior(bem: mne.bem.ConductorModel, info: mne.Info) -> Interior:
    if not bem["is_sphere"]:
        brain = mne.io.constants.FIFF.FIFFV_BEM_SURF_ID_BRAIN
        surface = next(x for x in bem["surfs"] if x["id"] == brain)
        return Polyhedron(surface["rr"], surface["nn"], surface["tris"])
    radii = [layer["rad"] for layer in bem["layers"]]
    if (meg := mne.pick_types(info, meg=True)).size:
        sensors = mne.transforms.apply_trans(info["dev_head_t"], positions(info)[meg])
        radii.append(np.linalg.norm(sensors - bem["r0"], axis=1).min())
    return Ball(bem["r0"], min(radii, default=np.inf))
