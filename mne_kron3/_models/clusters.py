"""P-values of a window and of its clusters in time, from rearranged statistics."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from itertools import chain

import numpy as np

from mne_kron3._models.variances import TINY
from mne_kron3._support.types import Array

# Percentiles come from this many arrangements, and no others are kept in memory.
_N_KEPT = 1000
# Statistics that differ by less, relatively, are tied.
_TIE = 1e-6


@dataclass(frozen=True, eq=False)
class Outcome:
    """The observed statistic, and how it stands among the rearranged ones."""

    statistic: Array  # (q,)
    threshold: Array  # (q,): the 95th percentile of the null at each time
    p: float
    spans: list[tuple[slice, float]]  # above the threshold, with corrected p-values


def compare_with_null(statistics: Iterator[tuple[Array, Array]]) -> Outcome:
    """Rank the first arrangement among all, which come in batches of b.

    A batch holds the (b,) statistics of the window, which gather a weak and lasting
    effect, and the (b, q) ones of each time. A span's mass is its area above the
    threshold, and shows a brief effect. Each arrangement counts by the more extreme of
    its window and its spans (Westfall and Young 1993), so all p-values are one test.
    """
    kept: list[tuple[Array, Array]] = []
    for batch in statistics:
        kept.append(batch)
        if sum(len(x) for x, _ in kept) >= _N_KEPT:
            break
    totals, courses = (np.concatenate(x)[:_N_KEPT] for x in zip(*kept, strict=True))
    observed, threshold = courses[0].copy(), np.quantile(courses, 0.95, axis=0)
    of_window = _standardiser(totals)
    of_mass = _standardiser(_largest_masses(courses, threshold))

    def extremes(totals: Array, courses: Array) -> Array:
        masses = _largest_masses(courses, threshold)
        of_spans = np.where(masses > 0, of_mass(masses), -np.inf)
        return np.maximum(of_window(totals), of_spans)

    edges = np.flatnonzero(np.diff(observed > threshold, prepend=False, append=False))
    spans = [slice(*x) for x in edges.reshape(-1, 2).tolist()]
    masses = np.array([np.sum(observed[x] - threshold[x]) for x in spans])
    found = np.append(extremes(totals[:1], courses[:1]), of_mass(masses))
    found -= _TIE * (1 + np.abs(found))
    n_rows, n_larger = 0, np.zeros(len(found))
    for batch in chain(kept, statistics):
        n_rows += len(batch[0])
        n_larger += np.sum(extremes(*batch)[:, None] >= found, axis=0)
    p, *corrected = (n_larger / n_rows).tolist()
    return Outcome(observed, threshold, p, list(zip(spans, corrected, strict=True)))


def _standardiser(null: Array) -> Callable[[Array], Array]:
    """Return the linear map of a null's median to 0, and its 95th percentile to 1."""
    median, high = np.quantile(null, [0.5, 0.95])
    scale = max(high - median, _TIE * null.max(), TINY)
    return lambda values: (values - median) / scale


def _largest_masses(courses: Array, threshold: Array) -> Array:
    """Return each row's largest area above the threshold without a gap."""
    excess = np.maximum(courses - threshold, 0)
    totals = np.cumsum(excess, axis=1)
    at_last_gap = np.maximum.accumulate(totals * (excess == 0), axis=1)
    return np.max(totals - at_last_gap, axis=1)
