"""The figure of the connectivity."""

from typing import TYPE_CHECKING, Any

import numpy as np

from mne_kron3._support.figures import finish, literal, open_axes
from mne_kron3._support.types import Array

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_MOST_LABELS = 32


def plot_matrices(
    matrices: dict[str, Array], names: list[str], axes: Any, show: bool
) -> "Figure":
    """Draw matrices over channels side by side, without their diagonals."""
    fig, row = open_axes(axes, len(matrices), (5.0 * len(matrices), 4.4))
    ticks = np.arange(0, len(names), -(-len(names) // _MOST_LABELS))
    labels = [literal(names[tick]) for tick in ticks]
    for ax, (title, matrix) in zip(row, matrices.items(), strict=True):
        pairs = np.where(np.eye(len(names)), np.nan, matrix)
        reach = np.nan_to_num(np.abs(pairs)).max() or 1.0
        image = ax.imshow(pairs, cmap="RdBu_r", vmin=-reach, vmax=reach)
        ax.set_xticks(ticks, labels, rotation=90, fontsize="x-small")
        ax.set_yticks(ticks, labels, fontsize="x-small")
        ax.set_title(title)
        ax.figure.colorbar(image, ax=ax, shrink=0.8)
    return finish(fig, show)
