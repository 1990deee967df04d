"""Coefficients of a lagged design under weights by component, with their errors."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from mne_kron3._models.continuous.autoregression import Autoregression
from mne_kron3._models.continuous.design import LaggedDesign
from mne_kron3._models.continuous.least_squares import LaggedLeastSquares, scores
from mne_kron3._models.estimate import overall_weights
from mne_kron3._support.threads import thread_map
from mne_kron3._support.types import Array


@dataclass(frozen=True, eq=False)
class ComponentFit:
    """A fit in which each of k components has its own weights, as in `Estimate`.

    What the components leave of the data is fitted with the overall weights. So are the
    channels beyond the first p, which the filters take, of all P.
    """

    design: LaggedDesign
    weights: Array  # (r, g), where g is k, or 1 if all components share them
    temporal: Autoregression  # the overall filter, then the g others
    filters: Array  # (k, p)
    patterns: Array  # (p, k)

    @cached_property
    def overall(self) -> LaggedLeastSquares:
        """The fit with the overall weights."""
        weights = overall_weights(self.weights)
        return LaggedLeastSquares(self.design, weights, self.temporal[:1])

    def solve(self, data: Array, step: Callable[[], object], summed: bool) -> Array:
        """Return each cluster's part in the coefficients of (r, P, q) data.

        The shape is (P, clusters, n), or (P, 1, n) if they are summed. ``step`` is
        called for each column of weights.
        """
        design, (p, k) = self.design, self.patterns.shape
        k *= self.weights.shape[1] > 1
        shape = 1 if summed else len(design.clusters), design.n_columns
        total, own = np.zeros((data.shape[1], *shape)), np.zeros((k, *shape))
        for index, cluster in enumerate(design.clusters):
            place, blocks = index % shape[0], data[cluster.blocks]
            total[:, place] += self.overall.scores(cluster, blocks)
            if k:
                sources = self.filters @ blocks[:, :p]
                own[:, place] += scores(
                    cluster, sources, self.weights, self.temporal[1:]
                )
        for channel in total:
            channel[:] = self.overall.solve(channel)

        def solve(c: int) -> None:
            temporal = self.temporal[c + 1 : c + 2]
            fit = LaggedLeastSquares(design, self.weights[:, c], temporal)
            own[c] = fit.solve(own[c])

        for _ in thread_map(solve, range(k)) if k else [None]:
            step()
        for place in range(shape[0] if k else 0):
            part = total[:p, place]
            part += self.patterns @ (own[:, place] - self.filters @ part)
        return total

    def update(
        self, residuals: Array, coefficients: Array, step: Callable[[], object]
    ) -> None:
        """Fit the residuals of (P, n) coefficients, and update both in place."""
        change, is_subtracted = (
            self.solve(residuals, step, True)[:, 0],
            self.design.is_replicated,
        )
        coefficients *= is_subtracted
        coefficients += change
        self.design.subtract_fitted(residuals, (change * is_subtracted).T)
