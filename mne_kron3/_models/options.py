"""The options of a fit, and the paper's conditions for a maximum to exist."""

from dataclasses import dataclass

from mne_kron3._support.checks import (
    check_count,
    check_number,
    check_option,
    check_positive,
)

MAX_TIMES = 8192
MAX_CHANNELS = 1024
# With a floor a Toeplitz fit always exists, but needs this many time courses.
_ENOUGH_COURSES = 20


@dataclass(frozen=True)
class Options:
    """The checked options of `fit_model`."""

    temporal: str = "toeplitz"
    trial: str = "diagonal"
    solver: str = "newton"
    floor: float = 0.0
    shrinkage: float | str = 0.0
    tol: float = 1e-4
    max_iter: int = 200

    def __post_init__(self) -> None:
        structures = ("toeplitz", "persymmetric", "unrestricted", "identity")
        check_option("temporal", self.temporal, structures)
        check_option("trial", self.trial, ("diagonal", "identity", "unrestricted"))
        check_option("solver", self.solver, ("newton", "em"))
        check_number("floor", self.floor, 0, 1)
        if not isinstance(self.shrinkage, str):
            check_number("shrinkage", self.shrinkage, 0, 1)
        elif self.shrinkage != "auto":
            raise ValueError(
                f"shrinkage must be 'auto' or from 0 to 1, got {self.shrinkage!r}."
            )
        check_positive("tol", self.tol)
        check_count("max_iter", self.max_iter)

    @property
    def folded(self) -> bool:
        """Whether Ψ splits into an even and an odd block."""
        return self.temporal in ("toeplitz", "persymmetric")


def check_limits(n_channels: int, n_times: int) -> None:
    """Refuse sizes whose time and memory would be unreasonable."""
    if n_times > MAX_TIMES:
        raise ValueError(
            f"Epochs have {n_times} samples, and the limit is {MAX_TIMES}. Resample or "
            "decimate them, choose a window with tmin and tmax, or cut shorter epochs."
        )
    if n_channels > MAX_CHANNELS:
        raise ValueError(
            f"There are {n_channels} channels, and the limit is {MAX_CHANNELS}. "
            "Choose fewer with picks."
        )


def check_existence(n: int, p: int, q: int, r: int, options: Options) -> None:
    """Raise unless each factor has as many vectors to learn from as it needs."""
    sizes = f"n={n} recordings, p={p} channels, q={q} samples, r={r} independent trials"

    def require(factor: str, have: int, rule: str, need: int, cure: str) -> None:
        if have < need:
            raise ValueError(
                f"Too few samples for {factor}: a maximum exists only if {rule}, but "
                f"{have} < {need} ({sizes}). Use {cure}."
            )

    if not options.shrinkage:
        cure = "more trials, a longer window or shrinkage='auto'"
        require("the spatial factor", n * q * r, "n·q·r ≥ p", p, cure)
    cure = "more trials, a shorter window or a lower sampling rate"
    is_held = options.temporal == "toeplitz" and options.floor > 0
    if options.folded and not (is_held and n * p * r >= _ENOUGH_COURSES):
        require("the temporal factor", n * p * r, "n·p·r ≥ ⌈q/2⌉", (q + 1) // 2, cure)
    elif options.temporal == "unrestricted":
        require("an unrestricted temporal factor", n * p * r, "n·p·r ≥ q", q, cure)
    if options.trial == "unrestricted":
        cure = "trial='diagonal' or fewer trials"
        require("an unrestricted trial factor", n * p * q, "n·p·q ≥ r", r, cure)
