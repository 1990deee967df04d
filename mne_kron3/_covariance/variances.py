"""The variances of any epochs under a covariance."""

from numbers import Integral

import mne
import numpy as np

from mne_kron3._covariance.applying import modelled_channels, noise_of_epochs
from mne_kron3._covariance.components import describe
from mne_kron3._covariance.covariance import Kron3Covariance, single_product
from mne_kron3._covariance.record import record_of
from mne_kron3._covariance.spatial import current_model
from mne_kron3._epochs.cropping import samples_between
from mne_kron3._epochs.loading import as_runs, load
from mne_kron3._epochs.screening import screen
from mne_kron3._support.types import Array


def trial_variances(
    epochs: mne.BaseEpochs, cov: Kron3Covariance, component: int | None = None
) -> Array:
    """Return δ of any epochs on the scale of ``cov.delta``, or of a component's.

    It is measured over the covariance's window if the epochs contain it, and otherwise
    over all their samples.
    """
    record = record_of(cov, "Computing δ")
    if len(runs := as_runs(epochs)) > 1:
        raise TypeError("Expected one Epochs object: see mne.concatenate_epochs.")
    times, window = runs[0].times, (None, None)
    start = samples_between(times[0], record.times[0], record.sfreq)
    if 0 <= start <= len(times) - len(record.times):
        window = times[start], times[start + len(record.times) - 1]
    recording = load(runs, modelled_channels(cov, runs[0].info), *window)
    cov = single_product(cov) if component is None else cov
    index, scale = _column(cov, recording.info, component)

    noise = noise_of_epochs(cov, recording, any_length=True, ignore_trends=True)
    design = recording.noise_design(record.settings["keep_sample_mean"])
    screening = screen(recording, design)
    variances = noise.variances(
        recording.data,
        screening.design,
        record.settings["weighted_mean"],
        screening.usable,
    )
    return screening.spread(variances)[:, index] * scale


def _column(
    cov: Kron3Covariance, info: mne.Info, component: int | None
) -> tuple[int, float]:
    """Return a component's place among the model's variances, and its scale there."""
    if component is None:
        return 0, 1.0
    if (public := cov.components) is None:
        raise ValueError(
            "component needs a covariance that has components. Use "
            "compute_covariance(epochs, model='components')."
        )
    k = len(public.filters)
    if isinstance(component, bool) or not isinstance(component, Integral):
        raise TypeError(f"component must be an index or None, got {component!r}.")
    if not -k <= int(component) < k:
        raise ValueError(f"component must be from 0 to {k - 1}, got {component}.")
    record = record_of(cov, "Computing δ")
    model = current_model(cov, info)
    # With other channels or projectors the components change, and so would the index.
    found, order = describe(model, record)
    if found.delta.shape != public.delta.shape or not np.allclose(
        found.delta, public.delta
    ):
        raise ValueError(
            "The epochs have other good channels or projectors than the covariance, so "
            "its components are not theirs. Compute the covariance from these epochs."
        )
    index = int(order[component])
    return index, public.delta[record.trials[0], component] / model.variances[0, index]
