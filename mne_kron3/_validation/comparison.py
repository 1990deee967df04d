"""The ranked table that `compare_models` returns."""

from dataclasses import dataclass
from html import escape
from typing import TYPE_CHECKING, Any

import numpy as np

from mne_kron3._support.types import Array
from mne_kron3._validation import figures

if TYPE_CHECKING:
    from matplotlib.figure import Figure


@dataclass(frozen=True, eq=False, repr=False)
class ModelComparison:
    """Held-out log-likelihoods, highest first, from :func:`compare_models`.

    Attributes
    ----------
    names : list of str
        The models, such as "toeplitz/diagonal", "components" or "mne-shrunk".
    scores : array, shape (n_models, n_trials)
        Each trial's log density when it was held out, in nats per number, with each
        channel type at unit amplitude. Flat and duplicated epochs have none.
    best : str
        The simplest model that is within 5 nats, over all numbers together, of the
        highest. A structure that contains the true one can lead by that much by chance.
    shape : tuple of int
        The numbers of spatial and temporal dimensions that were scored.
    """

    names: list[str]
    scores: Array
    best: str
    shape: tuple[int, int]

    @property
    def differences(self) -> Array:
        """Each model's mean score less the highest, shape (n_models,)."""
        return (self.scores - self.scores[0]).mean(axis=1)

    @property
    def standard_errors(self) -> Array:
        """The standard errors of those differences over trials, shape (n_models,)."""
        paired = self.scores - self.scores[0]
        return paired.std(axis=1, ddof=1) / np.sqrt(paired.shape[1])

    def _rows(self) -> list[tuple[str, str, str, str]]:
        columns = self.scores.mean(axis=1), self.differences, self.standard_errors
        return [("Model (Ψ/Δ)", "Nats per number", "Difference", "Its SE")] + [
            (name, f"{score:.5f}", f"{difference:.3g}", f"{error:.2g}")
            for name, score, difference, error in zip(self.names, *columns, strict=True)
        ]

    def __repr__(self) -> str:
        k, m = self.shape
        head = (
            f"<ModelComparison | {k} × {m} dimensions, {self.scores.shape[1]} trials, "
            f"best: {self.best}>"
        )
        lines = ["{:22}{:>16}{:>12}{:>10}".format(*row) for row in self._rows()]
        return "\n".join([head, *lines])

    def _repr_html_(self) -> str:
        rows = "".join(
            "<tr>" + "".join(f"<{tag}>{escape(x)}</{tag}>" for x in row) + "</tr>"
            for index, row in enumerate(self._rows())
            for tag in ["td" if index else "th"]
        )
        return f"<table><caption>Best: {escape(self.best)}</caption>{rows}</table>"

    def plot(self, *, axes: Any = None, show: bool = True) -> "Figure":
        """Draw how far each model falls short of the highest score.

        Parameters
        ----------
        axes : matplotlib.axes.Axes | None
            Where to draw. None makes a new figure.
        show : bool
            Whether to show the figure.

        Returns
        -------
        fig : matplotlib.figure.Figure
            The figure, with bars of one standard error.
        """
        return figures.plot_comparison(
            self.names, -self.differences, self.standard_errors, self.best, axes, show
        )
