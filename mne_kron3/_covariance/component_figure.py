"""The figure of the components: where, at which frequencies and in which trials."""

from typing import TYPE_CHECKING, Any

import mne
import numpy as np

from mne_kron3._covariance.components import Components
from mne_kron3._covariance.figures import draw_delta, draw_values, type_title
from mne_kron3._epochs.channels import by_type
from mne_kron3._support.figures import finish
from mne_kron3._support.types import Array

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_N_SHOWN, _MOST_SHOWN = 8, 64
_RANGE = 50  # dB


def plot_components(
    components: Components, info: mne.Info, runs: Array, picks: Any, show: bool
) -> "Figure":
    """Draw a row for each picked component."""
    import matplotlib.pyplot as plt

    picks, types = _indices(picks, components.delta.shape[1]), by_type(info)
    fig, grid = plt.subplots(
        len(picks),
        len(types) + 2,
        figsize=(7.5 + 1.6 * len(types), 0.6 + 1.25 * len(picks)),
        width_ratios=[1] * len(types) + [2, 3],
        squeeze=False,
        layout="constrained",
    )
    freqs = components.freqs
    shown = freqs <= max(1.2 * info["lowpass"], freqs[min(2, len(freqs) - 1)])
    decibels = 10 * np.log10(components.spectra[:, shown] + 1e-30)
    typical = np.median(decibels, axis=0)
    for index, (*maps, spectrum, trials) in zip(picks, grid, strict=True):
        for ax, (kind, rows) in zip(maps, types.items(), strict=True):
            draw_values(
                ax, components.patterns[:, index], info, kind, rows, signed=True
            )
        share = components.explained_variance[index]
        maps[0].set_ylabel(f"{index}: {share:.1%}", fontweight="bold")
        spectrum.plot(freqs[shown], typical, color="0.75", label="Median component")
        spectrum.plot(freqs[shown], decibels[index], label="This component")
        top = max(decibels[index].max(), typical.max()) + 3
        low = max(min(decibels[index].min(), typical.min()) - 3, top - _RANGE)
        spectrum.set(ylim=(low, top), ylabel="dB/Hz")
        draw_delta(trials, components.delta[:, index], runs)
        trials.set_ylabel("δ")
    titles = [*map(type_title, types), "Spectrum", "Variance in each trial"]
    for ax, title in zip(grid[0], titles, strict=True):
        ax.set_title(title)
    grid[0, -2].legend(frameon=False, fontsize="x-small")
    grid[-1, -2].set_xlabel("Frequency (Hz)")
    grid[-1, -1].set_xlabel("Epoch")
    return finish(fig, show)


def _indices(picks: Any, n_components: int) -> Array:
    every = np.arange(n_components)
    try:
        chosen = np.atleast_1d(every[slice(_N_SHOWN) if picks is None else picks])
    except IndexError:
        chosen = every[:0]
    if not 0 < len(chosen) <= _MOST_SHOWN:
        raise ValueError(
            f"picks must be 1 to {_MOST_SHOWN} indices of components, from 0 to "
            f"{n_components - 1}, got {picks!r}."
        )
    return chosen
