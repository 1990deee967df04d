"""The single product as a `NoiseModel`."""

from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from mne_kron3._models.linalg import Whitener
from mne_kron3._models.options import Options
from mne_kron3._models.temporal.covariance import TemporalCovariance, Window
from mne_kron3._models.variances import VarianceLaw
from mne_kron3._models.window import WindowNoise
from mne_kron3._support.types import Array

if TYPE_CHECKING:
    from mne_kron3._models.kronecker.estimate import KroneckerFit


@dataclass(frozen=True, eq=False)
class KroneckerNoise:
    """Δ ⊗ Ψ ⊗ Γ, with the diagonal of Δ."""

    spatial: Whitener
    temporal: TemporalCovariance
    delta: Array

    @staticmethod
    def check(options: Options) -> None:
        """Accept all options."""

    @staticmethod
    def from_fit(fit: "KroneckerFit") -> "KroneckerNoise":
        """Return the fit's own model."""
        return fit.noise

    @property
    def variances(self) -> Array:
        """δ of the fitted trials, shape (r, 1)."""
        return self.delta[:, None]

    def in_window(self, window: Window) -> WindowNoise:
        """Return the noise of some samples."""
        temporal = self.temporal.whitener(window)
        return WindowNoise(self.spatial, temporal, VarianceLaw.of(self.delta))

    def variances_of_mean(self, trials: Array, is_weighted: bool) -> Array:
        """Return the mean δ: nave tells what any weights have gained."""
        return np.mean(self.variances[trials], axis=0)

    def arrays(self) -> dict[str, Array]:
        """Return nothing: every covariance holds its single product."""
        return {}
