"""Errors and limits of dipoles planted in real EEG noise, in exact and wrong heads.

It writes every fit to ``out/dipoles.json`` and the figure ``doc/images/dipoles.png``.
With the argument ``report``, it only reads the first and prints the tables again.
"""

import json
import sys
from itertools import product
from pathlib import Path

import matplotlib.pyplot as plt
import mne
import numpy as np

from benchmarks.dipole.cases import (
    METHODS,
    REAL,
    SNRS,
    WAVEFORMS,
    Experiment,
    bootstrap,
    column,
    field,
    print_table,
    random_dipole,
    real_noise,
    score,
    sphere_for,
    with_interval,
)

ROOT = Path(__file__).resolve().parents[2]
RESULTS, FIGURE = ROOT / "out/dipoles.json", ROOT / "doc/images/dipoles.png"
N_ROUNDS = 4
SKULLS = 2.0 ** np.linspace(-1, 1, 5)
HEADS = {
    "wrong": [x for x in METHODS if x != "Single product, low-pass, `None`"],
    "exact": [x for x in METHODS if x != "Single product"],
}
RATIOS = {
    "wrong": [
        ("Components", "MNE, regularised"),
        ("Components", "Components, `head_error=None`"),
        ("Single product", "MNE, regularised"),
        ("Single product", "Single product, `head_error=None`"),
    ],
    "exact": [
        ("Components, `head_error=None`", "MNE"),
        ("Components, `head_error=None`", "MNE, regularised"),
        ("Components, `head_error=None`", "Single product, `head_error=None`"),
        ("Single product, `head_error=None`", "MNE"),
        ("Single product, low-pass, `None`", "MNE"),
        ("Components", "Components, `head_error=None`"),
    ],
}


def wrong_field(name, info, source, rng):
    """Move electrodes by 3 mm along each axis; change gains by 2%, and the skull."""
    info = info.copy()
    for channel in info["chs"]:
        channel["loc"][:3] += rng.normal(0, 0.003, 3)
    gains = rng.normal(1, 0.02, info["nchan"])
    return gains * field(info, sphere_for(name, rng.choice(SKULLS)), *source)


def fits(name, waveform, rng):
    """Yield the scores of every method, for a source at each SNR in one noise."""
    experiment, sphere = Experiment(real_noise(name, rng)), sphere_for(name)
    info = experiment.info
    for snr in SNRS:
        source = random_dipole(info, sphere["r0"], rng)
        patterns = wrong_field(name, info, source, rng), field(info, sphere, *source)
        for (head, methods), pattern in zip(HEADS.items(), patterns, strict=True):
            response = experiment.response(pattern, snr, waveform)
            for method in methods:
                (dipole,), said = experiment.fit(method, response, sphere)
                labels = {"noise": name, "snr": snr, "head": head, "method": method}
                yield labels | score(dipole, source[0], sphere["r0"]) | {"said": said}


def run():
    RESULTS.parent.mkdir(exist_ok=True)
    rows, cases = [], product(range(N_ROUNDS), REAL, WAVEFORMS)
    for seed, (_, name, waveform) in enumerate(cases):
        rows += fits(name, waveform, np.random.default_rng(seed))
        RESULTS.write_text(json.dumps(rows))


def summary(rows, method):
    errors = column(rows, "error", method=method)
    cells = [method, with_interval(errors), f"{np.median(errors):.1f}"]
    if METHODS[method][1] is None:  # MNE's limits do not account for nave.
        return [*cells, *5 * [""]]
    by_snr = [[x for x in rows if x["snr"] == snr] for snr in SNRS]

    def each(statistic, form):
        return ", ".join(format(statistic(x), form) for x in by_snr)

    def of(rows, key):
        return column(rows, key, method=method)

    warned = np.array([bool(x["said"]) for x in rows if x["method"] == method])
    return [
        *cells,
        with_interval(of(rows, "coverage"), form=".0f"),
        each(lambda x: of(x, "coverage").mean(), ".0f"),
        each(lambda x: np.median(of(x, "limit")) / of(x, "error").mean(), ".1f"),
        f"{warned.sum()} of {len(warned)}",
        f"{warned[errors > 30].sum()} of {np.sum(errors > 30)}",
    ]


def report(everything):
    for head, methods in HEADS.items():
        rows = [row for row in everything if row["head"] == head]
        heads = [f"Head {head}", "Mean error", "Median", "Coverage", "By SNR"]
        heads += ["Limit / error", "Warned", "Warned, of those over 30 mm"]
        print_table(heads, [summary(rows, method) for method in methods])
        groups = {"All": {}} | {name: {"noise": name} for name in REAL}
        groups |= {f"SNR {snr}": {"snr": snr} for snr in SNRS}
        lines = [
            [" / ".join(pair)]
            + [
                with_interval(
                    *(column(rows, "error", method=x, **labels) for x in pair), ".2f"
                )
                for labels in groups.values()
            ]
            for pair in RATIOS[head]
        ]
        print_table(["Ratio of mean errors", *groups], lines)


def draw(rows):
    fig, axes = plt.subplots(1, 2, figsize=(10, 2.8), sharex=True, layout="constrained")
    for ax, (head, methods) in zip(axes, HEADS.items(), strict=True):
        errors = [column(rows, "error", head=head, method=x) for x in methods]
        mean, low, high = np.transpose([bootstrap(x) for x in errors])
        names = [method.replace("`", "") for method in methods]
        colors = ["0.6" if "MNE" in name else "C0" for name in names]
        ax.barh(names, mean, xerr=[mean - low, high - mean], color=colors)
        ax.set_title(f"The head is {head}")
        ax.invert_yaxis()
    fig.supxlabel("Mean position error (mm), with its 95% interval", fontsize="medium")
    fig.savefig(FIGURE, dpi=90)


if __name__ == "__main__":
    mne.set_log_level("error")
    if sys.argv[1:] != ["report"]:
        run()
    results = json.loads(RESULTS.read_text())
    report(results)
    draw(results)
