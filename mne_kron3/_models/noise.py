"""The noise model Σ_c Δ_c ⊗ Ψ_c ⊗ a_c a_cᵀ, whose simplest case is Δ ⊗ Ψ ⊗ Γ.

Component c has the pattern a_c, the temporal covariance Ψ_c, and trial variances δ on
the diagonal of Δ_c. The *single product* has one Δ, one Ψ and the spatial covariance Γ.
"""

from dataclasses import dataclass, field

import numpy as np
from scipy import fft

from mne_kron3._models.linalg import Whitener
from mne_kron3._models.temporal.covariance import TemporalCovariance, Window
from mne_kron3._models.temporal.edges import EdgeTaper
from mne_kron3._models.temporal.spectra import interpolate_psd
from mne_kron3._models.temporal.whiteners import TemporalWhitener
from mne_kron3._models.variances import INFINITE_DOF, InverseGammaPrior, trial_levels
from mne_kron3._models.window import WindowNoise
from mne_kron3._support.types import Array


@dataclass(frozen=True, eq=False)
class Noise:
    """The noise of p channels in k spatial components, fitted to r trials.

    Each component has its own variances and spectrum, and g below is k. Or all share
    theirs, and g is 1: that is the single product, and what the defaults give.
    """

    spatial: Whitener  # its rows are the components' filters
    temporal: TemporalCovariance  # Ψ, pooled over the components
    variances: Array  # (r, g): δ of the fitted trials
    # (g,): of the inverse-gamma prior that holds δ near the level of its trial
    prior_dof: Array = field(default_factory=lambda: np.full(1, INFINITE_DOF))
    # (g, f): each spectrum over that of Ψ, at (f,) frequencies in cycles per sample
    relative_psd: Array = field(default_factory=lambda: np.ones((1, 1)))
    frequencies: Array = field(default_factory=lambda: np.zeros(1))

    def relative_psd_at(self, frequencies: Array) -> Array:
        """Interpolate `relative_psd`."""
        return interpolate_psd(self.relative_psd, self.frequencies, frequencies)

    def spectra(self, n_fft: int) -> Array:
        """Return the (g, f) spectra at the frequencies of a real Fourier transform."""
        lags = self.temporal.lags(n_fft // 2)
        pooled = 2 * fft.rfft(lags, n_fft).real - lags[0]
        return pooled * self.relative_psd_at(fft.rfftfreq(n_fft))

    def in_window(self, window: Window) -> WindowNoise:
        """Return the noise of some samples."""
        temporal, psd = self.temporal.whitener(window), self.relative_psd
        if window.by_frequency or len(self.frequencies) > 1:
            temporal = temporal.by_frequency()
        if len(self.frequencies) > 1:
            psd = self.relative_psd_at(temporal.frequencies)
            is_shorter = window.n_times < self.temporal.n_times
            if is_shorter and isinstance(temporal, TemporalWhitener):
                # A shorter window blurs the spectra.
                shares = self.temporal.frequency_shares(window, temporal)
                grid = np.linspace(0, 0.5, shares.shape[1])
                psd = self.relative_psd_at(grid) @ shares.T
        levels = trial_levels(self.variances, self.prior_dof, len(self.frequencies))
        level_prior = InverseGammaPrior.fit(levels[:, 0])
        taper = EdgeTaper(
            self.temporal, window, self.relative_psd, self.frequencies, temporal, psd
        )
        return WindowNoise(
            self.spatial, temporal, psd, self.prior_dof, level_prior, taper
        )

    def variances_of_mean(self, inclusion: Array, is_weighted: bool) -> Array:
        """Return the (g,) variances of an average of such trials, times nave.

        ``inclusion`` (r,) says how far each fitted trial counts, from 0 to 1.

        Weights follow 1/δ, but their prior keeps them under about four times what is
        usual for the trial and the component. What they gain in the mean over
        components is in nave already.
        """
        variances, shares = self.variances, inclusion / inclusion.sum()
        plain = shares @ variances
        if not is_weighted:
            return plain
        usual = np.median(variances[shares > 0], axis=0)
        levels = np.median(variances / usual, axis=1, keepdims=True)
        weights = 1 / np.maximum(variances, levels * usual / 4)
        weighted = shares @ (weights**2 * variances) / (shares @ weights) ** 2
        return weighted / np.mean(weighted / plain)
