"""The sparse design of responses that overlap.

A term has a coefficient for each lag of its window: a finite impulse response (Smith
and Kutas 2015). The recording is cut into blocks, which take the place of trials.
"""

from dataclasses import dataclass
from functools import cached_property
from itertools import combinations_with_replacement, pairwise
from typing import NamedTuple

import numpy as np
from scipy import sparse

from mne_kron3._models.continuous.autoregression import ORDER
from mne_kron3._support.types import Array


class Term(NamedTuple):
    """Each event adds its value times the term's response, from its start on."""

    starts: Array  # (e,), ascending: the time of each event's first lag, in samples
    values: Array  # (e,)
    n_lags: int


class Blocks(NamedTuple):
    """The r blocks of q samples, in the order of time.

    Blocks may overlap, so that all have one length, but each sample that is fitted
    belongs to one block. Neighbouring blocks form a cluster, and the noise of different
    clusters is taken to be independent.
    """

    times: Array  # (r, q)
    owns: Array  # (r, q): whether the sample belongs to this block
    clusters: Array  # (r,), ascending from 0


class Cluster(NamedTuple):
    """Some blocks, and the m samples that they own.

    A segment is a run of those without a gap. A filter starts anew in each, over its
    head: the first ORDER samples.
    """

    blocks: slice
    owns: Array  # (b, q)
    owners: Array  # (m,): the block of each sample
    times: Array  # (m,)
    heads: Array  # (segments, ORDER): places among the m samples; −1 past a short one
    matrix: sparse.csr_array  # (b × q, n): the design at all samples of the blocks


class Neighbours(NamedTuple):
    """The events of a second term around each event of a first.

    Lag l of an event meets lag m of one that starts l − m later.
    """

    values: sparse.csr_array  # (delays, events of the first)
    places: Array  # of each (l, m) in an array of (delays, lags of the first)


@dataclass(frozen=True, eq=False)
class LaggedDesign:
    """A design X with a row for each sample, and n columns of terms and lags."""

    terms: list[Term]
    blocks: Blocks

    @cached_property
    def columns(self) -> list[slice]:
        """The columns of each term."""
        edges = np.cumsum([0, *(term.n_lags for term in self.terms)]).tolist()
        return [slice(*pair) for pair in pairwise(edges)]

    @property
    def n_columns(self) -> int:
        """The number of coefficients of one channel."""
        return self.columns[-1].stop

    @cached_property
    def n_times(self) -> int:
        """The length of the time axis, which holds all windows once filtered."""
        ends = (term.starts[-1] + term.n_lags + ORDER for term in self.terms)
        return int(max(self.blocks.times.max() + 1, *ends))

    @cached_property
    def owners(self) -> Array:
        """The block of each time, or −1."""
        times, owns, _ = self.blocks
        owners = np.full(self.n_times, -1)
        owners[times[owns]] = np.nonzero(owns)[0]
        return owners

    @cached_property
    def is_beyond_heads(self) -> Array:
        """For each time, whether it lies in a segment, after the head."""
        is_beyond = self.owners >= 0
        for cluster in self.clusters:
            is_beyond[cluster.times[cluster.heads[cluster.heads >= 0]]] = False
        return is_beyond

    @cached_property
    def clusters(self) -> list[Cluster]:
        """The clusters, in the order of time."""
        times, owns, labels = self.blocks
        edges = np.searchsorted(labels, np.arange(labels[-1] + 2))
        matrix, clusters = self._matrix(), []
        for blocks in (slice(*pair) for pair in pairwise(edges)):
            own = times[blocks][owns[blocks]]
            starts = np.flatnonzero(np.diff(own, prepend=-2) != 1)
            heads = starts[:, None] + np.arange(ORDER)
            heads[heads >= np.append(starts[1:], len(own))[:, None]] = -1
            owners = blocks.start + np.nonzero(owns[blocks])[0]
            rows = matrix[times[blocks].ravel()]
            clusters.append(Cluster(blocks, owns[blocks], owners, own, heads, rows))
        return clusters

    @cached_property
    def heads(self) -> tuple[sparse.csr_array, Array]:
        """The rows of X in all heads, and their (segments, ORDER) blocks, or −1."""
        rows, owners = [], []
        for x in self.clusters:
            rows.append(x.matrix[np.flatnonzero(x.owns)[x.heads.ravel()]])
            owners.append(np.where(x.heads < 0, -1, x.owners[x.heads]))
        return sparse.vstack(rows, format="csr"), np.concatenate(owners)

    @cached_property
    def neighbours(self) -> dict[tuple[int, int], Neighbours]:
        """The pairs of terms whose windows overlap, once a filter has widened them."""
        pairs = {}
        for a, b in combinations_with_replacement(range(len(self.terms)), 2):
            first, second = self.terms[a], self.terms[b]
            n_own, n_other = first.n_lags + ORDER, second.n_lags + ORDER
            low = np.searchsorted(second.starts, first.starts - n_other, "right")
            counts = np.searchsorted(second.starts, first.starts + n_own) - low
            if counts.any():
                i = np.repeat(np.arange(len(counts)), counts)
                j = np.arange(len(i)) + (low + counts - np.cumsum(counts))[i]
                delays = second.starts[j] - first.starts[i] + n_other - 1
                shape = n_own + n_other - 1, len(counts)
                own, other = np.ogrid[:n_own, :n_other]
                pairs[a, b] = Neighbours(
                    sparse.csr_array((second.values[j], (delays, i)), shape=shape),
                    (own - other + n_other - 1) * n_own + own,
                )
        return pairs

    def at_lags(self, of_blocks: Array, term: Term) -> Array:
        """Spread (r,) values over a term's (events, lags), with NaN outside blocks."""
        owners = windows_of(self.owners, term.starts, term.n_lags)
        return np.append(of_blocks, np.nan)[owners]

    @cached_property
    def is_replicated(self) -> Array:
        """For each column, whether it occurs in several clusters.

        One that does not, as that of a lone event, would leave no residual. As in
        `Design.for_residuals`, its response counts as noise instead.
        """
        found = (self.at_lags(self.blocks.clusters, term) for term in self.terms)
        return np.concatenate([np.fmax.reduce(x) > np.fmin.reduce(x) for x in found])

    def subtract_fitted(self, data: Array, coefficients: Array) -> None:
        """Subtract X times (n, p) coefficients from (r, p, q) data, in place."""
        _, p, q = data.shape
        for cluster in self.clusters:
            fitted = (cluster.matrix @ coefficients).reshape(-1, q, p)
            data[cluster.blocks] -= fitted.swapaxes(1, 2)

    def _matrix(self) -> sparse.csr_array:
        """Return X over the whole time axis."""
        parts = []
        for starts, values, n_lags in self.terms:
            lags = np.arange(n_lags, dtype=np.int32)
            times = np.add.outer(starts.astype(np.int32), lags).ravel()
            entries = np.repeat(values, n_lags), (times, np.tile(lags, len(starts)))
            parts.append(sparse.csr_array(entries, shape=(self.n_times, n_lags)))
        return sparse.hstack(parts, format="csr")


def windows_of(series: Array, starts: Array, length: int) -> Array:
    """Return a copy of the series from each start on, shape (starts, length)."""
    return np.lib.stride_tricks.sliding_window_view(series, length)[starts]
