"""Figures of the split validation and the comparison."""

from typing import TYPE_CHECKING, Any

import numpy as np

from mne_kron3._support.figures import finish, open_axes
from mne_kron3._support.types import Array

if TYPE_CHECKING:
    from matplotlib.figure import Figure


def plot_splits(
    random: Array,
    consecutive: Array,
    expected: tuple[float, float],
    flagged: list[str],
    axes: Any,
    show: bool,
) -> "Figure":
    """Draw each subset's error and each check's mean over the expected range."""
    fig, (ax,) = open_axes(axes)
    ax.axhspan(*expected, color="0.88", label="Expected (95%)")
    checks = {"random": (random, "."), "consecutive": (consecutive, "o:")}
    for place, (name, (errors, style)) in enumerate(checks.items()):
        color = "C3" if name in flagged else "C0"
        x = place + np.linspace(-0.3, 0.3, errors.size)
        ax.plot(x, errors.ravel(), style, color=color)
        label = "" if place else "Mean"
        ax.hlines(errors.mean(), place - 0.4, place + 0.4, color="0.2", label=label)
    labels = [f"{x.capitalize()}{' (flagged)' * (x in flagged)}" for x in checks]
    ax.set_xticks([0, 1], labels)
    ax.set(title="Subsets against the whole fit", ylabel="Relative squared error")
    ax.set_yscale("log")
    ax.margins(y=0.25)
    ax.legend(frameon=False, ncols=2, loc="lower center")
    return finish(fig, show)


def plot_comparison(
    names: list[str], losses: Array, errors: Array, best: str, axes: Any, show: bool
) -> "Figure":
    """Draw each model's shortfall, on a scale that shows small and large ones."""
    fig, (ax,) = open_axes(axes)
    for place, (name, loss, error) in enumerate(
        zip(names, losses, errors, strict=True)
    ):
        color = "C0" if name == best else "0.4"
        ax.errorbar(loss, place, xerr=error, fmt="o", color=color, markersize=4)
    labels = [f"{name} (best)" if name == best else name for name in names]
    ax.set_yticks(range(len(names)), labels)
    if (reach := (losses + errors).max()) > 0:
        smallest = max(losses[losses > 0].min(initial=reach), 1e-4 * reach)
        linear = 10 ** np.floor(np.log10(smallest))
        ax.set_xscale("symlog", linthresh=linear)
        ax.set_xlim(-0.3 * linear, 1.5 * reach)
    ax.grid(axis="y", color="0.92")
    ax.invert_yaxis()
    ax.set(title="Held-out log-likelihood (Ψ/Δ)")
    ax.set(xlabel="Below the highest (nats per number)")
    return finish(fig, show)
