"""The residuals of Epochs in one fixed subspace, and fits to parts of them."""

from dataclasses import dataclass, replace

import mne
import numpy as np

from mne_kron3._epochs.loading import Recording
from mne_kron3._epochs.preparation import prepare
from mne_kron3._models import residuals
from mne_kron3._models.fitting import fit_noise
from mne_kron3._models.kronecker.model import KroneckerModel
from mne_kron3._models.linalg import positive_eigh, project_out
from mne_kron3._models.means import leverages, subtract_means
from mne_kron3._models.options import Options
from mne_kron3._models.temporal.trends import trend_basis
from mne_kron3._support.types import Array, Rank

# Far below the sampling error of any fit that is checked here.
TOLERANCE = 1e-3


@dataclass
class Residuals:
    """The usable trials, less their means and trends, over components of order 1.

    Components are orthonormal once each channel type has unit amplitude.
    """

    data: Array  # (r, k, q)
    usable: Array  # the index of each trial among the epochs
    conditions: Array
    delta: Array
    info: mne.Info
    rank: dict[str, int]
    to_components: Array  # (k, p)
    to_sensors: Array  # (p, k)
    trends: Array  # (q, n): what baseline correction or detrending has changed
    courses: Array  # (q, q − n): the eigenvectors of Ψ without the trends
    variances: Array  # its eigenvalues, floor included
    floor_level: float


def find_residuals(
    recording: Recording, options: Options, keep_sample_mean: bool, rank: Rank
) -> Residuals:
    """Fit the whole recording, to fix the subspace that all its parts will share."""
    prepared = prepare(
        recording, replace(options, keep_sample_mean=keep_sample_mean), rank
    )
    _, fit = fit_noise(prepared.residuals, options)
    data, temporal, delta = prepared.residuals.data, fit.temporal, fit.noise.delta
    trends = trend_basis(temporal.n_times, temporal.trend_order)
    variances, courses = positive_eigh(
        project_out(temporal.matrix(temporal.window), trends)
    )
    data -= data @ trends @ trends.T
    subtract_means(data, fit.conditions, leverages(fit.conditions, delta))
    return Residuals(
        data=data,
        usable=prepared.screening.usable,
        conditions=fit.conditions,
        delta=delta,
        info=recording.info,
        rank=prepared.subspace.ranks,
        to_components=prepared.subspace.to_components,
        to_sensors=prepared.subspace.to_sensors,
        trends=trends,
        courses=courses,
        variances=variances,
        floor_level=temporal.floor,
    )


def fit_trials(
    data: Array,
    options: Options,
    trends: Array | None = None,
    conditions: Array | None = None,
) -> KroneckerModel:
    """Fit (r, k, q) trials that are free of ``trends``; so is the Ψ that results."""
    trends = np.empty((data.shape[2], 0)) if trends is None else trends
    power, data = np.einsum("kij,kij->k", data, data), data.copy()
    if conditions is not None:
        subtract_means(data, conditions, leverages(conditions, power))
    trials = residuals.Residuals(
        data, conditions, power, None, trends.shape[1], trends, are_components=True
    )
    _, fit = fit_noise(trials, options, overwrite=True)
    psi = fit.temporal.matrix(fit.temporal.window)
    return KroneckerModel(fit.gamma, psi, fit.solution.delta)
