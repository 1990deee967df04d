"""The figure of a dipole fit: where, when, and how well."""

from typing import TYPE_CHECKING

import mne
import numpy as np
from scipy.spatial.distance import cdist

from mne_kron3._dipole import views
from mne_kron3._dipole.anatomy import (
    Conductor,
    Dipoles,
    Trans,
    as_list,
    head_to_mri,
    peak_of,
    read_conductor,
    subject_folder,
)
from mne_kron3._epochs.channels import by_type, pick_info, positions, projector
from mne_kron3._support.checks import check_number
from mne_kron3._support.figures import finish, literal
from mne_kron3._support.messages import listed, logger
from mne_kron3._support.types import Array, FileName, Verbose

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure, SubFigure

_UNITS = {"mag": ("fT", 1e15), "grad": ("fT/cm", 1e13), "eeg": ("µV", 1e6)}
# In metres. The axes of an OPM can be a little apart, but its housing is wider.
_SAME_SENSOR = 0.005


@mne.verbose
def plot_dipoles(
    dipoles: Dipoles,
    evoked: mne.Evoked,
    residual: mne.Evoked,
    *,
    time: float | None = None,
    bem: Conductor | None = None,
    trans: Trans = None,
    subject: str | None = None,
    subjects_dir: FileName | None = None,
    show: bool = True,
    verbose: Verbose = None,
) -> "Figure":
    """Draw a fit: positions in three views, waveforms, and the fields at one time.

    Parameters
    ----------
    dipoles : mne.Dipole | list of mne.Dipole
        From :func:`fit_dipoles`.
    evoked : mne.Evoked
        The average that was fitted.
    residual : mne.Evoked
        From :func:`fit_dipoles`.
    time : float | None
        The time of the topomaps in seconds. None is the first dipole's peak.
    bem : mne.bem.ConductorModel | path-like | None
        The head whose outlines are drawn if there is no MRI. None is a sphere fitted
        to the digitised points.
    trans : mne.transforms.Transform | path-like | None
        The transform between head and MRI, or "fsaverage". A BEM and an MRI need it.
    subject : str | None
        The FreeSurfer subject. If it has ``mri/T1.mgz``, the views are slices through
        the first dipole, onto which the others are projected.
    subjects_dir : path-like | None
        The folder of the subjects. None is MNE's ``SUBJECTS_DIR``.
    show : bool
        Whether to show the figure.
    verbose : bool | str | int | None
        The log level, as in MNE.

    Returns
    -------
    fig : matplotlib.figure.Figure
        Each dipole points along its moment at its peak. The shaded regions and bands
        are those of 95 percent confidence. There is a row of topomaps for each type of
        channel. Pairs of planar gradiometers show their root mean square, and OPM
        sensors with several axes show the one that is most nearly radial.
    """
    import matplotlib.pyplot as plt

    dipoles = as_list(dipoles)
    first = dipoles[0]
    time = first.times[peak_of(first)] if time is None else time
    info, time, measured, unexplained = _fields_at(evoked, residual, time)
    bem = None if bem is None else read_conductor(bem)
    mri = None
    if subject is not None:
        mri = subject_folder(subject, subjects_dir) / "mri" / "T1.mgz"
        if not mri.is_file():
            logger.info("There is no %s: drawing outlines", mri)
            mri = None
    to_mri = None
    if mri or (bem is not None and not bem["is_sphere"]):
        to_mri = head_to_mri(trans, "A subject" if mri else "A BEM")["trans"]
    surfaces = views.surfaces_of(evoked.info, bem, to_mri)

    types = by_type(info)
    heights = [3.6, max(2.8, 1.7 * len(types))]
    fig = plt.figure(figsize=(11, sum(heights)), layout="constrained")
    top, bottom = fig.subfigures(2, squeeze=False, height_ratios=heights)[:, 0]
    row, center = list(top.subplots(1, 3)), surfaces[0].mean(axis=0)
    if mri and to_mri is not None:
        through = mne.transforms.apply_trans(to_mri, first.pos[peak_of(first)])
        views.draw_slices(row, mri, through)
        views.draw_dipoles(row, dipoles, center, to_mri, "MRI")
    else:
        views.draw_outlines(row, surfaces, info)
        views.draw_dipoles(row, dipoles, center, np.eye(4), "head")

    waves, maps = bottom.subfigures(1, 2, squeeze=False, width_ratios=[5, 6])[0]
    _draw_waveforms(waves.subplots(), dipoles, time)
    _draw_maps(maps, info, measured, unexplained)
    maps.suptitle(f"At {1e3 * time:.0f} ms")
    if first.name:
        fig.suptitle(literal(" ".join(first.name.split())))
    return finish(fig, show)


def _fields_at(
    evoked: mne.Evoked, residual: mne.Evoked, time: float
) -> tuple[mne.Info, float, Array, Array]:
    """Return the fitted channels, the nearest time, and the data and residual there."""
    for name, value in (("evoked", evoked), ("residual", residual)):
        if not isinstance(value, mne.Evoked):
            raise TypeError(f"{name} must be an Evoked, got {type(value).__name__}.")
    half = 0.5 / residual.info["sfreq"]
    check_number("time", time, residual.times[0] - half, residual.times[-1] + half)
    sample = np.abs(residual.times - time).argmin()
    time = residual.times[sample]
    nearest = np.abs(evoked.times - time).argmin()
    if abs(evoked.times[nearest] - time) > half:
        raise ValueError(
            f"evoked has no sample at {time:g} s. Give the average that was fitted, "
            "and then its residual."
        )
    # The same reference and projectors as in the fit.
    rows = mne.pick_types(residual.info, meg=True, eeg=True, ref_meg=False)
    names = [residual.ch_names[row] for row in rows]
    if missing := [name for name in names if name not in evoked.ch_names]:
        raise ValueError(
            f"evoked lacks the channels {listed(missing)} of the residual. Give the "
            "average that was fitted."
        )
    data = evoked.get_data(names)[:, nearest]
    measured = projector(residual.info["projs"], names) @ data
    return pick_info(residual.info, names), time, measured, residual.data[rows, sample]


def _draw_waveforms(ax: "Axes", dipoles: list[mne.Dipole], time: float) -> None:
    ax.axhline(0, color="0.8", linewidth=0.8)
    ax.axvline(1e3 * time, color="0.8", linewidth=0.8)
    for index, dipole in enumerate(dipoles):
        times, sizes = 1e3 * dipole.times, 1e9 * dipole.amplitude
        style = f"C{index % 10}" + ("-" if len(times) > 1 else "o")
        ax.plot(times, sizes, style, label=f"Dipole {index + 1}")
        band = 1e9 * dipole.conf.get("qlong", np.nan)
        if np.isfinite(band).all():
            low, high = sizes - band, sizes + band
            ax.fill_between(times, low, high, color=f"C{index}", alpha=0.2)
    ax.set(xlabel="Time (ms)", ylabel="Moment (nAm)")
    ax.legend(frameon=False)


def _draw_maps(
    fig: "SubFigure", info: mne.Info, measured: Array, unexplained: Array
) -> None:
    types = by_type(info)
    fields = {
        "Measured": measured,
        "Fitted": measured - unexplained,
        "Residual": unexplained,
    }
    grid = fig.subplots(len(types), 3, squeeze=False)
    for row, (kind, rows) in zip(grid, types.items(), strict=True):
        unit, scale = _UNITS[kind]
        if kind == "mag":
            rows = _radial_channels(info, rows)
        picked = mne.pick_info(info, rows, verbose="error")
        images = []
        for ax, (title, field) in zip(row, fields.items(), strict=True):
            with mne.use_log_level("error"):
                images += mne.viz.plot_topomap(
                    scale * field[rows], picked, axes=ax, contours=0, show=False
                )[:1]
            ax.set_title(title if row[0] is grid[0, 0] else "")
        top = max(image.get_clim()[1] for image in images)
        is_signed = any(image.get_clim()[0] < 0 for image in images)
        for image in images:
            image.set_clim(-top * is_signed, top)
            image.set_cmap("RdBu_r" if is_signed else "Reds")
        fig.colorbar(images[0], ax=row, label=unit, shrink=0.7)


def _radial_channels(info: mne.Info, rows: Array) -> Array:
    """Of the magnetometers that share a sensor, keep the most nearly radial one."""
    points = positions(info)[rows]
    normals = np.array([info["chs"][row]["loc"][9:12] for row in rows])
    # The centre of the sphere through the sensors, from |p|² = 2 p·centre + constant.
    design = np.column_stack([2 * points, np.ones(len(points))])
    center = np.linalg.lstsq(design, np.sum(points**2, axis=1), rcond=None)[0][:3]
    radial = np.abs(np.sum(normals * (points - center), axis=1))
    share_sensor = cdist(points, points) < _SAME_SENSOR
    return rows[np.unique(np.where(share_sensor, radial, -1).argmax(axis=1))]
