"""Several files, reruns, interruptions and clusters."""

import os
import shutil
import signal
from pathlib import Path

import pytest
from helpers import read_tsv
from numpy.testing import assert_allclose

from mne_kron3 import read_cov
from mne_kron3._cli import cohort, folder
from mne_kron3._cli.job import ENDINGS, Outcome
from mne_kron3._cli.reading import Recipe


@pytest.fixture
def quick(monkeypatch):
    """Replace the fit by files that tell their source and options; list the calls."""
    calls = []

    def run_job(source, recipe):
        calls.append(source)
        facts = {"trials": 1, "channels": 1, "rank": 1, "message": ""}
        content = f"{source} {recipe.sfreq}".encode()
        return Outcome(source, dict.fromkeys(ENDINGS, content), facts)

    monkeypatch.setattr(cohort, "run_job", run_job)
    return calls


def snapshot():
    return {x.name: (x.read_bytes(), x.stat().st_ino) for x in Path("out").iterdir()}


def statuses():
    return {row["name"]: row["status"] for row in read_tsv("out/summary.tsv")}


def check_cohort(recording, raw, fit, *options):
    Path("broken.edf").write_text("no recording")
    raw.crop(0, 20).save("b_raw.fif")
    status, _, errors = fit(recording, "broken.edf", "b_raw.fif", "gone.fif", *options)
    assert status == 1
    assert "broken.edf: MNE reads no recording" in errors
    done, failed = {"a_raw": "done", "b_raw": "done"}, ("broken", "gone")
    assert statuses() == done | dict.fromkeys(failed, "failed")
    alone = cohort.run_job(Path("b_raw.fif"), Recipe())
    Path("alone-cov.h5").write_bytes(alone.files["-cov.h5"])
    assert_allclose(read_cov("out/b_raw-cov.h5").data, read_cov("alone-cov.h5").data)


def test_a_bad_file_fails_alone_with_joblib(recording, raw, fit):
    check_cohort(recording, raw, fit, "--jobs", 2)


def test_a_bad_file_fails_alone_on_dask(recording, raw, fit):
    distributed = pytest.importorskip("distributed")
    with distributed.LocalCluster(
        n_workers=1, threads_per_worker=2, host="127.0.0.1", dashboard_address=None
    ) as cluster:
        check_cohort(recording, raw, fit, "--scheduler", cluster.scheduler_address)
        assert cluster.scheduler.n_tasks == 4


def test_a_process_that_dies_fails_alone(monkeypatch):
    def run_job(source, recipe):
        return os._exit(1) if source.name == "b" else Outcome(source)

    monkeypatch.setattr(cohort, "run_job", run_job)
    outcomes = cohort._with_joblib([Path("a"), Path("b")], Recipe(), 2)
    assert {x.source.name: bool(x.error) for x in outcomes} == {"a": False, "b": True}


def test_a_rerun_skips_what_is_finished(recording, fit, quick):
    fit(recording)
    before = snapshot()
    status, output, _ = fit(recording, f"./{recording}")
    assert (status, len(quick)) == (0, 1)
    assert "skipped" in output
    assert snapshot() == before


@pytest.mark.parametrize("change", ["options", "input"])
def test_other_results_are_replaced_only_when_asked(recording, fit, quick, change):
    fit(recording)
    options = ["--sfreq", 50] if change == "options" else []
    if change == "input":
        Path(recording).write_text("edited")
    status, _, errors = fit(recording, *options)
    assert (status, len(quick)) == (1, 1)
    assert "--overwrite" in errors
    assert fit(recording, *options, "--overwrite")[0] == 0
    assert Path("out/a_raw-cov.h5").read_text().endswith("50.0" if options else "None")
    assert statuses() == {"a_raw": "done"}


@pytest.mark.parametrize(
    ("name", "part"), [("a.vhdr", "a.eeg"), ("a.ds", "a.ds/a.meg4")]
)
def test_every_part_of_an_input_is_watched(recording, fit, quick, name, part):
    Path("a.ds").mkdir()
    Path("a.vhdr").touch()
    Path(part).write_text("before")
    assert fit(name)[0] == fit(name)[0] == 0
    Path(part).write_text("after")
    assert fit(name)[0] == 1


@pytest.mark.parametrize("name", ["a_raw-cov.fif", "a_raw-job.json", "summary.tsv"])
def test_foreign_files_are_kept(recording, fit, quick, name):
    Path("out").mkdir()
    Path("out", name).write_text("mine")
    assert fit(recording)[0] == 1
    assert Path("out", name).read_text() == "mine"


def test_equal_names_do_not_collide(recording, fit, quick):
    files = [
        Path(x) for x in ("s1/x.set", "s2/X.set", "s2/X.edf", "s1_x.set", "s3/x.set")
    ]
    for file in files:
        file.parent.mkdir(exist_ok=True)
        shutil.copy(recording, file)
    assert fit(*files[:3])[0] == fit(files[3])[0] == fit(*files[::-1])[0] == 0
    rows = read_tsv("out/summary.tsv")
    assert len(quick) == len({row["name"].lower() for row in rows}) == 5
    for row in rows:
        assert Path("out", f"{row['name']}-cov.h5").read_text() == f"{row['file']} None"


@pytest.mark.parametrize("n_written", range(5))
def test_an_interrupted_run_resumes(recording, fit, quick, monkeypatch, n_written):
    count = iter(range(99))

    def write(path, content):
        with folder.atomic_write(path, overwrite=True) as scratch:
            scratch.write_bytes(content[:3])
            if next(count) == n_written:
                signal.raise_signal(signal.SIGTERM)
            scratch.write_bytes(content)

    monkeypatch.setattr(folder, "_write", write)
    assert fit(recording)[0] == 130
    assert [len(content) > 3 for content, _ in snapshot().values()] == [True] * (
        n_written + 1
    )
    assert statuses() == {"a_raw": "pending"}
    assert fit(recording)[0] == 0
    assert len(snapshot()) == 6
