"""Confounds from the times of heartbeats."""

import mne
import numpy as np
import pandas as pd
from scipy.interpolate import make_interp_spline

from mne_kron3._support.checks import check_count, check_number
from mne_kron3._support.messages import warn
from mne_kron3._support.types import Array
from mne_kron3.fmri._eeg.markers import Markers, beat_times, volume_times

_LONGEST_BEAT = 3.0  # seconds: 20 beats a minute


def heartbeat_confounds(
    raw: mne.io.BaseRaw,
    onsets: Markers,
    *,
    t_r: float,
    r_peaks: Markers,
    order: int = 2,
    n_dummy: int = 0,
    slice_time_ref: float = 0.0,
) -> pd.DataFrame:
    r"""Return the cardiac phase and the heart rate of each volume.

    A slice acquired at :math:`t`, between R peaks at :math:`t_i` and
    :math:`t_{i+1}`, has the phase :math:`\varphi = 2 \pi (t - t_i) / (t_{i+1} - t_i)`.
    As in RETROICOR, its confounds are :math:`\cos m \varphi` and
    :math:`\sin m \varphi`.

    Parameters
    ----------
    raw : instance of mne.io.Raw
        The recording that the markers belong to.
    onsets : str | array-like, shape (n_markers,)
        The annotation that marks the start of each volume, or those times in
        seconds from the first sample of ``raw``.
    t_r : float
        The repetition time in seconds.
    r_peaks : str | array-like, shape (n_beats,)
        The R peaks, in either form that ``onsets`` takes. Before the first and after
        the last, the nearest interval is continued.
    order : int
        The highest harmonic :math:`m`.
    n_dummy : int
        The number of first markers that belong to no volume of the BOLD image.
    slice_time_ref : float
        When the slice of interest is acquired, as a fraction of ``t_r`` from 0 to 1,
        as in nilearn. The heart beats about twice in a volume, so the phase suits only
        the slices near this time.

    Returns
    -------
    confounds : pandas.DataFrame, shape (n_volumes, 2 * order + 1)
        ``cardiac_cos1``, ``cardiac_sin1`` and so on, then ``heart_rate``: the mean
        over the volume, in beats per minute.
    """
    check_count("order", order)
    check_number("slice_time_ref", slice_time_ref, 0, 1)
    starts = volume_times(raw, onsets, t_r, n_dummy)
    peaks = beat_times(raw, r_peaks)
    _warn_of_pause(peaks, starts[0], starts[-1] + t_r)

    beats_until = make_interp_spline(peaks, np.arange(len(peaks)), k=1)
    phase = 2 * np.pi * beats_until(starts + slice_time_ref * t_r)
    columns = {}
    for harmonic in range(1, order + 1):
        columns[f"cardiac_cos{harmonic}"] = np.cos(harmonic * phase)
        columns[f"cardiac_sin{harmonic}"] = np.sin(harmonic * phase)
    columns["heart_rate"] = 60 / t_r * (beats_until(starts + t_r) - beats_until(starts))
    return pd.DataFrame(columns)


def _warn_of_pause(peaks: Array, start: float, stop: float) -> None:
    edges = np.concatenate([[start], peaks.clip(start, stop), [stop]])
    longest = np.argmax(np.diff(edges))
    begin, end = edges[longest : longest + 2]
    if end - begin > _LONGEST_BEAT:
        warn(
            f"There is no R peak from {begin:.1f} to {end:.1f} s, so the cardiac phase "
            "and rate are wrong there. Mark the missing beats."
        )
