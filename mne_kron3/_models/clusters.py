"""P-values of a window and of its clusters in time, from rearranged statistics."""

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import chain

import numpy as np

from mne_kron3._models.score import ROUNDING
from mne_kron3._support.types import Array

# The threshold comes from this many arrangements, and no others are kept in memory.
_N_KEPT = 1000


@dataclass(frozen=True, eq=False)
class Outcome:
    """The observed statistic, and how it stands among the rearranged ones."""

    statistic: Array  # (q,)
    threshold: Array  # (q,): the 95th percentile of the null at each time
    p: float
    spans: list[tuple[slice, float]]  # above the threshold, with corrected p-values


def compare_with_null(statistics: Iterator[tuple[Array, Array]]) -> Outcome:
    """Rank the first arrangement among all, which come in batches of b.

    A batch holds the (b,) statistics of the window and the (b, q) ones of each time. A
    span's mass, its area above the threshold, is ranked among the largest masses. No
    span is more significant than its window, so reporting both is still a single test.
    """
    kept: list[tuple[Array, Array]] = []
    for batch in statistics:
        kept.append(batch)
        if sum(len(x) for x, _ in kept) >= _N_KEPT:
            break
    total, observed = kept[0][0][0], kept[0][1][0].copy()
    threshold = np.quantile(np.vstack([x for _, x in kept])[:_N_KEPT], 0.95, axis=0)
    excess = np.maximum(observed - threshold, 0)
    edges = np.flatnonzero(np.diff(excess > 0, prepend=False, append=False))
    spans = [slice(*x) for x in edges.reshape(-1, 2).tolist()]
    masses = np.array([excess[x].sum() for x in spans])

    n_rows, n_larger, n_heavier = 0, 0, np.zeros(len(spans))
    for totals, courses in chain(kept, statistics):
        n_rows += len(totals)
        n_larger += int(np.sum(totals >= total * (1 - ROUNDING)))
        largest = _largest_masses(np.maximum(courses - threshold, 0))
        n_heavier += np.sum(largest[:, None] >= masses * (1 - ROUNDING), axis=0)
    corrected = (np.maximum(n_heavier, n_larger) / n_rows).tolist()
    pairs = list(zip(spans, corrected, strict=True))
    return Outcome(observed, threshold, n_larger / n_rows, pairs)


def _largest_masses(excess: Array) -> Array:
    """Return the largest sum of neighbouring positive values in each row."""
    totals = np.cumsum(excess, axis=1)
    at_last_gap = np.maximum.accumulate(totals * (excess == 0), axis=1)
    return np.max(totals - at_last_gap, axis=1)
