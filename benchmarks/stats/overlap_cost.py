"""Time and memory of `linear_regression_raw` on simulated EEG, beside MNE's.

There are 64 channels at 250 Hz, and four event types with windows of 1 s, four events
a second. Give the lengths in minutes, or none for 15 and 60.
"""

import sys
import time
import tracemalloc

import mne
import numpy as np
from scipy.signal import lfilter
from threadpoolctl import threadpool_limits

from benchmarks.dipole.cases import print_table
from mne_kron3 import stats

N_CHANNELS, SFREQ = 64, 250


def recording(minutes, rng):
    """Return sources with their own spectra and changing levels, mixed, and events."""
    seconds = round(60 * minutes)
    sources = rng.standard_normal((N_CHANNELS, seconds * SFREQ))
    for source in sources:
        levels = np.repeat(rng.lognormal(0, 0.3, seconds), SFREQ)
        source[:] = lfilter([1], [1, -rng.uniform(0.5, 0.98)], source * levels)
    mixing = 1e-6 * (np.eye(N_CHANNELS) + 0.2 * rng.random((N_CHANNELS, N_CHANNELS)))
    raw = mne.io.RawArray(mixing @ sources, mne.create_info(N_CHANNELS, SFREQ, "eeg"))
    samples = np.cumsum(SFREQ * rng.uniform(0.15, 0.35, 5 * seconds)).astype(int)
    events = np.column_stack([samples, 0 * samples, rng.integers(1, 5, len(samples))])
    return raw, events[samples < raw.n_times - SFREQ]


def ours(raw, events):
    fit = stats.linear_regression_raw(raw, events, tmin=-0.2, tmax=0.8)
    return [(effect.beta, effect.stderr) for effect in fit.values()]


def theirs(raw, events):
    return mne.stats.linear_regression_raw(raw, events, tmin=-0.2, tmax=0.8)


def cost_of(function, raw, events):
    """Return the CPU time of a call, and the memory that it adds over the data's."""
    tracemalloc.start()
    start = time.process_time()
    function(raw, events)
    seconds, peak = time.process_time() - start, tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return seconds, peak / (8 * N_CHANNELS * raw.n_times)


def row(minutes):
    data = recording(minutes, np.random.default_rng(0))
    (own, own_memory), (other, memory) = (cost_of(x, *data) for x in (ours, theirs))
    figures = own, other, own / other, own_memory, memory
    return [f"{minutes:g}", *(f"{x:.1f}" for x in figures)]


if __name__ == "__main__":
    mne.set_log_level("error")
    heads = ["Minutes", "CPU s", "MNE's", "Ratio", "Memory added / data", "MNE's"]
    with threadpool_limits(1):
        print_table(heads, map(row, [float(x) for x in sys.argv[1:]] or [15, 60]))
