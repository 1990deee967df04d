"""Names of channels, events and the like, matched as people type or copy them."""

import re
import unicodedata
from collections.abc import Callable, Iterable, Sequence

from mne_kron3._support.messages import listed

_MOST_LISTED = 40


def plain(name: str) -> str:
    """Return a name without case, spaces, quotes, trailing dots and padding zeros."""
    text = unicodedata.normalize("NFKC", name).casefold()
    text = re.sub(r"[\s_]+", "", text).strip("'\",").rstrip(".")
    return re.sub(r"(?<![\d.])0+(?=\d)|(?<=\d)\.0+$", "", text)


def electrode(name: str) -> str:
    """Return the plain name without what EDF files put around it: "EEG Fz-Ref"."""
    around = r"^e[eocmk]g[ _-]+(?=[a-z])|-(ref|le|avg)[. ]*$"
    return plain(re.sub(around, "", name.strip(), flags=re.IGNORECASE))


def select(wanted: Sequence[str], known: Iterable[str], what: str) -> list[str]:
    """Return the known names that were asked for, in the order asked, or raise."""
    known = list(known)
    names, unknown = find_names(wanted, [known], what)
    if unknown:
        raise ValueError(not_found(unknown, known, what))
    return names


def find_names(
    wanted: Sequence[str], groups: Sequence[Sequence[str]], what: str
) -> tuple[list[str], list[str]]:
    """Return the names that were asked for, and the words that match none.

    Each word is looked up in the first group of names that has a match. A name may be
    one of several between commas or spaces, or be split over two arguments because its
    space was not quoted.
    """

    def match(word: str) -> list[str]:
        return next(filter(None, (_match(word, x, what) for x in groups)), [])

    words, names, unknown = list(wanted), [], []
    while words:
        word = words.pop(0)
        if found := match(word):
            names += found
        elif words and (found := match(word + words[0])):
            names += found
            del words[0]
        elif "," in word:
            words[:0] = filter(str.strip, word.split(","))
        elif all(parts := [match(x) for x in word.split() or [word]]):
            names += [name for part in parts for name in part]
        else:
            unknown.append(word)
    return list(dict.fromkeys(names)), unknown if names or unknown else list(wanted)


def not_found(unknown: Sequence[str], known: Iterable[str], what: str) -> str:
    """Return the sentence for names that a recording lacks."""
    there = listed((repr(str(name)) for name in known), _MOST_LISTED) or "none"
    return f"It has no {what} {listed(map(repr, unknown))}. Found: {there}."


def _match(word: str, known: Sequence[str], what: str) -> list[str]:
    """Return what the word means, by the strictest rule that finds anything."""
    is_event = what == "event"
    if word in known:
        return [word]
    rules: list[Callable[[str], str]] = [plain] if is_event else [plain, electrode]
    for rule in rules:
        found = [name for name in known if rule(name) == rule(word)]
        if len(found) > 1:
            raise ValueError(
                f"The {what} {word!r} could be {listed(map(repr, found))}. Give the "
                "exact name."
            )
        if found:
            return found
    if is_event:
        # MNE's tags; then BrainVision's "S  2" by its number, as MNE codes it.
        for text in (word, f"S{word}" if word.strip().isdigit() else word):
            if found := [name for name in known if _tags(text) <= _tags(name)]:
                return found
    return []


def with_tags(names: Sequence[str], known: Iterable[str]) -> list[str]:
    """Return the conditions that ``epochs[names]`` would hold."""
    tags = [set(name.split("/")) for name in names]
    return [x for x in known if any(some <= set(x.split("/")) for some in tags)]


def _tags(name: str) -> set[str]:
    return {plain(tag) for tag in name.split("/") if tag.strip()} or {"/"}
