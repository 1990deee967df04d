"""Epochs screened for unusable ones and centred, with their spatial scatter."""

import logging
from dataclasses import dataclass

import numpy as np

from mne_kron3._epochs.channels import type_scales
from mne_kron3._epochs.dropouts import drops_out
from mne_kron3._epochs.loading import Recording
from mne_kron3._models.means import (
    KEEPS_MEAN,
    condition_means,
    leverages,
    number_conditions,
    subtract_means,
)
from mne_kron3._support.messages import listed, logger, warn
from mne_kron3._support.threads import sum_over_blocks
from mne_kron3._support.types import Array

# Relative power below which an epoch or a channel holds nothing but rounding error.
FLAT = 1e-14
# From this length on, an epoch's own level is left out of its power and of the rank.
_LEAST_TIMES = 4


@dataclass
class Screening:
    """Which epochs carry information of their own: the usable ones."""

    usable: Array  # their indices
    source: Array  # for every epoch, its place among the usable ones; -1 if it is flat
    conditions: Array  # of the usable ones
    power: Array  # of the usable ones: a first guess of δ

    @property
    def n_independent(self) -> int:
        """The number of usable epochs, less one for each mean."""
        return len(self.usable) - int(self.conditions.max() + 1)

    def spread(self, delta: Array) -> Array:
        """Return δ for every epoch: a duplicate's is its twin's, a flat one's tiny."""
        return np.append(delta, np.finfo(float).eps * delta.min())[self.source]


def screen(
    recording: Recording, keep_sample_mean: bool, without_dropouts: bool = False
) -> Screening:
    """Refuse numbers that are not finite, and set flat and repeated epochs aside.

    A flat epoch would get δ = 0. Twins would draw the weighted mean onto themselves.
    """
    data = recording.data
    variances = np.empty(data.shape[:2])

    def measure(block: slice) -> None:
        with np.errstate(all="ignore"):
            courses = without_level(data[block])
            variances[block] = np.einsum("kij,kij->ki", courses, courses)

    sum_over_blocks(measure, len(data), data[0].size)
    _check_finite(recording, variances)
    scales = type_scales(recording.info, np.quantile(variances, 0.75, axis=0))
    power = (variances / scales**2).mean(axis=1)
    if not power.any():
        raise ValueError("Every epoch is flat in every good channel. Check the data.")
    flat = power < FLAT * np.median(power[power > 0])
    if flat.any():
        names = listed(map(recording.name, np.flatnonzero(flat).tolist()))
        warn(
            f"Flat or all-zero epochs are left out, and get a δ of nearly 0: {names}. "
            "Remove them with epochs.drop."
        )
    if without_dropouts and (still := drops_out(data, variances) & ~flat).any():
        names = listed(map(recording.name, np.flatnonzero(still).tolist()))
        warn(f"The signal drops out in epoch {names}, which therefore gets no weight.")
        flat |= still

    labels = recording.labels
    usable: list[int] = []
    source = np.full(len(data), -1)
    seen: dict[tuple[int, bytes], int] = {}
    for trial in np.flatnonzero(~flat).tolist():
        place = seen.setdefault(
            (labels[trial], variances[trial].tobytes()), len(usable)
        )
        if place == len(usable) or not np.array_equal(data[trial], data[usable[place]]):
            place = len(usable)
            usable.append(trial)
        source[trial] = place
    if n_repeats := (~flat).sum() - len(usable):
        logger.info("    %d duplicated epochs count once", n_repeats)
    if keep_sample_mean:
        labels = np.full(len(data), KEEPS_MEAN)
    conditions = number_conditions(labels[usable])
    if not keep_sample_mean and (n_lone := np.sum(conditions == KEEPS_MEAN)):
        logger.log(
            logging.WARNING if 2 * n_lone > len(usable) > 1 else logging.INFO,
            "    %d epochs are alone in their event code, so their response counts as "
            "noise. mne.epochs.combine_event_ids merges codes.",
            n_lone,
        )
    return Screening(np.array(usable), source, conditions, power[usable])


def without_level(epochs: Array) -> Array:
    """Subtract each epoch's mean over time, which drifts can make huge."""
    if epochs.shape[-1] < _LEAST_TIMES:
        return epochs
    return epochs - epochs.mean(axis=-1, keepdims=True)


def _check_finite(recording: Recording, variances: Array) -> None:
    broken = ~np.isfinite(variances)
    if not broken.any():
        return
    trials = np.flatnonzero(broken.any(axis=1)).tolist()
    names = np.array(recording.info.ch_names)[broken.any(axis=0)]
    cure = "Mark the channel as bad, or drop the epoch."
    if recording.info["projs"] and len(names) > 1:
        cure += (
            " MNE's projectors spread a NaN to all channels, even from a bad one: drop "
            "that channel first, or make the Epochs with proj=False."
        )
    raise ValueError(
        f"NaN or infinity in channel {listed(names)}, "
        f"epoch {listed(map(recording.name, trials))}. {cure}"
    )


@dataclass
class Scatter:
    """Two spatial covariances of the residuals, shape (p, p)."""

    plain: Array  # as MNE's: about plain means, over all epochs
    robust: Array  # of usable epochs at equal power, without their levels


def center(recording: Recording, screening: Screening) -> Scatter:
    """Subtract weighted means from ``recording.data``; return the scatter."""
    data = recording.data
    r, p, q = data.shape
    weights, shares = np.zeros((2, r))
    weights[screening.usable] = 1 / screening.power
    shares[screening.usable] = leverages(screening.conditions, screening.power)
    conditions = np.full(r, KEEPS_MEAN)
    live = screening.source >= 0
    conditions[live] = screening.conditions[screening.source[live]]
    subtract_means(data, conditions, shares)

    def scatter(block: slice) -> list[Array]:
        courses = without_level(data[block])
        levels = data[block, :, 0] - courses[:, :, 0]
        products = (courses @ courses.swapaxes(1, 2)).reshape(-1, p * p)
        both = np.array([np.ones(len(products)), weights[block]]) @ products
        return [both.reshape(2, p, p), q * levels.T @ levels]

    (plain, robust), of_levels = sum_over_blocks(scatter, r, p * max(p, q))

    # Move the plain scatter from the weighted means to the plain ones.
    counts = np.bincount(conditions + 1)[1:]
    equal = leverages(conditions, np.ones(r))
    shifts = condition_means(data, conditions, equal)[:-1]
    plain += of_levels
    for count, shift in zip(counts, shifts, strict=True):
        plain -= count * shift @ shift.T
    return Scatter(plain / (q * (r - len(counts))), robust)
