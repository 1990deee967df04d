"""Epochs and channels to leave out of one recording: ``--drop NAME:3,20-24``."""

from dataclasses import dataclass, replace
from pathlib import Path

from mne_kron3._cli.recipe import Recipe, UsageError
from mne_kron3._support.messages import listed


@dataclass(frozen=True)
class Exclusions:
    """The words of ``--drop`` and ``--bads``. A name of None stands for all."""

    drop: list[tuple[str | None, list[int]]]
    bads: list[str]

    def recipes(
        self, recipe: Recipe, names: dict[Path, str]
    ) -> tuple[Recipe, dict[Path, Recipe]]:
        """Return the recipe for all recordings, and one for each that is named."""
        drop = [x for name, numbers in self.drop if name is None for x in numbers]
        bads = [word for word in self.bads if not _split(word, names)]
        common = replace(recipe, drop=drop, bads=bads)
        own: dict[Path, Recipe] = {}
        for name, numbers in self.drop:
            if name is None:
                continue
            if len(found := _meant(name, names)) != 1:
                raise _unclear("--drop", name, found, names)
            before = own.get(found[0], common)
            own[found[0]] = replace(before, drop=before.drop + numbers)
        for name, channels in filter(None, (_split(x, names) for x in self.bads)):
            if not (found := _meant(name, names)):
                raise _unclear("--bads", name, found, names)
            for source in found:
                before = own.get(source, common)
                own[source] = replace(before, bads=[*before.bads, channels])
        return common, own


def _split(word: str, names: dict[Path, str]) -> tuple[str, str] | None:
    """Return the recording and the channels, unless the colon is a channel's own."""
    splits = [(word[:k], word[k + 1 :]) for k, x in enumerate(word) if x == ":"]
    found = [x for x in splits if _meant(x[0], names) or x[0].startswith("sub-")]
    return found[0] if found else None


def _meant(name: str, names: dict[Path, str]) -> list[Path]:
    """Return the recordings of that name, or else those with its parts, as sub-01."""
    stems = {source: own.rpartition("/")[2] for source, own in names.items()}
    if exact := [x for x in names if name in (names[x], stems[x], x.name)]:
        return exact
    parts = set(name.split("_"))
    is_bids = name.startswith("sub-")
    return [x for x in names if is_bids and parts <= set(stems[x].split("_"))]


def _unclear(
    option: str, name: str, found: list[Path], names: dict[Path, str]
) -> UsageError:
    there = listed(sorted(names[x].rpartition("/")[2] for x in found or names))
    what = "several recordings" if found else "none of the recordings"
    return UsageError(f"In {option}, {name!r} names {what}: {there}.")
