"""The size of the signal in each channel, and a warning when it has changed."""

from dataclasses import dataclass

import numpy as np

from mne_kron3._epochs.screening import without_level
from mne_kron3._support.messages import warn
from mne_kron3._support.types import Array

# New trials get a warning if they are this many times louder or quieter than the middle
# half of the fitted ones. A few may all be artefacts, so only another unit counts then.
_OTHER_GAIN, _FEW_TRIALS, _OTHER_UNIT = 1.7, 5, 1e4


def channel_amplitudes(trials: Array) -> Array:
    """Return the (r, p) root mean squares, with 0 where a channel is constant."""
    series = without_level(trials)
    sizes = np.sqrt(np.einsum("rit,rit->ri", series, series) / trials.shape[2])
    # A constant leaves rounding error when its level is subtracted.
    return sizes * (sizes > 1e-12 * np.abs(trials[..., 0]))


def positive_medians(values: Array) -> Array:
    """Return the median of each row's positive values, or 0 if it has none."""
    ordered, counts = np.sort(values, axis=1)[:, ::-1], np.sum(values > 0, axis=1)
    rows = np.arange(len(values))
    return (ordered[rows, (counts - 1) // 2] + ordered[rows, counts // 2]) / 2


@dataclass(frozen=True, eq=False)
class UsualAmplitudes:
    """How large the fitted trials were."""

    medians: Array  # (p,): of each channel
    quartiles: Array  # (3,): of the trials' `_relative_sizes`

    @classmethod
    def of(cls, trials: Array) -> "UsualAmplitudes":
        """Measure (r, p, q) trials, not all of which are flat."""
        amplitudes = channel_amplitudes(trials)
        medians = positive_medians(amplitudes.T)
        sizes = _relative_sizes(amplitudes, medians)
        return cls(medians, np.quantile(sizes, [0.25, 0.5, 0.75]))

    def check(self, trials: Array) -> None:
        """Warn if most new trials are far larger or smaller in most channels."""
        sizes = _relative_sizes(channel_amplitudes(trials), self.medians)
        limit = _OTHER_GAIN if len(sizes) >= _FEW_TRIALS else _OTHER_UNIT
        low, middle, high = self.quartiles
        if sizes.size and not low / limit < np.median(sizes) < high * limit:
            ratio = np.median(sizes) / middle
            warn(
                f"X is {ratio:.2g} times as large as the epochs that were fitted, so "
                "the probabilities and predicted classes are unreliable. Give both in "
                f"the same units. If only the gain differs, divide X by {ratio:.2g}."
            )


def _relative_sizes(amplitudes: Array, medians: Array) -> Array:
    """Return the median over channels of amplitude / usual, for each live trial."""
    sizes = positive_medians(amplitudes[:, medians > 0] / medians[medians > 0])
    return sizes[sizes > 0]
