"""Processes and clusters: a file that fails, or kills its worker, does so alone."""

import logging
import os
import time
from pathlib import Path

import pytest
from cli.inputs import read
from helpers import read_tsv
from numpy.testing import assert_allclose

from mne_kron3 import compute_covariance, read_cov
from mne_kron3._cli import workers
from mne_kron3._cli.job import Job, Outcome
from mne_kron3._cli.recipe import Recipe
from mne_kron3._cli.recording import ENDINGS

SOURCES = [Path(name) for name in ("a", "huge", "b")]


def statuses():
    return {row["name"]: row["status"] for row in read_tsv("out/summary.tsv")}


@pytest.fixture
def dask():
    # If first imported within dask.config.set, it loses its defaults afterwards.
    pytest.importorskip("distributed")
    return pytest.importorskip("dask")


def local_cluster(**options):
    from distributed import LocalCluster

    return LocalCluster(
        host="127.0.0.1",
        dashboard_address=None,
        silence_logs=logging.CRITICAL,
        memory_limit=0,
        **options,
    )


def test_a_bad_file_fails_alone(recording, fit):
    Path("broken.edf").write_text("no recording")
    status, _, errors = fit("broken.edf", recording, "gone.fif", "--jobs", 2)
    assert status == 1
    assert "broken.edf: MNE reads no recording" in errors
    assert "gone.fif: There is no such file" in errors
    assert statuses() == {"a_raw": "done", "broken": "failed", "gone": "failed"}
    here = compute_covariance(read(recording).apply_proj())
    assert_allclose(read_cov("out/a_raw-cov.h5").data, here.data)


def test_a_process_that_dies_fails_alone_and_again_in_a_rerun(fit, monkeypatch):
    command = os.getpid()

    def run_job(job):
        source = job.source
        assert os.getpid() != command
        with Path("calls").open("a") as file:
            print(source.name, file=file)
        if source.name == "huge":
            os._exit(1)
        facts = {"trials": 1, "channels": 1, "rank": 1}
        return Outcome(source, dict.fromkeys(ENDINGS, b""), facts)

    monkeypatch.setattr(workers, "run_job", run_job)
    for _ in range(2):
        status, _, errors = fit(*SOURCES)
        assert (status, errors.startswith("huge: Its process died")) == (1, True)
        assert statuses() == {"a": "done", "huge": "failed", "b": "done"}
    assert Path("calls").read_text().split() == ["a", "huge", "b", "huge"]


def test_a_file_that_kills_its_dask_worker_fails_alone(dask, monkeypatch, tmp_path):
    """Two workers are reported and one exists, so that two jobs die together."""

    def run_job(job):
        source = job.source
        time.sleep(0.3)
        if source.name == "huge":
            (tmp_path / f"killed {os.getpid()}").touch()
            os._exit(1)
        time.sleep(0.5)
        return Outcome(source)

    monkeypatch.setattr(workers, "run_job", run_job)
    settings = {
        "distributed.scheduler.allowed-failures": 0,
        "distributed.deploy.lost-worker-timeout": "300s",
    }
    with (
        dask.config.set(settings),
        local_cluster(n_workers=1, threads_per_worker=2) as cluster,
    ):
        monkeypatch.setattr("distributed.Client.nthreads", lambda _: {"a": 1, "b": 1})
        jobs = [Job(source, Recipe()) for source in SOURCES[:2]]
        outcomes = workers.run_on_dask(jobs, cluster.scheduler_address)
        died = {x.source.name: "died" in x.error for x in outcomes}
    assert died == {"a": False, "huge": True}
    assert len(list(tmp_path.glob("killed *"))) == 2


def test_a_cluster_without_workers_is_reported_and_later_used(dask, recording, fit):
    with local_cluster(n_workers=0, processes=False, protocol="tcp") as cluster:
        question = ("--events", "left", "--measure", "Oz", 0, 0.1, "--sfreq", 50)
        arguments = (recording, *question, "--scheduler", cluster.scheduler_address)
        with dask.config.set({"distributed.comm.timeouts.connect": "1s"}):
            status, _, errors = fit(*arguments)
        assert (status, statuses()) == (1, {"a_raw": "pending"})
        assert "no workers for 1 s" in errors
        cluster.scale(1)
        assert (fit(*arguments)[0], statuses()) == (0, {"a_raw": "done"})
    assert read_tsv("out/measures.tsv")[0]["n_trials"] == "15"


def test_a_lost_scheduler_ends_in_a_message(dask, recording, fit, monkeypatch):
    with local_cluster(n_workers=1, processes=False, protocol="tcp") as cluster:
        wait = workers._await_a_worker

        def close_and_wait(client, futures):
            cluster.close()
            wait(client, futures)

        monkeypatch.setattr(workers, "run_job", lambda job: time.sleep(1.5))
        monkeypatch.setattr(workers, "_await_a_worker", close_and_wait)
        with dask.config.set({"distributed.comm.timeouts.connect": "1s"}):
            status, _, errors = fit(recording, "--scheduler", cluster.scheduler_address)
    assert (status, statuses()) == (1, {"a_raw": "pending"})
    assert "scheduler at tcp://127.0.0.1" in errors
