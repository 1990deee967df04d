"""Lead fields from MNE. A call costs far more than a point, so points come in batches.

Positions and moments are in the conductor's frame: MRI for a BEM, head for a sphere.
"""

from os import PathLike
from pathlib import Path
from typing import TypeAlias

import mne
import numpy as np
from scipy.spatial.transform import Rotation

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
    """A conductor and the sensors ``names``, with the lead fields of a search grid.

    Dipoles come in groups that move together: alone, or as mirrored pairs. The grid has
    the shape (n_points, group_size, 3).
    """

    def __init__(
        self,
        info: mne.Info,
        names: list[str],
        bem: Conductor,
        trans: Trans,
        symmetric: bool = False,
    ) -> None:
        self.is_eeg = np.array(info.get_channel_types(names)) == "eeg"
        self.group_size = 2 if symmetric else 1
        self._names, self._info = names, _sensors(info, names)
        self._bem, self._trans = read_conductor(bem), trans
        self.interior = _interior(self._bem, pick_info(info, names))
        self._check_conductor()
        # In a sphere, a radial dipole has no magnetic field.
        self.n_moments = 2 if self._bem["is_sphere"] and not self.is_eeg.any() else 3
        if self._bem["is_sphere"]:
            self._trans = None
        if self.n_moments == 2:
            # MEG needs no shells, and MNE objects to sensors within the outer one.
            self._bem = mne.make_sphere_model(self._bem["r0"], None, verbose="error")

        self.spacing = self.interior.radius * (
            _COARSE if self.n_moments == 2 else _FINE
        )
        grid = self.interior.grid(self.spacing)
        forward = self._forward(grid, self._info)
        self.to_head = forward["mri_head_t"]["trans"]
        grid, fields = grid[:, None], self._unpack(forward, len(grid))[:, None]
        if symmetric:
            grid, fields = self._paired(grid[:, 0], fields[:, 0])
        inside = np.isfinite(fields).all(axis=(1, 2, 3))
        self.grid, self.grid_fields = grid[inside], fields[inside]

    def fields(self, points: Array, motion: Array | None = None) -> Array:
        """Return (n, p, 3) lead fields in T, T/m or V per Am; NaN outside the brain.

        ``motion`` shifts all sensors by its first three numbers, and turns them about
        the brain's centre by the other three, in head coordinates.
        """
        info = self._info
        if motion is not None:
            center = mne.transforms.apply_trans(self.to_head, self.interior.center)
            info = _moved(info, motion[:3], motion[3:], center)
        return self._unpack(self._forward(points, info), len(points))

    def shells(self) -> tuple[Array, Array]:
        """Return the mean radius and conductivity of each layer, from the inside."""
        if self._bem["is_sphere"]:
            layers = [(x["rad"], x["sigma"]) for x in self._bem["layers"]]
        else:
            center = self.interior.center
            layers = [
                (np.linalg.norm(x["rr"] - center, axis=1).mean(), x["sigma"])
                for x in self._bem["surfs"]
            ]
        radii, sigmas = np.transpose(sorted(layers))
        return radii, sigmas

    def links(self, n_dipoles: int) -> Array:
        """Return the shifts of all dipoles, (3 n, 3 n_groups), by those of groups."""
        normal = self.to_head[0, :3]
        copies = [np.eye(3), np.eye(3) - 2 * np.outer(normal, normal)]
        n_groups = n_dipoles // self.group_size
        return np.kron(np.eye(n_groups), np.vstack(copies[: self.group_size]))

    def pulled_in(self, points: Array) -> Array:
        """Move the points that lie outside onto the boundary; pairs stay mirrored."""
        if self.group_size == 1:
            return self.interior.pulled_in(points)
        second = self.interior.pulled_in(points[1::2])
        first = self.interior.pulled_in(self._mirrored(second))
        return np.stack([first, self._mirrored(first)], axis=1).reshape(-1, 3)

    def _rightward(self, points: Array) -> Array:
        """Return the distance from the midline, which is x in head coordinates."""
        return mne.transforms.apply_trans(self.to_head, points)[:, 0]

    def _mirrored(self, points: Array) -> Array:
        return points - 2 * np.outer(self._rightward(points), self.to_head[0, :3])

    def _paired(self, grid: Array, fields: Array) -> tuple[Array, Array]:
        """Join each point right of the midline with its mirror image."""
        images = self._mirrored(grid)
        kept = self._rightward(grid) > self.spacing / 8
        kept &= self.interior.eccentricity(images) < 1
        if not kept.any():
            raise ValueError(
                "symmetric=True mirrors dipoles at x = 0 in head coordinates, but the "
                "brain lies to one side of that. Check the head model and trans."
            )
        pairs = np.stack([fields[kept], self.fields(images[kept])], axis=1)
        return np.stack([grid[kept], images[kept]], axis=1), pairs

    def _forward(self, points: Array, info: mne.Info) -> mne.Forward:
        normals = np.broadcast_to([0.0, 0.0, 1.0], points.shape)
        with mne.use_log_level("error"):
            src = mne.setup_volume_source_space(pos={"rr": points, "nn": normals})
            return mne.make_forward_solution(info, self._trans, src, self._bem)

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
        if (
            self.is_eeg.any()
            and len(bem["layers" if bem["is_sphere"] else "surfs"]) < 2
        ):
            raise ValueError(
                "EEG needs a model of the skull and scalp: a BEM of three layers, or a "
                "sphere with a head_radius. Or fit evoked.copy().pick('meg')."
            )


def _moved(info: mne.Info, shift: Array, turn: Array, center: Array) -> mne.Info:
    """Return a copy with all sensors turned about ``center``, and shifted."""
    motion = np.eye(4)
    motion[:3, :3] = Rotation.from_rotvec(turn).as_matrix()
    motion[:3, 3] = center - motion[:3, :3] @ center + shift
    info = info.copy()
    if info["dev_head_t"] is not None:
        moved = motion @ info["dev_head_t"]["trans"]
        info["dev_head_t"] = mne.transforms.Transform("meg", "head", moved)
    for row in mne.pick_types(info, eeg=True):
        place = info["chs"][row]["loc"][:3]
        place[:] = mne.transforms.apply_trans(motion, place)
    return info


def read_conductor(bem: Conductor) -> mne.bem.ConductorModel:
    """Return the sphere or BEM solution, from its file if need be."""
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
