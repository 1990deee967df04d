"""Lead fields from MNE, and an interpolation of them for a BEM, where MNE is slow.

A lead field, shape (n_channels, 3), is the field of a unit dipole along x, y and z. It
is in T, T/m or V per Am. Positions and moments are in head coordinates.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import TypeAlias

import mne
import numpy as np
from scipy.spatial.distance import cdist

from mne_kron3._dipole.interior import Interior
from mne_kron3._epochs.channels import pick_info
from mne_kron3._support.types import Array

# From (n, 3) positions to their (n, n_channels, 3) lead fields.
LeadFields: TypeAlias = Callable[[Array], Array]

# Finite differences over this distance, in metres, are accurate to about 1e-4.
STEP = 2e-4
# The interpolation's point sources: their number, and the size of their shell relative
# to the brain. More of them would begin to follow the BEM's triangles.
_N_POLES, _POLE_SHELL = 200, 1.5


@dataclass(frozen=True)
class Forward:
    """MNE's lead fields of the channels ``names``."""

    info: mne.Info  # with the reference sensors that compensation needs
    names: list[str]
    bem: mne.bem.ConductorModel
    head_to_mri: mne.transforms.Transform

    @classmethod
    def of(
        cls,
        info: mne.Info,
        names: list[str],
        bem: mne.bem.ConductorModel,
        head_to_mri: mne.transforms.Transform | None = None,
    ) -> "Forward":
        """Keep only the channels that matter, since MNE computes all that it gets."""
        picked = pick_info(info, names)
        if picked.compensation_grade:
            if not info["comps"]:
                raise ValueError(
                    f"The data have compensation grade {picked.compensation_grade}, "
                    "but the reference sensors were dropped. Keep them, with "
                    "pick(['meg', 'ref_meg'])."
                )
            rows = mne.pick_types(info, meg=False, ref_meg=True, exclude=[])
            picked = pick_info(info, [*names, *(info.ch_names[row] for row in rows)])
        if bem["is_sphere"] and "eeg" not in picked.get_channel_types():
            # MEG needs no shells, and MNE refuses sensors within the outer one.
            bem = mne.make_sphere_model(bem["r0"], None, verbose="error")
        return cls(picked, names, bem, head_to_mri or mne.Transform("head", "mri"))

    def __call__(self, points: Array, sensor_shift: Array | None = None) -> Array:
        """Return the lead fields at (n, 3) points, or NaN outside the brain."""
        info = self.info if sensor_shift is None else _shifted(self.info, sensor_shift)
        if self.bem["is_sphere"]:
            # MNE's formula for EEG is 0/0 at the very centre.
            points = points + 1e-7 * (points == self.bem["r0"]).all(axis=1)[:, None]
        sources = {
            "rr": mne.transforms.apply_trans(self.head_to_mri, points),
            "nn": np.broadcast_to([0.0, 0.0, 1.0], points.shape),
        }
        with mne.use_log_level("error"):
            src = mne.setup_volume_source_space(pos=sources)
            forward = mne.make_forward_solution(info, self.head_to_mri, src, self.bem)

        row_of = {name: row for row, name in enumerate(forward["sol"]["row_names"])}
        gain = forward["sol"]["data"][[row_of[name] for name in self.names]]
        fields = np.full((len(points), len(gain), 3), np.nan)
        inside = forward["src"][0]["vertno"]
        fields[inside] = gain.reshape(len(gain), -1, 3).swapaxes(0, 1)
        return fields

    def sensor_gradient(self, points: Array) -> Array:
        """Return the (3, n, n_channels, 3) derivatives by a shift of the sensors."""
        shifted = np.array([self(points, shift) for shift in STEP * np.eye(3)])
        return (shifted - self(points)) / STEP


def source_gradient(lead_fields: LeadFields, points: Array) -> Array:
    """Return the (3, n, n_channels, 3) derivatives by a shift of the dipoles."""
    shifted = points + STEP * np.vstack([np.eye(3), -np.eye(3)])[:, None]
    fields = lead_fields(shifted.reshape(-1, 3)).reshape(2, 3, len(points), -1, 3)
    return (fields[0] - fields[1]) / (2 * STEP)


def interpolate(points: Array, fields: Array, interior: Interior) -> LeadFields:
    """Return smooth lead fields throughout the brain, from those at some points.

    Within the brain, each entry of a lead field is a harmonic function of the dipole's
    position. So it is close to a weighted sum of the potentials 1/distance of point
    sources outside the brain (the method of fundamental solutions).

    Near its surface a BEM is itself inaccurate, and follows the single triangles. The
    least-squares weights fall toward the surface, which keeps that error from spreading
    inward.
    """
    rays = _fibonacci_sphere(_N_POLES)
    rays /= interior.eccentricity(interior.center + rays)[:, None]
    poles = interior.center + _POLE_SHELL * rays
    weights = 1 - interior.eccentricity(points)[:, None]
    design, values = weights / cdist(points, poles), fields.reshape(len(points), -1)
    strengths = np.linalg.pinv(design, 1e-8) @ (weights * values)
    return lambda x: (1 / cdist(x, poles) @ strengths).reshape(len(x), -1, 3)


def _fibonacci_sphere(n: int) -> Array:
    """Return n unit vectors that are spread evenly."""
    heights = 1 - (2 * np.arange(n) + 1) / n
    angles = np.pi * (1 + np.sqrt(5)) * np.arange(n)
    radii = np.sqrt(1 - heights**2)
    return np.column_stack([radii * np.cos(angles), radii * np.sin(angles), heights])


def _shifted(info: mne.Info, shift: Array) -> mne.Info:
    """Return a copy with all sensors shifted in head coordinates."""
    info = info.copy()
    if info["dev_head_t"] is not None:
        info["dev_head_t"]["trans"][:3, 3] += shift
    for row in mne.pick_types(info, eeg=True):
        info["chs"][row]["loc"][:3] += shift
    return info
