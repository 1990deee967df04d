"""Three views of dipoles in a head: on its MRI, or within its outlines."""

from pathlib import Path
from typing import TYPE_CHECKING

import mne
import numpy as np
from scipy.ndimage import map_coordinates
from scipy.spatial import ConvexHull
from scipy.stats import chi2, norm

from mne_kron3._dipole.anatomy import peak_of
from mne_kron3._epochs.channels import positions
from mne_kron3._support.types import Array

if TYPE_CHECKING:
    from matplotlib.axes import Axes

# The title of each view, and the coordinates that run rightward and upward in it.
_VIEWS = {"From behind": [0, 2], "From the right": [1, 2], "From above": [0, 1]}
_DIRECTIONS = ("Right", "Front", "Up")
_ANGLES = np.linspace(0, 2 * np.pi, 101)
_CIRCLE = np.column_stack([np.cos(_ANGLES), np.sin(_ANGLES)])
_ARROW_LENGTH = 0.022  # metres


def surfaces_of(
    info: mne.Info, bem: mne.bem.ConductorModel | None, to_mri: Array | None
) -> list[Array]:
    """Return points on the head's surfaces, in head coordinates, the outermost last."""
    if bem is not None and not bem["is_sphere"]:
        assert to_mri is not None
        to_head = np.linalg.inv(to_mri)
        surfaces = [mne.transforms.apply_trans(to_head, x["rr"]) for x in bem["surfs"]]
        return sorted(surfaces, key=np.ptp)
    if bem is not None and bem["layers"]:
        center, radii = bem["r0"], [bem["layers"][i]["rad"] for i in (0, -1)]
    else:
        center, radius = _head_sphere(info)
        center, radii = center if bem is None else bem["r0"], [radius]
    rings = np.vstack([np.insert(_CIRCLE, axis, 0, axis=1) for axis in range(3)])
    return [center + radius * rings for radius in radii]


def _head_sphere(info: mne.Info) -> tuple[Array, float]:
    """Fit a sphere to the digitised head, or return an adult's."""
    try:
        radius, center, _ = mne.bem.fit_sphere_to_headshape(
            info, units="m", verbose="error"
        )
    except (RuntimeError, ValueError):
        return np.array([0, 0, 0.04]), 0.09
    return center, radius


def draw_outlines(axes: list["Axes"], surfaces: list[Array], info: mne.Info) -> None:
    """Draw each surface's silhouette, and the electrodes."""
    electrodes = positions(info)[mne.pick_types(info, eeg=True)]
    for ax, plane in zip(axes, _VIEWS.values(), strict=True):
        for points in surfaces[::-1]:
            flat = 1e3 * points[:, plane]
            ax.fill(*flat[ConvexHull(flat).vertices].T, fc=(0, 0, 0, 0.04), ec="0.55")
        ax.plot(*1e3 * electrodes[:, plane].T, ".", color="0.7", markersize=2.5)


def draw_slices(axes: list["Axes"], file: Path, through: Array) -> None:
    """Draw the MRI in the three planes through a point in MRI coordinates."""
    import nibabel

    image = nibabel.MGHImage.from_filename(file)
    volume = np.asarray(image.dataobj).reshape(image.shape[:3])
    to_voxels = np.linalg.inv(image.header.get_vox2ras_tkr())
    steps = np.arange(-110.0, 111.0)
    for ax, plane in zip(axes, _VIEWS.values(), strict=True):
        points = np.tile(1e3 * through, (len(steps), len(steps), 1))
        points[..., plane] = np.stack(np.meshgrid(steps, steps), axis=-1)
        voxels = points @ to_voxels[:3, :3].T + to_voxels[:3, 3]
        values = map_coordinates(volume, np.moveaxis(voxels, 2, 0), float, order=1)
        edge, top = steps[-1] + 0.5, np.percentile(values, 99.5) or None
        extent = (-edge, edge, -edge, edge)
        ax.imshow(values, "gray", origin="lower", extent=extent, vmin=0, vmax=top)


def draw_dipoles(
    axes: list["Axes"],
    dipoles: list[mne.Dipole],
    center: Array,
    to_frame: Array,
    frame: str,
) -> None:
    """Draw each dipole at its peak, and the projection of its 95% ellipsoid."""
    from matplotlib.colors import to_rgba
    from matplotlib.patches import Polygon

    rotation = to_frame[:3, :3]
    for ax, (title, plane) in zip(axes, _VIEWS.items(), strict=True):
        xlabel, ylabel = (f"{_DIRECTIONS[i]} (mm, {frame})" for i in plane)
        ax.set(title=title, xlabel=xlabel, ylabel=ylabel, aspect="equal")
        for index, dipole in enumerate(dipoles):
            peak, color = peak_of(dipole), f"C{index}"
            place = 1e3 * mne.transforms.apply_trans(to_frame, dipole.pos[peak])[plane]
            moment = np.sign(dipole.amplitude[peak]) * rotation @ dipole.ori[peak]
            tip = place + 1e3 * _ARROW_LENGTH * moment[plane]
            ax.plot(*np.transpose([place, tip]), color=color, linewidth=2)
            ax.plot(*place, "o", color=color, markersize=5, markeredgecolor="w")
            if (cov := _position_cov(dipole, center)) is not None:
                flat = rotation[plane] @ cov @ rotation[plane].T
                values, vectors = np.linalg.eigh(chi2.ppf(0.95, 3) * flat)
                ellipse = place + 1e3 * _CIRCLE * np.sqrt(np.abs(values)) @ vectors.T
                # It can be far larger than the head, so the view does not follow it.
                ax.add_artist(Polygon(ellipse, fc=to_rgba(color, 0.35), ec=color))


def _position_cov(dipole: mne.Dipole, center: Array) -> Array | None:
    """Return the covariance of the position, or None if it is not known."""
    peak, keys = peak_of(dipole), ("depth", "long", "trans")
    widths = [dipole.conf[key][peak] if key in dipole.conf else np.nan for key in keys]
    if not np.isfinite(widths).all():
        return None
    if hasattr(dipole, "position_cov"):
        return dipole.position_cov
    # A file keeps the limits along three axes, but not their correlations.
    along = dipole.ori[peak]
    plane = np.linalg.qr(np.column_stack([along, dipole.pos[peak] - center]))[0]
    directions = np.array([plane[:, 1], along, np.cross(*plane.T)])
    return directions.T * (np.array(widths) / norm.ppf(0.975)) ** 2 @ directions
