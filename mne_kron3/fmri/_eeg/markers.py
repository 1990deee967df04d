"""The times of volumes and heartbeats, checked and never repaired."""

from typing import TypeAlias

import mne
import numpy as np
from numpy.typing import ArrayLike

from mne_kron3._support.checks import check_count, check_positive
from mne_kron3._support.messages import listed
from mne_kron3._support.types import Array

Markers: TypeAlias = str | ArrayLike

# Two statements of one repetition time may differ by rounding and by clock drift.
TR_TOLERANCE = 0.005
# A single marker may be this fraction of a volume early or late.
_JITTER = 0.05
_SHORTEST_BEAT = 0.2  # seconds: 300 beats a minute


def volume_times(
    raw: mne.io.BaseRaw, onsets: Markers, t_r: float, n_dummy: int = 0
) -> Array:
    """Return the start of each volume, in seconds from the first sample."""
    check_positive("t_r", t_r)
    check_count("n_dummy", n_dummy, low=0)
    times = _marker_times(raw, "onsets", onsets)
    if len(times) - n_dummy < 2:
        raise ValueError(
            f"A run needs at least 2 volumes, but onsets has {len(times)} markers and "
            f"n_dummy is {n_dummy}. Give the marker that starts every volume."
        )
    times = times[n_dummy:]
    steps = np.diff(times)
    rounding = 1.5 / raw.info["sfreq"]
    slack = max(_JITTER * t_r, rounding)
    regular = np.abs(steps - t_r) <= slack

    spacing = steps[regular].mean() if regular.mean() >= 0.4 else np.median(steps)
    if spacing > slack / 100 and (
        abs(spacing - t_r) > TR_TOLERANCE * t_r + rounding / len(steps)
    ):
        cure = "Check t_r and the marker."
        if spacing < t_r / 1.9:
            cure += f" If they mark slices, pass 1 in every {t_r / spacing:.0f}."
        raise ValueError(
            f"The markers are {spacing:.4g} s apart, but t_r is {t_r:g} s. {cure}"
        )
    if not regular.all():
        first = int(np.argmin(regular))
        cause = "doubled or stray" if steps[first] < t_r else "missing"
        raise ValueError(
            f"Marker {n_dummy + first + 1} (counting from 0) at {times[first + 1]:.3f} "
            f"s comes {steps[first]:.3f} s after the one before, but t_r is {t_r:g} s: "
            f"a marker is {cause} there. In all, {np.sum(~regular)} of {len(steps)} "
            "intervals are off. Correct the markers and pass their times as onsets; "
            "if the recording holds several runs, crop it to one."
        )
    return times


def beat_times(raw: mne.io.BaseRaw, r_peaks: Markers) -> Array:
    """Return the time of each R peak, in seconds from the first sample."""
    times = _marker_times(raw, "r_peaks", r_peaks)
    if len(times) < 2:
        raise ValueError(f"r_peaks must hold every heartbeat, got {len(times)}.")
    doubled = np.flatnonzero(np.diff(times) < _SHORTEST_BEAT) + 1
    if doubled.size:
        raise ValueError(
            f"R peak {doubled[0]} (counting from 0) at {times[doubled[0]]:.3f} s comes "
            f"less than {_SHORTEST_BEAT} s after the one before. Remove doubled peaks."
        )
    return times


def _marker_times(raw: mne.io.BaseRaw, name: str, markers: Markers) -> Array:
    if not isinstance(raw, mne.io.BaseRaw):
        raise TypeError(f"raw must be an MNE Raw, got {type(raw).__name__}.")
    if isinstance(markers, str):
        return _annotation_times(raw, markers)

    times = np.array(markers, dtype=float)
    conversion = "For MNE events, pass (events[:, 0] - raw.first_samp) / sfreq."
    if times.ndim != 1:
        raise ValueError(
            f"{name} must be an annotation's name or a list of times in seconds, got "
            f"shape {times.shape}. {conversion}"
        )
    outside = ~((times >= 0) & (times < raw.n_times / raw.info["sfreq"]))
    if outside.any():
        first = np.argmax(outside)
        raise ValueError(
            f"{name}[{first}] is {times[first]:g}, outside the recording, which runs "
            f"from 0 to {raw.times[-1]:.3f} s. Times count in seconds from the first "
            f"sample of raw. {conversion}"
        )
    if (backward := np.flatnonzero(np.diff(times) < 0) + 1).size:
        raise ValueError(
            f"{name}[{backward[0]}] is earlier than the time before it. Sort {name}."
        )
    return times


def _annotation_times(raw: mne.io.BaseRaw, description: str) -> Array:
    descriptions = list(raw.annotations.description)
    if description not in descriptions:
        known = listed(map(repr, sorted(set(map(str, descriptions)))), most=20)
        raise ValueError(
            f"raw has no annotation {description!r}; it has {known or 'none'}. Give "
            "an annotation's exact name, or times in seconds."
        )
    matches = raw.annotations.description == description
    # A Raw keeps its annotations on the acquisition's clock, even after a crop.
    return np.maximum(raw.annotations.onset[matches] - raw.first_time, 0)
