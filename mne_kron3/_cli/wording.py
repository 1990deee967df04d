"""Messages on one line, with the library's advice in the command line's spelling."""

import re

from mne_kron3._cli.recipe import flag

_OPTIONS = "model|shrinkage|rank|floor|tol|max_iter|picks|tmin|tmax|l_freq|h_freq|sfreq"
# These cannot be words of a sentence, so they are options even without a value.
_BARE = "tol|max_iter|picks|tmin|tmax|l_freq|h_freq"
_START = r"(?<![-\w/'\".])"
_PHRASES = {
    r"Leave rank=None": "Leave out --rank",
    r"Check picks, info\['bads'\] and the channel types \(set_channel_types\)": (
        "Check --picks, --bads and the channel types in the file"
    ),
    r"\w*\.?info\[.bads.\]": "--bads",
    r"(?:epochs|raw)\.set_montage": "--montage",
    r"epochs\.drop\b": "--drop",
    r"(?i)\b(mark (?:it|them|the channels?|that channel) as bad)": r"\1 with --bads",
    r"(?i)\b(drop (?:the epoch|it))\b": r"\1 with --drop",
    r" MNE's projectors spread a NaN.*proj=False\.": "",
    r"compute_covariance takes (\d+) with its default .* floor": (
        r"With the default --floor it is \1"
    ),
    r"mne_kron3\.average": "The weighted average",
    r"Resample or decimate them": "Resample them with --sfreq",
    r"a lower rank": "a lower --rank",
    r"rank\[.(\w+).\] is": r"--rank for \1 is",
    r"\brank (asks for|must)": r"--rank \1",
    r"\bbaseline=\(([-\d.]+), ([-\d.]+)\)": r"--baseline \1 \2",
    r"Low-pass the recording and set decim (\d+) times as high": (
        r"Set --sfreq \1 times as low"
    ),
    r", or merge event types in event_id": ", or name fewer --events",
    r"(?:mne_kron3\.)?(?:stats\.)?linear_regression_raw": "--overlap",
    r", given the Raw": ", given continuous recordings",
    r", p cannot fall": ", the permutation test's p cannot fall",
    r"Give the Raw": "Give the recording",
    r"Filtering the Raw": "Filtering the recording",
    # Those of MNE's readers.
    r"DigMontage is only a subset.*montage are: \[(.*)\]\..*": (
        r"There is no position for \1."
    ),
    r"Invalid tag with only.*": "The file is cut off.",
    r"(Incorrect number of samples .*), please report.*": r"\1: the file is cut off.",
    r" (Consider using a dedicated reader|Pass overrides=).*": "",
    r"picks \(None, treated as .*": "It has no MEG, EEG or other data channel.",
}


def one_line(error: object) -> str:
    """Return the message of an error or a warning without line breaks."""
    # Other spaces stay, since they may be part of a name.
    text = re.sub(r"\s*[\r\n]\s*", " ", str(error).strip())
    expected = isinstance(error, str | ValueError | OSError | ImportError | Warning)
    return text if text and expected else f"{type(error).__name__}: {text}"


def respell(text: str) -> str:
    """Turn advice such as ``shrinkage='auto'`` into ``--shrinkage auto``."""

    def with_value(match: re.Match[str]) -> str:
        value = re.sub(r"['\"{},]", "", match[2]).replace(": ", "=")
        return f"{flag(match[1])} {'unset' if value == 'None' else value}"

    for phrase, replacement in _PHRASES.items():
        text = re.sub(phrase, replacement, text)
    value = r"\{.*?\}|'\w+'|\"\w+\"|-?\w+(?:\.\d+)?(?:e?-\d+)?"
    text = re.sub(rf"{_START}({_OPTIONS})=({value})", with_value, text)
    return re.sub(rf"{_START}({_BARE})\b(?![-/'])", lambda x: flag(x[1]), text)
