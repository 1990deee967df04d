"""One page for a cohort: links to the reports, and the recordings that stand out."""

import re
from collections import Counter, defaultdict
from html import escape
from typing import Any

import numpy as np

from mne_kron3._epochs.channels import by_type
from mne_kron3._report.diagnosis import Diagnosis
from mne_kron3._report.figures import UNITS
from mne_kron3._report.page import document, heading, link, paragraph

Row = dict[str, Any]

_COUNTS = {
    "Trials": "trials",
    "Channels": "channels",
    "Rank": "rank",
    "Samples": "samples",
}
# The least ratio to the median that matters. For all other measures it is 2.
_RATIOS = {"Trials": 1.5, "Channels": 1.2, "Rank": 1.2, "Samples": 1.02}
_ROBUST_DEVIATIONS = 3.5
# That ratio to this power is an outlier in any cohort, as is 8 times the median noise.
_GROSS_POWER = 3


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
        x.equivalent_trials for x in diagnosis.conditions
    ) / max(sum(x.n_live for x in diagnosis.conditions), 1)
    comparison = diagnosis.comparison
    return {
        "measures": {name: float(value) for name, value in measures.items()},
        "better_model": (comparison.better or "either") if comparison else "",
    }


def overview_page(rows: list[Row], results: str = "") -> str:
    """Lay out the HTML of any results, and the rows of a folder's summary.

    The rows may hold `overview_facts`.
    """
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
            name = link(row["name"].rpartition("/")[2], f"{row['name']}-report.html")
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
        cells.append(f"<td>{escape(row.get('better_model', ''))}")
        lines.append(f"<tr>{''.join(cells)}")
        if message:  # In a row of its own, so that the table fits the screen.
            note = f'<td class="note" colspan="{len(heads) + 3}">'
            lines.append(f"<tr>{note}<div>{escape(message)}</div>")
    numbers = "".join(f'<th class="number">{escape(x)}' for x in heads)
    parts = [
        results + heading("Recordings") * bool(results),
        paragraph(f"{len(rows)} recordings: {summary}; {n_warned} with warnings."),
        f"<ul>{''.join(items)}</ul>" if items else paragraph("None stands out."),
        '<div class="scrolls"><table>',
        f"<tr><th>Recording<th>Status{numbers}<th>Better model",
        "".join([*lines, "</table></div>"]),
        paragraph(
            "A recording is compared with three or more of the same task, itself "
            f"included. An outlier lies {_ROBUST_DEVIATIONS:g} robust standard "
            "deviations from their median and far enough to matter, or very far, as "
            f"with {2**_GROSS_POWER} times their noise."
        ),
    ]
    return document("Cohort overview", parts)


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
        is_odd = distances > np.clip(spread, least, _GROSS_POWER * least)
        for index in np.array(list(column))[is_odd & (len(values) > 2)]:
            odd[index][head] = usual
    return odd


def _number(value: float | None) -> str:
    if value is None:
        return ""
    return f"{value:.0f}" if value >= 100 else f"{value:.3g}"
