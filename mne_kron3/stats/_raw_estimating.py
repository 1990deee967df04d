"""From the blocks of a Raw and their design to coefficients with their errors."""

from dataclasses import dataclass, replace

import mne
import numpy as np

from mne_kron3._covariance.applying import noise_of_epochs
from mne_kron3._covariance.covariance import Kron3Covariance
from mne_kron3._covariance.spatial import current_model, matrix_of
from mne_kron3._epochs.continuous import subtract_means
from mne_kron3._epochs.loading import Recording
from mne_kron3._epochs.screening import FLAT, screen
from mne_kron3._models.continuous.autoregression import Autoregression
from mne_kron3._models.continuous.baseline import subtract_levels, subtract_offset
from mne_kron3._models.continuous.estimate import ComponentFit
from mne_kron3._models.continuous.least_squares import LaggedLeastSquares
from mne_kron3._models.design import Design
from mne_kron3._models.estimate import inflate, overall_weights, patterns_of
from mne_kron3._models.weights import trial_weights
from mne_kron3._models.window import WindowNoise
from mne_kron3._support.messages import listed, logger, progress
from mne_kron3._support.types import Array
from mne_kron3.stats._fit import fit_own_noise, quietly
from mne_kron3.stats._raw_design import RawTerms

# The noise model only sets weights and filters, which more blocks would not improve.
_MOST_NOISE_BLOCKS = 600


@dataclass(frozen=True, eq=False)
class RawEstimate:
    """The n coefficients of P channels, of which the good data channels come first."""

    coefficients: Array  # (P, n)
    parts: Array  # (P, clusters, n): of their error, not yet corrected for leverage
    fit: LaggedLeastSquares  # with the overall weights
    plain: LaggedLeastSquares  # ordinary least squares, which shows the timing alone
    cov: Kron3Covariance | None  # of the residuals


def estimate_responses(
    data: Array,
    info: mne.Info,
    terms: RawTerms,
    baselines: list[slice | None],
    model: str,
    weighted: bool,
) -> RawEstimate:
    """Fit (r, P, q) blocks by feasible generalised least squares.

    The data are overwritten by their residuals. ``info`` has the good data channels.
    """
    design, p = terms.design, info["nchan"]
    residuals = data[:, :p]
    is_live = _live_blocks(residuals, info, terms) if weighted else np.ones(len(data))
    live, weights = np.flatnonzero(is_live), is_live[:, None].astype(float)
    if any(baselines):
        offset = subtract_means(data, terms.runs)
    else:
        _mention_offsets(residuals)

    with progress(None, "Fitting the responses") as bar:
        no_filters = np.empty((0, p))
        fit = ComponentFit(
            design, weights, Autoregression.white(), no_filters, no_filters.T
        )
        plain, cov, whole = fit.overall, None, None
        coefficients = np.zeros((data.shape[1], design.n_columns))
        power = np.einsum("rpq,rpq->p", residuals, residuals)
        fit.update(data, coefficients, bar.update)
        # A simulation may have no noise to model, and least squares is then exact.
        has_noise = np.any(np.einsum("rpq,rpq->p", residuals, residuals) > FLAT * power)

        if has_noise and (weighted or any(baselines)):
            cov, noise = _fit_noise(residuals, live, info, model)
            whole, filters = current_model(cov, info), noise.spatial.matrix
            patterns = patterns_of(residuals, weights[:, 0], filters)
            fit = replace(fit, filters=filters, patterns=patterns)
        if has_noise and weighted:
            assert cov is not None and whole is not None
            bar.total = 2 + 2 * len(noise.prior_dof)
            fit = replace(fit, temporal=Autoregression.of(whole))
            no_design, sample_cov = Design.empty(len(live)), matrix_of(cov, info)
            # An artefact leaks into the residuals of least squares. The overall weights
            # take it out of them, at the cost of one component.
            for by_component in (False, True):
                found = trial_weights(noise, sample_cov, residuals, no_design, live)
                weights = np.zeros((len(data), found.values.shape[1]))
                weights[live] = found.values
                overall = overall_weights(weights)
                fit = replace(
                    fit,
                    weights=weights if by_component else overall[:, None],
                    patterns=patterns_of(residuals, overall, filters),
                )
                fit.update(data, coefficients, bar.update)
            inflate(residuals, fit.patterns, noise, found.inflation)
        parts = fit.solve(data, bar.update, summed=False)

    if any(baselines):
        both = np.concatenate([coefficients[:, None], parts], axis=1)
        subtract_offset(both, data, offset, fit, baselines)
        subtract_levels(both, fit, plain, whole, baselines)
        coefficients, parts = both[:, 0].copy(), both[:, 1:]
    return RawEstimate(coefficients, parts.astype(np.float32), fit.overall, plain, cov)


def _fit_noise(
    residuals: Array, live: Array, info: mne.Info, model: str
) -> tuple[Kron3Covariance, WindowNoise]:
    some = live[:: -(-len(live) // _MOST_NOISE_BLOCKS)]
    with quietly():
        recording = Recording.of_array(residuals[some], info)
        cov = fit_own_noise(recording, model, Design.empty(len(some)))
        recording.data = residuals[some]
        return cov, noise_of_epochs(
            cov, recording, any_length=True, ignore_trends=True, by_frequency=True
        )


def _live_blocks(data: Array, info: mne.Info, terms: RawTerms) -> Array:
    """Tell which blocks hold a signal. Weights would favour the others."""
    with quietly():
        recording = Recording.of_array(data, info)
        is_live = screen(recording, Design.empty(len(data))).source >= 0
    if not is_live.all():
        times = terms.samples[~is_live, 0] / info["sfreq"]
        logger.warning(
            "The signal drops out in the blocks at %s s, which therefore get no weight",
            listed(times.round(1)),
        )
    return is_live


def _mention_offsets(data: Array) -> None:
    some = data[:: -(-len(data) // _MOST_NOISE_BLOCKS)]
    if np.mean(np.abs(some.mean(axis=(0, 2))) > some.std(axis=(0, 2))) > 0.5:
        logger.warning(
            "Most channels have an offset that is larger than their signal, and it "
            "enters the responses. High-pass the recording, or give a baseline."
        )
