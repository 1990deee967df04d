"""Noise like ongoing EEG, which no single Kronecker product describes."""

from functools import cache

import mne
import numpy as np
from scipy import fft

from mne_kron3._epochs.channels import blank_evoked, positions, projector
from mne_kron3._support.messages import listed
from mne_kron3._support.types import Array, Seed

_CENTRE, _RADIUS = np.array([0.0, 0.0, 0.04]), 0.09
_N_BACKGROUND = 48
# In volts: the root mean square over the head, or the size at the nearest electrode.
_BACKGROUND, _SENSORS = 9e-6, 1e-6
_ALPHA, _BLINK, _MUSCLE = 12e-6, 120e-6, 20e-6
_BLINK_RATE, _BURST_RATE = 0.2, 0.1  # per second
# Left and right, from the centre of the head, in its radii.
_OCCIPITAL = np.array([[-0.22, -0.62, 0.2], [0.22, -0.62, 0.2]])
_EYES = np.array([[-0.33, 0.9, -0.3], [0.33, 0.9, -0.3]])
_TEMPLES = np.array([[-0.98, 0.1, -0.2], [0.98, 0.1, -0.2]])


def cap(montage: str = "biosemi32", sfreq: float = 128.0) -> mne.Info:
    """Return the electrodes of one of MNE's montages, with an average reference."""
    electrodes = mne.channels.make_standard_montage(montage)
    info = mne.create_info(electrodes.ch_names, sfreq, "eeg").set_montage(electrodes)
    return blank_evoked(info).set_eeg_reference(projection=True, verbose="error").info


def realistic_eeg(info: mne.Info, n_epochs: int, n_times: int, rng: Seed) -> Array:
    """Return consecutive epochs in volts, shape (n_epochs, n_channels, n_times).

    They hold dipolar background sources with 1/f spectra, occipital alpha that waxes
    and wanes, blinks, bursts of the temporal muscles and white sensor noise. The
    projectors of ``info`` are applied; channels other than EEG are zero.
    """
    rng, sfreq = np.random.default_rng(rng), info["sfreq"]
    rows = mne.pick_types(info, eeg=True, exclude=[])
    electrodes = _directions(info, rows)
    times = np.arange(n_epochs * n_times) / sfreq
    n_fft = fft.next_fast_len(max(len(times), round(20 * sfreq)), real=True)
    freqs = fft.rfftfreq(n_fft, 1 / sfreq)

    def noise(n_series: int, spectrum: Array) -> Array:
        white = fft.rfft(rng.standard_normal((n_series, n_fft)))
        series = fft.irfft(white * np.sqrt(spectrum), n_fft)
        return (series / series.std(axis=1, keepdims=True))[:, : len(times)]

    def events(rate: float, width: float) -> Array:
        """Return bumps of about height 1, at least one of them."""
        series = np.zeros(len(times))
        for time in rng.choice(times, max(round(rate * len(times) / sfreq), 1)):
            near = slice(*np.searchsorted(times, [time - 5 * width, time + 5 * width]))
            series[near] += rng.uniform(0.7, 1.3) * _bell(times[near] - time, width)
        return series

    places, axes = _unit(rng.standard_normal((2, _N_BACKGROUND, 3)))
    places[:, 2] = np.abs(places[:, 2] + 0.2) - 0.2
    places = _unit(places) * rng.uniform(0.5, 0.8, (_N_BACKGROUND, 1))
    fields = _fields(
        mne.pick_info(info, rows, verbose="error"),
        np.vstack([_OCCIPITAL, places]),
        np.vstack([_unit(_OCCIPITAL), axes]),
    )
    slopes = rng.uniform(1, 2, (_N_BACKGROUND, 1))
    background = fields[:, 2:] * _BACKGROUND / np.linalg.norm(fields[:, 2:])
    spectra = (1 + freqs) ** -slopes * (freqs > 0)
    eeg = np.sqrt(len(rows)) * background @ noise(_N_BACKGROUND, spectra)

    waxing = np.exp(0.6 * noise(1, _bell(freqs, 0.2) * (freqs > 0)) - 0.36)
    alpha = waxing * noise(2, _bell(freqs - min(10, sfreq / 3), 0.7))
    eeg += _ALPHA * fields[:, :2] / np.abs(fields[:, :2]).max() @ alpha

    eyes = np.exp((electrodes @ _EYES.T - 1) / 0.3).sum(axis=1)
    eeg += _BLINK * np.outer(eyes, events(_BLINK_RATE, 0.06))
    for temple in _TEMPLES:
        burst = events(_BURST_RATE / 2, 0.2) * noise(1, freqs**4 / (freqs**4 + 25**4))
        eeg += _MUSCLE * np.exp((electrodes @ temple - 1) / 0.08)[:, None] * burst
    eeg += _SENSORS * rng.standard_normal(eeg.shape)

    data = np.zeros((info["nchan"], len(times)))
    data[rows] = eeg
    good = ~np.isin(info.ch_names, info["bads"])
    names = np.array(info.ch_names)[good].tolist()
    data[good] = projector(info["projs"], names) @ data[good]
    return data.reshape(-1, n_epochs, n_times).swapaxes(0, 1).copy()


def _directions(info: mne.Info, rows: Array) -> Array:
    """Return unit vectors from the centre of the head to these electrodes."""
    points = positions(info)[rows]
    lost = [info.ch_names[row] for row in rows[np.isnan(points).any(axis=1)]]
    if lost or not len(rows):
        raise ValueError(
            f"Simulated EEG needs electrodes with positions, and there is none for "
            f"{listed(lost) or 'any'}. Use info.set_montage."
        )
    return _unit(points - _CENTRE)


def _fields(info: mne.Info, places: Array, axes: Array) -> Array:
    """Return the (p, n) potentials of dipoles in a spherical head."""
    ones = np.ones(len(places))
    dipoles = mne.Dipole(ones.cumsum(), _CENTRE + _RADIUS * places, ones, axes, ones)
    forward, _ = mne.make_forward_dipole(dipoles, _sphere(), info, verbose="error")
    return forward["sol"]["data"].astype(float)


@cache
def _sphere() -> mne.bem.ConductorModel:
    return mne.make_sphere_model(_CENTRE, _RADIUS, verbose="error")


def _bell(x: Array, width: float) -> Array:
    return np.exp(-0.5 * (x / width) ** 2)


def _unit(vectors: Array) -> Array:
    return vectors / np.linalg.norm(vectors, axis=-1, keepdims=True)
