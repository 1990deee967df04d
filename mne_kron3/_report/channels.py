"""Channels that are dead, steadily noisy, or no EEG. No noise model is needed.

A model would not tell: a steady fault is simply a part of its spatial factor.
"""

import re
from dataclasses import dataclass, field

import mne
import numpy as np
from scipy.signal import find_peaks

from mne_kron3._epochs.channels import by_type
from mne_kron3._epochs.loading import Recording
from mne_kron3._support.types import Array

_NAMES = {
    "EOG": r"eog|eye|blink|^(eeg )?([lr]oc|[vh]eo[lrud]?|(lo|io|so)[12])\b",
    "ECG": r"e[ck]g",
    "other sensors": r"^(eeg )?(emg|temp|resp|spo2|gsr|acc|trig|pleth|photic)",
}
_ON_THE_SCALP = re.compile(
    r"(eeg[ _-]*)?(?:[nimafcpot]|[aftcpo][fctpoi]{1,2})(z|[1-9]h?|10h?)\b",
    re.IGNORECASE,
)
# The checks need no more numbers than this.
MAX_VALUES = 2**22
# With this share of names from the 10-20 system, a name outside it means something.
_MIN_SCALP_SHARE = 0.7

# Channels typed as EEG, by what they seem to be, and why.
Mistyped = dict[tuple[str, str], list[str]]


@dataclass
class ChannelFaults:
    """What is wrong with which channels."""

    flat: list[str] = field(default_factory=list)
    # In which of the r epochs each is dead for a while. "" stands for all channels.
    dead: dict[str, Array] = field(default_factory=dict)
    # The amplitude of its noise, over that of the typical channel's whole signal.
    noisy: dict[str, float] = field(default_factory=dict)
    borderline: dict[str, float] = field(default_factory=dict)  # likewise, but less so
    mistyped: Mistyped = field(default_factory=dict)
    # Nothing is wrong with these but their names, which are of no place on the scalp.
    external: list[str] = field(default_factory=list)


def find_channel_faults(
    recording: Recording, pulses: Mistyped | None = None
) -> ChannelFaults:
    """Examine epochs, best before any projection.

    ``pulses`` is what `find_pulses` found in the whole recording: epochs at events
    may hold few blinks.
    """
    data, info = recording.data, recording.info
    if 0 < recording.blank.sum() < len(recording.times):
        data = data[..., ~recording.blank]
    faults, names = ChannelFaults(), np.array(info.ch_names, object)
    is_dead, is_flat = _dead(data, info)
    faults.flat = list(names[is_flat])
    everywhere = is_dead[:, ~is_flat].mean(axis=1) > 0.9
    dead = dict(zip(names[~is_flat], is_dead.T[~is_flat] & ~everywhere, strict=True))
    faults.dead = {k: x for k, x in ({"": everywhere} | dead).items() if x.any()}

    trials = np.flatnonzero(~everywhere)
    trials = trials[:: -(-len(trials) * data[0].size // MAX_VALUES) or 1]
    for kind, rows in by_type(info).items():
        alive = rows[~is_flat[rows]]
        signals = data[np.ix_(trials, alive)]
        if kind == "eeg":
            if pulses is None:
                pulses = find_pulses(signals, names[alive], info["sfreq"])
            faults.mistyped = _mistyped(names[rows], pulses)
        if _is_large_enough(signals):
            residuals = _residuals(signals, recording.events[trials, 2])
            known = {name for group in faults.mistyped.values() for name in group}
            grades = zip(
                names[alive], *_noise_levels(residuals, kind == "eeg"), strict=True
            )
            for name, size, is_noisy, may_be in grades:
                if (is_noisy or may_be) and name not in known:
                    (faults.noisy if is_noisy else faults.borderline)[name] = float(
                        size
                    )
        if kind == "eeg" and (
            is_scalp := _are_scalp(names[alive])
        ).sum() > _MIN_SCALP_SHARE * len(alive):
            named = {
                *faults.noisy,
                *(x for group in faults.mistyped.values() for x in group),
            }
            faults.external = [x for x in names[alive][~is_scalp] if x not in named]
    return faults


def _residuals(signals: Array, conditions: Array) -> Array:
    """Subtract each condition's median, so that a strong response is not noise.

    A mean would spread one trial's artefact over all the others.
    """
    residuals = signals - signals.mean(axis=2, keepdims=True)
    for condition in np.unique(conditions):
        if np.sum(members := conditions == condition) > 2:
            residuals[members] -= np.median(residuals[members], axis=0)
    return residuals


def _mistyped(names: Array, pulses: Mistyped) -> Mistyped:
    """Give each channel the first reason that applies to it."""
    reasons = {
        (what, "the name"): [x for x in names if re.search(pattern, x, re.IGNORECASE)]
        for what, pattern in _NAMES.items()
    } | pulses
    found: Mistyped = {}
    for name in names:
        if key := next((key for key, x in reasons.items() if name in x), None):
            found.setdefault(key, []).append(name)
    return found


def _are_scalp(names: Array) -> Array:
    return np.array([bool(_ON_THE_SCALP.match(name)) for name in names], bool)


def _is_large_enough(signals: Array) -> bool:
    return signals.shape[1] >= 4 and len(signals) * signals.shape[2] >= 100


def _centred(signals: Array, has_reference: bool) -> Array:
    """Remove the offsets, and take a reference that no single channel can spoil."""
    signals = signals - signals.mean(axis=2, keepdims=True)
    if has_reference:
        signals -= np.median(signals, axis=1, keepdims=True)
    return signals


def _dead(data: Array, info: mne.Info) -> tuple[Array, Array]:
    """Return where (r, p) a channel stops for a while, and which (p,) never move.

    Second differences ignore the slow tails that a high-pass leaves in such a stretch.
    """
    r, p, q = data.shape
    # Long enough that a narrow band cannot fade for so long by chance.
    band = max(info["lowpass"] - info["highpass"], 0.1)
    length = max(round(info["sfreq"] * max(0.25, 5 / band)), 10)
    if q < 12:
        return np.zeros((r, p), bool), ~np.ptp(data, axis=(0, 2)).astype(bool)
    edges = np.linspace(0, q - 2, max(q // length, 1), endpoint=False).astype(int)
    powers = np.array(
        [np.add.reduceat(np.diff(x, 2) ** 2, edges, axis=1) for x in data]
    )
    alive = np.quantile(powers, 0.9, axis=(0, 2))
    is_flat, usual = np.zeros(p, bool), np.empty(p)
    for rows in by_type(info).values():
        typical = np.median(np.quantile(powers[:, rows], 0.75, axis=(0, 2)))
        is_flat[rows] = alive[rows] <= 1e-3 * typical
        usual[rows] = np.minimum(alive[rows], typical)
    return powers.min(axis=2) < 1e-3 * usual, is_flat & ~is_flat.all()


def _noise_levels(signals: Array, has_reference: bool) -> tuple[Array, ...]:
    """Return each channel's size, and whether it is steadily noisy, or may be.

    Its own signal is what the other channels do not predict. At the edge of a dense
    array that is large beside the others' own, but small beside their whole signal.
    """
    signals = _centred(signals, has_reference)
    powers = np.median(np.mean(signals**2, axis=2), axis=0)
    whole = np.median(powers)
    if has_reference:
        signals = signals - signals.mean(axis=1, keepdims=True)
    values, vectors = np.linalg.eigh(np.tensordot(signals, signals, ((0, 2), (0, 2))))
    kept = values > max(1e-6 * np.median(values), 1e-13 * values[-1])
    if not (whole and kept.any()):
        return (np.zeros(len(powers), bool),) * 3
    precision = vectors[:, kept] / values[kept] @ vectors[:, kept].T
    own = np.mean((precision @ signals) ** 2, axis=2) / np.diagonal(precision) ** 2
    steady, mean = np.median(own, axis=0), own.mean(axis=0)
    # Amplitudes, from here on.
    always = np.sqrt(steady / np.median(steady))
    overall = np.maximum(always, np.sqrt(mean / np.median(mean)))
    size, loudness = np.sqrt(mean / whole), np.sqrt(powers / whole)
    is_noisy = (always >= 2) & (overall >= 3) & (size >= 3)
    is_noisy |= ((always >= 8) & (size >= 1)) | (loudness >= 6)
    return np.maximum(size, loudness), is_noisy, (always >= 2.5) & (size >= 2)


def find_pulses(signals: Array, names: Array, sfreq: float) -> Mistyped:
    """Find heartbeats or blinks in (r, p, q) EEG: recurring pulses of one sign."""
    if not _is_large_enough(signals):
        return {}
    series = np.hstack(list(_centred(signals, True)))
    spreads = 1.48 * np.median(np.abs(series), axis=1)
    is_scalp = _are_scalp(names)
    is_heart, is_eye = np.zeros((2, len(names)), bool)
    apart, lags = (
        max(0.25 * sfreq, 1),
        np.arange(-int(0.3 * sfreq), int(0.3 * sfreq) + 1),
    )
    for row, x in enumerate(series):
        x = x * np.sign(np.sum(x**3))
        peaks = find_peaks(
            x, 4 * max(spreads[row], np.median(spreads)), distance=apart
        )[0]
        if len(peaks) < 5:
            continue
        # The typical pulse: its width, and its size on every channel.
        pulse = np.median(x.take(peaks[:, None] + lags, mode="clip"), axis=0)
        width = np.sum(pulse > pulse.max() / 2) / sfreq
        sizes = np.abs(np.median(series[:, peaks], axis=1)) / pulse.max()
        rate = len(peaks) * sfreq / len(x)
        n_troughs = len(find_peaks(-x, pulse.max() / 2, distance=apart)[0])
        if width < 0.08 and rate > 0.6:
            is_heart[row] = np.sum(sizes > 0.4) <= max(2, len(names) // 32)
        elif 0.06 < width < 0.5 and rate > 0.03 and n_troughs < len(peaks) / 2:
            # Fp1 has blinks too, so the names must help, unless the rest has none.
            if is_scalp.mean() > _MIN_SCALP_SHARE:
                is_eye |= (sizes > 0.2) & ~is_scalp
            is_eye[row] |= np.sum(sizes > 0.15) <= 2 and not is_scalp[row]
    found = {
        ("ECG", "a sharp peak about every second"): is_heart,
        ("EOG", "blinks"): is_eye,
    }
    return {key: list(names[rows]) for key, rows in found.items() if rows.any()}
