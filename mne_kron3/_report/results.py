"""The measures of subjects and groups, in tables, sentences and figures."""

from typing import TYPE_CHECKING, Any

import numpy as np

from mne_kron3._report.page import heading, table
from mne_kron3._support.figures import literal, open_axes
from mne_kron3.stats._measures import readable_unit

if TYPE_CHECKING:
    from matplotlib.figure import Figure

# A row of measures.tsv or group.tsv, in SI units. It has no value if none was measured.
Row = dict[str, Any]

MAX_FIGURES = 8  # of effects on one page
_MAX_LABELS = 60  # of subjects in one figure


def what_is_measured(row: Row) -> str:
    """Return words such as "mean at Pz from 0.3 to 0.5 s"."""
    return (
        f"{row['measure'].replace('_', ' ')} at {row['channels'].replace(',', ', ')} "
        f"from {row['tmin']:g} to {row['tmax']:g} s"
    )


def sentence(row: Row) -> str:
    """Return a measure with its interval and its p-value."""
    factor, unit = readable_unit(row["unit"])
    value, low, high = (factor * row[key] for key in ("value", "low", "high"))
    p = "" if row.get("p") is None else f", p = {row['p']:.2g}"
    return (
        f"{what_is_measured(row)} is {value:.3g} {unit} (95% CI {low:.3g} to "
        f"{high:.3g}){p}"
    )


def measures_tables(rows: list[Row], first: str, counted: str) -> str:
    """Return a table for each measure, whose rows are named by the key ``first``."""
    heads = (first.capitalize(), "Value", "Standard error", "95% CI", "p", counted)
    titles: dict[int, str] = {}
    lines: dict[int, list[tuple]] = {}
    for row in (row for row in rows if "value" in row):
        factor, unit = readable_unit(row["unit"])
        value, stderr, low, high = (
            f"{factor * row[key]:.3g}" for key in ("value", "stderr", "low", "high")
        )
        p = "" if row["p"] is None else f"{row['p']:.2g}"
        line = (row[first], value, stderr, f"{low} to {high}", p, row["n_trials"])
        titles.setdefault(row["window"], f"The {what_is_measured(row)}, in {unit}")
        lines.setdefault(row["window"], []).append(line)
    return "".join(heading(titles[x], 3) + table(heads, lines[x], 1) for x in lines)


def plot_intervals(subjects: list[Row], group: Row) -> "Figure":
    """Draw each subject's measure with its interval, and the group's below them."""
    factor, unit = readable_unit(group["unit"])
    rows = [*subjects, group]
    height = 1.3 + 0.25 * min(len(rows), _MAX_LABELS)
    fig, (ax,) = open_axes(None, size=(7, height))
    values, lows, highs = (
        factor * np.array([row[key] for row in rows])
        for key in ("value", "low", "high")
    )
    places = np.append(np.arange(len(subjects)), len(subjects) + 0.5)
    ax.hlines(places[:-1], lows[:-1], highs[:-1], color="C0")
    ax.plot(values[:-1], places[:-1], "o", color="C0", markersize=4)
    ax.hlines(places[-1], lows[-1], highs[-1], color="black", linewidth=2.5)
    ax.plot(values[-1], places[-1], "D", color="black")
    if group["p"] is not None:  # Only then is zero a hypothesis.
        ax.axvline(0, color="0.6", linewidth=0.8, zorder=1)
    labels = [*(literal(row["subject"][-40:]) for row in subjects), "Group"]
    step = -(-len(rows) // _MAX_LABELS)
    ax.set_yticks(places[::-step], labels[::-step])
    ax.set(
        ylim=(places[-1] + 0.8, -0.8), title="Each subject's 95% confidence interval"
    )
    ax.set_xlabel(literal(f"{what_is_measured(group)[:80]} ({unit})"))
    ax.spines[["top", "right"]].set_visible(False)
    return fig
