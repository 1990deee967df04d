"""Real responses and real noise for the benchmarks of tests and groups."""

import mne
import numpy as np
import pandas as pd
from scipy.stats import binom

from benchmarks import recordings

BAND, TMIN, TMAX, SFREQ = (0.5, 20.0), -0.2, 0.8, 64.0
FRONT, BACK = (0, 0.09, 0), (0, -0.06, 0.08)


def responses():
    """Yield each recording's name and Epochs, whose code 1 has the response."""
    for name in recordings.ERP:
        yield name, recordings.erp_epochs(name, BAND, TMIN, TMAX, SFREQ)
    yield "eeglab", _against_rest([recordings.read_eeglab().pick("eeg")], "square")
    for subject, runs in ((1, range(3, 9)), (26, range(3, 8))):
        raws = [recordings.read_eegbci(subject, run) for run in runs]
        yield f"eegbci{subject}", _against_rest(raws, "T[12]")


def _against_rest(raws, pattern):
    """Cut epochs at some events, and 1.5 s before them."""
    raw = mne.concatenate_raws([x.filter(*BAND) for x in raws])
    cues = mne.events_from_annotations(raw, regexp=pattern)[0]
    cues[:, 2] = 1
    rest = cues - [round(1.5 * raw.info["sfreq"]), 0, 1]
    events = np.unique(np.vstack([cues, rest[rest[:, 0] > 0]]), axis=0)
    decim = round(raw.info["sfreq"] / SFREQ)
    codes = {"rest": 0, "cue": 1}
    return mne.Epochs(raw, events, codes, TMIN, TMAX, None, decim=decim, preload=True)


class Noise:
    """A recording at 32 Hz and a few channels, to be cut regardless of its events."""

    def __init__(self, raws, n_channels=8):
        raw = mne.concatenate_raws([x.filter(0.5, 10).resample(32) for x in raws])
        raw.pick("eeg")
        raw.pick(np.linspace(0, len(raw.ch_names) - 1, n_channels).astype(int))
        self.info, self.times = raw.info, np.arange(-4, 20) / 32
        self.tmin, self._data = self.times[0], raw.get_data()
        self.size = np.median(np.abs(self._data)) / 0.6745  # its standard deviation

    @classmethod
    def of_recordings(cls):
        """Return the noise of three people."""
        raws = [[recordings.read_erp("invaders")]]
        for subject, runs in ((1, range(3, 9)), (26, range(3, 8))):
            raws.append([recordings.read_eegbci(subject, run) for run in runs])
        return [cls(x) for x in raws]

    def trials(self, count, rng, in_turn=False):
        """Cut trials on a grid of seconds with a random start: any, or neighbours."""
        n_places = self._data.shape[1] // 32 - 1
        places = rng.choice(n_places, count, replace=False)
        if in_turn:
            places = rng.integers(n_places - count) + np.arange(count)
        samples = 32 * places[:, None] + rng.integers(32) + np.arange(len(self.times))
        return self._data[:, samples].swapaxes(0, 1).copy()


def epochs_of(data, like, codes=None, **metadata):
    """Return Epochs of the conditions "a" (code 0) and "b" (code 1)."""
    codes = np.zeros(len(data), int) if codes is None else np.asarray(codes, int)
    events = np.column_stack([1000 * np.arange(len(data)), 0 * codes, codes])
    names = {"ab"[code]: int(code) for code in np.unique(codes)}
    table = pd.DataFrame(metadata) if metadata else None
    return mne.EpochsArray(data, like.info, events, like.tmin, names, metadata=table)


def few_trials(epochs, count, rng):
    """Draw as many trials of each code, in a random order."""
    codes = epochs.events[:, 2]
    rows = [rng.choice(np.flatnonzero(codes == x), count, False) for x in (0, 1)]
    rows = rng.permutation(np.concatenate(rows))
    return epochs_of(epochs.get_data(copy=False)[rows], epochs, codes[rows])


def bump(epochs, centre, width):
    """Return a Gaussian waveform at the epochs' times."""
    return np.exp(-0.5 * ((epochs.times - centre) / width) ** 2)


def patch(epochs, place):
    """Return a smooth pattern of height 1 around the sensor that is nearest a place."""
    points = np.array([channel["loc"][:3] for channel in epochs.info["chs"]])
    squares = np.sum((points - place) ** 2, axis=1)
    return np.exp(-(squares - squares.min()) / (2 * 0.05**2))


def by_chance(count):
    """Return the range in which a rate of 5% shows, 19 times in 20."""
    low, high = np.array(binom.interval(0.95, count, 0.05)) / count
    return f"{low:.1%} to {high:.1%}"
