"""Slices and responses, drawn."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
from nibabel import Nifti1Image
from nibabel.affines import apply_affine

from mne_kron3._support.checks import check_count
from mne_kron3._support.figures import open_axes
from mne_kron3._support.types import Array

if TYPE_CHECKING:
    from matplotlib.figure import Figure


def draw_response(times: Array, responses: Array, title: str, axes: Any) -> "Figure":
    """Draw the mean and spread of responses, (n_voxels, n_lags)."""
    fig, (ax,) = open_axes(axes)
    order = np.argsort(times)
    times, responses = times[order], responses[:, order]
    mean, spread = responses.mean(axis=0), responses.std(axis=0)
    ax.plot(times, mean, marker="o")
    if len(responses) > 1:
        ax.fill_between(times, mean - spread, mean + spread, alpha=0.25, label="± 1 SD")
        ax.legend(frameon=False)
    ax.axhline(0, color="0.6", linewidth=0.8, zorder=0)
    ax.set(xlabel="Lag of BOLD (s)", ylabel="BOLD per unit of regressor", title=title)
    return fig


def draw_slices(
    found: Nifti1Image,
    tested: Nifti1Image,
    background: Any,
    cuts: int | Sequence[float],
    title: str,
    axes: Any,
) -> "Figure":
    """Draw a thresholded F map on axial slices of the background."""
    from matplotlib.cm import ScalarMappable
    from matplotlib.colors import Normalize
    from nilearn.plotting import plot_anat

    f_values = found.get_fdata()
    significant = f_values[f_values > 0]
    if np.ndim(cuts) == 0:
        cuts = _heights(found if significant.size else tested, cuts)
    heights = np.ravel(cuts).tolist()

    fig, (ax,) = open_axes(axes, size=(max(1.8 * len(heights) + 1, 4.5), 2.9))
    display = plot_anat(
        background,
        cut_coords=heights,
        display_mode="z",
        figure=fig,
        axes=ax.inset_axes((0, 0, 0.9, 1)),
        black_bg=False,
        dim=0,
        colorbar=False,
    )
    ax.set_title(title)
    ax.set_axis_off()
    if significant.size:
        low, high = significant.min(), significant.max()
        display.add_overlay(
            found, threshold=low / 2, cmap="autumn", vmin=low, vmax=high
        )
        colors = ScalarMappable(Normalize(low, high), "autumn")
        fig.colorbar(colors, cax=ax.inset_axes((0.93, 0.1, 0.02, 0.8)), label="F")
    return fig


def _heights(image: Nifti1Image, most: Any) -> list[float]:
    """Return heights in mm that pass through non-zero voxels, spread over them."""
    check_count("cut_coords", most)
    voxels = np.argwhere(image.get_fdata() > 0)
    heights = np.unique(apply_affine(image.affine, voxels)[:, 2].round(1))
    middles = (np.arange(most) + 0.5) / most
    return np.unique(np.quantile(heights, middles, method="inverted_cdf")).tolist()
