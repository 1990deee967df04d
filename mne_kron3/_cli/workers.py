"""Running jobs so that one that kills its process takes no other along.

No more jobs are under way than there are workers, so results never pile up.
"""

import sys
import time
from collections import deque
from collections.abc import Generator, Sequence
from concurrent.futures import FIRST_COMPLETED, BrokenExecutor, CancelledError, wait
from contextlib import suppress
from typing import Any

from joblib import cpu_count, effective_n_jobs
from joblib.externals.loky import ProcessPoolExecutor
from threadpoolctl import threadpool_info, threadpool_limits

from mne_kron3._cli.job import Job, Outcome, SubjectJob, run_job
from mne_kron3._cli.recipe import UsageError
from mne_kron3._cli.wording import one_line

AnyJob = Job | SubjectJob
Outcomes = Generator[Outcome, None, None]

_DIED = "Its process died, perhaps out of memory."


def run_locally(jobs: Sequence[AnyJob], n_jobs: int | None) -> Outcomes:
    """Run in that many other processes, or else in this one.

    Each worker has a pool of its own, since a death breaks the whole pool.
    """
    if n_jobs is None or not jobs:
        yield from map(run_job, jobs)
        return
    n_jobs = min(effective_n_jobs(n_jobs), len(jobs))
    allowed = min((x["num_threads"] for x in threadpool_info()), default=cpu_count())
    n_threads = max(min(allowed, cpu_count() // n_jobs), 1)
    waiting, idle = deque(jobs), [ProcessPoolExecutor(1) for _ in range(n_jobs)]
    running: dict[Any, tuple[AnyJob, ProcessPoolExecutor]] = {}
    try:
        while waiting or running:
            while waiting and idle:
                job, pool = waiting.popleft(), idle.pop()
                future = pool.submit(_limited, n_threads, run_job, job)
                running[future] = job, pool
            future = wait(running, return_when=FIRST_COMPLETED).done.pop()
            job, pool = running.pop(future)
            if died := isinstance(future.exception(), BrokenExecutor):
                pool.shutdown()
            idle.append(ProcessPoolExecutor(1) if died else pool)
            yield Outcome(job.source, error=_DIED) if died else future.result()
    finally:
        for pool in idle:
            pool.shutdown()
        for _, pool in running.values():
            pool.shutdown(kill_workers=True)


def _limited(n_threads: int, run: Any, job: AnyJob) -> Outcome:
    with threadpool_limits(n_threads):
        return run(job)


def run_on_dask(jobs: Sequence[AnyJob], scheduler: str) -> Outcomes:
    """Run on a cluster. Jobs that die in company are tried again, one at a time."""
    try:
        from distributed import Client
        from distributed.comm import CommClosedError
    except ImportError as error:
        raise ImportError(
            '--scheduler needs Dask. In the source folder: pip install ".[cluster]"'
        ) from error

    if not jobs:
        return
    try:
        client = Client(scheduler)
    except ValueError as error:
        raise UsageError(f"--scheduler {scheduler} is no address: {error}") from error
    with client:
        suspects: list[AnyJob] = []
        try:
            yield from _on_cluster(client, jobs, suspects)
            for job in suspects:
                yield from _on_cluster(client, [job], [])
        except Exception as error:  # Which one, depends on what Dask was doing.
            is_lost = isinstance(error, CancelledError | CommClosedError)
            if client.status == "running" and not is_lost:
                raise
            raise ConnectionError(
                f"The connection to the scheduler at {scheduler} was lost. What is "
                "finished is kept: run this again to go on."
            ) from error


def _on_cluster(
    client: Any, jobs: Sequence[AnyJob], suspects: list[AnyJob]
) -> Outcomes:
    import distributed

    waiting = deque(jobs)
    running: dict[Any, AnyJob] = {}
    in_company: set[Any] = set()
    while waiting or running:
        # At least one, since a cluster may start workers only when it has work.
        while waiting and len(running) < max(len(client.nthreads()), 1):
            job = waiting.popleft()
            running[client.submit(run_job, job, pure=False)] = job
            if len(running) > 1:
                in_company.update(x.key for x in running)
        with suppress(TimeoutError):
            distributed.wait(list(running), 0.5, return_when="FIRST_COMPLETED")
        _await_a_worker(client, running)
        for future in [x for x in running if x.done()]:
            job = running.pop(future)
            try:
                outcome = future.result()
            except distributed.KilledWorker:
                # Dask blames every job that the dead worker held.
                if future.key in in_company:
                    suspects.append(job)
                    continue
                outcome = Outcome(job.source, error=_DIED)
            except CancelledError:
                raise
            except Exception as error:  # The worker lacks this package, say.
                outcome = Outcome(job.source, error=one_line(error))
            finally:
                future.release()
            yield outcome


def _await_a_worker(client: Any, futures: Any) -> None:
    """Wait for as long as Dask waits for a connection, while nothing can happen."""
    import dask

    setting = dask.config.get("distributed.comm.timeouts.connect")
    patience, start, told = dask.utils.parse_timedelta(setting), time.monotonic(), False
    while not (client.nthreads() or any(future.done() for future in futures)):
        waited = time.monotonic() - start
        if waited > patience:
            raise TimeoutError(
                f"The cluster at {client.scheduler.address} has had no workers for "
                f"{patience:g} s. Start some, and run this again to go on."
            )
        if waited > 5 and not told:
            print("mne-kron3: the cluster has no workers. Waiting.", file=sys.stderr)
            told = True
        time.sleep(0.2)
