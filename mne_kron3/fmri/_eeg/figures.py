"""Δ beside alpha power."""

from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike
from scipy.stats import spearmanr

from mne_kron3._support.checks import check_positive
from mne_kron3._support.figures import finish, open_axes

if TYPE_CHECKING:
    from matplotlib.figure import Figure


def plot_regressors(
    delta: ArrayLike,
    alpha: ArrayLike,
    *,
    t_r: float | None = None,
    axes: Any = None,
    show: bool = True,
) -> "Figure":
    """Plot Δ against alpha power, as a scatter and over time, with Spearman's ρ.

    Parameters
    ----------
    delta : array-like, shape (n_volumes,)
        From :func:`delta_regressor`.
    alpha : array-like, shape (n_volumes,)
        From :func:`band_power_regressor`, in V². It is shown in µV².
    t_r : float | None
        The repetition time in seconds. None counts time in volumes.
    axes : list of matplotlib.axes.Axes | None
        Three axes: for the scatter, for Δ and for alpha. None opens a new figure.
    show : bool
        Whether to show the figure.

    Returns
    -------
    fig : matplotlib.figure.Figure
        The figure.
    """
    import matplotlib.pyplot as plt

    series = np.asarray(delta, float), 1e12 * np.asarray(alpha, float)
    if series[0].ndim != 1 or series[0].shape != series[1].shape:
        raise ValueError(
            "delta and alpha must each have one value per volume, got shapes "
            f"{series[0].shape} and {series[1].shape}."
        )
    if not (np.isfinite(series).all() and np.ptp(series, axis=1).all()):
        raise ValueError("delta and alpha must be finite and vary, to be ranked.")
    if t_r is not None:
        check_positive("t_r", t_r)

    if axes is None:
        _, panels = plt.subplot_mosaic(
            "SD;SA", figsize=(9, 3.6), width_ratios=(1, 1.8), layout="constrained"
        )
        axes = [panels[key] for key in "SDA"]
    fig, (scatter, *traces) = open_axes(axes, 3)
    labels = "Δ", "Alpha power (µV²)"
    scatter.scatter(series[1], series[0], s=12, color="0.25", alpha=0.7, linewidths=0)
    rho = spearmanr(*series).statistic
    scatter.set(xlabel=labels[1], ylabel=labels[0], title=f"Spearman's ρ = {rho:.2f}")
    times = (t_r or 1) * np.arange(len(series[0]))
    for ax, values, label, color in zip(traces, series, labels, "01", strict=True):
        ax.plot(times, values, color=f"C{color}", linewidth=1)
        ax.set_ylabel(label)
        ax.margins(x=0)
    traces[1].set_xlabel("Volume" if t_r is None else "Time (s)")
    return finish(fig, show)
