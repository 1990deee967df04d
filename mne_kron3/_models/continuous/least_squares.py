"""Generalised least squares for a lagged design.

The noise of each segment is autoregressive, with a variance that changes from block to
block. Its inverse covariance is Q = FᵀWF, where F whitens and W holds the weights.
"""

import numpy as np
from scipy import sparse
from scipy.linalg import cho_factor, cho_solve
from scipy.ndimage import minimum_filter1d

from mne_kron3._models.continuous.autoregression import ORDER, Autoregression
from mne_kron3._models.continuous.design import Cluster, LaggedDesign, windows_of
from mne_kron3._support.types import Array

# Added to XᵀQX, relative to its diagonal. A contrast that the timing leaves open then
# has a huge variance, and all others are as they were.
_RIDGE = 1e-10


class LaggedLeastSquares:
    """The factorised XᵀQX, for (r,) weights and one filter."""

    def __init__(
        self, design: LaggedDesign, weights: Array, filters: Autoregression
    ) -> None:
        self.design, self.weights, self.filters = design, weights, filters
        normal = self._of_heads()
        self._add_beyond_heads(normal)
        self.diagonal = np.diagonal(normal).copy()
        self.diagonal[self.diagonal <= 0] = weights.max()
        normal.flat[:: len(normal) + 1] += _RIDGE * self.diagonal
        self._factor = cho_factor(normal.T, True, overwrite_a=True, check_finite=False)

    def solve(self, scores: Array) -> Array:
        """Apply (XᵀQX)⁻¹ along the last axis."""
        columns = scores.reshape(-1, scores.shape[-1]).T
        solved = cho_solve(self._factor, columns, check_finite=False)
        return solved.T.reshape(scores.shape)

    def scores(self, cluster: Cluster, data: Array) -> Array:
        """Return XᵀQy of a cluster's (b, p, q) data, shape (p, n)."""
        return scores(cluster, data, self.weights[:, None], self.filters)

    def variances_by_cluster(self, contrasts: Array) -> tuple[Array, Array]:
        """Return what each cluster adds to the mean variance of (m, n) contrasts.

        With that comes the share of it that the cluster's residuals keep, which is 1
        less its leverage. Both are for the noise that Q describes.
        """
        design, solved = self.design, self.solve(contrasts).T
        # Each cluster's own XᵀQX, applied to the solved contrasts
        own = np.empty((len(design.clusters), *contrasts.shape))
        for out, cluster in zip(own, design.clusters, strict=True):
            fitted = (cluster.matrix @ solved).reshape(*cluster.owns.shape, -1)
            out[:] = self.scores(cluster, fitted.swapaxes(1, 2))
        variances = np.einsum("bmn,nm->b", own, solved)
        own *= design.is_replicated
        lost = np.einsum("bmn,bmn->b", own, self.solve(own))
        shares = 1 - lost / np.maximum(variances, _RIDGE * variances.max() + 1e-300)
        return variances.clip(0) / len(contrasts), shares.clip(_RIDGE, 1)

    def _of_heads(self) -> Array:
        """Return the part of XᵀQX that comes from the heads of the segments."""
        (rows, owners), (start_up,) = self.design.heads, self.filters.start_up
        weights = np.where(owners < 0, 0, self.weights[owners])
        squares, places = (
            start_up.T * weights[:, None] @ start_up,
            np.arange(len(owners)),
        )
        precision = sparse.bsr_array((squares, places, np.append(places, len(places))))
        return (rows.T @ (precision.tocsr() @ rows)).toarray(order="C")

    def _add_beyond_heads(self, normal: Array) -> None:
        """Add the rest, on and above the diagonal.

        There, filtering a column of X gives a sum of the columns of later lags. So it
        is enough to form XᵀWX for longer windows, and to filter that small matrix.
        """
        design, (taps,) = self.design, self.filters.taps
        weights = _once_filtered(self.weights[design.owners]) * design.is_beyond_heads
        weighted = [
            windows_of(weights, starts, n_lags + ORDER) * values[:, None]
            for starts, values, n_lags in design.terms
        ]
        filters = {
            n: sparse.diags_array(
                [*taps], offsets=range(ORDER + 1), shape=(n, n + ORDER), format="csr"
            )
            for n in {term.n_lags for term in design.terms}
        }
        for (a, b), (values, places) in design.neighbours.items():
            square = (values @ weighted[a]).ravel()[places]
            left, right = (filters[design.terms[x].n_lags] for x in (a, b))
            normal[design.columns[a], design.columns[b]] += left @ square @ right.T


def scores(
    cluster: Cluster, data: Array, weights: Array, filters: Autoregression
) -> Array:
    """Return XᵀQy, shape (k, n); see `precision_weighted`."""
    return precision_weighted(cluster, data, weights, filters) @ cluster.matrix


def precision_weighted(
    cluster: Cluster, data: Array, weights: Array, filters: Autoregression
) -> Array:
    """Return Qy of a cluster's (b, k, q) data, shape (k, b × q).

    The weights are (r, g), of all blocks, where g is k or 1, as for the filters.
    """
    series, weights = data.swapaxes(0, 1)[:, cluster.owns], weights[cluster.owners].T
    heads, is_inside = cluster.heads, cluster.heads >= 0
    white = filters.filter(series) * _once_filtered(weights)
    white[:, heads[is_inside]] = 0
    weighted = filters.filter(white, transposed=True)

    white = series[:, heads] @ filters.start_up.swapaxes(1, 2)
    white *= weights[:, heads] * is_inside
    weighted[:, heads[is_inside]] += (white @ filters.start_up)[:, is_inside]

    spread = np.zeros((cluster.owns.size, len(series)))
    spread[cluster.owns.ravel()] = weighted.T
    return spread.T


def _once_filtered(weights: Array) -> Array:
    """Return the weights of filtered samples, along the last axis.

    The filter carries an artefact into the next block, so a sample has the least weight
    among those that it is made of.
    """
    return np.asarray(minimum_filter1d(weights, ORDER + 1, origin=ORDER // 2))
