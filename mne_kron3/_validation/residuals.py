"""The residuals of Epochs in one fixed subspace, and fits to parts of them."""

import warnings
from dataclasses import dataclass, replace

import mne
import numpy as np

from mne_kron3._covariance.estimation import estimate
from mne_kron3._covariance.spatial import eigenpairs
from mne_kron3._epochs.channels import by_block, projector
from mne_kron3._epochs.loading import Recording
from mne_kron3._epochs.residuals import screen
from mne_kron3._models.kronecker.flipflop import FlipFlop
from mne_kron3._models.kronecker.model import KroneckerModel
from mne_kron3._models.kronecker.trials import IndependentTrials
from mne_kron3._models.linalg import positive_eigh, project_out
from mne_kron3._models.means import leverages, subtract_means
from mne_kron3._models.options import Options, check_existence
from mne_kron3._models.temporal.factor import TemporalFactor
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
    info = recording.info
    gamma, record, _ = estimate(
        replace(recording, data=recording.data.copy()),
        options,
        keep_sample_mean=keep_sample_mean,
        weighted_mean=True,
        rank=rank,
        projs=info["projs"],
    )
    roots = np.sqrt([record.scales[kind] for kind in info.get_channel_types()])
    gamma = gamma / np.outer(roots, roots)
    _, patterns, units = eigenpairs(gamma, info, np.arange(len(gamma)))
    to_components = patterns.T / units @ projector(info["projs"], info.ch_names)
    trends = trend_basis(len(recording.times), record.trend_order)
    variances, courses = positive_eigh(project_out(record.psi, trends))

    # The fit has already told the user what the screening finds.
    with warnings.catch_warnings(action="ignore"), mne.use_log_level("error"):
        screening = screen(recording, keep_sample_mean)
    delta = record.delta[screening.usable]
    data = to_components @ recording.data[screening.usable]
    data -= data @ trends @ trends.T
    subtract_means(data, screening.conditions, leverages(screening.conditions, delta))
    return Residuals(
        data=data,
        usable=screening.usable,
        conditions=screening.conditions,
        delta=delta,
        info=info,
        rank={
            name: len(eigenpairs(gamma, info, rows)[0])
            for name, rows in by_block(info).items()
        },
        to_components=to_components,
        to_sensors=units[:, None] * patterns,
        trends=trends,
        courses=courses,
        variances=variances,
        floor_level=record.floor_level,
    )


def fit_trials(
    data: Array,
    options: Options,
    trends: Array | None = None,
    conditions: Array | None = None,
) -> KroneckerModel:
    """Fit (r, k, q) trials that are free of ``trends``; so is the Ψ that results."""
    r, k, q = data.shape
    psi = TemporalFactor(q, options, trends)
    check_existence(1, k, psi.rank, r, options)
    is_free = options.trial == "diagonal"
    power = np.einsum("kij,kij->k", data, data) if is_free else np.ones(r)
    arranged = psi.arrange(data)[:, None]
    if conditions is not None:
        subtract_means(arranged, conditions, leverages(conditions, power))
    trials = IndependentTrials(arranged, is_free, power, conditions)
    scatter = sum(x @ x.T / delta for x, delta in zip(data, trials.delta, strict=True))
    fit = FlipFlop(trials, psi, scatter / (r * q), options)
    fit.run(hasty=options.floor >= 1e-4)
    return KroneckerModel(
        fit.gamma, project_out(psi.matrix(), psi.ignored), trials.delta
    )
