"""The paper's figures of the three factors."""

from typing import TYPE_CHECKING, Any

import mne
import numpy as np
from mne.io.constants import FIFF
from scipy.spatial import QhullError
from scipy.spatial.distance import cdist

from mne_kron3._covariance.record import FitRecord
from mne_kron3._epochs.channels import by_type, positions
from mne_kron3._models.temporal.spectra import frequencies
from mne_kron3._support.figures import finish, literal, open_axes
from mne_kron3._support.messages import listed
from mne_kron3._support.types import Array

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure
    from matplotlib.image import AxesImage

# Title, factor from SI, and unit of the variance.
_TYPES = {
    "eeg": ("EEG", 1e6, "µV²"),
    "mag": ("Magnetometers", 1e15, "fT²"),
    "grad": ("Gradiometers", 1e13, "(fT/cm)²"),
    "csd": ("CSD", 1e3, "(mV/m²)²"),
    "seeg": ("sEEG", 1e6, "µV²"),
    "ecog": ("ECoG", 1e6, "µV²"),
    "dbs": ("DBS", 1e6, "µV²"),
}


def plot_spatial(variances: Array, info: mne.Info, axes: Any, show: bool) -> "Figure":
    """Draw one topomap per channel type."""
    types = by_type(info)
    if lacking := [kind for kind, rows in types.items() if not _can_map(info, rows)]:
        raise ValueError(
            "A topomap needs the positions of three or more sensors, and the "
            f"{listed(lacking)} channels lack them. Call epochs.set_montage before "
            "computing the covariance, or see the variances with plot_summary."
        )
    fig, row = open_axes(axes, len(types), (3.8 * len(types), 3.2))
    for ax, (kind, rows) in zip(row, types.items(), strict=True):
        _draw_variances(ax, variances, info, kind, rows)
    return finish(fig, show)


def plot_temporal(record: FitRecord, axes: Any, show: bool) -> "Figure":
    """Draw Ψ against lag."""
    fig, (ax,) = open_axes(axes)
    if record.temporal.values.ndim == 1:
        low = mean = high = record.temporal.lags(record.temporal.n_times)
    else:
        psi = record.temporal.values
        diagonals = [np.diagonal(psi, lag) for lag in range(len(psi))]
        low, mean, high = np.transpose(
            [(x.min(), x.mean(), x.max()) for x in diagonals]
        )
    lags = 1000 * np.arange(len(mean)) / record.sfreq
    ax.plot(lags, mean, marker="." if len(lags) < 20 else None, label="Mean over time")
    ax.axhline(0, color="0.7", linewidth=0.8, zorder=0)
    if (high - low).max() > 1e-9:
        ax.fill_between(lags, low, high, alpha=0.2, linewidth=0, label="Range")
        ax.legend(frameon=False)
    ax.set(title="Temporal factor Ψ", xlabel="Lag (ms)", ylabel="Relative covariance")
    return finish(fig, show)


def plot_trials(record: FitRecord, axes: Any, show: bool) -> "Figure":
    """Draw δ per trial."""
    fig, (ax,) = open_axes(axes)
    draw_delta(ax, record.trial_variances, record.runs)
    ax.set(title="Trial factor Δ", xlabel="Epoch", ylabel="Relative variance δ")
    return finish(fig, show)


def draw_delta(ax: "Axes", delta: Array, runs: Array) -> None:
    """Draw variances with a mean of 1, and where runs begin."""
    ax.plot(delta, ".-", linewidth=0.5, markersize=4)
    ax.axhline(1, color="0.7", linewidth=0.8, zorder=0)
    for edge in np.flatnonzero(np.diff(runs)):
        ax.axvline(edge + 0.5, color="0.7", linewidth=0.8, linestyle=":")
    if delta.max() > 20 * np.median(delta):
        ax.set_yscale("log")
    ax.locator_params(axis="x", integer=True)


def plot_spectrum(record: FitRecord, axes: Any, show: bool) -> "Figure":
    """Draw the residuals' spectrum after Γ and Δ, the model's, and the floor."""
    fig, (ax,) = open_axes(axes)
    freqs = frequencies(record.temporal.n_times, record.sfreq)
    floor, model = record.temporal.floor, record.temporal.periodogram()

    def decibels(power: Array | float) -> Array:
        return 10 * np.log10(np.maximum(2 * power / record.sfreq, 1e-30))

    # Ψ is fitted to the residuals plus the floor, so that is what it should match.
    label = "Residuals + floor" if floor else "Residuals"
    ax.plot(freqs, decibels(record.spectrum + floor), "0.6", linewidth=3, label=label)
    ax.plot(freqs, decibels(model), color="C0", linewidth=1.2, label="Model Ψ")
    if floor:
        ax.axhline(
            float(decibels(floor)),
            color="C3",
            linestyle="--",
            linewidth=0.8,
            label="Floor",
        )
    ax.legend(frameon=False)
    ax.set(title="Power spectrum", xlabel="Frequency (Hz)")
    ax.set(ylabel="Relative power (dB/Hz)")
    return finish(fig, show)


def plot_summary(
    variances: Array, info: mne.Info, record: FitRecord, show: bool
) -> "Figure":
    """Draw all four."""
    import matplotlib.pyplot as plt

    types = by_type(info)
    panels = (plot_temporal, plot_trials, plot_spectrum)
    if len(types) == 1:
        fig, grid = plt.subplots(2, 2, figsize=(9, 6.2), layout="constrained")
        maps, others = grid.ravel()[:1], grid.ravel()[1:]
    else:
        fig = plt.figure(figsize=(12, 6.2), layout="constrained")
        rows_of_axes = fig.add_gridspec(2, 1)
        top, bottom = (fig.add_subfigure(rows_of_axes[row]) for row in (0, 1))
        maps, others = top.subplots(1, len(types)), bottom.subplots(1, len(panels))
    for ax, (kind, rows) in zip(maps, types.items(), strict=True):
        _draw_variances(ax, variances, info, kind, rows)
    for ax, panel in zip(others, panels, strict=True):
        panel(record, ax, False)
    return finish(fig, show)


def _places(info: mne.Info, rows: Array) -> tuple[Array, Array]:
    """Return the rows that have a position, and for each the first at that place."""
    points = positions(info)
    rows = rows[np.isfinite(points[rows]).all(axis=1)]
    together = cdist(points[rows], points[rows]) < 1e-4
    return rows, rows[together.argmax(axis=1)] if rows.size else rows


def _can_map(info: mne.Info, rows: Array) -> bool:
    return len(np.unique(_places(info, rows)[1])) >= 3


def type_title(kind: str) -> str:
    """Return the name of a channel type."""
    return _TYPES.get(kind, (kind,))[0]


def _draw_variances(
    ax: "Axes", variances: Array, info: mne.Info, kind: str, rows: Array
) -> None:
    title, factor, unit = _TYPES.get(kind, (kind, 1.0, "SI units"))
    image = draw_values(ax, variances * factor**2, info, kind, rows)
    ax.set_title(f"Spatial factor Γ: {title}")
    label = f"Variance ({unit})"
    if image:
        ax.figure.colorbar(image, ax=ax, label=label, shrink=0.8, panchor=False)
    else:
        ax.set(xlabel="Channel", ylabel=label)


def draw_values(
    ax: "Axes",
    values: Array,
    info: mne.Info,
    kind: str,
    rows: Array,
    signed: bool = False,
) -> "AxesImage | None":
    """Draw one channel type as a topomap and return its image, or else as bars."""
    if _can_map(info, rows) and (
        image := _draw_map(ax, values, info, kind, rows, signed)
    ):
        return image
    ax.bar(np.arange(len(rows)), values[rows])
    ticks = np.arange(0, len(rows), -(-len(rows) // (8 if signed else 24)))
    names = [literal(info.ch_names[row]) for row in rows[ticks]]
    ax.set_xticks(ticks, names, rotation=90, fontsize="x-small")
    return None


def _draw_map(
    ax: "Axes", values: Array, info: mne.Info, kind: str, rows: Array, signed: bool
) -> "AxesImage | None":
    """Draw a topomap, unless the sensors' layout defeats MNE."""
    rows, places = _places(info, rows)
    if signed and len(np.unique(places)) < len(places):
        values, signed = np.abs(values), False  # A planar pair has no one sign.
    values = np.array([values[rows[places == x]].mean() for x in np.unique(places)])
    sensors = mne.pick_info(info, np.unique(places), verbose="error")
    if kind == "grad":  # The pairs are averaged already; MNE would look for them.
        for channel in sensors["chs"]:
            channel.update(coil_type=FIFF.FIFFV_COIL_VV_MAG_T3, unit=FIFF.FIFF_UNIT_T)
    style = {"axes": ax, "show": False}
    style |= {"cmap": "RdBu_r"} if signed else {"cmap": "Reds", "vlim": (0, None)}
    reach = "local" if kind in ("seeg", "ecog", "dbs") else "auto"
    try:
        return mne.viz.plot_topomap(values, sensors, extrapolate=reach, **style)[0]
    except (QhullError, ValueError):  # Sensors on one line, such as the midline.
        ax.clear()
        ax.set_frame_on(True)
        return None
