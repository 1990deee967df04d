"""The group's effects, from those that the subjects' files hold."""

from collections import Counter
from dataclasses import dataclass, field, replace
from pathlib import Path

import matplotlib
import mne
import numpy as np

from mne_kron3 import stats
from mne_kron3._cli.fif import ascii_name
from mne_kron3._cli.manifest import Manifest
from mne_kron3._cli.study.answers import measure_rows, shown_channels
from mne_kron3._cli.study.question import Question
from mne_kron3._report import page
from mne_kron3._report.results import (
    MAX_FIGURES,
    Row,
    measures_tables,
    plot_intervals,
    sentence,
)
from mne_kron3._support.figures import open_axes
from mne_kron3._support.messages import listed, warn


@dataclass(frozen=True)
class Member:
    """A subject whose results are on disk."""

    name: str
    record: Manifest
    files: tuple[Path, Path]  # of the effects, and of their standard errors

    def read(self, effect: str) -> tuple[mne.Evoked, ...]:
        """Return one of its effects, and the standard error."""
        index = self.record["effects"].index(effect)
        return tuple(
            mne.read_evokeds(x, index, proj=False, verbose="error") for x in self.files
        )

    def rows(self) -> list[Row]:
        """Return its rows of measures.tsv."""
        own = {"subject": self.name, "n_runs": len(self.record["runs"])}
        own |= {f"trials_{x}": n for x, n in self.record["trials"].items()}
        return [row | own for row in self.record["rows"]]


@dataclass
class Group:
    """The group's results, which grow effect by effect."""

    rows: list[Row] = field(default_factory=list)
    betas: list[mne.Evoked] = field(default_factory=list)
    stderrs: list[mne.Evoked] = field(default_factory=list)
    sections: list[str] = field(default_factory=list)  # HTML


def fit_group(members: list[Member], question: Question) -> Group:
    """Fit one effect at a time, so that memory holds one for each subject."""
    group = Group()
    if len(members) < 2:
        return group
    matplotlib.use("agg")
    members = _comparable(members) if question.formula else members
    windows = [
        replace(x, channels=list(map(ascii_name, x.channels))) for x in question.windows
    ]
    names = list(dict.fromkeys(x for m in members for x in m.record["effects"]))
    conditions = {x for member in members for x in member.record["trials"]}
    terms = {x for member in members for x in member.record["terms"]}
    main = [x for x in names if x in (question.contrasts or terms)][:MAX_FIGURES]
    fig, (axes,) = open_axes(None, size=(7, 3.5))
    picks, n_drawn = None, 0
    # The conditions come last, to be drawn at the channels of the first main effect.
    for name in sorted(names, key=lambda x: x not in main):
        having = [member for member in members if name in member.record["effects"]]
        if len(having) < 2:
            continue
        effect = stats.group_regression(
            {member.name: member.read(name) for member in having},
            np.ones((len(having), 1)),
            [name],
        )[name]
        test, rows = run_test(effect), measure_rows(effect, windows)
        own = [x for member in having for x in member.rows() if x["effect"] == name]
        for row in rows:
            alike = [x for x in own if x["window"] == row["window"]]
            # A subject has no part in a measure whose channels are bad in it.
            row["subjects"] = [x for x in alike if "value" in x] or alike
            row["n_subjects"] = row["n_trials"] = len(row["subjects"])
            row["p_test"] = float(test.p)
        group.rows += rows
        group.betas.append(effect.beta)
        group.stderrs.append(effect.stderr)
        picks = picks or shown_channels(effect, windows)
        if name in main:
            figure = effect.plot(shown_channels(effect, windows), show=False)
            group.sections.append(_section(rows, str(test), page.image(figure, name)))
        if name in conditions and n_drawn < MAX_FIGURES:
            effect.plot(picks, axes=axes, show=False)
            n_drawn += 1
        del effect, test
    figure = page.side_by_side([page.image(fig, "The conditions")])
    if group.rows:
        group.sections += [
            page.heading("All effects of the group"),
            figure * bool(n_drawn),
        ]
        group.sections.append(measures_tables(group.rows, "effect", "Subjects"))
    return group


def run_test(effect: "stats.Effect") -> "stats.PermutationTest":
    """Test all channels from the event to the epoch's end, with a fixed seed."""
    times = effect.beta.times
    tmin = 0.0 if times[0] < 0 < times[-1] else None
    return effect.test(tmin=tmin, rng=0, verbose="error")


def _comparable(members: list[Member]) -> list[Member]:
    """Keep those with the usual terms. Without one level, all others change meaning."""
    kinds = Counter(tuple(member.record["terms"]) for member in members)
    usual = list(max(kinds, key=lambda terms: (len(terms), kinds[terms]), default=()))
    if others := [x.name for x in members if x.record["terms"] != usual]:
        warn(
            f"The group leaves out {listed(others, 20)}, where the formula gives other "
            f"terms than {listed(usual)}."
        )
    return [member for member in members if member.name not in others]


def _section(rows: list[Row], test: str, waveform: str) -> str:
    """Return the HTML of one effect: the group's numbers, and then each subject's."""
    count = len({x["subject"] for row in rows for x in row["subjects"]})
    parts = [page.heading(f"{rows[0]['effect']}, in {count} subjects")]
    figures, own = [waveform], []
    for row in (row for row in rows if "value" in row):
        parts.append(page.paragraph(f"The {sentence(row)}."))
        own += (measured := [x for x in row["subjects"] if "value" in x])
        figures.append(page.image(plot_intervals(measured, row), "Each subject"))
    parts += [page.paragraph(test), page.side_by_side(figures)]
    return "".join([*parts, measures_tables(own, "subject", "Trials")])
