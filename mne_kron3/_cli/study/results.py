"""The subjects' and the group's files in the output folder, and which are finished."""

import json
import sys
import warnings
from pathlib import Path

from mne_kron3._cli.bids.layout import entities
from mne_kron3._cli.fif import evokeds_as_bytes
from mne_kron3._cli.file_names import by_subject
from mne_kron3._cli.folder import Folder, check_is_ours, in_the_way, update
from mne_kron3._cli.job import Job, Outcome, SubjectJob
from mne_kron3._cli.manifest import Manifest
from mne_kron3._cli.recipe import flag
from mne_kron3._cli.study.group import Group, Member, fit_group
from mne_kron3._cli.study.methods import methods_paragraph
from mne_kron3._cli.study.question import Question
from mne_kron3._cli.study.subject import EFFECTS, ERRORS, PAGE
from mne_kron3._cli.tables import as_tsv
from mne_kron3._cli.wording import one_line, respell
from mne_kron3._report import page
from mne_kron3._report.methods import REFERENCE
from mne_kron3._report.results import Row, measures_tables, sentence
from mne_kron3._support.messages import listed

_RECORD = "-effects.json"
_MEASURE = ("effect", "measure", "channels", "tmin", "tmax")
_VALUE = ("value", "stderr", "low", "high", "unit", "p")
_SUBJECT_HEADS = ("subject", *_MEASURE, *_VALUE, "n_runs", "n_trials")
_GROUP_HEADS = (*_MEASURE, *_VALUE, "p_test", "n_subjects", "left_out")


class Study:
    """The recordings that the command selects, by subject, and their question."""

    def __init__(self, folder: Folder, sources: list[Path], question: Question) -> None:
        self.question, self._folder = question, folder
        self.subjects = by_subject({x: folder.names[x] for x in sources})
        self.errors: dict[str, str] = {}
        self.measures = folder.path / "measures.tsv"
        self.group = folder.path / "group.tsv"
        self._records = {name: self._read(name) for name in self.subjects}
        if not folder.overwrite:
            self._check_nothing_is_lost()
        folder.ignore_in_bids(["measures.tsv", "group.tsv", "subjects", "group"])

    def job(self, name: str, runs: list[Job]) -> SubjectJob | None:
        """Return the work on a subject with these runs, unless it is finished."""
        record = self._records[name]
        is_whole = all(self._file(name, x).exists() for x in (EFFECTS, ERRORS, PAGE))
        expected = self._describe([run.source for run in runs])
        is_same = all(record.get(key) == x for key, x in expected.items())
        if not runs or (is_whole and is_same and not self._folder.overwrite):
            return None
        reports = [f"{self._folder.names[run.source]}-report.html" for run in runs]
        return SubjectJob(name, runs, self.question, reports)

    def store(self, job: SubjectJob, outcome: Outcome) -> None:
        """Write a subject's files, each whole or not at all, and say what came out."""
        name = job.name
        if outcome.error:
            self.errors[name] = outcome.error
            print(f"{name}: {outcome.error}", file=sys.stderr, flush=True)
            return
        for ending in outcome.files:  # Old files must never pass for these results.
            self._file(name, ending).unlink(missing_ok=True)
        record = self._describe([run.source for run in job.runs]) | outcome.facts
        update(self._file(name, _RECORD), json.dumps(record, indent=1).encode())
        for ending, content in outcome.files.items():
            update(self._file(name, ending), content)
        self._records[name] = record
        print(f"{name}: Wrote {self._file(name, '-*')}", flush=True)
        for warning in outcome.warnings:
            print(f"{name}: warning: {warning}", file=sys.stderr)

    def conclude(self, failed: dict[Path, str]) -> tuple[str, bool]:
        """Write the tables and the group; return HTML, and whether all is answered."""
        members = [
            Member(x, self._records[x], (self._file(x, EFFECTS), self._file(x, ERRORS)))
            for x, runs in self.subjects.items()
            if x not in self.errors and not set(runs) <= set(failed)
        ]
        failures = [f"{name}: {error}" for name, error in self.errors.items()]
        if not members:  # Any earlier tables stay.
            return page.warning_box(failures), False
        rows = [row for member in members for row in member.rows()]
        errors = [f"There is no {x} in any subject." for x in self._unanswered(rows)]
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("ignore")
            warnings.simplefilter("always", RuntimeWarning)
            try:
                group = fit_group(members, self.question)
            except ValueError as error:
                group = Group()
                errors.append(f"There is no group result: {respell(one_line(error))}")
        notes = list(dict.fromkeys(respell(one_line(x.message)) for x in caught))
        lost = [self._folder.names[x].rpartition("/")[2] for x in failed]
        if lost := [*lost, *self.errors]:
            notes.append(f"These failed, and are left out: {listed(lost, len(lost))}.")
        self._write(group, rows, lost)
        for note in notes:
            print(f"group: warning: {note}", file=sys.stderr)
        for text in errors:
            print(f"mne-kron3: {text}", file=sys.stderr)
        self._announce(group.rows or (rows if len(members) == 1 else []))
        print(f"Wrote {self.measures}, {self.group}, {self._folder.overview}")
        html = self._html(members, group, rows, errors + notes + failures)
        return html, not (errors or self.errors)

    def _write(self, group: Group, rows: list[Row], lost: list[str]) -> None:
        counts = dict.fromkeys(
            x for row in rows for x in row if x.startswith("trials_")
        )
        heads = [*_SUBJECT_HEADS, *counts]
        lines = (
            [(dict.fromkeys(counts, 0) | x).get(key) for key in heads] for x in rows
        )
        update(self.measures, as_tsv(heads, lines))
        for row in group.rows:
            absent = set(self.subjects) - {x["subject"] for x in row["subjects"]}
            row["left_out"] = ", ".join(sorted({*absent, *lost}))
        lines = ([row.get(key) for key in _GROUP_HEADS] for row in group.rows)
        update(self.group, as_tsv(_GROUP_HEADS, lines))
        for ending, evokeds in ((EFFECTS, group.betas), (ERRORS, group.stderrs)):
            if evokeds:
                update(self._group_file(ending), evokeds_as_bytes(evokeds))
            else:
                self._group_file(ending).unlink(missing_ok=True)

    def _announce(self, rows: list[Row]) -> None:
        """Print the measures of the contrasts, or else of all effects, and any test."""
        lines = []
        for row in rows:
            if row["effect"] in (self.question.contrasts or [row["effect"]]):
                start = f"{row.get('subject', 'group')}, {row['effect']}:"
                if "value" in row:
                    lines.append(f"{start} the {sentence(row)}")
                if "p_test" in row:
                    lines.append(f"{start} over all channels, p = {row['p_test']:.2g}")
        for line in dict.fromkeys(lines):
            print(line)

    def _html(
        self, members: list[Member], group: Group, rows: list[Row], notes: list[str]
    ) -> str:
        own = [f"{x.name}: {text}" for x in members for text in x.record["warnings"]]
        rows = [row | {"effect": f"{row['subject']}: {row['effect']}"} for row in rows]
        parts = group.sections or [measures_tables(rows, "effect", "Trials")]
        links = ", ".join(
            page.link(x.name, f"subjects/{x.name}{PAGE}") for x in members
        )
        parts += [page.heading("Each subject's effects"), f"<p>{links}</p>"]
        parts.append(page.warning_box(own))
        texts = (methods_paragraph(members, self.question), REFERENCE)
        parts += [page.heading("Methods"), *map(page.paragraph, texts)]
        return "".join([page.warning_box(notes), *parts])

    def _unanswered(self, rows: list[Row]) -> list[str]:
        """Return the contrasts and the measures that no row has."""
        effects = {row["effect"] for row in rows}
        measured = {row["window"] for row in rows if "value" in row}
        lacks = [f"contrast {x!r}" for x in self.question.contrasts if x not in effects]
        windows = enumerate(self.question.windows)
        return lacks + [str(x) for index, x in windows if index not in measured]

    def _check_nothing_is_lost(self) -> None:
        """Raise if files are not ours, or answer something that is no longer asked."""
        check_is_ours(self.measures, "\t".join(_SUBJECT_HEADS).encode())
        check_is_ours(self.group, as_tsv(_GROUP_HEADS, []))
        files = (
            [] if self.group.exists() else [*map(self._group_file, (EFFECTS, ERRORS))]
        )
        now = self._describe([])["question"]
        for name, record in self._records.items():
            if not record:
                files += [self._file(name, x) for x in (_RECORD, EFFECTS, ERRORS, PAGE)]
                continue
            before, rows = record["question"], record["rows"]
            answered = {
                "contrast": [x for x in before["contrast"] if x in record["effects"]],
                "measure": [
                    before["measure"][x["window"]] for x in rows if "value" in x
                ],
            }
            changed = [x for x in now if x not in answered and before.get(x) != now[x]]
            changed += [
                x for x in answered if any(y not in now[x] for y in answered[x])
            ]
            if changed:
                raise FileExistsError(
                    f"{self._folder.path} has the effects of {name} from other options "
                    f"({listed(map(flag, changed))}). Use --overwrite, or another "
                    "--out."
                )
        if foreign := [file for file in files if file.exists()]:
            raise FileExistsError(in_the_way(foreign[0]))

    def _describe(self, runs: list[Path]) -> Manifest:
        """Return all that a subject's results depend on."""
        tasks = {
            entities(x).get("task", "") for own in self.subjects.values() for x in own
        }
        return {
            "question": self.question.record() | {"task": sorted(tasks)},
            "runs": {self._folder.names[x]: self._folder.digest(x) for x in runs},
        }

    def _read(self, name: str) -> Manifest:
        try:
            record = json.loads(self._file(name, _RECORD).read_bytes())
            return record if {"question", "runs", "rows"} <= set(record) else {}
        except (OSError, ValueError, TypeError):
            return {}

    def _file(self, name: str, ending: str) -> Path:
        return self._folder.path / "subjects" / f"{name}{ending}"

    def _group_file(self, ending: str) -> Path:
        return self._folder.path / "group" / f"group{ending}"
