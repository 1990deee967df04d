"""From Epochs, a design and a covariance to an `Estimate`, and back to an Evoked."""

import mne
import numpy as np

from mne_kron3._covariance.applying import noise_of_epochs
from mne_kron3._covariance.spatial import matrix_of
from mne_kron3._epochs.channels import indices, indices_in_run
from mne_kron3._epochs.cropping import cropped
from mne_kron3._epochs.loading import Recording
from mne_kron3._epochs.screening import Screening
from mne_kron3._models.design import Design
from mne_kron3._models.estimate import Estimate
from mne_kron3._models.weights import trial_weights
from mne_kron3._support.types import Array, Picks


def weighted_estimate(
    recording: Recording, screening: Screening, design: Design, cov: mne.Covariance
) -> Estimate:
    """Fit a design with weights, and leave the residuals in ``recording.data``."""
    # Among Ψ's eigenvectors, two would hold all of the mains and decide the weights.
    noise = noise_of_epochs(
        cov, recording, any_length=True, ignore_trends=True, by_frequency=True
    )
    sample_cov, data = matrix_of(cov, recording.info), recording.data
    found = trial_weights(noise, sample_cov, data, screening.design, screening.usable)
    # Duplicates share their noise, so the first one gets the weight of all.
    weights = np.zeros((len(data), found.values.shape[1]))
    weights[screening.usable] = found.values * screening.counts[:, None]
    # Trials without weight must not make a lone trial look as if it had company.
    design = Design(design.matrix * (weights[:, :1] > 0))
    estimate = Estimate.of(data, design, weights, noise.spatial.matrix)
    estimate.inflate_residuals(noise, found.inflation)
    return estimate


def to_evoked(
    estimate: Estimate,
    contrast: Array,
    recording: Recording,
    runs: list[mne.BaseEpochs],
    picks: Picks,
) -> mne.Evoked:
    """Return a contrast at the picked channels, which need not have been fitted."""
    weights, parts = estimate.influence(contrast)[0], []
    for index, run in enumerate(runs):
        own = weights[recording.runs == index]
        part = run.average(picks, lambda data, own=own: np.tensordot(own, data, 1))
        parts.append(cropped(part, recording.times))
    evoked, *others = parts
    for index, part in enumerate(others, 1):
        evoked.data += part.data[indices_in_run(part.info, evoked.ch_names, index)]
    if fitted := [name for name in recording.info.ch_names if name in evoked.ch_names]:
        values = estimate.value(contrast)[indices(recording.info, fitted)]
        evoked.data[indices(evoked.info, fitted)] = values
    return evoked
