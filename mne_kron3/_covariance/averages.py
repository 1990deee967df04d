"""What an Evoked must carry so that a covariance gives its noise."""

from collections.abc import Iterable

import mne
import numpy as np

from mne_kron3._covariance.record import record_of
from mne_kron3._covariance.spatial import block_whiteners
from mne_kron3._epochs.channels import indices, pick_info
from mne_kron3._epochs.cropping import samples_between
from mne_kron3._epochs.loading import Recording
from mne_kron3._support.messages import listed, warn
from mne_kron3._support.types import Array

# Weights by component leave other noise than a plain average has, so the average needs
# a mark. It is an entry of info["events"], which FIF files and combine_evoked keep and
# nothing in MNE reads. The code spells "krn3".
_MARK = [0, 0, int.from_bytes(b"krn3")]
# Earlier releases put this in info["description"].
_OLD_MARK = "Weighted by component (mne_kron3)"
# Under this nave, rounding up to 1 hides more than a third of the noise.
_LEAST_NAVE = 0.66


def mark_weighted_by_component(info: mne.Info) -> None:
    """Record in an average's info that each component had its own weights."""
    info["events"].append({"channels": None, "list": np.array([_MARK], np.int32)})


def is_weighted_by_component(info: mne.Info) -> bool:
    """Tell whether an average has that mark."""
    lists = (np.ravel(entry["list"]).tolist() for entry in info["events"])
    return _MARK in lists or _OLD_MARK in (info["description"] or "")


def effective_nave(
    errors: Iterable[Array], fitted: Array, cov: mne.Covariance, recording: Recording
) -> float:
    """Return 1 over an average's noise under MNE's whitener, in the fitted window.

    ``errors`` are those of an `Estimate`, and ``fitted`` tells which of their trials
    went into the covariance.
    """
    record = record_of(cov)
    start = samples_between(record.times[0], recording.times[0], record.sfreq)
    samples = start + np.arange(len(recording.times))
    inside = (samples >= 0) & (samples < len(record.times))
    inside = (inside if inside.any() else ~inside) & ~recording.blank
    whitener = np.vstack([*block_whiteners(cov, recording.info).values()])
    powers = [np.mean((whitener @ x[..., inside]) ** 2, axis=(1, 2)) for x in errors]
    # The residuals that shaped the covariance look quieter under it than their mean.
    noise = np.concatenate(powers) @ np.where(fitted, record.optimism, 1)
    return float(1 / max(noise, 1e-9))


def power_under(cov: mne.Covariance, errors: Iterable[Array], info: mne.Info) -> float:
    """Return the power of an error under MNE's whitener of a covariance.

    ``errors`` are its parts over the channels of ``info``, and the covariance was
    fitted to them, or to others of the same trials.
    """
    own = pick_info(info, cov.ch_names)
    whitener = np.vstack([*block_whiteners(cov, own).values()])
    rows = indices(info, cov.ch_names)
    powers = (np.mean((whitener @ x[:, rows]) ** 2) * len(x) for x in errors)
    return float(sum(powers) * record_of(cov).optimism)


def check_nave(nave: float, n_epochs: int, cov: mne.Covariance) -> None:
    """Warn if the covariance is far quieter or louder than the averaged epochs."""
    record = record_of(cov)
    if nave < _LEAST_NAVE:
        warn(
            f"The average of {n_epochs} epochs has {1 / nave:.1f} times the noise of "
            "one trial of the covariance, but nave cannot be under 1, so limits and "
            "dSPM will be too bold. Use a covariance of epochs like these."
        )
    elif nave > 2 * n_epochs + 1 and record.settings["spatial"] == "gamma":
        delta = record.trial_variances
        loud = np.argsort(-delta)[: max(1, np.sum(delta > 5 * np.median(delta)))]
        warn(
            f"nave is {nave:.0f} for {n_epochs} epochs, because the covariance is that "
            f"much louder than they are. Its loudest trials are {listed(loud)}. The "
            "result is consistent, but consider dropping them and fitting again."
        )
