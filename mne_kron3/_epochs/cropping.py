"""Windows of data whose times need not be multiples of the sampling interval.

``Epochs.resample`` keeps the first time, so the new samples can lie anywhere between
those multiples. MNE's ``crop`` rounds its limits to the multiples, and may then keep a
sample more or less than it was asked for.
"""

import mne
import numpy as np

from mne_kron3._support.types import Array


def cropped(evoked: mne.Evoked, times: Array) -> mne.Evoked:
    """Return a copy with exactly the samples at ``times``, a run of its own times."""
    sfreq = evoked.info["sfreq"]
    offset = evoked.times[0] - round(evoked.times[0] * sfreq) / sfreq
    if abs(offset) * sfreq < 1e-6:  # Shifting there and back would round the times.
        return evoked.copy().crop(times[0], times[-1], verbose="error")
    on_grid = evoked.copy().shift_time(-offset)
    on_grid.crop(times[0] - offset, times[-1] - offset, verbose="error")
    return on_grid.shift_time(offset)


def samples_between(origin: float, time: float, sfreq: float) -> int:
    """Return the nearest whole number of samples from ``origin`` to ``time``.

    Half a sample rounds toward 0: a FIF file moves epochs onto the grid by as much.
    """
    samples = (time - origin) * sfreq
    return int(np.round(samples - 1e-3 * np.sign(samples)))
