"""Set aside flat, dead and duplicated epochs, and channels at the amplifier's rail."""

from dataclasses import dataclass

import numpy as np

from mne_kron3._epochs.channels import type_scales
from mne_kron3._epochs.dropouts import is_silent
from mne_kron3._epochs.loading import Recording
from mne_kron3._models.design import Design
from mne_kron3._support.messages import listed, logger, warn
from mne_kron3._support.threads import sum_over_blocks
from mne_kron3._support.types import Array

# Relative power below which an epoch or a channel holds nothing but rounding error.
FLAT = 1e-14
# A channel at the rail has under this share of the power of a working one.
_RAILED = 1e-9
# From this length on, an epoch's own level is left out of its power and of the rank.
_MIN_TIMES_FOR_LEVEL = 4


@dataclass(frozen=True, eq=False)
class Screening:
    """Which epochs carry information of their own: the usable ones."""

    usable: Array  # their indices
    source: Array  # for every epoch, its place among the usable ones; -1 if it is dead
    design: Design  # of the usable ones; it leaves each a residual
    powers: Array  # of every epoch, with each channel type at unit amplitude
    railed: Array  # for every channel, whether it is flat in most epochs

    @property
    def power(self) -> Array:
        """A first guess of the usable epochs' δ."""
        return self.powers[self.usable]

    @property
    def counts(self) -> Array:
        """How often each usable epoch occurs."""
        return np.bincount(self.source[self.source >= 0])

    def spread(self, variances: Array) -> Array:
        """Return (r, n) variances for every epoch, given the usable ones'.

        A duplicate has its original's, and a dead epoch's follow its power.
        """
        relative = np.maximum(self.powers / np.median(self.power), np.finfo(float).eps)
        dead = np.outer(relative, np.median(variances, axis=0))
        return np.where(self.source[:, None] < 0, dead, variances[self.source])


def screen(recording: Recording, design: Design) -> Screening:
    """Refuse numbers that are not finite, and set dead and repeated epochs aside.

    A dead epoch would take all the weight, and duplicates would draw the weighted fit
    of the design onto themselves.
    """
    data = recording.data
    variances = np.empty(data.shape[:2])

    def measure(block: slice) -> None:
        with np.errstate(all="ignore"):
            series = without_level(data[block])
            variances[block] = np.einsum("kij,kij->ki", series, series)

    sum_over_blocks(measure, len(data), data[0].size)
    _check_finite(recording, variances)
    dead = _flat_epochs(recording, variances)
    is_flat = _relative_variances(recording, variances[~dead]) < _RAILED
    # A channel that is flat in all epochs only lowers the rank.
    railed = (is_flat.mean(axis=0) >= 0.5) & ~is_flat.all(axis=0)
    variances[:, railed] = 0
    silent = is_silent(data, variances, design, dead)
    if silent.any() and not (silent | dead).all():
        names = listed(map(recording.name, np.flatnonzero(silent).tolist()))
        warn(f"The signal drops out in epoch {names}, which therefore gets no weight.")
        dead |= silent

    usable, source = _without_duplicates(data, design, variances, np.flatnonzero(~dead))
    powers = np.maximum(_relative_variances(recording, variances).mean(axis=1), 1e-100)
    return Screening(usable, source, design.for_residuals(usable), powers, railed)


def without_level(epochs: Array) -> Array:
    """Subtract each epoch's mean over time, which drifts can make huge."""
    if epochs.shape[-1] < _MIN_TIMES_FOR_LEVEL:
        return epochs
    return epochs - epochs.mean(axis=-1, keepdims=True)


def _relative_variances(recording: Recording, variances: Array) -> Array:
    """Return (r, p) variances over those of the working channels of each type."""
    typical = np.quantile(variances, 0.75, axis=0)
    # A constant leaves rounding error when its level is subtracted.
    levels = np.median(recording.data[:, :, 0] ** 2, axis=0)
    typical *= typical > FLAT**2 * levels * len(recording.times)
    return variances / type_scales(recording.info, typical) ** 2


def _flat_epochs(recording: Recording, variances: Array) -> Array:
    """Tell which epochs hold nothing but rounding error, and warn of them."""
    powers = _relative_variances(recording, variances).mean(axis=1)
    if not powers.any():
        raise ValueError("Every epoch is flat in every good channel. Check the data.")
    flat = powers < FLAT * np.quantile(powers[powers > 0], 0.9, method="lower")
    if flat.any():
        names = listed(map(recording.name, np.flatnonzero(flat).tolist()))
        warn(
            f"Flat or all-zero epochs are left out, and get a δ of nearly 0: {names}. "
            "Remove them with epochs.drop."
        )
    return flat


def _without_duplicates(
    data: Array, design: Design, variances: Array, live: Array
) -> tuple[Array, Array]:
    """Return the first of each set of equal live epochs, and `Screening.source`."""
    usable: list[int] = []
    source = np.full(len(data), -1)
    seen: dict[tuple[bytes, bytes], int] = {}
    for trial in live.tolist():
        key = design.matrix[trial].tobytes(), variances[trial].tobytes()
        place = seen.setdefault(key, len(usable))
        if place == len(usable) or not np.array_equal(data[trial], data[usable[place]]):
            place = len(usable)
            usable.append(trial)
        source[trial] = place
    if n_repeats := len(live) - len(usable):
        logger.info("    %d duplicated epochs tell nothing new of the noise", n_repeats)
    return np.array(usable), source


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
