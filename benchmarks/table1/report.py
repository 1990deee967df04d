"""The table of the simulation study."""

import numpy as np

from benchmarks.table1.truths import DESIGNS

_ROWS = ("UTD", "UPD", "UUD", "UTI", "UUI", "UTU", "UUU")
PAPER = {
    kind: dict(zip(_ROWS, values, strict=True))
    for kind, values in {
        "MEG": (1.3e-4, 1.5e-4, 1.8e-4, 1.1e-3, 1.2e-3, 1.72e-2, 1.74e-2),
        "EEG": (2e-4, 4e-4, 6.8e-4, 1.4e-2, 1.5e-2, 3.7e-2, 3.9e-2),
    }.items()
}


def errors_of(data_sets, field="total"):
    """Return, for each set of assumptions, one error per data set."""
    return {
        name: np.array([data_set[name][field] for data_set in data_sets])
        for name in data_sets[0]
    }


def table(results):
    """Return Markdown: the mean errors under each truth, beside the paper's."""
    lines = []
    for kind, paper in PAPER.items():
        studies = {t: x for (t, k), x in results.items() if k == kind and x[1]}
        if not studies:
            continue
        shape = next(iter(studies.values()))[0].shape
        paper = paper if shape == DESIGNS[kind].shape else {}
        columns = {
            f"{truth.capitalize()} truth, {len(data_sets)} data sets": _cells(data_sets)
            for truth, (_, data_sets) in studies.items()
        }
        corner = f"{kind}, {' × '.join(map(str, shape))}"
        rows = [[corner, "Paper", *columns], ["---"] * (len(columns) + 2)]
        for name in next(iter(columns.values())):
            printed = f"{paper[name]:.2e}" if name in paper else ""
            rows.append([name, printed, *(cells[name] for cells in columns.values())])
        lines += [*(f"| {' | '.join(row)} |" for row in rows), ""]
    return "\n".join(lines + _verdicts(results))


def _cells(data_sets):
    errors = errors_of(data_sets)
    cells = {}
    for name, values in errors.items():
        mean, n = values.mean(), len(values)
        spread = f" ± {values.std(ddof=1) / np.sqrt(n):.0e}" if n > 1 else ""
        cells[name] = f"{mean:.2e}{spread} ({mean / errors['UTD'].mean():,.0%})"
    return cells


def _verdicts(results):
    lines = []
    for (truth, kind), (model, data_sets) in results.items():
        if not data_sets or model.shape != DESIGNS[kind].shape:
            continue
        errors = errors_of(data_sets)
        means = np.array([errors[name].mean() for name in PAPER[kind]])
        ratios = means / list(PAPER[kind].values())
        order = "in" if (np.diff(means) > 0).all() else "not in"
        converged = np.ravel(list(errors_of(data_sets, "converged").values()))
        lines.append(
            f"- {truth.capitalize()} {kind}: {ratios.min():.2f} to {ratios.max():.2f} "
            f"times the paper's values, {order} its order. {converged.sum()} of "
            f"{converged.size} fits converged."
        )
    return lines


def write(results, out):
    """Print the table, and save it in ``out``."""
    if not any(data_sets for _, data_sets in results.values()):
        raise SystemExit(f"No data set is finished in {out}. Drop --report-only.")
    text = table(results)
    print(text)
    (out / "table1.md").write_text(text + "\n", "utf-8")
