"""Averaging and whitening with all three factors."""

from dataclasses import dataclass
from typing import TypeVar

import mne
import numpy as np

from mne_kron3._covariance.covariance import Kron3Covariance, record_of
from mne_kron3._covariance.record import FitRecord
from mne_kron3._covariance.spatial import blockwise_whitener, spatial_whitener
from mne_kron3._covariance.window import locate, temporal_whitener
from mne_kron3._epochs.channels import good_channels, indices, pick_info
from mne_kron3._epochs.loading import as_runs, baseline_of, load, loaded
from mne_kron3._epochs.residuals import Screening, screen
from mne_kron3._models.means import leverages, residual_power, weighted_residual_power
from mne_kron3._support.checks import check_positive
from mne_kron3._support.messages import listed, logger, warn
from mne_kron3._support.types import Array, Verbose

Inst = TypeVar("Inst", mne.BaseEpochs, mne.Evoked)

# FIF stores an integer nave. From here on, rounding moves it by under 2.5%.
_ROUNDED_NAVE = 20


@mne.verbose
def average(
    epochs: mne.BaseEpochs, cov: Kron3Covariance, *, verbose: Verbose = None
) -> mne.Evoked:
    r"""Average epochs with weights 1/δ, so that noisy trials count for less.

    Parameters
    ----------
    epochs : mne.Epochs
        The trials. δ is computed from them, so they may be one condition of the
        fitted epochs, or new ones. Those in which the signal drops out get no weight.
    cov : Kron3Covariance
        The noise. δ is measured over its window if the epochs contain it, and
        otherwise over as many of their first samples.
    verbose : bool | str | int | None
        The log level, as in MNE.

    Returns
    -------
    evoked : mne.Evoked
        The average, whose noise is ``cov.data / evoked.nave``. From 20 on, ``nave``
        is rounded, because a FIF file holds an integer.

    Notes
    -----
    With weights :math:`w_k \propto 1/\delta_k` that sum to 1, the average is
    :math:`\sum_k w_k X_k`, and ``nave`` is :math:`1 / \sum_k w_k^2 s_k`. Here
    :math:`s_k` is the trial's residual power under MNE's spatial whitener. Where the
    model holds, :math:`s_k = \delta_k` and ``nave`` is :math:`\sum_k 1/\delta_k`.
    """
    record = record_of(cov, "average")
    epochs = loaded(_single(epochs))
    trials = _measure(epochs, cov, record, without_dropouts=True)
    weights = np.zeros(len(epochs))
    weights[trials.screening.usable] = 1 / trials.delta / np.sum(1 / trials.delta)
    evoked = epochs.average(method=lambda data: np.tensordot(weights, data, 1))

    white = blockwise_whitener(cov, trials.info) @ trials.data
    conditions = trials.screening.conditions
    power = residual_power(white, conditions, leverages(conditions, trials.delta))
    nave = float(white[0].size / (weights[trials.screening.usable] ** 2 @ power))
    evoked.nave = round(nave) if nave >= _ROUNDED_NAVE else nave
    logger.info("Weighted average of %d epochs: nave is %.1f", len(epochs), nave)
    if nave > 2 * len(epochs):
        delta = record.trial_variances
        loud = np.argsort(-delta)[: max(1, np.sum(delta > 5 * np.median(delta)))]
        warn(
            f"nave is {nave:.0f} for {len(epochs)} epochs, because the covariance is "
            f"that much louder than they are. Its loudest trials are {listed(loud)}. "
            "The result is consistent, but consider dropping them and fitting again."
        )
    return evoked


@mne.verbose
def whiten(inst: Inst, cov: Kron3Covariance, *, verbose: Verbose = None) -> Inst:
    r"""Whiten data in space, in time and across trials.

    Parameters
    ----------
    inst : mne.Epochs | mne.Evoked
        The data, which are not changed. They may be no longer than ``cov.times``.
    cov : Kron3Covariance
        The noise.
    verbose : bool | str | int | None
        The log level, as in MNE.

    Returns
    -------
    white : mne.Epochs | mne.Evoked
        A copy whose good data channels are whitened and have no unit. The noise has
        unit power in each dimension that the data span, within the pass band.

    Notes
    -----
    Trial :math:`k` becomes :math:`\Gamma^{-1/2} X_k \Psi^{-1/2} / \sqrt{\delta_k}`,
    with symmetric pseudo-inverse roots and δ computed from the epochs given. An
    Evoked has :math:`\delta = 1/\mathrm{nave}`. No mean is subtracted.
    """
    record = record_of(cov, "whiten")
    if not isinstance(inst, mne.BaseEpochs | mne.Evoked):
        raise TypeError(f"Expected Epochs or Evoked, got {type(inst).__name__}.")
    names = good_channels(inst.info)
    spatial = spatial_whitener(cov, pick_info(inst.info, names), record.scales)
    temporal = temporal_whitener(
        record, inst.times, inst.info["sfreq"], baseline_of(inst)
    )
    if isinstance(inst, mne.Evoked):
        check_evoked(inst, names)
        white, delta = inst.copy(), np.array(1 / inst.nave)
    else:
        white = inst.copy() if inst.preload else loaded(inst)
        delta = trial_variances(white, cov)[:, None, None]
    rows = indices(inst.info, names)

    def apply(data: Array) -> Array:
        in_space = spatial.symmetric @ data[..., rows, :]
        data[..., rows, :] = in_space @ temporal.symmetric / np.sqrt(delta)
        return data

    # MNE 1.10 passes all channels of Epochs, whatever the picks.
    return white.apply_function(
        apply, np.arange(len(inst.ch_names)), channel_wise=False
    )


def check_evoked(
    evoked: mne.Evoked, names: list[str], window: slice = slice(None)
) -> None:
    """Raise unless these channels are real and finite, and ``nave`` is positive."""
    check_positive("evoked.nave", evoked.nave)
    if np.iscomplexobj(evoked.data):
        raise TypeError("The average is complex. Give the real signal.")
    finite = np.isfinite(evoked.data[indices(evoked.info, names), window]).all(axis=1)
    if not finite.all():
        broken = listed(np.array(names)[~finite])
        raise ValueError(f"NaN or infinity in channel {broken}. Mark it as bad.")


def trial_variances(epochs: mne.BaseEpochs, cov: Kron3Covariance) -> Array:
    """Return δ of any epochs in closed form, on the scale of ``cov.delta``."""
    trials = _measure(_single(epochs), cov, record_of(cov, "Computing δ"))
    return trials.screening.spread(trials.delta)


@dataclass
class _Measured:
    """The usable epochs over the covariance's channels and window, with their δ."""

    data: Array
    info: mne.Info
    screening: Screening
    delta: Array


def _measure(
    epochs: mne.BaseEpochs,
    cov: Kron3Covariance,
    record: FitRecord,
    without_dropouts: bool = False,
) -> _Measured:
    sfreq = epochs.info["sfreq"]
    window = locate(record, epochs.times, sfreq) or slice(len(record.times))
    times = epochs.times[window]
    # A covariance of the EEG alone may weight the MEG too.
    names = good_channels(epochs.info)
    kinds = epochs.get_channel_types(names)
    fitted = set(pick_info(record.info, cov.ch_names).get_channel_types())
    names = [x for x, kind in zip(names, kinds, strict=True) if kind in fitted] or names
    spatial = spatial_whitener(cov, pick_info(epochs.info, names), record.scales)
    temporal = temporal_whitener(
        record, times, sfreq, baseline_of(epochs), ignore_trends=True
    )

    recording = load(epochs, names, times[0], times[-1])
    screening = screen(recording, record.settings["keep_sample_mean"], without_dropouts)
    data, conditions = recording.data[screening.usable], screening.conditions
    white = spatial.matrix @ data @ temporal.matrix.T
    if record.settings["weighted_mean"]:
        power = weighted_residual_power(white, conditions, screening.power)
    else:
        equal = leverages(conditions, np.ones(len(white)))
        power = residual_power(white, conditions, equal)
    n_numbers = len(spatial.matrix) * max(temporal.variances.sum(), 1e-3)
    return _Measured(data, recording.info, screening, power / n_numbers)


def _single(epochs: mne.BaseEpochs) -> mne.BaseEpochs:
    runs = as_runs(epochs)
    if len(runs) > 1:
        raise TypeError("Expected one Epochs object: see mne.concatenate_epochs.")
    return runs[0]
