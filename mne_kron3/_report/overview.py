"""One page for a cohort: links to the reports, and the recordings that stand out."""

import re
from collections import Counter, defaultdict
from html import escape
from typing import Any
from urllib.parse import quote

import numpy as np

from mne_kron3._epochs.channels import by_type
from mne_kron3._report.diagnosis import Diagnosis
from mne_kron3._report.figures import UNITS

Row = dict[str, Any]

OPENING = '<!DOCTYPE html>\n<meta name="generator" content="mne-kron3">'
_HEAD = """
<meta charset="utf-8"><title>Cohort overview</title><style>
body { font: 15px/1.45 system-ui, sans-serif; margin: 2em; color: #212529 }
table { border-collapse: collapse }
th, td { padding: .35em .7em; border-bottom: 1px solid #dee2e6; vertical-align: top }
th { text-align: left; position: sticky; top: 0; background: white }
td { white-space: pre-wrap } td:first-child, td.number { white-space: pre }
td:last-child { min-width: 36em }
td.number { text-align: right; font-variant-numeric: tabular-nums }
.outlier { background: #fff3cd; font-weight: 600 } .failed { color: #b02a37 }
</style>"""
_COUNTS = {
    "Trials": "trials",
    "Channels": "channels",
    "Rank": "rank",
    "Samples": "samples",
}
# The least ratio to the median that matters. For all other measures it is 2.
_RATIOS = {"Trials": 1.5, "Channels": 1.2, "Rank": 1.2, "Samples": 1.02}
_ROBUST_DEVIATIONS = 3.5
# This power of that ratio is odd in any cohort: 8 times the median noise.
_GROSS = 3


def overview_facts(diagnosis: Diagnosis) -> Row:
    """Return what the overview tells of one recording, beyond its sizes."""
    recording, delta = diagnosis.recording, diagnosis.delta[~diagnosis.dead]
    # Medians, so that a single bad channel or trial does not count twice.
    sizes = np.median([x.std(axis=1) for x in recording.data], axis=0)
    measures = {
        f"Noise, {kind.upper()} ({unit})": factor * np.median(sizes[rows])
        for kind, rows in by_type(recording.info).items()
        for factor, unit in [UNITS.get(kind, (1.0, "SI units"))]
    }
    measures["Mean δ over median"] = delta.mean() / np.median(delta)
    measures["Worth of a weighted trial"] = sum(
        x.worth for x in diagnosis.conditions
    ) / max(sum(x.n_live for x in diagnosis.conditions), 1)
    comparison = diagnosis.comparison
    return {
        "measures": {name: float(value) for name, value in measures.items()},
        "better_model": (comparison.better or "either") if comparison else "",
    }


def overview_page(rows: list[Row]) -> str:
    """Lay out the rows of a folder's summary, which may hold `overview_facts`."""
    measures = [
        {head: row[key] for head, key in _COUNTS.items() if key in row}
        | row.get("measures", {})
        for row in rows
    ]
    tasks = [re.findall(r"_task-([^_]+)", row["name"])[-1:] for row in rows]
    odd = outliers(measures, [str(task) for task in tasks])
    heads = list(dict.fromkeys(head for own in measures for head in own))
    counts = Counter(row["status"] for row in rows)
    n_warned = sum(row["status"] == "done" and bool(row.get("message")) for row in rows)
    summary = ", ".join(f"{count} {status}" for status, count in counts.items())

    items, lines = [], []
    for row, own, flags in zip(rows, measures, odd, strict=True):
        name, message = escape(row["name"].rpartition("/")[2]), row.get("message") or ""
        if row["status"] == "done":
            link = quote(f"{row['name']}-report.html", errors="surrogateescape")
            name = f'<a href="{link}">{name}</a>'
        if row["status"] == "failed":
            items.append(f'<li class="failed">{name} failed: {escape(message)}')
        if flags:
            why = (
                f"{x} is {_number(own[x])}, against a median of {_number(y)}"
                for x, y in flags.items()
            )
            items.append(f"<li>{name} is an outlier: {escape('; '.join(why))}.")
        cells = [f'<td>{name}<td class="{row["status"]}">{row["status"]}']
        cells += [
            f'<td class="number{" outlier" * (x in flags)}">{_number(own.get(x))}'
            for x in heads
        ]
        cells += [f"<td>{escape(x)}" for x in (row.get("better_model", ""), message)]
        lines.append(f"<tr>{''.join(cells)}")
    columns = ("Recording", "Status", *heads, "Better model", "Warnings")
    return "\n".join(
        [
            f"{OPENING}{_HEAD}<h1>Cohort overview</h1>",
            f"<p>{len(rows)} recordings: {summary}; {n_warned} with warnings.</p>",
            f"<ul>{''.join(items)}</ul>" if items else "<p>None stands out.</p>",
            f"<table><tr>{''.join(f'<th>{escape(x)}' for x in columns)}",
            *lines,
            "</table><p>A recording is compared with three or more of the same task, "
            f"itself included. An outlier lies {_ROBUST_DEVIATIONS:g} robust standard "
            "deviations from their median and far enough to matter, or very far, as "
            f"with {2**_GROSS} times their noise.</p>\n",
        ]
    )


def outliers(
    measures: list[dict[str, float]], groups: list[str]
) -> list[dict[str, float]]:
    """Return for each recording the measures that are odd, with its group's median."""
    columns: dict[tuple[str, str], dict[int, float]] = defaultdict(dict)
    for index, (own, group) in enumerate(zip(measures, groups, strict=True)):
        for head, value in own.items():
            if value > 0:
                columns[group, head][index] = value
    odd: list[dict[str, float]] = [{} for _ in measures]
    for (_, head), column in columns.items():
        values = np.array(list(column.values()))
        usual = float(np.median(values))
        distances = np.abs(np.log(values / usual))
        spread = _ROBUST_DEVIATIONS * 1.48 * np.median(distances)
        # The spread of a few recordings may be anything, and must not hide a gross one.
        least = np.log(_RATIOS.get(head, 2))
        is_odd = distances > np.clip(spread, least, _GROSS * least)
        for index in np.array(list(column))[is_odd & (len(values) > 2)]:
            odd[index][head] = usual
    return odd


def _number(value: float | None) -> str:
    if value is None:
        return ""
    return f"{value:.0f}" if value >= 100 else f"{value:.3g}"
