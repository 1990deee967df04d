"""The result of a permutation test, as a sentence, a table and a figure."""

from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

import mne
import numpy as np
import pandas as pd

from mne_kron3._models.clusters import Outcome
from mne_kron3._support.figures import finish, literal, open_axes
from mne_kron3._support.types import Array
from mne_kron3.stats._figures import draw_maps, mappable

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_MAX_MAPS = 5


@dataclass(frozen=True, eq=False, repr=False)
class PermutationTest:
    """Whether, when and where there is an effect, from :meth:`Effect.test`.

    Printing it gives sentences for a paper.

    Attributes
    ----------
    effect : str
        The name of the effect.
    p : float
        The p-value of the hypothesis that there is no effect in the whole window.
    spans : pandas.DataFrame
        A row for each span of time that carries the effect: its ``tmin``, ``tmax`` and
        the statistic's ``peak`` in seconds, the ``channel`` with the largest absolute t
        at that peak, and ``p``, corrected for the search over the window. The ends of a
        span are not the effect's onset and offset.
    times : array, shape (n_times,)
        The window, in seconds.
    statistic : array, shape (n_times,)
        The effect's whitened power, which is about 1 where there is only noise.
    threshold : array, shape (n_times,)
        What the statistic stays under in 95% of the permutations, at each time.
    n_permutations : int
        The number of arrangements that were compared, the observed one included.
    """

    effect: str
    p: float
    spans: pd.DataFrame
    times: Array
    statistic: Array
    threshold: Array
    n_permutations: int
    _method: str = field(kw_only=True)
    _alpha: float = field(kw_only=True)
    _t_val: mne.Evoked = field(kw_only=True)  # of the tested channels

    def __repr__(self) -> str:
        return (
            f"<PermutationTest | {self.effect!r}, p = {self.p:.2g}, "
            f"{len(self.spans)} span{'s' * (len(self.spans) != 1)}>"
        )

    def __str__(self) -> str:
        is_found, n_channels = self.p <= self._alpha, len(self._t_val.ch_names)
        where = f"{n_channels} channels" if n_channels > 1 else self._t_val.ch_names[0]
        verb = "differed" if is_found else "did not differ significantly"
        text = (
            f"The effect {self.effect!r} {verb} from zero between {self.times[0]:.3g} "
            f"and {self.times[-1]:.3g} s at {where} (p = {self.p:.2g}; {self._method})."
        )
        if self.spans.empty:
            return text + " No single span of time carried the effect." * is_found
        spans = " and ".join(
            f"from {x.tmin:.3g} to {x.tmax:.3g} s (corrected p = {x.p:.2g}, largest t "
            f"at {x.channel})"
            for x in self.spans.itertuples()
        )
        return (
            f"{text} It was most evident {spans}. A span does not establish an "
            "onset, an offset or an effect at any one time or channel."
        )

    def plot(self, *, axes: Any = None, show: bool = True) -> "Figure":
        """Draw the statistic over its null band, and a map of t at each span's peak.

        Parameters
        ----------
        axes : matplotlib.axes.Axes | None
            Where to draw the statistic, without maps. None makes a new figure, with
            maps of the five strongest spans for each type of sensor that has positions.
        show : bool
            Whether to show the figure.

        Returns
        -------
        fig : matplotlib.figure.Figure
            The figure.
        """
        import matplotlib.pyplot as plt

        info, spans = (
            self._t_val.info,
            self.spans.nsmallest(_MAX_MAPS, "p").sort_index(),
        )
        kinds = dict.fromkeys(info.get_channel_types())
        infos = {x: found for x in kinds if (found := mappable(info, x))}
        if axes is not None or spans.empty or not infos:
            fig, (ax,) = open_axes(axes, size=(7, 2.9))
            self._draw_statistic(ax)
            return finish(fig, show)
        heights = [2.9, *[2.0] * len(infos)]
        fig = plt.figure(figsize=(7, sum(heights)), layout="constrained")
        grid = fig.subfigures(len(heights), height_ratios=heights, squeeze=False)
        top, *panels = grid[:, 0]
        self._draw_statistic(top.subplots())
        peaks = np.searchsorted(self._t_val.times, spans["peak"])
        for panel, (kind, own) in zip(panels, infos.items(), strict=True):
            titles = [
                f"{f'{kind}, ' * (len(infos) > 1)}{x.peak:.3g} s\nspan's p = {x.p:.2g}"
                for x in spans.itertuples()
            ]
            draw_maps(panel, self._t_val.get_data(own.ch_names).T[peaks], own, titles)
        return finish(fig, show)

    def _draw_statistic(self, ax: "Axes") -> None:
        ax.fill_between(
            self.times, self.threshold, color="0.85", label="95% of the null"
        )
        marker = "o" if len(self.times) == 1 else None
        ax.plot(self.times, self.statistic, "k", marker=marker, label="Observed")
        half = 0.5 / self._t_val.info["sfreq"]
        for index, span in enumerate(self.spans.itertuples()):
            label = None if index else f"Corrected p ≤ {self._alpha:g}"
            ends = span.tmin - half, span.tmax + half
            ax.axvspan(*ends, color="C1", alpha=0.25, linewidth=0, label=label)
        ax.set(xlabel="Time (s)", ylabel="Whitened power", ylim=(0, None))
        ax.set_title(literal(f"{self.effect}: p = {self.p:.2g}"))
        ax.margins(x=0)
        ax.spines[["top", "right"]].set_visible(False)
        ax.legend(frameon=False, fontsize="small")


def table_of_spans(outcome: Outcome, t_val: mne.Evoked, alpha: float) -> pd.DataFrame:
    """List the significant spans; ``t_val`` has the tested channels and times."""
    rows, times = [], t_val.times
    for span, p in outcome.spans:
        peak = span.start + outcome.statistic[span].argmax()
        channel = t_val.ch_names[np.abs(t_val.data[:, peak]).argmax()]
        if p <= alpha:
            rows.append((*times[[span.start, span.stop - 1, peak]], channel, p))
    types = {"tmin": float, "tmax": float, "peak": float, "channel": str, "p": float}
    return pd.DataFrame(rows, columns=list(types)).astype(types)
