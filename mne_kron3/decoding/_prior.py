"""Empirical Bayes shrinkage of whitened responses, whose noise is white and known.

A (k, m) response has a normal prior with the covariance A ⊗ B, over its k components
and m frequencies. B is a spectrum times an envelope in time, and A is a free matrix.
Both start from a first guess and are then fitted to the data, by the fixed-point
updates of MacKay (1992). With C the covariance of the data x, and G the part of it that
one prior variance accounts for, that variance is multiplied by

    observed / expected = xᵀ C⁻¹ G C⁻¹ x / tr(C⁻¹ G).

The ratio is 1 where the marginal likelihood is highest. Stopping after a few updates,
and smoothing them, keeps the prior from following the noise.
"""

from dataclasses import dataclass

import numpy as np
from scipy.ndimage import gaussian_filter1d, median_filter

from mne_kron3._models.window import WindowNoise
from mne_kron3._support.types import Array

_N_UPDATES = 4
# Standard deviations of the smoothing: in frequency bins, as a share of the epoch, and
# as a share of the spatial modes.
_SPECTRUM_SMOOTHING, _ENVELOPE_SMOOTHING, _MODE_SMOOTHING = 3.0, 1 / 25, 1 / 8
# Added to both powers, so that a ratio stays near 1 where the data say little.
_PSEUDO_COUNT = 0.04
# The first guess has at least this power, relative to the noise of a contrast.
_MIN_SNR = 0.05
# Above this frequency bin, the first guess falls faster than the noise, as 1/f.
_CORNER_BIN = 5
# B is a dense matrix, so long epochs are modelled at this many frequencies only.
_MAX_FREQUENCIES = 128


class ResponsePrior:
    """The first guess: a response is strong where the noise is, but less so.

    Brain responses and brain noise come through the same head, and both are strongest
    at low frequencies. So the variance of a whitened response starts in proportion to
    the amplitude of the noise, in each spatial mode and at each frequency.
    """

    def __init__(self, noise: WindowNoise) -> None:
        patterns = noise.spatial.colouring / noise.spatial.units[:, None]
        _, amplitudes, self._modes = np.linalg.svd(patterns, full_matrices=False)
        self._spatial, self._temporal = amplitudes / amplitudes.mean(), noise.temporal
        # The median keeps a drifting level or a mains line from taking the whole guess.
        spectrum = median_filter(np.sqrt(self._temporal.powers), 3, mode="mirror")
        spectrum *= self._temporal.variances / (_CORNER_BIN + np.arange(len(spectrum)))
        self._spectrum = spectrum + 1e-12 * spectrum.max()

    def posterior_mean(self, contrasts: Array, noise: Array) -> Array:
        """Shrink (n, k, m) class contrasts, whose noise has the (n,) variances."""
        data = self._modes @ contrasts
        snr = np.mean(data**2 / noise[:, None, None], axis=(0, 1))
        snr -= self._temporal.variances
        band = _modelled_frequencies(snr)
        data, spectrum = data[..., band], self._spectrum[band]

        # B = root rootᵀ. A row of the root is a frequency, and a column a sample.
        waves = self._temporal.to_samples(1.0 * (band[:, None] == np.arange(len(snr))))
        root = np.sqrt(spectrum / spectrum.mean())[:, None] * waves
        power = max(snr[band].mean(), _MIN_SNR) / np.mean(1 / noise)
        spatial = power * self._spatial
        for _ in range(_N_UPDATES):
            root = _Posterior.of(data, noise, spatial, root).updated_root(root)
            spatial = _Posterior.of(data, noise, spatial, root).updated_modes()
        spatial, patterns = _Posterior.of(data, noise, spatial, root).updated_patterns()

        posterior = _Posterior.of(patterns.T @ data, noise, spatial, root)
        result = np.zeros_like(contrasts)
        result[..., band] = self._modes.T @ patterns @ posterior.mean()
        return result


@dataclass(frozen=True, eq=False)
class _Posterior:
    """(n, k, m) contrasts in the eigenvectors of A and B, where C is diagonal."""

    spatial: Array  # (k,): the eigenvalues of A
    temporal: Array  # (m,): those of B
    axes: Array  # (m, m): the eigenvectors of B
    precision_weighted_data: Array  # (n, k, m): C⁻¹x
    precision: Array  # (k, m): the diagonal of C⁻¹, summed over the contrasts

    @classmethod
    def of(cls, data: Array, noise: Array, spatial: Array, root: Array) -> "_Posterior":
        """Take A = diag(``spatial``) and B = ``root`` ``root``ᵀ."""
        temporal, axes = np.linalg.eigh(root @ root.T)
        temporal = np.maximum(temporal, 0)
        precisions = 1 / (noise[:, None, None] + np.outer(spatial, temporal))
        return cls(spatial, temporal, axes, data @ axes * precisions, precisions.sum(0))

    def mean(self) -> Array:
        """Return the posterior mean of the contrasts, (A ⊗ B) C⁻¹x."""
        prior_variances = np.outer(self.spatial, self.temporal)
        return self.precision_weighted_data * prior_variances @ self.axes.T

    def updated_root(self, root: Array) -> Array:
        """Update the spectrum and the envelope, which scale the root's two axes."""
        rotated = self.axes.T @ root
        rows = self.precision_weighted_data * np.sqrt(self.spatial)[:, None]
        rows = rows.reshape(-1, len(root))
        observed = self.axes @ (rows.T @ rows @ rotated) * root
        expected = self.axes * (self.spatial @ self.precision) @ rotated * root
        span = _ENVELOPE_SMOOTHING * root.shape[1]
        spectrum = _ratio(observed.sum(1), expected.sum(1), _SPECTRUM_SMOOTHING)
        envelope = _ratio(observed.sum(0), expected.sum(0), span)
        # Both ratios also correct the overall level, so the second goes half the way.
        return root * np.outer(spectrum**0.5, envelope**0.25)

    def updated_modes(self) -> Array:
        """Update the diagonal of A, smoothly from the strongest mode to the weakest."""
        squares = np.sum(self.precision_weighted_data**2, axis=0)
        observed = self.spatial * (squares @ self.temporal)
        expected = self.spatial * (self.precision @ self.temporal)
        return self.spatial * _ratio(observed, expected, _MODE_SMOOTHING * len(squares))

    def updated_patterns(self) -> tuple[Array, Array]:
        """Update all of A at once; return its eigenvalues and eigenvectors."""
        k = len(self.spatial)
        prior_sizes = np.sqrt(np.outer(self.spatial, self.temporal))
        columns = np.hstack(list(self.precision_weighted_data * prior_sizes))
        # A has k² entries to learn, so its pseudo-count grows with k.
        observed = columns @ columns.T + np.sqrt(k) * np.eye(k)
        expected = self.spatial * (self.precision @ self.temporal) + np.sqrt(k)
        scales = np.sqrt(self.spatial / expected)
        values, vectors = np.linalg.eigh(observed * np.outer(scales, scales))
        return np.maximum(values, 0), vectors


def _ratio(observed: Array, expected: Array, width: float) -> Array:
    """Return observed / expected power, each smoothed by a Gaussian of this width."""
    powers = np.maximum(gaussian_filter1d(np.array([observed, expected]), width), 0)
    return np.divide(*(powers + _PSEUDO_COUNT / width))


def _modelled_frequencies(snr: Array) -> Array:
    """Return the lowest frequencies, and as many again of the highest SNR."""
    priority = gaussian_filter1d(snr, _SPECTRUM_SMOOTHING)
    priority[: _MAX_FREQUENCIES // 2] = np.inf
    return np.sort(np.argsort(-priority)[:_MAX_FREQUENCIES])
