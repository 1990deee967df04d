"""The options that shape a result, and those that are wrong whatever the file."""

from dataclasses import asdict, dataclass, field
from typing import Any


class UsageError(ValueError):
    """The command line is wrong, so that no file is tried."""


@dataclass(frozen=True)
class Recipe:
    """The options that shape a result. None is the default for the kind of file."""

    events: list[str] = field(default_factory=list)
    event_column: str | None = None
    duration: float | None = None
    tmin: float | None = None
    tmax: float | None = None
    drop: list[int] = field(default_factory=list)
    l_freq: float | None = None
    h_freq: float | None = None
    sfreq: float | None = None
    reference: str | None = None
    montage: str | None = None
    bads: list[str] = field(default_factory=list)
    picks: list[str] = field(default_factory=list)
    model: str = "kronecker"
    shrinkage: float | str | None = None
    rank: str | dict[str, int] | None = None
    floor: float | None = None
    tol: float | None = None
    max_iter: int | None = None

    def __post_init__(self) -> None:
        for name in ("duration", "sfreq", "tol", "max_iter"):
            if (value := getattr(self, name)) is not None and value <= 0:
                raise UsageError(f"{flag(name)} must be above 0, got {value:g}.")
        for name in ("l_freq", "h_freq", "floor"):
            if (value := getattr(self, name)) is not None and value < 0:
                raise UsageError(f"{flag(name)} must be 0 or more, got {value:g}.")
        if self.floor is not None and self.floor > 1:
            raise UsageError(f"--floor must be at most 1, got {self.floor:g}.")
        if self.tmin is not None and self.tmax is not None and self.tmin > self.tmax:
            raise UsageError(
                f"--tmin {self.tmin:g} must come before --tmax {self.tmax:g}."
            )
        if self.l_freq and self.h_freq and self.l_freq >= self.h_freq:
            raise UsageError(
                f"--l-freq {self.l_freq:g} must be below --h-freq {self.h_freq:g}."
            )
        if self.l_freq and self.sfreq and self.l_freq >= self.sfreq / 2:
            raise UsageError(
                f"--l-freq {self.l_freq:g} must be below half of --sfreq "
                f"{self.sfreq:g}."
            )
        if self.duration and (self.tmin, self.tmax) != (None, None):
            raise UsageError("--tmin and --tmax go with --events, not --duration.")

    def given(self) -> dict[str, Any]:
        """Return those that are not at their default, as a folder records them."""
        defaults = asdict(Recipe())
        return {key: x for key, x in asdict(self).items() if x != defaults[key]}


def flag(name: str) -> str:
    """Return an option as the command line spells it."""
    return f"--{name.replace('_', '-')}"
