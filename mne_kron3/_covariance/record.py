"""What a covariance knows beyond MNE's spatial matrix."""

from dataclasses import dataclass
from typing import Any

import mne

from mne_kron3._models.kronecker.model import KroneckerModel
from mne_kron3._support.types import Array


@dataclass(frozen=True, eq=False)
class FitRecord:
    """The facts of one fit. They stay true when MNE picks or regularises channels."""

    model: KroneckerModel
    info: mne.Info  # of the channels that were fitted
    sfreq: float
    times: Array
    psi: Array
    delta: Array
    events: Array
    selection: Array
    runs: Array
    spectrum: Array  # of the residuals, for a variance of 1
    baseline: tuple[float, float] | None
    trend_order: int
    floor_level: float  # the variance that the floor added to psi
    scales: dict[str, float]  # by channel type: cov.data over the likelihood's own Γ
    rank_reasons: dict[str, str]
    settings: dict[str, Any]

    @property
    def trial_variances(self) -> Array:
        """The diagonal of Δ, whatever its structure."""
        return self.delta if self.delta.ndim == 1 else self.delta.diagonal()
