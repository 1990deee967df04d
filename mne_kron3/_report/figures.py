"""The report's own figures."""

from typing import TYPE_CHECKING

import mne
import numpy as np

from mne_kron3._covariance.figures import type_title
from mne_kron3._epochs.channels import by_type, good_channels, indices, pick_info
from mne_kron3._report.diagnosis import Condition
from mne_kron3._report.held_out import Whiteness
from mne_kron3._support.figures import literal
from mne_kron3._support.types import Array

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_MOST_POINTS = 256
# The factor from SI, and the unit.
UNITS = {
    **dict.fromkeys(("eeg", "seeg", "ecog", "dbs"), (1e6, "µV")),
    "mag": (1e15, "fT"),
    "grad": (1e13, "fT/cm"),
    "csd": (1e3, "mV/m²"),
}


def plot_whiteness(white: Whiteness) -> "Figure":
    """Draw the power of whitened trials by direction, frequency and time."""
    import matplotlib.pyplot as plt
    from matplotlib.ticker import NullFormatter, StrMethodFormatter

    fig, grid = plt.subplots(2, 2, figsize=(9, 5.6), layout="constrained")
    model, plain, spectrum, course = grid.ravel()
    model.axhspan(*white.chance, color="0.88", label="Chance")
    model.legend(frameon=False)
    for ax, powers in ((model, white.directions), (plain, white.in_mne)):
        powers = np.maximum(powers, 2.0**-7)
        ax.plot(np.arange(1, len(powers) + 1), powers, ".")
        limit = max(1.3 * powers.max(), 1.3 / powers.min(), 4.5)
        ax.set_yscale("log", base=2)
        ax.set(ylim=(1 / limit, limit), ylabel="Whitened power")
        ax.yaxis.set_major_formatter(StrMethodFormatter("{x:.3g}"))
        ax.yaxis.set_minor_formatter(NullFormatter())
        ax.locator_params(axis="x", integer=True)
    model.set(title="Each direction, whole model", xlabel="Direction, loudest first")
    plain.set(title="Each direction, as MNE whitens")
    plain.set(xlabel="Principal direction of cov.data, largest first")

    freqs, powers = _binned(white.freqs), _binned(white.spectrum)
    spectrum.plot(freqs, _binned(white.expected), color="0.6", label="Expected")
    spectrum.plot(freqs, powers, label="Held out")
    spectrum.legend(frameon=False)
    spectrum.set(title="Spectrum", xlabel="Frequency (Hz)", ylabel="Whitened power")
    spectrum.set(ylim=(0, 1.3 * max(powers.max(), 1)))
    course.plot(_binned(white.times), _binned(white.course))
    course.set(title="Power over the epoch", xlabel="Time (s)")
    course.set(ylabel="Over the expected", ylim=(0, max(course.get_ylim()[1], 1.5)))
    for ax in (model, plain, course):
        ax.axhline(1, color="0.6", linewidth=0.8, zorder=1)
    return fig


def _binned(values: Array) -> Array:
    """Average neighbours, or the curves of long epochs would be bands of noise."""
    bins = np.array_split(values, min(len(values), _MOST_POINTS))
    return np.array([x.mean() for x in bins])


def plot_averages(conditions: list[Condition]) -> "Figure":
    """Draw a row for each condition and channel type: plain, then weighted."""
    import matplotlib.pyplot as plt
    from matplotlib.collections import LineCollection

    info = conditions[0].weighted.info
    names = good_channels(info)
    rows, types = indices(info, names), by_type(pick_info(info, names))
    panels = [(condition, kind) for condition in conditions for kind in types]
    size = (9, 0.5 + 1.8 * len(panels))
    fig, grid = plt.subplots(
        len(panels),
        2,
        figsize=size,
        sharex=True,
        sharey="row",
        squeeze=False,
        layout="constrained",
    )
    for pair, (condition, kind) in zip(grid, panels, strict=True):
        evoked, (factor, unit) = condition.weighted, UNITS.get(kind, (1.0, "SI units"))
        plain = mne.EvokedArray(condition.plain, evoked.info, verbose="error")
        titles = (
            f"plain, {condition.n_trials} trials",
            f"weighted, as clean as {condition.equivalent_trials:.0f}",
        )
        for ax, mean, title in zip(pair, (plain, evoked), titles, strict=True):
            data = mean.copy().apply_proj(verbose="error").data[rows][types[kind]]
            lines = np.stack(np.broadcast_arrays(evoked.times, factor * data), axis=-1)
            ax.add_collection(LineCollection(list(lines), color="0.2", linewidth=0.4))
            ax.autoscale_view()
            ax.set_title(f"{literal(condition.name[:40])}: {title}", fontsize="medium")
        pair[0].set_ylabel(f"{type_title(kind)} ({unit})")
    for ax in grid[-1]:
        ax.set_xlabel("Time (s)")
    return fig
