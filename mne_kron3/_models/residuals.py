"""What a noise model is fitted to."""

from dataclasses import dataclass, field

import numpy as np

from mne_kron3._models.design import Design
from mne_kron3._models.temporal.covariance import Baseline
from mne_kron3._support.types import Array


@dataclass(frozen=True, eq=False)
class Residuals:
    """Trials of full spatial rank, and what has been subtracted from them."""

    data: Array  # (r, k, q)
    design: Design | None = None  # whose fit, with the weights 1/power, was subtracted
    power: Array | None = None  # (r,): a first guess of δ
    scatter: Array | None = None  # (k, k): a first guess of Γ
    trend_order: int = 0  # 1 if each trial's level was changed, 2 if its slope was too
    nulls: Array = field(default_factory=lambda: np.empty((0, 0)))  # see `find_nulls`
    baseline: Baseline = None
    n_recordings: int = 1  # that share all factors; their channels are stacked
    # Whether the rows are principal components of order 1, which float32 can hold.
    are_components: bool = False
