"""Empirical Bayes for whitened responses, whose noise is white and of known size.

A (k, m) response has the prior covariance A ⊗ B. B is a spectrum times an envelope in
time. A is a smooth function of the noise's spatial modes, and is then drawn toward the
patterns that the response itself shows. Each profile is multiplied by the power that
the data show over the power that the prior expects, which is 1 at the most likely prior.
"""

from dataclasses import dataclass

import numpy as np
from scipy.ndimage import gaussian_filter1d

from mne_kron3._models.window import WindowNoise
from mne_kron3._support.types import Array

_ROUNDS = 4
# Widths of the smoothing: in cosines, and as shares of the epoch and of the modes.
_BAND, _SPAN, _MODES = 2.0, 1 / 15, 1 / 4
# Degrees of freedom that hold a profile's value, and A, to where they were.
_INERTIA, _PATTERN_INERTIA = 0.04, 1.0
_LEAST_POWER = 0.05  # of the first guess, over the noise
_MOST_FREQUENCIES = 128


@dataclass(frozen=True, eq=False)
class _Posterior:
    """(n, k, m) contrasts in the axes where the prior is diagonal."""

    spatial: Array  # (k,): the eigenvalues of A
    temporal: Array  # (m,): those of B
    axes: Array  # (m, m): the eigenvectors of B
    surprise: Array  # (n, k, m): the data over their variance
    precision: Array  # (k, m): the variance of that, summed over contrasts

    @classmethod
    def of(
        cls, data: Array, weights: Array, spatial: Array, root: Array
    ) -> "_Posterior":
        """Take A = diag(``spatial``), B = root rootᵀ, and noise of 1 / ``weights``."""
        temporal, axes = np.linalg.eigh(root @ root.T)
        temporal = np.maximum(temporal, 0)
        total = 1 / weights[:, None, None] + np.outer(spatial, temporal)
        return cls(
            spatial, temporal, axes, data @ axes / total, (1 / total).sum(axis=0)
        )

    def in_time(self, root: Array) -> tuple[Array, Array]:
        """Return the power found and expected, for each entry of B's root."""
        turned = self.axes.T @ root
        found = np.einsum("nci,c->nci", self.surprise, np.sqrt(self.spatial))
        found = found.reshape(-1, len(root))
        expected = (self.spatial @ self.precision)[:, None] * turned
        return self.axes @ (
            found.T @ found @ turned
        ) * root, self.axes @ expected * root

    def in_space(self) -> tuple[Array, Array]:
        """Return (k, n m) numbers whose squares are the power found; that expected."""
        found = self.surprise * np.sqrt(np.outer(self.spatial, self.temporal))
        return np.hstack(list(found)), self.spatial * (self.precision @ self.temporal)

    def mean(self) -> Array:
        """Return the expected responses."""
        return self.surprise * np.outer(self.spatial, self.temporal) @ self.axes.T


class ResponsePrior:
    """The first guess: a response is strong where the noise is, but less so."""

    def __init__(self, noise: WindowNoise) -> None:
        patterns = noise.spatial.colouring / noise.spatial.units[:, None]
        _, self._amplitudes, self._modes = np.linalg.svd(patterns, full_matrices=False)
        self._temporal = noise.temporal

    def shrink(self, contrasts: Array, weights: Array) -> Array:
        """Return what is real in (n, k, m) contrasts with the noise 1 / ``weights``."""
        data, temporal = self._modes @ contrasts, self._temporal
        excess = np.einsum("n,ncj->j", weights, data**2) / data[..., 0].size
        excess -= temporal.variances
        band = _strongest(excess)
        picker = np.zeros((len(band), len(excess)))
        picker[np.arange(len(band)), band] = 1
        waves, data = temporal.to_samples(picker), data[..., band]

        spectrum = (temporal.variances * np.sqrt(temporal.powers))[band] + 1e-12
        spectrum /= spectrum.mean()
        power = max(excess[band].mean(), _LEAST_POWER) / weights.mean()
        spatial = power * self._amplitudes / self._amplitudes.mean()
        root = np.sqrt(spectrum)[:, None] * waves
        for _ in range(_ROUNDS):
            found, expected = _Posterior.of(data, weights, spatial, root).in_time(root)
            bands = _ratio(found.sum(axis=1), expected.sum(axis=1), _BAND)
            span = _SPAN * root.shape[1]
            envelope = _ratio(found.sum(axis=0), expected.sum(axis=0), span)
            # Both ratios tell of the overall level, so the second goes half the way.
            root *= np.outer(bands**0.5, envelope**0.25)
            found, expected = _Posterior.of(data, weights, spatial, root).in_space()
            spatial *= _ratio(np.sum(found**2, axis=1), expected, _MODES * len(spatial))

        found, expected = _Posterior.of(data, weights, spatial, root).in_space()
        spatial, patterns = _own_patterns(spatial, found, expected)
        posterior = _Posterior.of(patterns.T @ data, weights, spatial, root)
        result = np.zeros_like(contrasts)
        result[..., band] = self._modes.T @ patterns @ posterior.mean()
        return result


def _ratio(found: Array, expected: Array, width: float) -> Array:
    """Return the smoothed ratio of two profiles, held near 1 where both are small."""
    smooth = gaussian_filter1d(np.array([found, expected]), width)
    smooth = np.maximum(smooth, 0) + _INERTIA / width
    return np.clip(smooth[0] / smooth[1], 0.2, 5)


def _own_patterns(spatial: Array, found: Array, expected: Array) -> tuple[Array, Array]:
    """Take the same step for all of A; return its eigenvalues and eigenvectors."""
    inertia = _PATTERN_INERTIA * np.sqrt(len(spatial))
    scales = np.sqrt(spatial / (expected + inertia))
    scatter = found @ found.T + inertia * np.eye(len(spatial))
    values, vectors = np.linalg.eigh(scatter * np.outer(scales, scales))
    return np.maximum(values, 0), vectors


def _strongest(excess: Array) -> Array:
    """Return the frequencies worth modelling: the lowest, and those of most power."""
    merit = gaussian_filter1d(excess, _BAND)
    merit[: _MOST_FREQUENCIES // 2] = np.inf
    return np.sort(np.argsort(-merit)[:_MOST_FREQUENCIES])
