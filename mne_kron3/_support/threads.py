"""Threads for passes over the data.

An epoch's matrices are too small for BLAS to share well between cores, and the thread
pools of NumPy and SciPy get in each other's way. So BLAS is held to one thread during a
call. We run as many threads of our own instead, and give each of them whole epochs.
"""

import threading
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from functools import cache
from typing import Any, TypeVar

import numpy as np
from threadpoolctl import ThreadpoolController

T = TypeVar("T")

# A block of epochs has about this many numbers, which fit in the cache.
_BLOCK_SIZE = 2**17
# Blocks are dealt to a fixed number of tasks, so sums do not depend on the threads.
_N_TASKS = 8


class _Lease:
    """BLAS's threads, borrowed by the first caller and returned by the last."""

    lock = threading.Lock()
    n_holders = 0
    n_threads = 1
    limiter: Any = None


@cache
def _blas() -> ThreadpoolController:
    return ThreadpoolController().select(user_api="blas")


@contextmanager
def borrowed_threads() -> Iterator[int]:
    """Hold BLAS to one thread, and yield the number that it had."""
    with _Lease.lock:
        if not _Lease.n_holders:
            counts = [library["num_threads"] for library in _blas().info()]
            # Another package may have loaded a second BLAS that has no threads.
            _Lease.n_threads = max(counts, default=1)
            _Lease.limiter = _blas().limit(limits=1)
        _Lease.n_holders += 1
    try:
        yield _Lease.n_threads
    finally:
        with _Lease.lock:
            _Lease.n_holders -= 1
            if not _Lease.n_holders:
                _Lease.limiter.restore_original_limits()


def thread_map(function: Callable[..., T], tasks: Iterable[Any]) -> Iterator[T]:
    """Yield ``function(task)`` for each task, in order."""
    tasks = list(tasks)
    with borrowed_threads() as n_threads:
        if min(n_threads, len(tasks)) < 2:
            yield from map(function, tasks)
            return
        with ThreadPoolExecutor(n_threads) as pool:
            yield from pool.map(function, tasks)


def sum_over_blocks(
    function: Callable[[slice], Any], n_trials: int, trial_size: int, least: int = 1
) -> list[Any]:
    """Call ``function`` on blocks of ``least`` trials or more; sum what it returns.

    ``function`` returns a list of new arrays, or None if it only writes in place.
    The sums are in float64.
    """
    step = max(least, _BLOCK_SIZE // max(trial_size, 1), 1)
    blocks = [slice(start, start + step) for start in range(0, n_trials, step)]
    n_tasks = min(_N_TASKS, -(-len(blocks) // 2))
    tasks = [blocks[first::n_tasks] for first in range(n_tasks)]
    return _sum(thread_map(lambda task: _sum(map(function, task)), tasks))


def _sum(results: Iterable[Any]) -> list[Any]:
    """Add up lists of arrays, term by term."""
    totals: list[Any] = []
    for terms in results:
        if not totals:
            totals = [np.asarray(term, float) for term in terms or []]
            continue
        for total, term in zip(totals, terms, strict=True):
            total += term
    return totals
