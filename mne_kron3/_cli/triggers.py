"""The pulses of trigger channels."""

import mne
import numpy as np

from mne_kron3._support.messages import listed
from mne_kron3._support.types import Array

# The lines of a trigger port switch within this many seconds, or samples.
_SETTLING_TIME, _SETTLING_SAMPLES = 0.002, 2
# BioSemi keeps its status above the 16 trigger lines.
TRIGGER_LINES = 2**16 - 1


def find_triggers(raw: mne.io.BaseRaw) -> tuple[dict[str, Array], list[str]]:
    """Return the samples of each code, and warnings to give if they are used."""
    stims = [raw.ch_names[x] for x in mne.pick_types(raw.info, stim=True, exclude=[])]
    sums = [name for name in ("STI101", "STI 014") if name in raw.ch_names]
    settling = max(_SETTLING_SAMPLES, _SETTLING_TIME * raw.info["sfreq"])
    found: dict[int, set[int]] = {}
    problems = []
    for name in sums[:1] or stims:
        levels = np.nan_to_num(raw.get_data([name])[0]).astype(np.int64)
        if levels.min() < 0:
            problems.append(f"Channel {name} has negative triggers; signs are ignored.")
        versions = [np.abs(levels)]
        if name == "Status" and versions[0].max() > TRIGGER_LINES:
            versions.append(versions[0] & TRIGGER_LINES)
        for version in versions:
            samples, codes, spurious = pulses(version, settling)
            for sample, code in zip(samples.tolist(), codes.tolist(), strict=True):
                found.setdefault(code, set()).add(sample)
        if spurious.size:
            problems.append(
                f"Channel {name} has {spurious.size} spurious triggers, of code "
                f"{listed(np.unique(spurious))}: they last a moment only, as when one "
                "line switches before another. They are left out."
            )
    return {str(x): np.array(sorted(found[x])) for x in sorted(found)}, problems


def pulses(levels: Array, settling: float) -> tuple[Array, Array, Array]:
    """Return the first sample and the code of each trigger, and the spurious codes.

    A trigger begins when the level, or any of its lines, rises. A level that gives way
    to another within ``settling`` samples is the start of that other. A single sample
    of a code that usually lasts five or more is a glitch.
    """
    starts = np.flatnonzero(np.diff(levels, prepend=-1))
    codes, lengths = levels[starts], np.diff(starts, append=len(levels))
    before, after = np.append(codes[0], codes[:-1]), np.append(codes[1:], 0)
    is_passing = (lengths <= settling) & (codes > 0) & (after > 0)
    # A short pulse on a steady level is a trigger, unless it is on its way down.
    is_passing &= (after != before) | (codes & ~before == 0)
    spurious = codes[is_passing & (codes & ~before > 0)]
    kept = np.flatnonzero(~is_passing)
    starts = starts[np.append(0, kept[:-1] + 1)]
    codes, lengths = codes[kept], lengths[kept]
    is_onset = codes & ~np.append(codes[0], codes[:-1]) > 0
    starts, codes, lengths = starts[is_onset], codes[is_onset], lengths[is_onset]
    is_glitch = np.zeros(len(codes), bool)
    for code in np.unique(codes[(lengths == 1) & (starts < len(levels) - 1)]):
        if np.median(lengths[codes == code]) >= 5:
            is_glitch |= (codes == code) & (lengths == 1)
    return starts[~is_glitch], codes[~is_glitch], np.append(spurious, codes[is_glitch])
