"""Empirical Bayes for whitened responses, whose noise is white and of known size.

A (k, m) response has the prior covariance A ⊗ B. B is a spectrum times an envelope in
time. A is a smooth function of the noise's spatial modes, and is then drawn toward the
patterns that the response itself shows. A step multiplies a profile by the power that
the data show over that which the prior expects: a ratio of 1 at the likeliest prior.
"""

from dataclasses import dataclass

import numpy as np
from scipy.ndimage import gaussian_filter1d, median_filter

from mne_kron3._models.window import WindowNoise
from mne_kron3._support.types import Array

_ROUNDS = 4
# Widths of the smoothing: in cosines, and as shares of the epoch and of the modes.
_BAND, _SPAN, _MODES = 3.0, 1 / 25, 1 / 8
# Degrees of freedom that hold a profile's value, and A, to where they were.
_INERTIA, _PATTERN_INERTIA = 0.04, 1.0
_LEAST_POWER = 0.05  # of the first guess, over the noise
_SLOW = 5  # cosines, beyond which the first guess falls faster than the noise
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
        """Return the power found and expected, for each entry of B's (m, q) root."""
        turned = self.axes.T @ root
        rows = (self.surprise * np.sqrt(self.spatial)[:, None]).reshape(-1, len(root))
        found = rows.T @ rows @ turned
        expected = (self.spatial @ self.precision)[:, None] * turned
        return (self.axes @ found) * root, (self.axes @ expected) * root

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
        _, amplitudes, self._modes = np.linalg.svd(patterns, full_matrices=False)
        self._spatial, self._temporal = amplitudes / amplitudes.mean(), noise.temporal
        # The median keeps a drifting level or a mains line from taking the whole guess.
        spectrum = median_filter(np.sqrt(self._temporal.powers), 3, mode="mirror")
        spectrum *= self._temporal.variances / (_SLOW + np.arange(len(spectrum)))
        self._spectrum = spectrum + 1e-12 * spectrum.max()

    def shrink(self, contrasts: Array, weights: Array) -> Array:
        """Return what is real in (n, k, m) contrasts with the noise 1 / ``weights``."""
        data = self._modes @ contrasts
        excess = np.einsum("n,ncj->j", weights, data**2) / data[..., 0].size
        excess -= self._temporal.variances
        band = _strongest(excess)
        data, spectrum = data[..., band], self._spectrum[band]
        waves = self._temporal.to_samples(
            1.0 * (band[:, None] == np.arange(len(excess)))
        )

        power = max(excess[band].mean(), _LEAST_POWER) / weights.mean()
        root = np.sqrt(spectrum / spectrum.mean())[:, None] * waves
        spatial, root = _own_profiles(data, weights, power * self._spatial, root)
        found, expected = _Posterior.of(data, weights, spatial, root).in_space()
        spatial, patterns = _own_patterns(spatial, found, expected)

        posterior = _Posterior.of(patterns.T @ data, weights, spatial, root)
        result = np.zeros_like(contrasts)
        result[..., band] = self._modes.T @ patterns @ posterior.mean()
        return result


def _own_profiles(
    data: Array, weights: Array, spatial: Array, root: Array
) -> tuple[Array, Array]:
    """Move the spectrum, the envelope and the diagonal of A toward the data."""
    for _ in range(_ROUNDS):
        found, expected = _Posterior.of(data, weights, spatial, root).in_time(root)
        bands = _ratio(found.sum(axis=1), expected.sum(axis=1), _BAND)
        span = _SPAN * root.shape[1]
        envelope = _ratio(found.sum(axis=0), expected.sum(axis=0), span)
        # Both ratios tell of the overall level, so the second goes half the way.
        root = root * np.outer(bands**0.5, envelope**0.25)
        found, expected = _Posterior.of(data, weights, spatial, root).in_space()
        modes = _ratio(np.sum(found**2, axis=1), expected, _MODES * len(spatial))
        spatial = spatial * modes
    return spatial, root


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
