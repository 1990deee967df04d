"""Dipoles planted in noise, and the statistics that the dipole benchmarks share."""

from dataclasses import dataclass
from functools import cache
from itertools import product

import mne
import numpy as np

import mne_kron3
from benchmarks import recordings
from mne_kron3._epochs.channels import projector

N_EPOCHS, TMIN, TMAX = 100, -0.2, 0.5
WINDOW = {"tmin": 0.05, "tmax": 0.3}
REAL = ("EEGBCI 1", "EEGBCI 26", "EEGLAB")
SIMULATED = "MEG, simulated"
# The root mean square over sensors of the response at its peak, over that of the noise
# in the plain average.
SNRS = (1, 2, 4)


def bump(times, center, width):
    return np.exp(-0.5 * ((times - center) / width) ** 2)


WAVEFORMS = {
    "one peak": lambda t: bump(t, 0.17, 0.035),
    "two peaks": lambda t: bump(t, 0.11, 0.018) - 0.7 * bump(t, 0.2, 0.03),
    "10 Hz burst": lambda t: bump(t, 0.175, 0.05) * np.cos(20 * np.pi * (t - 0.175)),
}


@dataclass
class Case:
    """Epochs with the response of a known dipole."""

    epochs: mne.BaseEpochs
    sphere: mne.bem.ConductorModel
    position: np.ndarray
    peak: float  # in seconds

    def error(self, dipole):
        """Return the distance of a fit from the truth in millimetres."""
        return 1e3 * np.linalg.norm(dipole.pos[0] - self.position)

    def coverage(self, dipole):
        """Return the share of the three limits of position that hold the truth."""
        row = dipole.amplitude.argmax()
        along = dipole.ori[row]
        across = np.cross(dipole.pos[row] - self.sphere["r0"], along)
        across /= np.linalg.norm(across)
        axes = {"depth": np.cross(along, across), "long": along, "trans": across}
        error = dipole.pos[row] - self.position
        return np.mean([abs(error @ axes[x]) <= dipole.conf[x][row] for x in axes])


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


def meg_noise(rng):
    info, cov = sample_system("meg")
    return mne_kron3.simulate_epochs(
        info, n_epochs=N_EPOCHS, tmin=TMIN, tmax=TMAX, gamma=cov, rng=rng
    )


def sphere_for(info):
    if "eeg" in info.get_channel_types():
        return mne.make_sphere_model("auto", "auto", info)
    return mne.make_sphere_model((-0.004, 0.016, 0.052), None)


def field(info, sphere, position, orientation):
    """Return the projected field of a dipole of 1 Am, shape (n_channels,)."""
    dipole = mne.Dipole([0.0], position[None], [1.0], orientation[None], [100.0])
    forward, _ = mne.make_forward_dipole(dipole, sphere, info)
    return projector(info["projs"], info.ch_names) @ forward["sol"]["data"][:, 0]


def random_dipole(info, sphere, rng):
    """Draw from the upper half of the brain, 3 to 7 cm out; tangential for MEG."""
    ray, orientation = rng.standard_normal((2, 3))
    ray[2] = abs(ray[2])
    ray /= np.linalg.norm(ray)
    if "eeg" not in info.get_channel_types():
        orientation = np.cross(ray, orientation)
    position = sphere["r0"] + rng.uniform(0.03, 0.07) * ray
    return position, orientation / np.linalg.norm(orientation)


def plant(noise, snr, waveform, rng):
    """Add a random dipole's response to every epoch."""
    info, sphere = noise.info, sphere_for(noise.info)
    position, orientation = random_dipole(info, sphere, rng)
    pattern = field(info, sphere, position, orientation)
    rows = mne.pick_types(info, meg="grad", eeg=True)
    level = noise.get_data(rows).std(axis=0) / np.sqrt(len(noise))
    pattern *= snr * np.sqrt(np.mean(level**2) / np.mean(pattern[rows] ** 2))
    wave = WAVEFORMS[waveform](noise.times)
    response = np.outer(pattern, wave / wave.max())
    epochs = noise.copy().apply_function(lambda x: x + response, channel_wise=False)
    return Case(epochs, sphere, position, noise.times[wave.argmax()])


def low_passed(epochs, h_freq):
    """Return the data of ``epochs.filter(None, h_freq)``, from one matrix product."""
    impulses, sfreq = np.eye(len(epochs.times)), epochs.info["sfreq"]
    matrix = mne.filter.filter_data(impulses, sfreq, None, h_freq, pad="edge")
    return epochs.copy().apply_function(lambda x: x @ matrix, channel_wise=False)


def settings(n_rounds):
    """Return every pair of signal-to-noise ratio and waveform, so many times."""
    return n_rounds * list(product(SNRS, WAVEFORMS))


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
