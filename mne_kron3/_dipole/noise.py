"""The noise of an Evoked over the window of a fit."""

from dataclasses import dataclass

import mne
import numpy as np

from mne_kron3._covariance.covariance import Kron3Covariance, record_of
from mne_kron3._covariance.record import FitRecord
from mne_kron3._covariance.spatial import spatial_whitener
from mne_kron3._covariance.window import TemporalWhitener, temporal_whitener
from mne_kron3._epochs.channels import pick_info
from mne_kron3._epochs.loading import baseline_of
from mne_kron3._support.messages import logger, warn
from mne_kron3._support.types import Array


@dataclass(frozen=True)
class Noise:
    """Whiteners that leave the average's noise a power of 1."""

    spatial: Array  # (k, p)
    temporal: TemporalWhitener
    # Γ is an estimate. An error in it costs a fit this factor in variance.
    inefficiency: float = 1.0
    # (k, m): the variance of each whitened number, where it is not 1 throughout.
    gains: Array | None = None


def noise_of(
    evoked: mne.Evoked, names: list[str], window: slice, cov: mne.Covariance
) -> Noise:
    """Return the noise in these channels, over a window of the whole ``evoked``."""
    info, times = pick_info(evoked.info, names), evoked.times[window]
    n_times = len(times)
    if not isinstance(cov, Kron3Covariance):
        logger.info("    A plain covariance has no Ψ: whitening in space only")
        spatial = spatial_whitener(cov, info).matrix
        white = TemporalWhitener(np.eye(n_times), np.eye(n_times), np.ones(n_times))
        return Noise(np.sqrt(evoked.nave) * spatial, white)

    record = record_of(cov, "fit_dipoles")
    spatial = spatial_whitener(cov, info, record.scales).matrix
    temporal = temporal_whitener(record, times, info["sfreq"], baseline_of(evoked))
    _check_treated_alike(record, info)
    # The inverse of a Γ from N samples is too large by 1 / (1 − k/N), and least squares
    # weighted by it has a variance that is too large by as much again.
    n_samples = len(record.model.delta) * len(record.times) * temporal.variances.mean()
    share = max(1 - len(spatial) * _freedom(record) / n_samples, 0.1)
    return Noise(np.sqrt(evoked.nave * share) * spatial, temporal, 1 / share)


def _freedom(record: FitRecord) -> float:
    """Return the share of Γ's dimensions that shrinkage has left to the data."""
    values = np.linalg.eigvalsh(record.model.gamma)
    return 1 - record.model.shrinkage * float(np.mean(values.mean() / values))


def _check_treated_alike(record: FitRecord, info: mne.Info) -> None:
    fitted = pick_info(record.info, info.ch_names)
    if info.compensation_grade != fitted.compensation_grade:
        raise ValueError(
            f"The covariance is for compensation grade {fitted.compensation_grade}, "
            f"but the data have {info.compensation_grade}. Give both the same, with "
            "raw.apply_gradient_compensation."
        )
    # Files round the band's edges to float32.
    low, high = fitted["highpass"] * (1 - 1e-6), fitted["lowpass"] * (1 + 1e-6)
    wider = info["highpass"] < low or info["lowpass"] > high
    if wider and record.settings["temporal"] != "identity":
        warn(
            f"The covariance is for {fitted['highpass']:g} to {fitted['lowpass']:g} "
            f"Hz, but the data span {info['highpass']:g} to {info['lowpass']:g} Hz. "
            "Whitening amplifies what lies between. Filter both alike."
        )
