"""From a BIDS folder to the subjects' measures and the group's."""

import re
import shutil
from pathlib import Path

import mne
import numpy as np
import pandas as pd
import pytest
from cli.inputs import HEADS, noise, write_recording
from numpy.testing import assert_allclose

from mne_kron3 import preprocess, stats
from mne_kron3._cli import cohort, job
from mne_kron3._cli.recording import AVERAGES, ENDINGS
from mne_kron3._cli.workers import run_locally

SFREQ = 40.0
OPTIONS = ("study", "--events", "a", "b", "--reference", "keep", "--l-freq", 0)
QUESTION = ("--baseline", -0.2, 0, "--contrast", "a - b", "--measure", "pz", 0.2, 0.3)
ONSETS = 1.0 + np.arange(36)


def write_run(stem, seed, labels="ab", sizes=None, onsets=ONSETS, **columns):
    """Write a run in which Pz responds to "a" with 40 µV from 0.1 to 0.375 s."""
    raw, names = noise(38, SFREQ, seed), np.resize(list(labels), len(onsets))
    response = np.zeros(raw.n_times)
    sizes = 40e-6 * (names == "a") if sizes is None else sizes
    for onset, size in zip(onsets, sizes, strict=True):
        response[round(onset * SFREQ) + np.arange(4, 16)] += size
    raw.apply_function(lambda x: x + response, "Pz")
    rows = zip(onsets, 0 * onsets, names, *columns.values(), strict=True)
    path = write_recording(stem, raw, (*HEADS, *columns), *rows, ending="eeg.fif")
    events = np.c_[np.round(onsets * SFREQ), 0 * onsets, 1 + (names != "a")].astype(int)
    return path, events


def table(name):
    return pd.read_csv(f"out/{name}.tsv", sep="\t", keep_default_na=False, na_values="")


@pytest.fixture
def fitted(monkeypatch):
    """Work in this process, without covariances and figures; list the subjects."""
    names, fit_subject = [], job.fit_subject

    def fit_recording(*_):
        facts = {"trials": 1, "channels": 1, "rank": 1}
        return dict.fromkeys([*ENDINGS, AVERAGES], b""), facts, []

    def counted(*arguments):
        names.append(arguments[3])
        return fit_subject(*arguments)

    monkeypatch.setattr(cohort, "run_locally", lambda jobs, _: run_locally(jobs, None))
    monkeypatch.setattr(job, "fit_recording", fit_recording)
    monkeypatch.setattr(job, "fit_subject", counted)
    monkeypatch.setattr(job.gc, "collect", lambda: None)
    monkeypatch.setattr(stats.Effect, "plot", lambda *_, **__: None)
    monkeypatch.setattr("mne_kron3._cli.study.group.plot_intervals", lambda *_: None)
    monkeypatch.setattr("mne_kron3._report.page.image", lambda *_: "")
    return names


def test_the_measures_are_the_librarys_and_runs_are_pooled(fit, fitted):
    runs = {
        "sub-1": [write_run("sub-1_task-go", 1)],
        "sub-2": [write_run("sub-2_task-go", 2)],
        "sub-3": [
            write_run("sub-3_ses-a_task-go", 3, "b"),
            write_run("sub-3_ses-b_task-go", 4),
        ],
    }
    write_run("sub-4_task-go", 5)[0].write_text("broken")
    status, output, errors = fit(*OPTIONS, *QUESTION)
    assert (status, "group, a - b: the mean at Pz" in output) == (1, True)

    rows = table("measures").set_index(["effect", "subject"]).loc["a - b"]
    effects = []
    for subject, own in runs.items():
        epochs = []
        for path, events in own:
            raw = preprocess(mne.io.read_raw(path), l_freq=None, reference=None)
            ids = {x: k for k, x in enumerate("ab", 1) if k in events[:, 2]}
            epochs.append(mne.Epochs(raw, events, ids, baseline=None, preload=True))
        effect = stats.linear_regression(epochs, baseline=(-0.2, 0)).contrast("a - b")
        effects.append(effect)
        expected = effect.measure("mean", picks="Pz", tmin=0.2, tmax=0.3)
        for key in ("value", "stderr", "low", "high", "p"):
            assert_allclose(rows.loc[subject, key], getattr(expected, key), rtol=1e-5)
        for ending, evoked in (("ave", effect.beta), ("stderr-ave", effect.stderr)):
            saved = mne.read_evokeds(f"out/subjects/{subject}-{ending}.fif", "a - b")
            assert_allclose(saved.data, evoked.data, atol=1e-10)
    assert_allclose(rows["value"], 40e-6, atol=5e-6)
    counts = rows[["n_runs", "n_trials", "trials_a", "trials_b"]].to_numpy().tolist()
    assert counts == [[1, 36, 18, 18], [1, 36, 18, 18], [2, 72, 18, 54]]

    group, effect = table("group").iloc[0], stats.group_regression(effects)["mean"]
    expected = effect.measure("mean", picks="Pz", tmin=0.2, tmax=0.3)
    for key in ("value", "stderr", "low", "high", "p"):
        assert_allclose(group[key], getattr(expected, key), rtol=1e-3)
    assert group["p_test"] == 1 / 4  # The least that three subjects' signs allow.
    assert list(group[["effect", "unit", "n_subjects"]]) == ["a - b", "V", 3]
    page = Path("out/overview.html").read_text("utf-8")
    for text in (group["left_out"], errors, page.partition("<h2>")[0]):
        assert "sub-4_task-go_eeg" in text
    assert page.index("a - b, in 3 subjects") < page.index("Methods")


def test_a_rerun_fits_what_is_new_and_loses_nothing(fit, fitted):
    for subject in "12":
        write_run(f"sub-{subject}_task-go", int(subject))
    typo = fit(*OPTIONS, *QUESTION[:4], "a - c")
    assert (typo[0], "no contrast 'a - c' in any subject" in typo[2]) == (1, True)
    assert fit(*OPTIONS, *QUESTION)[0] == 0
    fitted.clear()
    before = Path("out/measures.tsv").read_bytes()
    assert fit(*OPTIONS, *QUESTION)[0] == 0
    assert "other options (--baseline)" in fit(*OPTIONS, *QUESTION[3:])[2]
    assert "other options (--measure)" in fit(*OPTIONS, *QUESTION[:5])[2]
    assert fit(*OPTIONS, *QUESTION, "--h-freq", 9)[0] == 1
    assert (fitted, Path("out/measures.tsv").read_bytes()) == ([], before)

    write_run("sub-3_task-go", 3)
    assert fit(*OPTIONS, *QUESTION)[0] == 0
    assert (fitted, set(table("group")["n_subjects"])) == (["sub-3"], {3})
    status, _, errors = fit(*OPTIONS, *QUESTION, "--bads", "sub-2:Pz")
    assert (status, fitted) == (0, ["sub-3", "sub-2"])
    assert "sub-2: warning: There is no mean at pz from 0.2 to 0.3 s: Pz is" in errors
    values = table("measures").query("effect == 'a - b'")["value"]
    assert list(values.isna()) == [False, True, False]
    group = table("group").iloc[0]
    assert_allclose(group["value"], values.mean(), rtol=0.01)
    assert (group["n_subjects"], group["left_out"]) == (2, "sub-2")


def test_runs_may_differ_in_their_bad_channels(fit, fitted):
    for run in (1, 2):
        write_run(f"sub-1_task-go_run-{run}", run)
    values = []
    for bads in (["sub-1_run-1:Fz", "sub-1_run-2:Oz"], ["Fz", "Oz"]):
        options = (*OPTIONS[:4], *QUESTION, "--overwrite", "--bads", *bads)
        assert fit(*options)[::2] == (0, "")
        values.append(table("measures")["value"])
    assert_allclose(*values, rtol=1e-6)


def test_a_formula_gives_a_slope(fit, fitted):
    times = np.random.default_rng(0).uniform(0, 2, 36).round(2)
    write_run("sub-1_task-go", 1, sizes=3e-5 * times, rt=["n/a", *times[1:]])
    question = ("--formula", "~ condition + rt", *QUESTION[3:])
    status, _, errors = fit(*OPTIONS, *question)
    assert (status, "warning: 1 of 36 epochs lack a value" in errors) == (0, True)
    rows = table("measures").set_index("effect")
    assert rows.loc["rt", "low"] < 3e-5 < rows.loc["rt", "high"] < 4e-5
    assert rows.loc["rt", "trials_a"] == 17
    assert_allclose(rows["value"]["a - b"], -rows["value"]["condition[T.b]"])
    write_run("sub-1_task-go", 1, rt=["fast", *times[1:]])
    assert "but also 'fast'" in fit(*OPTIONS, *question, "--overwrite")[2]


def test_overlap_separates_responses(fit, fitted):
    """Each "b" follows an "a" closely, and has no response of its own."""
    lags = np.random.default_rng(0).integers(1, 12, 36) / SFREQ
    onsets = np.column_stack([ONSETS, ONSETS + lags]).ravel()
    for run in (1, 2):
        write_run(f"sub-1_task-go_run-{run}", run, onsets=onsets)
    values = []
    for option in ((), ("--overlap",)):
        assert (
            fit(*OPTIONS, *option, "--measure", "Pz", 0.1, 0.2, "--overwrite")[0] == 0
        )
        values.append(table("measures").set_index("effect")["value"])
    errors = fit(*OPTIONS, "--overlap", "--drop", "sub-1_run-1:5", "--overwrite")[2]
    assert re.search(r"sub-1: warning: [23] of 144 events lie in bad spans", errors)
    assert values[0]["b"] > 15e-6
    assert_allclose(values[1][["a", "b"]], [40e-6, 0], atol=6e-6)


def test_a_slope_with_overlap(fit, fitted):
    rng = np.random.default_rng(0)
    times, onsets = (
        rng.uniform(0, 2, 60).round(2),
        1 + rng.choice(1400, 60, False) / SFREQ,
    )
    write_run("sub-1_task-go", 1, "ab", 3e-5 * times, onsets, rt=[*times[:-1], "n/a"])
    question = ("--overlap", "--formula", "~ condition + rt", *QUESTION[5:])
    assert "1 of 60 events lack a value" in fit(*OPTIONS, *question)[2]
    values = table("measures").set_index("effect")["value"]
    expected = 3e-5 * np.array([times.mean(), times.mean(), 1])
    assert_allclose(values[["a", "b", "rt"]], expected, atol=4e-6)


def test_files_are_subjects_and_their_text_stays_text(fit, fitted):
    name = "=<i>$x^"
    for seed, path in enumerate(("<b>-epo.fif", "sub-7/x-epo.fif", "sub-7/y-epo.fif")):
        epochs = mne.make_fixed_length_epochs(noise(9, SFREQ, seed), 0.5, preload=True)
        epochs.event_id = {name: 1}
        Path(path).parent.mkdir(exist_ok=True)
        epochs.rename_channels({"Pz": "<u>"}).save(path)
    assert fit(*Path().rglob("*.fif"), "--measure", "<u>", 0, 0.1)[0] == 0
    rows = table("measures")[["subject", "effect", "n_runs"]].to_numpy().tolist()
    assert rows == [["<b>", f"'{name}", 1], ["sub-7", f"'{name}", 2]]
    for path in ("overview.html", "subjects/<b>-report.html"):
        page = Path("out", path).read_text("utf-8")
        assert "=&lt;i&gt;$x^" in page
        assert not any(tag in page for tag in ("<i>", "<b>", "<u>"))


def test_the_second_release_s_folder_gets_a_question(fit, fitted):
    shutil.copytree(Path(__file__).parent / "second_release/study", "study")
    out = Path("study/derivatives/kron3")
    (before,) = (x.read_bytes() for x in out.rglob("*-cov.h5"))
    assert fit(*OPTIONS[:4], *QUESTION, out=str(out))[::2] == (0, "")
    assert [x.read_bytes() for x in out.rglob("*-cov.h5")] == [before]
    assert (fitted, "subjects" in (out / ".bidsignore").read_text()) == (
        ["sub-01"],
        True,
    )


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("--measure Pz 0.3", "as in --measure Pz 0.3 0.5"),
        ("--measure 0.3 0.5", "as in --measure Pz 0.3 0.5"),
        ("--measure Pz 0.3 0.5 median", "one of mean, area"),
        ("--measure Pz 0.5 0.3 peak_latency pos", "start before it ends"),
        ("--baseline 0 -0.2", "start before it ends"),
        ("--overlap", "tasks go, rest. Choose one with --task"),
    ],
)
def test_a_wrong_question_tries_no_file(fit, arguments, message):
    for task in ("go", "rest"):
        write_run(f"sub-1_task-{task}", 0)
    status, _, errors = fit(*OPTIONS, *arguments.split())
    assert (status, message in errors, Path("out").exists()) == (2, True, False)


@pytest.mark.parametrize("name", ["measures.tsv", "subjects/sub-1-ave.fif"])
def test_foreign_files_are_kept(fit, name):
    write_run("sub-1_task-go", 0)
    Path("out/subjects").mkdir(parents=True)
    Path("out", name).write_text("mine")
    assert "exists already" in fit(*OPTIONS, *QUESTION)[2]
    assert Path("out", name).read_text() == "mine"
