"""Coefficients of a lagged design under weights by component, with their errors."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from mne_kron3._models.baseline import share_beyond_chance, slopes
from mne_kron3._models.estimate import overall_weights
from mne_kron3._models.lagged import LaggedDesign, LaggedLeastSquares
from mne_kron3._models.noise import Noise
from mne_kron3._support.threads import thread_map
from mne_kron3._support.types import Array


@dataclass(frozen=True, eq=False)
class ComponentFit:
    """Least squares in which each of k components has its own weights, as `Estimate`.

    What the components leave of the data is fitted with the overall weights. So are the
    channels beyond those that the filters take.
    """

    design: LaggedDesign
    weights: Array  # (r, g), where g is k, or 1 if all components share them
    filters: Array  # (k, p)
    patterns: Array  # (p, k)
    step: Callable[[], object]  # called after each of the 1 + g solutions

    def overall(self) -> LaggedLeastSquares:
        """Return the fit with the overall weights."""
        return self.design.least_squares(overall_weights(self.weights))

    def solve(self, data: Array, by_cluster: bool = False) -> Array:
        """Return (P, 1, n) coefficients of (r, P, q) data, or each cluster's part."""
        design, overall, p = self.design, self.overall(), len(self.patterns)
        scores = design.scores(data, overall.weights[:, None], by_cluster)
        total = overall.solve(scores)
        self.step()
        if self.weights.shape[1] > 1:
            own = design.scores(data[:, :p], self.weights, by_cluster, self.filters)

            def solve(c: int) -> None:
                own[c] = design.least_squares(self.weights[:, c]).solve(own[c])

            for _ in thread_map(solve, range(len(own))):
                self.step()
            for cluster in range(own.shape[1]):
                part = total[:p, cluster]
                part += self.patterns @ (own[:, cluster] - self.filters @ part)
        return total

    def update(self, residuals: Array, coefficients: Array) -> None:
        """Fit the residuals of (P, n) coefficients, and update both in place."""
        change = self.solve(residuals)[:, 0]
        coefficients *= self.design.is_replicated
        coefficients += change
        self.design.subtract_fitted(residuals, (change * self.design.is_replicated).T)


def subtract_predicted_baselines(
    estimates: Array,
    fit: ComponentFit,
    noise: Noise,
    baselines: list[slice | None],
    subtracted: Array,
) -> None:
    """Do for each term with a baseline what `subtract_predicted_baseline` does.

    ``estimates`` (P, 1 + clusters, n) are the coefficients and then the parts of their
    error, and are changed in place. The data have lost the (P,) offset ``subtracted``.
    Where responses overlap, an offset does not show as a level in them, but in the
    shape of the coefficients of a constant.
    """
    design, overall, p = fit.design, fit.overall(), len(fit.patterns)
    ones = np.ones((len(fit.weights), 1, design.blocks.times.shape[1]))
    of_constant = overall.solve(design.scores(ones, overall.weights[:, None]))[0, 0]
    estimates[:, 0] += np.outer(subtracted, of_constant)

    terms = [(x, y) for x, y in zip(design.columns, baselines, strict=True) if y]
    means = np.zeros((len(terms), design.n_columns))
    for mean, (columns, samples) in zip(means, terms, strict=True):
        mean[columns][samples] = 1 / (samples.stop - samples.start)
    # Under white noise, the covariance of the terms' levels in units of one event's
    counts = np.count_nonzero(means, axis=1)
    spread = means @ overall.solve(means).T * np.sqrt(np.outer(counts, counts))
    precisions = np.linalg.solve(spread, means @ of_constant)
    pooling = precisions / (precisions @ means @ of_constant) @ means

    offsets = estimates @ pooling
    own = fit.filters @ offsets[:p]
    offsets[:p] -= fit.patterns @ (
        own * (1 - share_beyond_chance(own[:, 0], own[:, 1:].T))[:, None]
    )
    for channel, offset in zip(estimates, offsets, strict=True):
        for columns, _ in terms:
            channel[:, columns] -= np.outer(offset, of_constant[columns])

    levels = estimates @ means.T
    own = np.tensordot(fit.filters, levels[:p], 1)
    sizes = np.diagonal(spread) * np.mean(overall.weights)
    observed = np.sum(own[:, 1:] ** 2, axis=1) @ sizes**-2 / np.sum(1 / sizes)
    for index, (columns, samples) in enumerate(terms):
        fading = 1 - slopes(noise, samples, columns.stop - columns.start, observed)
        estimates[..., columns] -= levels[..., index, None]
        estimates[:p, :, columns] += np.tensordot(
            fit.patterns, own[..., index, None] * fading[:, None], 1
        )
