"""Waveforms with their bands, and maps of t."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

import mne
import numpy as np

from mne_kron3._epochs.channels import indices, pick_info, positions
from mne_kron3._epochs.loading import time_window
from mne_kron3._support.figures import finish, literal, open_axes
from mne_kron3._support.messages import listed
from mne_kron3._support.types import Array
from mne_kron3.stats._measures import readable_unit
from mne_kron3.stats._picks import si_unit

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure, SubFigure

MAX_TERMS = 6  # that are drawn above their contrast
_N_MAPS = 4


class Curve(NamedTuple):
    """A waveform in SI units, and how far its band reaches to each side."""

    label: str
    times: Array
    values: Array
    reach: Array


def plot_effect(
    own: Curve,
    terms: list[Curve],
    t_val: mne.Evoked,
    names: list[str],
    times: float | Sequence[float] | None,
    confidence: float,
    axes: Any,
    show: bool,
) -> "Figure":
    """Draw the terms, the effect below them, and its maps below that."""
    import matplotlib.pyplot as plt

    unit = readable_unit(si_unit(t_val.info, names[0]))
    title = literal(f"{listed(names, 5)}, with {100 * confidence:g}% confidence bands")
    if axes is not None:
        fig, (ax,) = open_axes(axes)
        _draw_curves(ax, [own], unit)
        ax.set(title=title, xlabel="Time (s)")
        return finish(fig, show)

    info = mappable(t_val.info, t_val.get_channel_types(names[:1])[0])
    samples = _map_samples(t_val, info, times) if info else []
    heights = [2.2 * (1 + bool(terms)) + 0.7, *[1.7] * bool(samples)]
    fig = plt.figure(figsize=(7, sum(heights)), layout="constrained")
    panels = fig.subfigures(len(heights), height_ratios=heights, squeeze=False)[:, 0]
    rows = panels[0].subplots(1 + bool(terms), sharex=True, squeeze=False)[:, 0]
    if terms:
        _draw_curves(rows[0], terms, unit)
    _draw_curves(rows[-1], [own], unit, color="black")
    rows[0].set_title(title)
    rows[-1].set_xlabel("Time (s)")
    if info and samples:
        maps = t_val.get_data(info.ch_names)[:, samples].T
        draw_maps(panels[1], maps, info, [f"{x:.3g} s" for x in t_val.times[samples]])
        for time in t_val.times[samples]:
            rows[-1].axvline(time, color="0.6", linewidth=0.8, linestyle=":")
    return finish(fig, show)


def strongest_channel(t_val: mne.Evoked) -> str:
    """Return the good channel with the largest sum of t²."""
    is_good = ~np.isin(t_val.ch_names, t_val.info["bads"])
    return t_val.ch_names[np.argmax(np.nansum(t_val.data**2, axis=1) * is_good)]


def mappable(info: mne.Info, kind: str) -> mne.Info | None:
    """Return the good sensors of a type that a map can show, if they are enough."""
    is_placed = np.isfinite(positions(info).sum(axis=1))
    names = [
        name
        for name, own, placed in zip(
            info.ch_names, info.get_channel_types(), is_placed, strict=True
        )
        if own == kind and placed and name not in info["bads"]
    ]
    is_on_scalp = kind in ("eeg", "csd", "mag", "grad")
    return pick_info(info, names) if is_on_scalp and len(names) > 3 else None


def draw_maps(
    panel: "Figure | SubFigure", maps: Array, info: mne.Info, titles: list[str]
) -> None:
    """Draw a row of (n, p) maps of t, on one scale.

    Sensors at one place, such as planar gradiometers, show their root mean square.
    """
    _, first, places = np.unique(
        positions(info).round(4), axis=0, return_index=True, return_inverse=True
    )
    is_signed = len(first) == info["nchan"]
    if not is_signed:
        members = places.ravel()[:, None] == np.arange(len(first))
        maps = np.sqrt(maps**2 @ (members / members.sum(axis=0)))
        info = mne.pick_info(info, first)
        for channel in info["chs"]:  # Or MNE would look for their partners.
            channel["unit"] = mne.io.constants.FIFF.FIFF_UNIT_T
    limit = max(np.abs(maps[np.isfinite(maps)]).max(initial=0), 1)
    row = panel.subplots(1, len(maps), squeeze=False)[0]
    for ax, values, title in zip(row, maps.clip(-limit, limit), titles, strict=True):
        image, _ = mne.viz.plot_topomap(
            values,
            info,
            axes=ax,
            vlim=(-limit * is_signed, limit),
            cmap="RdBu_r" if is_signed else "Reds",
            show=False,
        )
        ax.set_title(title, fontsize="medium")
    panel.colorbar(image, ax=row, label="t" if is_signed else "RMS of t", shrink=0.8)


def _draw_curves(
    ax: "Axes", curves: list[Curve], unit: tuple[float, str], color: str | None = None
) -> None:
    for curve in curves:
        values, reach = unit[0] * curve.values, unit[0] * curve.reach
        # A leading space, since Matplotlib hides labels that start with an underscore.
        (line,) = ax.plot(
            curve.times, values, color=color, label=literal(f" {curve.label}")
        )
        band = values - reach, values + reach
        ax.fill_between(curve.times, *band, color=line.get_color(), alpha=0.2, lw=0)
    ax.axhline(0, color="0.6", linewidth=0.8, zorder=1)
    if curves[0].times[0] < 0 < curves[0].times[-1]:
        ax.axvline(0, color="0.6", linewidth=0.8, zorder=1)
    ax.margins(x=0)
    ax.set_ylabel(unit[1])
    ax.spines[["top", "right"]].set_visible(False)
    ax.legend(frameon=False, fontsize="small")


def _map_samples(
    t_val: mne.Evoked, info: mne.Info, times: float | Sequence[float] | None
) -> list[int]:
    if times is not None:
        sfreq = info["sfreq"]
        return [time_window(t_val.times, sfreq, x, x).start for x in np.ravel(times)]
    power = np.sum(t_val.data[indices(t_val.info, info.ch_names)] ** 2, axis=0)
    after = np.flatnonzero((t_val.times > 0) | (t_val.times[-1] <= 0))
    parts = np.array_split(after, min(_N_MAPS, len(after)))
    peaks = np.array([part[power[part].argmax()] for part in parts])
    # One peak on the border of two parts would be drawn twice.
    return peaks[np.diff(peaks, prepend=-len(power)) > len(parts[0]) // 4].tolist()
