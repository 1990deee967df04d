"""The residuals of Epochs in one fixed subspace, and fits to parts of them."""

from dataclasses import dataclass

import mne
import numpy as np

from mne_kron3._epochs.loading import Runs, load
from mne_kron3._epochs.preparation import prepare
from mne_kron3._epochs.rank import Subspace
from mne_kron3._models.design import Design
from mne_kron3._models.fitting import fit_noise
from mne_kron3._models.kronecker.solution import KroneckerFit
from mne_kron3._models.noise import Noise
from mne_kron3._models.options import MAX_DENSE, Options
from mne_kron3._models.residuals import Residuals
from mne_kron3._models.temporal.trends import trend_basis
from mne_kron3._support.messages import logger
from mne_kron3._support.types import Array, Picks, Rank

# Far below the sampling error of any fit that is checked here.
TOLERANCE = 1e-3
_SLOW = 2048  # samples


@dataclass(frozen=True, eq=False)
class Trials:
    """The usable epochs, over principal components, less any trend that was changed.

    Components are orthonormal once all channel types have one amplitude.
    """

    data: Array  # (r, k, q)
    design: Design
    trend_order: int
    subspace: Subspace
    info: mne.Info


def load_trials(
    epochs: Runs,
    picks: Picks,
    tmin: float | None,
    tmax: float | None,
    options: Options,
    rank: Rank,
) -> Trials:
    """Prepare the whole recording, to fix the subspace that all its parts share."""
    recording = load(epochs, picks, tmin, tmax, max_times=MAX_DENSE)
    if len(recording.times) > _SLOW:
        logger.warning(
            "Epochs of %d samples will take long, since the time grows with the cube "
            "of their length. Resample them, or choose a window with tmin and tmax.",
            len(recording.times),
        )
    prepared = prepare(recording, options, rank)
    data, order = prepared.residuals.data, prepared.residuals.trend_order
    trends = trend_basis(data.shape[2], order)
    data -= data @ trends @ trends.T
    return Trials(
        data, prepared.screening.design, order, prepared.subspace, recording.info
    )


def fit_trials(
    data: Array, options: Options, trend_order: int = 0, design: Design | None = None
) -> tuple[Noise, KroneckerFit]:
    """Fit (r, k, q) trials that are free of trends; so is the Ψ that results."""
    power, data = np.einsum("kij,kij->k", data, data), data.copy()
    residuals = Residuals(
        data,
        design,
        power,
        trend_order=trend_order,
        nulls=trend_basis(data.shape[2], trend_order),
        are_components=True,
    )
    if design is not None:
        design.inverse_variance(power).subtract_fit(data)
    return fit_noise(residuals, options, overwrite=True)
