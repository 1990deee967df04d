"""From arrays or Epochs to checked (epochs, channels, times) arrays."""

from dataclasses import dataclass
from typing import Any

import mne
import numpy as np
from scipy.sparse import issparse

from mne_kron3._epochs.channels import good_channels, indices, pick_info
from mne_kron3._epochs.loading import as_runs, loaded
from mne_kron3._support.messages import listed
from mne_kron3._support.types import Array


@dataclass(frozen=True, eq=False)
class Layout:
    """The channels and samples of the fitted trials, which later ones must share."""

    shape: tuple[int, ...]
    info: mne.Info | None = None  # if they were Epochs
    tmin: float = 0.0

    @classmethod
    def of(cls, trials: Any) -> "Layout":
        """Return the layout of an array, or of the good data channels of Epochs."""
        if not (runs := _runs(trials)):
            return cls(_as_array(trials).shape[1:])
        info = pick_info(runs[0].info, good_channels(runs[0].info))
        return cls((info["nchan"], len(runs[0].times)), info, float(runs[0].tmin))

    def read(self, trials: Any) -> Array:
        """Return finite (r, p, q) numbers, which may share the input's memory."""
        if runs := _runs(trials):
            trials = np.concatenate([self._of_epochs(run) for run in runs])
        data = _as_array(trials)
        if data.shape[1:] != self.shape:
            raise ValueError(
                f"X has {data.shape[1]} channels and {data.shape[2]} samples, but "
                f"{self.shape[0]} channels and {self.shape[1]} samples were fitted. "
                "Of Epochs, only the good data channels count. One epoch is X[None]."
            )
        if not np.isfinite(data).all():
            broken = np.asarray(~np.isfinite(data).all(axis=2))
            names = self.info.ch_names if self.info else range(self.shape[0])
            raise ValueError(
                "X holds NaN or infinity in channel "
                f"{listed(np.array(names)[broken.any(axis=0)])}, epoch "
                f"{listed(np.flatnonzero(broken.any(axis=1)))}. Drop the epoch, or "
                "leave out the channel."
            )
        return data

    def _of_epochs(self, epochs: mne.BaseEpochs) -> Array:
        if self.info is None:
            names = good_channels(epochs.info)
        else:
            names = self.info.ch_names
            self._check_like(self.info, epochs)
        epochs = loaded(epochs)
        if not len(epochs):
            return np.empty((0, len(names), len(epochs.times)))
        data = epochs.get_data(copy=False, verbose="error")
        return data[:, indices(epochs.info, names)]

    def _check_like(self, info: mne.Info, epochs: mne.BaseEpochs) -> None:
        good = set(epochs.ch_names) - set(epochs.info["bads"])
        if lacking := [name for name in info.ch_names if name not in good]:
            raise ValueError(
                f"Channel {listed(lacking)} was fitted, but is missing or bad in these "
                "epochs. Interpolate it, or fit without it."
            )
        sfreq, n_times = info["sfreq"], self.shape[1]
        times = self.tmin + np.arange(n_times) / sfreq
        if (
            len(epochs.times) != n_times
            or abs(epochs.times - times).max() > 0.5 / sfreq
        ):
            raise ValueError(
                f"The epochs have {len(epochs.times)} samples from {epochs.tmin:g} s "
                f"at {epochs.info['sfreq']:g} Hz, but {n_times} samples from "
                f"{self.tmin:g} s at {sfreq:g} Hz were fitted. Crop and resample alike."
            )


def is_one_time(trials: Any) -> bool:
    """Tell whether the input is an array of (epochs, channels)."""
    return not _runs(trials) and np.asarray(trials).ndim == 2


def _runs(trials: Any) -> list[mne.BaseEpochs]:
    """Return the Epochs, if any. scikit-learn splits Epochs into lists of them."""
    first = trials[0] if isinstance(trials, list | tuple) and trials else trials
    is_mne = isinstance(first, mne.BaseEpochs | mne.io.BaseRaw | mne.Evoked)
    return as_runs(trials) if is_mne else []


def _as_array(trials: Any) -> Array:
    if issparse(trials):
        raise TypeError("X is sparse. Give a dense array or Epochs.")
    data = np.asarray(trials)
    if np.iscomplexobj(data):
        raise ValueError("Complex data not supported. Give the real signal.")
    if data.ndim == 2:  # one time point, as SlidingEstimator gives it
        data = data[..., None]
    if data.ndim != 3:
        raise ValueError(
            "X must be Epochs, or an array of shape (epochs, channels, times) or "
            f"(epochs, channels), got the shape {data.shape}. Reshape your data."
        )
    if not data.size:
        raise ValueError(f"X is empty: its shape is {data.shape}.")
    return data.astype(float, copy=False)
