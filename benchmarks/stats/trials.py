"""Real EEG as trials of noise, and the usual ways to measure a difference in them."""

from functools import cache

import mne
import numpy as np

from benchmarks import recordings

RECORDINGS = (*recordings.ERP, "EEGLAB", "EEGBCI 1", "EEGBCI 26")
TMIN, TMAX, WINDOW = -0.2, 0.7, (0.3, 0.5)
BASELINE = (None, 0)


@cache
def filtered(name, l_freq):
    if name == "EEGLAB":
        raw = recordings.read_eeglab().pick("eeg")
    elif name.startswith("EEGBCI"):
        subject = int(name.split()[1])
        runs = [recordings.read_eegbci(subject, run) for run in (3, 4, 5)]
        raw = mne.concatenate_raws(runs)
    else:
        raw = recordings.read_erp(name)
    return raw.filter(l_freq, 20)


def cut(raw, events, event_id=None):
    decim = max(round(raw.info["sfreq"] / 64), 1)
    return mne.Epochs(
        raw, events, event_id, TMIN, TMAX, None, decim=decim, preload=True
    )


@cache
def noise_trials(name, l_freq=0.5):
    """Cut trials that do not overlap, at times unrelated to the events.

    The N400 comes as corrected epochs, so its related words serve, less their mean.
    """
    if name == "n400":
        return recordings.read_erp(name)["related"].crop(TMIN, TMAX).subtract_evoked()
    raw = filtered(name, l_freq)
    epochs = cut(raw, mne.make_fixed_length_events(raw, duration=1.03))
    # Anyone would reject these, and they would decide the comparison alone.
    ranges = np.ptp(epochs.get_data(), axis=2).max(axis=1)
    return epochs[ranges < 10 * np.median(ranges)]


def real_trials(name, l_freq=0.5):
    """Return the two classes of one of `recordings.ERP`, coded 0 and 1."""
    if name == "n400":
        return recordings.erp_epochs(name, tmin=TMIN, tmax=TMAX)
    codes = {label: code for code, label in enumerate(recordings.ERP_CLASSES[name])}
    raw = filtered(name, l_freq)
    return cut(raw, mne.events_from_annotations(raw, codes)[0], codes)


def dealt(pool, counts, rng):
    """Draw trials at random into the conditions "a" and "b", coded 0 and 1."""
    data = pool.get_data(item=rng.permutation(len(pool))[: sum(counts)])
    codes = np.repeat([0, 1], counts)
    events = np.column_stack([1000 * np.arange(len(codes)), 0 * codes, codes])
    return mne.EpochsArray(data, pool.info, events, pool.tmin, {"a": 0, "b": 1})


def in_window(epochs):
    """Mark the samples of `WINDOW`, rounded to the nearest as MNE crops."""
    first, last = epochs.time_as_index(WINDOW, use_rounding=True)
    return slice(first, last + 1)


def peers(epochs):
    """Return the difference in mean amplitude and its error at each channel, (2, 2, p).

    First by subtracting the baseline, then with its level as a regressor (Alday 2019).
    """
    data, codes = epochs.get_data(), epochs.events[:, 2]
    amplitudes = data[..., in_window(epochs)].mean(axis=2)
    levels = data[..., epochs.times <= 1e-9].mean(axis=2)
    results = np.empty((2, 2, data.shape[1]))
    for row, (amplitude, level) in enumerate(zip(amplitudes.T, levels.T, strict=True)):
        plain = np.column_stack([codes, np.ones(len(codes))])
        cases = (plain, amplitude - level), (np.column_stack([plain, level]), amplitude)
        for method, (design, values) in enumerate(cases):
            solver = np.linalg.pinv(design / np.abs(design).max(axis=0))
            left = values - design / np.abs(design).max(axis=0) @ solver @ values
            variance = (
                left @ left / (len(left) - design.shape[1]) * solver[0] @ solver[0]
            )
            results[method, :, row] = solver[0] @ values, np.sqrt(variance)
    return results
