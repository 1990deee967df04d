"""Opening and showing figures. Matplotlib is imported only when one is drawn."""

from typing import TYPE_CHECKING, Any

import numpy as np

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure


def open_axes(
    axes: Any, n_axes: int = 1, size: tuple[float, float] = (6.0, 3.5)
) -> tuple["Figure", list["Axes"]]:
    """Return the caller's axes and their figure, or a new row of ``n_axes``."""
    import matplotlib.pyplot as plt

    if axes is None:
        _, axes = plt.subplots(1, n_axes, figsize=size, layout="constrained")
    row = list(np.ravel(axes))
    if len(row) != n_axes:
        raise ValueError(f"axes must hold {n_axes} Axes, got {len(row)}.")
    return row[0].figure.figure, row


def finish(fig: "Figure", show: bool) -> "Figure":
    """Show the figure if asked and if the backend can, and return it."""
    import matplotlib.pyplot as plt

    if show and plt.get_backend().lower() not in ("agg", "pdf", "ps", "svg"):
        plt.show()
    return fig


def literal(text: str) -> str:
    """Keep Matplotlib from reading a user's text as mathematics."""
    return text.replace("$", r"\$")
