"""The fit of Epochs: from centred sensors to components, and back."""

from dataclasses import asdict

import mne
import numpy as np

from mne_kron3._covariance.record import FitRecord
from mne_kron3._epochs.channels import by_block, by_type, projector
from mne_kron3._epochs.loading import Recording
from mne_kron3._epochs.rank import Subspace, find_subspace
from mne_kron3._epochs.rare import common_scatter
from mne_kron3._epochs.residuals import Screening, center, screen
from mne_kron3._models.kronecker.flipflop import FlipFlop, Trials
from mne_kron3._models.kronecker.model import KroneckerModel
from mne_kron3._models.kronecker.shrinkage import shrink
from mne_kron3._models.kronecker.trials import CorrelatedTrials, IndependentTrials
from mne_kron3._models.linalg import project_out, whitener
from mne_kron3._models.means import leverages, subtract_means
from mne_kron3._models.options import Options, check_existence
from mne_kron3._models.temporal.factor import TemporalFactor
from mne_kron3._models.temporal.spectra import summed_periodogram
from mne_kron3._models.temporal.trends import (
    binned_in_time,
    complete,
    differenced,
    likely_order,
    log_det_differencing,
    trend_basis,
)
from mne_kron3._support.messages import logger
from mne_kron3._support.threads import sum_over_blocks
from mne_kron3._support.types import Array, Rank

_TRENDS = ("stationary", "stationary but for a level", "stationary but for a line")


def estimate(
    recording: Recording,
    options: Options,
    *,
    keep_sample_mean: bool,
    weighted_mean: bool,
    rank: Rank,
    projs: list[mne.Projection],
) -> tuple[Array, FitRecord, int]:
    """Return Γ over the sensors, the record, and the number of independent trials.

    ``recording.data`` is used up.
    """
    info, n_times = recording.info, len(recording.times)
    screening = screen(recording, keep_sample_mean)
    if options.trial == "unrestricted" and len(screening.usable) < len(recording.data):
        raise ValueError(
            "Flat or duplicated epochs make an unrestricted Δ singular. Drop them."
        )
    scatter = center(recording, screening)
    cleaning = projector(projs, info.ch_names)
    binned = cleaning @ binned_in_time(recording.data)[screening.usable]
    common = scatter.robust
    if options.trial != "identity":
        common = common_scatter(recording, screening, common, binned)
    shrunk = bool(options.shrinkage)
    subspace = find_subspace(recording, screening, common, rank, projs, shrunk)
    start = subspace.to_components @ scatter.robust @ subspace.to_components.T

    spatial = whitener(shrink(start, 0.1 if shrunk else 1e-9)) @ subspace.to_components
    psi = _temporal_factor(recording, screening, spatial @ binned, options)
    check_existence(1, len(start), psi.rank, screening.n_independent, options)
    data, spectrum = _to_components(recording.data, screening.usable, subspace, psi)
    trials = _trials(data, screening, options, weighted_mean)
    # Without a floor Ψ is too ill-conditioned for float32.
    fit = FlipFlop(trials, psi, start, options).run(hasty=options.floor >= 1e-4)

    full_psi = _covariance_of_samples(psi, trials, fit.gamma, recording, options)
    delta = trials.delta
    if options.trial == "diagonal":
        delta = screening.spread(delta)
    elif options.trial == "identity":
        delta = np.ones(len(screening.source))
    psi_level = np.diagonal(full_psi).mean()
    delta_level = delta.mean() if delta.ndim == 1 else 1.0
    freedom = screening.n_independent / trials.n_independent
    gamma = subspace.to_sensors @ fit.gamma @ subspace.to_sensors.T
    gamma *= psi_level * delta_level * fit.power / freedom
    gamma, scales = _to_unit_power(
        gamma, cleaning @ scatter.plain @ cleaning, info, subspace.ranks
    )

    order = psi.ignored.shape[1] if options.folded else 0
    n_courses = len(start) * len(data)
    model = KroneckerModel(
        fit.gamma,
        _in_own_coordinates(psi, options),
        trials.delta,
        converged=fit.converged,
        log_likelihoods=np.array(fit.log_likelihoods)
        - n_courses * log_det_differencing(n_times, order) / 2,
        shrinkage=fit.shrinkage,
    )
    record = FitRecord(
        model=model,
        info=info,
        sfreq=float(info["sfreq"]),
        times=recording.times,
        psi=full_psi / psi_level,
        delta=delta / delta_level,
        events=recording.events,
        selection=recording.selection,
        runs=recording.runs,
        spectrum=spectrum,
        baseline=recording.baseline,
        trend_order=order,
        floor_level=float(options.floor / psi_level) * psi.is_free,
        scales=scales,
        rank_reasons=subspace.reasons,
        settings={
            **asdict(options),
            "keep_sample_mean": bool(keep_sample_mean),
            "weighted_mean": bool(weighted_mean),
        },
    )
    return gamma, record, screening.n_independent


def _temporal_factor(
    recording: Recording, screening: Screening, white: Array, options: Options
) -> TemporalFactor:
    """Set up Ψ to ignore the trends that were subtracted, given binned epochs."""
    n_times = len(recording.times)
    if options.temporal == "unrestricted":
        return TemporalFactor(n_times, options, recording.nulls)
    if options.temporal == "identity":
        return TemporalFactor(n_times, options)
    _, k, n_bins = white.shape
    courses = (white / np.sqrt(screening.power)[:, None, None]).reshape(-1, n_bins)
    n_courses = k * screening.n_independent
    order = likely_order(courses.T @ courses, n_courses, recording.trend_order)
    order = min(order, n_times - 1)
    logger.info("    Time: %d samples, %s", n_times, _TRENDS[order])
    return TemporalFactor(n_times, options, trend_basis(n_times, order))


def _to_components(
    data: Array, usable: Array, subspace: Subspace, psi: TemporalFactor
) -> tuple[Array, Array]:
    """Rewrite ``data`` in place as (r, 1, k, q); return that and its mean spectrum."""
    r, p, q = data.shape
    k = len(subspace.to_components)

    def convert(block: slice) -> list[Array]:
        components = subspace.to_components @ data[block]
        psi.arrange(components, out=data[block, :k])
        power = np.array([np.vdot(components, components) / q])
        return [summed_periodogram(components), power]

    spectrum, power = sum_over_blocks(convert, r, p * q)
    packed = data.reshape(-1)[: len(usable) * k * q].reshape(-1, 1, k, q)
    if packed.size < data.size:
        for place, trial in enumerate(usable):
            packed[place] = data[trial, :k]
    return packed, spectrum / power


def _trials(
    data: Array, screening: Screening, options: Options, weighted_mean: bool
) -> Trials:
    if options.trial == "unrestricted":
        return CorrelatedTrials(data)
    conditions, is_free = screening.conditions, options.trial == "diagonal"
    start = screening.power if is_free else None
    if conditions.max() >= 0 and is_free and weighted_mean:
        return IndependentTrials(data, is_free, start, conditions)
    subtract_means(data, conditions, leverages(conditions, np.ones(len(data))))
    return IndependentTrials(data, is_free, start)


def _covariance_of_samples(
    psi: TemporalFactor,
    trials: Trials,
    gamma: Array,
    recording: Recording,
    options: Options,
) -> Array:
    if not psi.ignored.size or options.temporal == "unrestricted":
        return project_out(psi.matrix(), psi.ignored)
    scatter = None
    if recording.nulls.shape[1] < psi.ignored.shape[1]:
        (folded,) = trials.temporal_scatter(whitener(gamma), [slice(None)])
        scatter = psi.restore(psi.restore(folded).T)
        scatter *= psi.n_times / np.trace(project_out(scatter, psi.ignored))
        scatter += options.floor * np.eye(psi.n_times)
    return complete(psi, recording.nulls, scatter, len(gamma) * trials.n_independent)


def _in_own_coordinates(psi: TemporalFactor, options: Options) -> Array:
    """Return Ψ at full rank: of the differences, or within the span of the data."""
    n_ignored = psi.ignored.shape[1]
    if options.folded or not n_ignored:
        return differenced(psi.matrix(), n_ignored)
    span = np.linalg.qr(psi.ignored, mode="complete")[0][:, n_ignored:]
    return span.T @ psi.matrix() @ span


def _to_unit_power(
    gamma: Array, plain: Array, info: mne.Info, ranks: dict[str, int]
) -> tuple[Array, dict[str, float]]:
    """Scale each block so that MNE's whitener gives the residuals a power of 1."""
    factors = np.ones(len(gamma))
    for name, rows in by_block(info).items():
        square, kept = np.ix_(rows, rows), slice(-ranks[name], None)
        values, vectors = np.linalg.eigh(gamma[square])
        powers = np.sum(vectors * (plain[square] @ vectors), axis=0)
        factors[rows] = np.mean(powers[kept] / values[kept])
    gamma = gamma * np.sqrt(np.outer(factors, factors))
    scales = {kind: float(factors[rows[0]]) for kind, rows in by_type(info).items()}
    return (gamma + gamma.T) / 2, scales
