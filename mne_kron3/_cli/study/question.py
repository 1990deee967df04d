"""The options that ask for effects and measures."""

from dataclasses import asdict, dataclass, field
from typing import Any

from mne_kron3._cli.recipe import UsageError

KINDS = ("mean", "area", "peak_amplitude", "peak_latency", "fractional_area_latency")
_MODES = ("pos", "neg", "abs", "intg")


@dataclass(frozen=True)
class Window:
    """One ``--measure``: the arguments of `Effect.measure`, with names as typed."""

    channels: list[str]
    tmin: float
    tmax: float
    kind: str = "mean"
    mode: str | None = None

    @classmethod
    def parse(cls, words: list[str]) -> "Window":
        """Read CHANNEL... START END, and perhaps a kind and a mode."""
        rest = list(words)
        mode = rest.pop() if rest[-1] in _MODES else None
        kind = rest[-1].replace("-", "_") if rest else ""
        if kind in KINDS:
            rest.pop()
        try:
            _, tmin, tmax = (
                rest[0],
                *(float(x.replace("−", "-")) for x in rest[1:][-2:]),
            )
        except (ValueError, IndexError):
            raise UsageError(
                f"--measure takes channels, a start and an end in seconds, and perhaps "
                f"one of {', '.join(KINDS)}. Write it as in --measure Pz 0.3 0.5; got "
                f"{' '.join(words)}."
            ) from None
        if not tmin <= tmax:
            raise UsageError(f"--measure must start before it ends: {' '.join(words)}.")
        return cls(rest[:-2], tmin, tmax, kind if kind in KINDS else "mean", mode)

    @property
    def measure(self) -> str:
        """The kind, with its mode if one was given."""
        return f"{self.kind} ({self.mode})" if self.mode else self.kind

    def __str__(self) -> str:
        return (
            f"{self.measure.replace('_', ' ')} at {', '.join(self.channels)} from "
            f"{self.tmin:g} to {self.tmax:g} s"
        )


@dataclass(frozen=True)
class Question:
    """What to estimate for each subject."""

    contrasts: list[str] = field(default_factory=list)
    windows: list[Window] = field(default_factory=list)
    baseline: list[float] | None = None
    formula: str | None = None
    overlap: bool = False
    model: str = "components"
    session: list[str] = field(default_factory=list)  # those that are pooled

    def __post_init__(self) -> None:
        if self.baseline and self.baseline[0] > self.baseline[1]:
            raise UsageError("--baseline must start before it ends, as in -0.2 0.")

    @property
    def is_asked(self) -> bool:
        """Whether any of its options was given."""
        return self != Question(model=self.model, session=self.session)

    def record(self) -> dict[str, Any]:
        """Return the options by their flags' names, as a folder records them."""
        options = asdict(self)
        options["contrast"], options["measure"] = map(
            options.pop, ("contrasts", "windows")
        )
        return options
