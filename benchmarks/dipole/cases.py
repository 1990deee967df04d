"""Dipoles planted in noise, and the statistics that the dipole benchmarks share."""

import warnings
from functools import cache
from itertools import chain

import mne
import numpy as np

import mne_kron3
from benchmarks import recordings
from mne_kron3._epochs.channels import projector

N_EPOCHS, TMIN, TMAX, H_FREQ = 100, -0.2, 0.5, 20
WINDOW = {"tmin": 0.05, "tmax": 0.3}
REAL = ("EEGBCI 1", "EEGBCI 26", "EEGLAB")
# The root mean square over sensors of the response at its peak, over that of the noise
# in the plain average.
SNRS = (1, 2, 4)
WARNINGS = {
    "misfit": "do not explain",
    "skull": "against the skull",
    "weak": "not clearly above",
    "cancel": "nearly cancel",
    "geometry": "conductor's",
}


def bump(times, center, width):
    return np.exp(-0.5 * ((times - center) / width) ** 2)


WAVEFORMS = {
    "one peak": lambda t: bump(t, 0.17, 0.035),
    "two peaks": lambda t: bump(t, 0.11, 0.018) - 0.7 * bump(t, 0.2, 0.03),
    "10 Hz burst": lambda t: bump(t, 0.175, 0.05) * np.cos(20 * np.pi * (t - 0.175)),
}


# Each method's covariance and average, and the options of `fit_dipoles` if it is ours.
EXACT, TYPICAL = {"head_error": None}, {"head_error": "typical"}
METHODS = {
    "MNE": ("baseline", None),
    "MNE, regularised": ("regularised", None),
    "Single product, `head_error=None`": ("kronecker", EXACT),
    "Single product, low-pass, `None`": ("low-pass", EXACT),
    "Components, `head_error=None`": ("components", EXACT),
    "Single product": ("kronecker", TYPICAL),
    "Components": ("components", TYPICAL),
}


class Experiment:
    """Trials of noise, to which responses are added.

    A response that is the same in every trial changes neither a covariance nor the
    trials' weights, so it is added to the averages, and one noise serves many.
    """

    def __init__(self, noise):
        self.epochs, self._fitted = noise.copy().apply_baseline((None, 0)), {}
        self.info, self.times = noise.info, noise.times

    def response(self, pattern, snr, waveform):
        """Return a response (n_channels, n_times), and the time of its peak."""
        pattern = projector(self.info["projs"], self.info.ch_names) @ pattern
        rows = mne.pick_types(self.info, meg="grad", eeg=True)
        level = self.epochs.get_data(rows).var(axis=0).mean() / len(self.epochs)
        pattern *= snr * np.sqrt(level / np.mean(pattern[rows] ** 2))
        wave = WAVEFORMS[waveform](self.times)
        return np.outer(pattern, wave / wave.max()), self.times[wave.argmax()]

    def fit(self, method, response, bem, trans=None, **options):
        """Return the dipoles and warnings of a method. MNE is told the true peak."""
        (kind, ours), (data, peak) = METHODS[method], response
        if kind not in self._fitted:
            self._fitted[kind] = self._prepare(kind)
        evoked, cov = self._fitted[kind]
        evoked = evoked.copy()
        evoked.data += data @ self._low_pass() if kind == "low-pass" else data
        if ours is None:
            return mne.fit_dipole(evoked.crop(peak, peak), cov, bem, trans)[:1], []
        return warned(evoked, cov, bem, trans, **WINDOW, **ours, **options)

    def _prepare(self, kind):
        epochs = self.epochs
        if kind in ("baseline", "regularised"):
            cov = mne.compute_covariance(epochs, tmax=0)
            if kind == "regularised":
                cov = mne.cov.regularize(cov, epochs.info)
            return epochs.average(), cov
        if kind == "low-pass":
            matrix, kind = self._low_pass(), "kronecker"
            epochs = epochs.copy().apply_function(
                lambda x: x @ matrix, channel_wise=False
            )
            epochs.apply_baseline((None, 0))
        cov = mne_kron3.compute_covariance(epochs, model=kind)
        return mne_kron3.average(epochs, cov), cov

    def _low_pass(self):
        """Return ``epochs.filter(None, H_FREQ)`` as a matrix, which is far quicker."""
        impulses, sfreq = np.eye(len(self.times)), self.info["sfreq"]
        return mne.filter.filter_data(impulses, sfreq, None, H_FREQ, pad="edge")


def score(dipole, position, center):
    """Return a fit's error, and what its three limits claim. Lengths are in mm."""
    row = dipole.amplitude.argmax()
    along, error = dipole.ori[row], dipole.pos[row] - position
    across = np.cross(dipole.pos[row] - center, along)
    across /= np.linalg.norm(across)
    axes = {"depth": np.cross(along, across), "long": along, "trans": across}
    limits = np.array([dipole.conf[key][row] for key in axes])
    return {
        "error": 1e3 * np.linalg.norm(error),
        "coverage": 100 * np.mean(np.abs([error @ x for x in axes.values()]) <= limits),
        "limit": 1e3 * np.median(limits),
        "misfit": dipole.khi2[row] / dipole.nfree[row],
    }


def column(rows, key, **labels):
    """Return one score of the fits that have these labels."""
    chosen = (row for row in rows if labels.items() <= row.items())
    return np.array([row[key] for row in chosen])


@cache
def real_runs(name):
    """Return a recording's task runs, after the default preprocessing."""
    if name == "EEGLAB":
        runs = [recordings.read_eeglab()]
    else:
        subject = int(name.split()[1])
        numbers = {1: range(3, 9), 26: range(3, 8)}[subject]
        runs = [recordings.read_eegbci(subject, number) for number in numbers]
    return [mne_kron3.preprocess(run.pick("eeg")) for run in runs]


def real_noise(name, rng):
    """Cut epochs that do not overlap from one run, at times unrelated to its events."""
    raw = real_runs(name)[rng.integers(len(real_runs(name)))]
    sfreq = raw.info["sfreq"]
    length, margin = round((TMAX - TMIN) * sfreq) + 1, round(2 * sfreq)
    slack = raw.n_times - 2 * margin - N_EPOCHS * length
    starts = np.sort(rng.integers(slack, size=N_EPOCHS)) + length * np.arange(N_EPOCHS)
    events = np.column_stack([margin + starts, 0 * starts, 0 * starts + 1])
    return mne.Epochs(raw, events, None, TMIN, TMAX, baseline=None, preload=True)


@cache
def sample_system(kind):
    """Return the sample subject's sensors at 150 Hz, and their real covariance."""
    folder = recordings.data_dir() / "sample"
    evoked = mne.read_evokeds(folder / "test-ave.fif.gz", 0, proj=False)
    info = evoked.pick(kind).filter(None, 40).decimate(4).info
    return info, mne.read_cov(folder / "sample_audvis-cov.fif")


def model_noise(info, gamma, rng, n_epochs=N_EPOCHS):
    """Draw epochs from a single Kronecker product."""
    return mne_kron3.simulate_epochs(
        info, n_epochs=n_epochs, tmin=TMIN, tmax=TMAX, gamma=gamma, rng=rng
    )


@cache
def sphere_for(name, skull=1.0):
    """Return a recording's sphere, with a skull so many times as conductive."""
    sigmas = (0.33, 1.0, 0.004 * skull, 0.33)
    return mne.make_sphere_model("auto", "auto", real_runs(name)[0].info, sigmas=sigmas)


def field(info, bem, position, orientation, trans=None):
    """Return the field of a dipole of 1 Am, shape (n_channels,)."""
    dipole = mne.Dipole([0.0], position[None], [1.0], orientation[None], [100.0])
    forward, _ = mne.make_forward_dipole(dipole, bem, info, trans)
    return forward["sol"]["data"][:, 0].astype(float)


def random_dipole(info, center, rng):
    """Draw from the upper half of the brain, 3 to 7 cm out; tangential for MEG."""
    ray, orientation = rng.standard_normal((2, 3))
    ray[2] = abs(ray[2])
    ray /= np.linalg.norm(ray)
    if "eeg" not in info.get_channel_types():
        orientation = np.cross(ray, orientation)
    position = center + rng.uniform(0.03, 0.07) * ray
    return position, orientation / np.linalg.norm(orientation)


def warned(*args, **options):
    """Return the dipoles of `fit_dipoles`, and a word for each of its warnings."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        dipoles, _ = mne_kron3.fit_dipoles(*args, **options)
    text = " ".join(str(x.message) for x in caught)
    return dipoles, [word for word, phrase in WARNINGS.items() if phrase in text]


def print_table(heads, rows):
    for cells in chain([heads, ["---"] * len(heads)], rows):
        print("|", " | ".join(cells), "|", flush=True)
    print()


def with_interval(values, reference=None, form=".1f"):
    """Format a mean, or a ratio of paired means, with its 95% bootstrap interval."""
    estimate, low, high = bootstrap(values, reference)
    return f"{estimate:{form}} ({low:{form}}–{high:{form}})"


def bootstrap(values, reference=None):
    """Return a mean, or a ratio of paired means, and the ends of its 95% interval."""
    values = np.asarray(values, float)
    reference = np.ones(len(values)) if reference is None else np.asarray(reference)
    draws = np.random.default_rng(0).integers(len(values), size=(5000, len(values)))
    ratios = values[draws].mean(axis=1) / reference[draws].mean(axis=1)
    return values.mean() / reference.mean(), *np.percentile(ratios, [2.5, 97.5])
