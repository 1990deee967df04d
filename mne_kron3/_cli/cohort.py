"""Many recordings: one after another, in several processes, or on a Dask cluster."""

import os
import sys
from collections.abc import Generator
from concurrent.futures import BrokenExecutor
from contextlib import closing
from pathlib import Path

from joblib import Parallel, delayed

from mne_kron3._cli.folder import Folder
from mne_kron3._cli.job import Outcome, one_line, run_job
from mne_kron3._cli.reading import Recipe

Outcomes = Generator[Outcome, None, None]


def run_cohort(
    files: list[Path],
    out: Path,
    recipe: Recipe,
    overwrite: bool,
    n_jobs: int,
    scheduler: str | None,
) -> int:
    """Fit what is not finished yet, and return the number of failures."""
    if n_jobs == 0:
        raise ValueError("--jobs must be a number of processes, or -1 for all cores.")
    # Links stay unresolved: data sets under git-annex keep their names only there.
    shown = {Path(os.path.abspath(file)): file for file in files}  # noqa: PTH100
    folder = Folder(out, list(shown), recipe, overwrite)
    errors: dict[Path, str] = {}

    def fail(source: Path, message: str) -> None:
        errors[source] = message
        print(f"{shown[source]}: {message}", file=sys.stderr, flush=True)

    todo = []
    for source in shown:
        try:
            if folder.is_finished(source):
                print(f"{shown[source]}: finished already, skipped")
            else:
                todo.append(source)
        except FileExistsError as error:
            fail(source, str(error))

    if scheduler is None:
        outcomes = _with_joblib(todo, recipe, n_jobs)
    else:
        outcomes = _with_dask(todo, recipe, scheduler)
    try:
        with closing(outcomes):
            for outcome in outcomes:
                if outcome.error:
                    fail(outcome.source, outcome.error)
                    continue
                folder.store(outcome)
                _announce(outcome, shown[outcome.source], folder)
    finally:
        folder.summarize(errors)
    if len(shown) > 1:
        print(
            f"{len(shown) - len(errors)} done, {len(errors)} failed: {folder.summary}"
        )
    return len(errors)


def _announce(outcome: Outcome, file: Path, folder: Folder) -> None:
    facts, stem = outcome.facts, folder.path / folder.names[outcome.source]
    sizes = "{trials} trials, {channels} channels, rank {rank}".format(**facts)
    print(f"{file}: {sizes}. Wrote {stem}-*", flush=True)
    if facts["message"]:
        print(f"{file}: warning: {facts['message']}", file=sys.stderr)


def _with_joblib(sources: list[Path], recipe: Recipe, n_jobs: int) -> Outcomes:
    def run(batch: list[Path]) -> Outcomes:
        parallel = Parallel(n_jobs, return_as="generator_unordered", batch_size=1)
        return parallel(delayed(run_job)(source, recipe) for source in batch)

    left = list(sources)
    try:
        for outcome in run(sources):
            left.remove(outcome.source)
            yield outcome
    except BrokenExecutor:
        # A process that dies takes the others along, so the rest go one at a time.
        for source in left:
            try:
                yield from run([source])
            except BrokenExecutor:
                yield Outcome(source, error="Its process died, perhaps out of memory.")


def _with_dask(sources: list[Path], recipe: Recipe, scheduler: str) -> Outcomes:
    try:
        from distributed import Client, as_completed
    except ImportError as error:
        raise ImportError(
            '--scheduler needs Dask. In the source folder: pip install ".[cluster]"'
        ) from error

    with Client(scheduler) as client:
        futures = {client.submit(run_job, x, recipe, pure=False): x for x in sources}
        for future in as_completed(list(futures)):
            source = futures.pop(future)
            try:
                outcome = future.result()
            except Exception as error:  # The worker died, or lacks this package.
                outcome = Outcome(source, error=one_line(error))
            future.release()
            yield outcome
