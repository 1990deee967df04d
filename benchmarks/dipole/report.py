"""Tables and the figure of the errors that ``dipoles_accuracy.py`` wrote.

Run as ``python -m benchmarks dipole.report``. It writes ``doc/images/dipoles.png``.
"""

import json
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np

from benchmarks.dipole.accuracy import RESULTS
from benchmarks.dipole.cases import (
    REAL,
    SIMULATED,
    SNRS,
    WAVEFORMS,
    bootstrap,
    with_interval,
)

FIGURE = Path(__file__).resolve().parents[2] / "doc" / "images" / "dipoles.png"
USUAL, SPACE = "peak", "window, Γ"
DEFAULT, RECIPE = "window, Γ Ψ Δ", "low-pass, window, Γ Ψ Δ"
RATIOS = {
    "Default / peak": (DEFAULT, USUAL),
    "Low-pass / peak": (RECIPE, USUAL),
    "Default / window, Γ": (DEFAULT, SPACE),
    "Low-pass / window, Γ": (RECIPE, SPACE),
}
STEPS = {
    "Window": ("window, baseline covariance", USUAL),
    "Γ of the whole epoch": (SPACE, "window, baseline covariance"),
    "Ψ": ("window, Γ Ψ", SPACE),
    "Δ": (DEFAULT, "window, Γ Ψ"),
    "Low-pass": (RECIPE, DEFAULT),
}


def column(rows, method):
    return np.array([row["error"][method] for row in rows])


def table(header, lines):
    for cells in (header, ["---"] * len(header), *lines):
        print("|", " | ".join(cells), "|")
    print()


def ratio_table(groups, pairs):
    def cells(rows):
        return [
            with_interval(column(rows, a), column(rows, b), ".2f")
            for a, b in pairs.values()
        ]

    table(["", *pairs], [[name, *cells(rows)] for name, rows in groups.items()])


def mean_table(groups, methods):
    def cells(method):
        return [with_interval(column(x, method)) for x in groups.values()]

    header = [f"{name}, n = {len(rows)}" for name, rows in groups.items()]
    table(["", *header], [[method, *cells(method)] for method in methods])


def draw(groups, methods):
    fig, axes = plt.subplots(
        1, len(groups), figsize=(10, 3.4), sharey=True, layout="constrained"
    )
    colors = ["tab:blue" if "window" in method else "0.6" for method in methods]
    for ax, (name, rows) in zip(axes, groups.items(), strict=True):
        mean, low, high = np.transpose([bootstrap(column(rows, x)) for x in methods])
        ax.barh(methods, mean, xerr=[mean - low, high - mean], color=colors)
        ax.set_title(name)
    axes[0].invert_yaxis()
    fig.supxlabel("Mean position error (mm), with its 95% interval", fontsize="medium")
    FIGURE.parent.mkdir(parents=True, exist_ok=True)
    fig.savefig(FIGURE, dpi=90)


def main():
    rows = json.loads(RESULTS.read_text())
    real = [row for row in rows if row["noise"] in REAL]
    methods = list(rows[0]["error"])

    def split(rows, key, values, label="{}"):
        return {label.format(x): [row for row in rows if row[key] == x] for x in values}

    by_noise = split(rows, "noise", [*REAL, SIMULATED])
    pooled = {"All real EEG": real, **by_noise}
    by_signal = split(real, "snr", SNRS, "EEG, SNR {}")
    by_signal |= split(real, "waveform", WAVEFORMS, "EEG, {}")
    mean_table(pooled, methods)
    ratio_table(pooled | by_signal, RATIOS)
    ratio_table(pooled, STEPS)
    tails = [
        [method, f"{np.median(errors):.1f}", str(np.sum(errors > 30))]
        for method in methods
        for errors in [column(real, method)]
    ]
    table(["All real EEG", "Median", "Fits over 30 mm"], tails)
    draw(by_noise, methods)


if __name__ == "__main__":
    main()
