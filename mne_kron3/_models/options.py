"""The options of a fit, and the paper's conditions for a maximum to exist."""

from dataclasses import dataclass

from mne_kron3._support.checks import (
    check_count,
    check_number,
    check_option,
    check_positive,
)

MODELS = ("kronecker", "components")
MAX_TIMES = 2**17
MAX_DENSE = 8192  # samples, for whatever needs Ψ as a matrix
LONG = 768  # samples, beyond which solver="auto" fits cosine coefficients
MAX_CHANNELS = 1024
# With a floor the exact Toeplitz fit always exists, but needs this many time series.
_ENOUGH_SERIES = 20


@dataclass(frozen=True)
class Options:
    """The checked options of a fit."""

    temporal: str = "toeplitz"
    trial: str = "diagonal"
    solver: str = "auto"
    floor: float = 0.0
    shrinkage: float | str = 0.0
    tol: float = 1e-4
    max_iter: int = 200
    model: str = "kronecker"
    keep_sample_mean: bool = False
    weighted_mean: bool = True

    def __post_init__(self) -> None:
        structures = ("toeplitz", "persymmetric", "unrestricted", "identity")
        check_option("temporal", self.temporal, structures)
        check_option("trial", self.trial, ("diagonal", "identity", "unrestricted"))
        check_option("solver", self.solver, ("auto", "newton", "em"))
        check_number("floor", self.floor, 0, 1)
        if not isinstance(self.shrinkage, str):
            check_number("shrinkage", self.shrinkage, 0, 1)
        elif self.shrinkage != "auto":
            raise ValueError(
                f"shrinkage must be 'auto' or from 0 to 1, got {self.shrinkage!r}."
            )
        check_positive("tol", self.tol)
        check_count("max_iter", self.max_iter)
        check_option("model", self.model, MODELS)
        for name, needed in (("temporal", "toeplitz"), ("trial", "diagonal")):
            if self.model == "components" and (given := getattr(self, name)) != needed:
                raise ValueError(
                    f"{name}={given!r} makes no sense with model='components', in "
                    "which each component has a spectrum and a variance per trial. "
                    f"Use {name}={needed!r}, or model='kronecker'."
                )

    @property
    def folded(self) -> bool:
        """Whether Ψ splits into an even and an odd block."""
        return self.temporal in ("toeplitz", "persymmetric")

    @property
    def max_times(self) -> int:
        """The most samples that these options can fit."""
        return MAX_TIMES if self._allows_cosines else MAX_DENSE

    def uses_cosines(self, n_times: int, n_series: int) -> bool:
        """Tell whether the exact Ψ is too slow, or has too few series to exist."""
        are_few = n_series < min(_ENOUGH_SERIES, n_times / 2)
        return self._allows_cosines and (n_times > LONG or are_few)

    @property
    def _allows_cosines(self) -> bool:
        return self.temporal == "toeplitz" and self.solver == "auto" and self.floor > 0


def check_dense(n_times: int) -> None:
    """Refuse to build a Ψ that would fill the memory."""
    if n_times > 2 * MAX_DENSE:
        raise ValueError(
            f"Ψ of {n_times} samples would take {8e-9 * n_times**2:.0f} GB as a "
            f"matrix, and the limit is {2 * MAX_DENSE} samples. Averages, whitening "
            "and figures do without it; for all else, use a shorter window."
        )


def check_limits(n_channels: int, n_times: int, max_times: int = MAX_TIMES) -> None:
    """Refuse sizes whose time and memory would be unreasonable."""
    if n_times > max_times:
        more = (
            f" compute_covariance takes {MAX_TIMES} with its default temporal, solver "
            "and floor."
        )
        raise ValueError(
            f"Epochs have {n_times} samples, and the limit is {max_times}. Resample or "
            "decimate them, choose a window with tmin and tmax, or cut shorter epochs."
            + (more if max_times < MAX_TIMES else "")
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
    floor_suffices = options.temporal == "toeplitz" and options.floor > 0
    floor_suffices &= n * p * r >= _ENOUGH_SERIES or options.solver == "auto"
    if options.folded and not floor_suffices:
        require("the temporal factor", n * p * r, "n·p·r ≥ ⌈q/2⌉", (q + 1) // 2, cure)
    elif options.temporal == "unrestricted":
        require("an unrestricted temporal factor", n * p * r, "n·p·r ≥ q", q, cure)
    if options.trial == "unrestricted":
        cure = "trial='diagonal' or fewer trials"
        require("an unrestricted trial factor", n * p * q, "n·p·q ≥ r", r, cure)
