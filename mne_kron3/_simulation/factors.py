"""The factors of a simulation: the user's, checked, or plausible ones."""

import mne
import numpy as np
from scipy import fft
from scipy.linalg import toeplitz
from scipy.spatial.distance import cdist

from mne_kron3._covariance.spatial import square
from mne_kron3._epochs.channels import by_type, pick_info, positions
from mne_kron3._models.kronecker.model import KroneckerModel, _root
from mne_kron3._support.messages import listed
from mne_kron3._support.types import Array

# The standard deviation of ongoing activity, in SI units.
_AMPLITUDES = {
    **{"eeg": 10e-6, "mag": 200e-15, "grad": 50e-13, "csd": 2e-3},
    **dict.fromkeys(("seeg", "ecog", "dbs"), 50e-6),
}
_OTHER_AMPLITUDE = 1e-6
_REACH = 0.06  # metres over which the correlation of two sensors falls to 1/e
_SENSOR_NOISE = 0.05  # the share of the variance that is white, in space or in time


def plausible_gamma(info: mne.Info) -> Array:
    """Return a Γ whose correlations fall with distance, within each channel type."""
    gamma = np.zeros((info["nchan"], info["nchan"]))
    for kind, rows in by_type(info).items():
        points = positions(info)[rows]
        if not np.isfinite(points).all():
            points = 0.02 * np.arange(len(rows))[:, None]
        shared = np.exp(-cdist(points, points) / _REACH)
        axes = np.array([info["chs"][row]["loc"][3:6] for row in rows])
        if kind == "grad" and np.allclose(np.linalg.norm(axes, axis=1), 1, atol=0.01):
            shared *= axes @ axes.T  # a planar pair measures two directions
        correlation = (1 - _SENSOR_NOISE) * shared + _SENSOR_NOISE * np.eye(len(rows))
        variance = _AMPLITUDES.get(kind, _OTHER_AMPLITUDE) ** 2
        gamma[np.ix_(rows, rows)] = variance * correlation
    return gamma


def plausible_psi(n_times: int, sfreq: float) -> Array:
    """Return a Ψ of slow background activity, a 10 Hz rhythm and white noise."""
    return toeplitz(_plausible_lags(n_times, sfreq))


def plausible_series(
    gamma: Array, delta: Array, n_times: int, sfreq: float, rng: np.random.Generator
) -> Array:
    """Draw (r, p, q) trials with that Ψ, by circulant embedding."""
    # The lags have died out after two seconds, so the spectrum is positive.
    margin = round(2 * sfreq)
    half = fft.next_fast_len(max(-(-(n_times + margin) // 2), margin), real=True)
    spectrum = fft.dct(_plausible_lags(half + 1, sfreq), type=1)
    model = KroneckerModel(gamma, np.ones((1, 1)), delta)  # checks the factors
    spatial, roots = _root(model.gamma), np.sqrt(np.maximum(spectrum, 0))
    series = np.empty((len(model.delta), len(spatial), n_times))
    for trial in series:
        white = fft.rfft(rng.standard_normal((len(spatial), 2 * half)))
        trial[:] = spatial @ fft.irfft(white * roots)[:, :n_times]
    if model.delta.ndim == 2:
        return np.tensordot(_root(model.delta), series, 1)
    series *= _root(model.delta)[:, None, None]
    return series


def _plausible_lags(n_lags: int, sfreq: float) -> Array:
    lags = np.arange(n_lags) / sfreq
    background = np.exp(-lags / 0.04)
    alpha = np.exp(-lags / 0.2) * np.cos(2 * np.pi * 10 * lags)
    shared = 0.7 * background + 0.3 * alpha
    return (1 - _SENSOR_NOISE) * shared + _SENSOR_NOISE * (lags == 0)


def plausible_delta(n_epochs: int, rng: np.random.Generator) -> Array:
    """Return log-normal trial variances with mean 1."""
    delta = rng.lognormal(sigma=0.3, size=n_epochs)
    return delta / delta.mean()


def spatial_factor(
    gamma: Array | mne.Covariance | None, info: mne.Info, names: list[str]
) -> tuple[Array, list[str]]:
    """Return Γ and the channels that it covers, given the data channels' names."""
    if gamma is None:
        return plausible_gamma(pick_info(info, names)), names
    good = [name for name in names if name not in info["bads"]]
    if isinstance(gamma, mne.Covariance):
        if missing := [name for name in good if name not in gamma.ch_names]:
            raise ValueError(
                f"gamma does not cover the channels {listed(missing)}. Mark them as "
                "bad in info, or leave them out with mne.pick_info."
            )
        covered = [name for name in names if name in gamma.ch_names]
        rows = [gamma.ch_names.index(name) for name in covered]
        return square(gamma)[np.ix_(rows, rows)], covered
    for covered in (good, names, info.ch_names):
        if np.shape(gamma) == (len(covered), len(covered)):
            return np.asarray(gamma), covered
    raise ValueError(
        f"gamma must be square with a row for each of the {len(good)} good data "
        f"channels, the {len(names)} data channels or all {info['nchan']} channels of "
        f"info, got shape {np.shape(gamma)}."
    )
