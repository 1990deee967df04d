"""Long loops through joblib, with results that do not depend on ``n_jobs``."""

import warnings
from collections.abc import Callable, Sequence
from numbers import Integral
from typing import Any, TypeVar

import mne
from joblib import Parallel, delayed

from mne_kron3._support.messages import progress, warn
from mne_kron3._support.threads import borrowed_threads

T = TypeVar("T")


def check_jobs(n_jobs: int | None) -> None:
    """Raise unless joblib can make sense of ``n_jobs``."""
    if n_jobs is not None and not (isinstance(n_jobs, Integral) and n_jobs):
        raise ValueError(
            f"n_jobs must be None, a number of processes or -1 for all, got {n_jobs!r}."
        )


def map_jobs(
    function: Callable[..., T],
    tasks: Sequence[tuple[Any, ...]],
    n_jobs: int | None,
    description: str,
) -> list[T]:
    """Return ``function(*task)`` for each task, and give each warning once."""
    results, messages = [], []
    bar = progress(None, description, len(tasks))
    # Under joblib's threading backend, tasks would restore one another's settings.
    with bar, mne.use_log_level("error"), warnings.catch_warnings():
        parallel = Parallel(n_jobs, return_as="generator")
        for result, caught in parallel(delayed(_quietly)(function, x) for x in tasks):
            results.append(result)
            messages += caught
            bar.update()
    for message in dict.fromkeys(messages):
        warn(message)
    return results


def _quietly(function: Callable[..., T], task: tuple[Any, ...]) -> tuple[T, list[str]]:
    """Run one task; return its warnings too, which another process would lose."""
    with (
        borrowed_threads(),  # BLAS rounds differently with more threads
        mne.use_log_level("error"),
        warnings.catch_warnings(record=True) as caught,
    ):
        warnings.simplefilter("always", RuntimeWarning)
        result = function(*task)
    return result, [str(x.message) for x in caught if x.category is RuntimeWarning]
