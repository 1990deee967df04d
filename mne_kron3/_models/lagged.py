"""The design of responses that overlap, and weighted least squares over time.

A term has a coefficient for each lag of its window: a finite impulse response (Smith
and Kutas 2015). The recording is cut into blocks, which take the place of trials.
"""

from dataclasses import dataclass
from functools import cached_property
from itertools import combinations_with_replacement, pairwise
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.linalg import cho_factor, cho_solve

from mne_kron3._support.types import Array

# Added to XᵀWX, relative to its diagonal. A contrast that the timing leaves open then
# has a huge variance, and all others are as they were.
_RIDGE = 1e-10


class Term(NamedTuple):
    """Each event adds its value times the term's response, from its start on."""

    starts: Array  # (e,), ascending: the time of each event's first lag, in samples
    values: Array  # (e,)
    n_lags: int

    @property
    def times(self) -> Array:
        """The time of each event's lags, shape (e, n_lags)."""
        return self.starts[:, None] + np.arange(self.n_lags)


class Blocks(NamedTuple):
    """The r blocks of q samples, in the order of time.

    Blocks may overlap, so that all have one length, but each sample that is fitted
    belongs to one block. Neighbouring blocks form a cluster, and the noise of different
    clusters is taken to be independent.
    """

    times: Array  # (r, q)
    owns: Array  # (r, q): whether the sample belongs to this block
    clusters: Array  # (r,), ascending from 0


@dataclass(frozen=True, eq=False)
class LaggedDesign:
    """A sparse design X, with a row for each sample of each block, and n columns."""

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

    @property
    def n_clusters(self) -> int:
        """The number of independent parts that an error has."""
        return int(self.blocks.clusters[-1]) + 1

    @cached_property
    def matrix(self) -> sparse.csr_array:
        """X, shape (r × q, n)."""
        parts = []
        for term in self.terms:
            values = np.repeat(term.values, term.n_lags)
            lags = np.tile(np.arange(term.n_lags, dtype=np.int32), len(term.starts))
            places = term.times.astype(np.int32).ravel(), lags
            shape = self._n_times, term.n_lags
            parts.append(sparse.csr_array((values, places), shape=shape))
        return sparse.hstack(parts, format="csr")[self.blocks.times.ravel()]

    def least_squares(self, weights: Array) -> "LaggedLeastSquares":
        """Give all samples of a block its weight, of (r,)."""
        return LaggedLeastSquares(self, weights)

    def subtract_fitted(self, data: Array, coefficients: Array) -> None:
        """Subtract X times (n, p) coefficients from (r, p, q) data, in place."""
        q = data.shape[2]
        for blocks, rows in self.by_cluster:
            fitted = (rows @ coefficients).reshape(-1, q, data.shape[1])
            data[blocks] -= fitted.swapaxes(1, 2)

    def scores(
        self,
        data: Array,
        weights: Array,
        by_cluster: bool = False,
        filters: Array | None = None,
    ) -> Array:
        """Return XᵀWy of (r, p, q) data, shape (p, 1, n), or else (p, clusters, n).

        With (k, p) filters, they are those of the k components. The weights have one
        column, or one for each series.
        """
        n_series = data.shape[1] if filters is None else len(filters)
        scores = np.zeros((n_series, self.n_clusters**by_cluster, self.n_columns))
        for cluster, (blocks, rows) in enumerate(self.by_cluster):
            series = data[blocks] if filters is None else filters @ data[blocks]
            series = series * weights[blocks, :, None] * self.blocks.owns[blocks, None]
            scores[:, cluster * by_cluster] += np.hstack([*series]) @ rows
        return scores

    def normal_matrix(self, weights: Array) -> Array:
        """Return XᵀWX, summed over the pairs of events whose windows overlap."""
        normal = np.empty((self.n_columns, self.n_columns))
        weights = np.append(weights, 0.0)  # for the samples of no block
        weighted = [
            weights[owners] * term.values[:, None]
            for term, owners in zip(self.terms, self._owners, strict=True)
        ]
        for (a, b), (neighbours, places) in self._neighbours.items():
            square = (neighbours @ weighted[a]).ravel()[places]
            normal[self.columns[a], self.columns[b]] = square
            normal[self.columns[b], self.columns[a]] = square.T
        return normal

    def reaches(self, is_live: Array) -> list[Array]:
        """Tell for each term which of its events reach one of the marked blocks."""
        is_live = np.append(is_live, False)
        return [is_live[owners].sum(axis=1) > 0 for owners in self._owners]

    @cached_property
    def is_replicated(self) -> Array:
        """For each column, whether it occurs in several clusters.

        One that does not, as that of a lone event, would leave no residual. As in
        `Design.for_residuals`, its response counts as noise instead.
        """
        clusters = np.append(self.blocks.clusters, np.nan)
        found = (clusters[owners] for owners in self._owners)
        return np.concatenate([np.fmax.reduce(x) > np.fmin.reduce(x) for x in found])

    @cached_property
    def by_cluster(self) -> list[tuple[slice, sparse.csr_array]]:
        """The blocks of each cluster, and their rows of X."""
        edges = np.searchsorted(self.blocks.clusters, np.arange(self.n_clusters + 1))
        q = self.blocks.times.shape[1]
        return [(slice(a, b), self.matrix[a * q : b * q]) for a, b in pairwise(edges)]

    @cached_property
    def _n_times(self) -> int:
        ends = (term.starts[-1] + term.n_lags for term in self.terms)
        return int(max(self.blocks.times.max() + 1, *ends))

    @cached_property
    def _owners(self) -> list[Array]:
        """For each term, the block of each event's lags; r if there is none."""
        times, owns, _ = self.blocks
        owner = np.full(self._n_times, len(times))
        owner[times[owns]] = np.nonzero(owns)[0]
        return [owner[term.times] for term in self.terms]

    @cached_property
    def _neighbours(self) -> dict[tuple[int, int], tuple[sparse.csr_array, Array]]:
        """For two terms, the second's values at each delay from the first's events.

        Lag l of an event meets lag m of one that starts l − m later. With the matrix
        of (delays, events) comes the place of each (l, m) among (delays, lags).
        """
        pairs = {}
        for a, b in combinations_with_replacement(range(len(self.terms)), 2):
            first, second = self.terms[a], self.terms[b]
            low = np.searchsorted(second.starts, first.starts - second.n_lags, "right")
            counts = np.searchsorted(second.starts, first.starts + first.n_lags) - low
            i = np.repeat(np.arange(len(counts)), counts)
            j = np.arange(len(i)) + (low + counts - np.cumsum(counts))[i]
            zero = second.n_lags - 1
            delays = second.starts[j] - first.starts[i] + zero
            shape = first.n_lags + zero, len(counts)
            own, other = np.ogrid[: first.n_lags, : second.n_lags]
            pairs[a, b] = (
                sparse.csr_array((second.values[j], (delays, i)), shape=shape),
                (own - other + zero) * first.n_lags + own,
            )
        return pairs


class LaggedLeastSquares:
    """A lagged design X with weights W, and the factorised XᵀWX."""

    def __init__(self, design: LaggedDesign, weights: Array) -> None:
        self.design, self.weights = design, weights
        normal = design.normal_matrix(weights)
        self.diagonal = np.diagonal(normal).copy()
        self.diagonal[self.diagonal == 0] = weights.max()
        normal.flat[:: len(normal) + 1] += _RIDGE * self.diagonal
        self._factor = cho_factor(normal.T, overwrite_a=True, check_finite=False)

    def solve(self, scores: Array) -> Array:
        """Apply (XᵀWX)⁻¹ along the last axis."""
        columns = scores.reshape(-1, scores.shape[-1]).T
        solved = cho_solve(self._factor, columns, check_finite=False)
        return solved.T.reshape(scores.shape)

    def variances_by_cluster(self, contrasts: Array) -> tuple[Array, Array]:
        """Return what each cluster adds to the variance of some (m, n) contrasts.

        With that comes the share of it that the cluster's residuals keep, which is 1
        less its leverage. Both are for white noise of variance 1 / weight.
        """
        design, solved = self.design, self.solve(contrasts).T
        weights = self.weights[:, None] * design.blocks.owns
        # Each cluster's own XᵀWX, applied to the solved contrasts
        own = np.array(
            [
                (weights[blocks].reshape(-1, 1) * (rows @ solved)).T @ rows
                for blocks, rows in design.by_cluster
            ]
        )
        variances = np.einsum("bmn,nm->b", own, solved)
        own *= design.is_replicated
        lost = np.einsum("bmn,bmn->b", own, self.solve(own))
        shares = 1 - lost / np.maximum(variances, _RIDGE * variances.max() + 1e-300)
        return variances.clip(0) / len(contrasts), shares.clip(_RIDGE, 1)
