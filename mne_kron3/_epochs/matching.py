"""Checks that two MNE objects belong together."""

import mne
import numpy as np
from scipy.spatial import KDTree

from mne_kron3._epochs.channels import good_channels, pick_info, projector
from mne_kron3._support.messages import listed, warn
from mne_kron3._support.types import Array, Picks

_MEG = {"mag", "grad"}
_FINGERPRINT_LENGTH = 4  # steps between samples that identify an epoch
_MAX_COMPARED = 16


def check_runs(runs: list[mne.BaseEpochs], picks: Picks, on_mismatch: str) -> None:
    """Raise unless all runs can be pooled with the first."""
    for index, run in enumerate(runs[1:], 1):
        if mismatch := _run_mismatch(runs[0], run, picks):
            raise ValueError(f"Runs 0 and {index} differ in their {mismatch}")
        if on_mismatch != "ignore" and _has_moved(runs[0].info, run.info, picks):
            message = (
                f"Runs 0 and {index} differ in their head position "
                "(info['dev_head_t']). Align them with maxwell_filter(destination="
                "...), or set on_mismatch."
            )
            if on_mismatch == "raise":
                raise ValueError(message)
            warn(message)


def check_treated_alike(fitted: mne.Info, info: mne.Info) -> None:
    """Raise unless data have the rate, types and compensation of a covariance's."""
    if not np.isclose(info["sfreq"], fitted["sfreq"], rtol=1e-5):
        raise ValueError(
            f"The covariance is for a sampling rate of {fitted['sfreq']:g} Hz, but the "
            f"data have {info['sfreq']:g} Hz. Compute it at the data's rate."
        )
    fitted = pick_info(fitted, info.ch_names)
    kinds = zip(fitted.get_channel_types(), info.get_channel_types(), strict=True)
    for name, (then, now) in zip(info.ch_names, kinds, strict=True):
        if then != now and {then, now} & {*_MEG, "csd"}:
            raise ValueError(
                f"Channel {name} is {then} in the covariance, but {now} in the data. "
                "Compute the covariance from epochs that were treated as these were."
            )
    has_meg = _MEG & set(info.get_channel_types())
    if has_meg and info.compensation_grade != fitted.compensation_grade:
        raise ValueError(
            f"The covariance is for compensation grade {fitted.compensation_grade}, "
            f"but the data have {info.compensation_grade}. Give both the same, with "
            "raw.apply_gradient_compensation."
        )


def fingerprints_of(data: Array) -> Array:
    """Return (r, p, n) numbers by which (r, p, q) epochs are known again."""
    start = max((data.shape[2] - _FINGERPRINT_LENGTH) // 2, 0)
    with np.errstate(all="ignore"):
        return np.diff(data[..., start : start + _FINGERPRINT_LENGTH + 1]).astype(
            np.float32
        )


def are_known(
    events: Array, fingerprints: Array | None, known: Array, theirs: Array
) -> Array:
    """Tell which epochs are among others: ``known`` and ``theirs`` describe those.

    Equal fingerprints tell. So does an equal event sample, unless the data there are
    unrelated.
    """
    order = np.argsort(known[:, 0])
    places = order[np.searchsorted(known[order, 0], events[:, 0]) % len(order)]
    same_event = known[places, 0] == events[:, 0]
    if fingerprints is None or not theirs.size:
        return same_event
    scales = np.median(np.abs(theirs), axis=(0, 2), keepdims=True).astype(float)
    ours, theirs = (
        np.nan_to_num(x / np.where(scales > 0, scales, np.inf)).reshape(len(x), -1)
        for x in (fingerprints, theirs)
    )
    distances, _ = KDTree(theirs[:, :_MAX_COMPARED]).query(ours[:, :_MAX_COMPARED])
    equal = distances < 1e-4 * np.linalg.norm(ours[:, :_MAX_COMPARED], axis=1)
    agreement = np.sign(ours[same_event] * theirs[places[same_event]])
    return equal | same_event & (agreement.sum() > 4 * np.sqrt(agreement.size))


def _run_mismatch(first: mne.BaseEpochs, run: mne.BaseEpochs, picks: Picks) -> str:
    names = good_channels(first.info, picks)
    if odd := sorted(set(names) ^ set(good_channels(run.info, picks))):
        return (
            f"good channels: {listed(odd)}. Give all runs the same channels and bads: "
            "see mne.equalize_channels."
        )
    rates = [x.info["sfreq"] for x in (first, run)]
    offset = (run.times[0] - first.times[0]) * rates[0]
    drift = abs(rates[1] / rates[0] - 1) * len(first.times)
    if max(abs(offset - round(offset)), drift) > 0.01:
        return (
            f"times: {rates[0]:g} Hz from {first.times[0]:g} s, against {rates[1]:g} "
            f"Hz from {run.times[0]:g} s. Resample them alike."
        )
    matrices = [projector(x.info["projs"], names) for x in (first, run)]
    if not np.allclose(matrices[0], matrices[1], atol=1e-6):
        ours, theirs = ([p["desc"] for p in x.info["projs"]] for x in (first, run))
        return f"projectors: {ours}, against {theirs}. Give all runs the same ones."
    has_meg = _MEG & set(first.get_channel_types(names))
    if has_meg and first.compensation_grade != run.compensation_grade:
        return "compensation grade. Use apply_gradient_compensation."
    return ""


def _has_moved(first: mne.Info, other: mne.Info, picks: Picks) -> bool:
    if not _MEG & set(first.get_channel_types(good_channels(first, picks))):
        return False
    poses = [
        np.eye(4) if x["dev_head_t"] is None else x["dev_head_t"]["trans"]
        for x in (first, other)
    ]
    return not np.allclose(poses[0], poses[1], atol=1e-6)
