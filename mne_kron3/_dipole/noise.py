"""The noise of an Evoked over the window of a fit."""

from dataclasses import dataclass

import mne
import numpy as np

from mne_kron3._covariance.applying import noise_of_evoked
from mne_kron3._covariance.covariance import Kron3Covariance
from mne_kron3._covariance.spatial import spatial_whitener
from mne_kron3._epochs.channels import pick_info
from mne_kron3._models.temporal.whiteners import TemporalWhitener
from mne_kron3._support.messages import logger
from mne_kron3._support.types import Array


@dataclass(frozen=True)
class Noise:
    """Whiteners that leave the average's noise a power of 1."""

    spatial: Array  # (k, p)
    temporal: TemporalWhitener
    # (k, m): the variance of each whitened number; (k, 1) if it is 1 throughout.
    relative_psd: Array
    # Γ is an estimate. An error in it costs a fit this factor in variance.
    inefficiency: float = 1.0


def noise_of(
    evoked: mne.Evoked, names: list[str], window: slice, cov: mne.Covariance
) -> Noise:
    """Return the noise in these channels, over a window of the whole ``evoked``."""
    if not isinstance(cov, Kron3Covariance):
        logger.info("    A plain covariance has no Ψ: whitening in space only")
        spatial = spatial_whitener(cov, pick_info(evoked.info, names)).matrix
        samples = np.eye(len(evoked.times[window]))
        white = TemporalWhitener(samples, samples, np.ones(len(samples)))
        return Noise(np.sqrt(evoked.nave) * spatial, white, np.ones((len(spatial), 1)))
    noise, inefficiency = noise_of_evoked(cov, evoked, names, window, dense=True)
    assert isinstance(noise.temporal, TemporalWhitener)
    psd = noise.relative_psd * np.ones((len(noise.spatial.matrix), 1))
    return Noise(noise.spatial.matrix, noise.temporal, psd, inefficiency)
