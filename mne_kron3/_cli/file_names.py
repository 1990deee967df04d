"""A name in the output folder for each recording, and for each subject."""

import itertools
import re
from collections import Counter
from pathlib import Path

from mne_kron3._cli.bids.layout import root_of

# File systems allow 255 bytes, of which the endings need some.
_MAX_NAME_BYTES = 200
_NOT_THE_SUBJECT = r"(?i)[-_]?(?<![a-z])run[-_]?\d+|[-_](epo|raw)$"


def name_new(
    sources: list[Path], names: dict[Path, str], derivative: bool
) -> dict[Path, str]:
    """Give each source the shortest name that no other has, or could get."""
    options = {x: _candidates(x, derivative) for x in [*names, *sources]}
    claims = Counter(x for own in options.values() for x in {*map(str.lower, own)})
    taken, new = {name.lower() for name in names.values()}, {}
    for source in sources:
        own = [name for name in options[source] if claims[name.lower()] == 1]
        numbered = (f"{options[source][0]}-{k}" for k in itertools.count(1))
        candidates = itertools.chain(own, numbered)
        new[source] = next(x for x in candidates if x.lower() not in taken)
        taken.add(new[source].lower())
    return new


def _candidates(source: Path, derivative: bool) -> list[str]:
    """Return a file's stem, and that stem after more and more of its folders."""
    stem = (
        re.sub(r"([-_]epo)?\.\w+(\.gz)?$", "", source.name, flags=re.I) or "recording"
    )
    stem = re.sub(r"_split-0*1(?=_|$)", "", stem)
    if derivative and (root := root_of(source)):
        return [(source.parent.relative_to(root) / stem).as_posix()]
    parts = [*source.parent.parts[1:], stem]
    names = ["_".join(parts[-depth:]) for depth in range(1, len(parts) + 1)]
    short = [x for x in names if len(x.encode(errors="replace")) <= _MAX_NAME_BYTES]
    return short or [stem[: _MAX_NAME_BYTES // 4]]


def by_subject(names: dict[Path, str]) -> dict[str, list[Path]]:
    """Group recordings by the sub-LABEL in their paths, or else by their names."""
    roots = list(dict.fromkeys(filter(None, map(root_of, names))))
    subjects: dict[str, list[Path]] = {}
    for source, name in names.items():
        labels = re.findall(r"(?:^|[/_])(sub-[^/_.]+)", source.as_posix())
        subject = labels[-1] if labels else name
        if not (root := root_of(source)):
            subject = re.sub(_NOT_THE_SUBJECT, "", subject).strip("-_") or "subject"
        elif len(roots) > 1:  # Each data set has a sub-01 of its own.
            subject = f"{root.name}-{roots.index(root) + 1}_{subject}"
        subjects.setdefault(subject, []).append(source)
    return subjects
