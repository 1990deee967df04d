"""The paper's two checks that parts of a recording give the fit of the whole."""

from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

import mne
import numpy as np

from mne_kron3._epochs.loading import Runs
from mne_kron3._models.design import Design
from mne_kron3._models.kronecker.errors import relative_error
from mne_kron3._models.kronecker.model import KroneckerModel
from mne_kron3._models.kronecker.solution import KroneckerFit
from mne_kron3._models.options import Options
from mne_kron3._models.window import WindowNoise
from mne_kron3._support.checks import check_count
from mne_kron3._support.messages import logger
from mne_kron3._support.types import Array, Picks, Rank, Seed, Verbose
from mne_kron3._validation import figures
from mne_kron3._validation.jobs import check_jobs, map_jobs
from mne_kron3._validation.trials import TOLERANCE, fit_trials, load_trials

if TYPE_CHECKING:
    from matplotlib.figure import Figure

# With fewer, the upper end of the expected range is mostly chance.
_LEAST_SIMULATIONS = 5


@dataclass(frozen=True, eq=False, repr=False)
class SplitValidation:
    """How far the fits of subsets lie from the whole, from :func:`split_validation`.

    Attributes
    ----------
    random : array, shape (n_repeats, n_splits)
        The relative squared error of each random subset.
    consecutive : array, shape (n_splits,)
        The same for consecutive subsets, in their order.
    simulated : array, shape (n_simulations, n_splits)
        The same for recordings drawn from the fit, split in either way in turn.
    """

    random: Array
    consecutive: Array
    simulated: Array

    @property
    def expected(self) -> tuple[float, float]:
        """The range that holds 95% of the errors if the model is true."""
        low, high = np.quantile(self.simulated, [0.025, 0.975])
        return float(low), float(high)

    @property
    def flagged(self) -> list[str]:
        """The checks, "random" and "consecutive", whose mean is above that range."""
        checks = {"random": self.random, "consecutive": self.consecutive}
        return [name for name, x in checks.items() if x.mean() > self.expected[1]]

    def __repr__(self) -> str:
        low, high = self.expected
        return (
            f"<SplitValidation | random {self.random.mean():.2g}, consecutive "
            f"{self.consecutive.mean():.2g}, expected {low:.2g} to {high:.2g}, "
            f"flagged: {' and '.join(self.flagged) or 'neither'}>"
        )

    def plot(self, *, axes: Any = None, show: bool = True) -> "Figure":
        """Draw the errors of both checks over the expected range.

        Parameters
        ----------
        axes : matplotlib.axes.Axes | None
            Where to draw. None makes a new figure.
        show : bool
            Whether to show the figure.

        Returns
        -------
        fig : matplotlib.figure.Figure
            The figure. A flagged check is red.
        """
        return figures.plot_splits(
            self.random, self.consecutive, self.expected, self.flagged, axes, show
        )


@mne.verbose
def split_validation(
    epochs: Runs,
    *,
    tmin: float | None = None,
    tmax: float | None = None,
    picks: Picks = None,
    keep_sample_mean: bool = False,
    rank: Rank = None,
    floor: float = 1e-3,
    shrinkage: float | str = 0.0,
    n_splits: int = 4,
    n_repeats: int = 10,
    n_simulations: int = 20,
    rng: Seed = None,
    n_jobs: int | None = None,
    verbose: Verbose = None,
) -> SplitValidation:
    r"""Check that all trials share one pattern in space and time.

    Subsets of the trials are fitted and compared with the fit of all. Random subsets
    show whether the pattern varies between trials, and consecutive ones whether it
    drifts. Recordings simulated from the fit show what chance alone would give.

    Parameters
    ----------
    epochs : mne.Epochs | list of mne.Epochs
        The trials in the order of recording, or several runs to pool.
    tmin, tmax, picks, keep_sample_mean, rank, floor, shrinkage : object
        As in :func:`compute_covariance`, with at most 8192 samples.
    n_splits : int
        The number of disjoint subsets.
    n_repeats : int
        How often the trials are dealt into random subsets.
    n_simulations : int
        The number of simulated recordings, at least 5. Each costs ``n_splits + 1``
        fits.
    rng : int | numpy.random.Generator | None
        The source of randomness.
    n_jobs : int | None
        The number of processes, as in joblib. The result does not depend on it.
    verbose : bool | str | int | None
        The log level, as in MNE.

    Returns
    -------
    result : SplitValidation
        The errors, their expected range, and which checks exceed it.

    See Also
    --------
    compare_models : Which structure predicts new trials best.

    Notes
    -----
    With :math:`\Delta_i` the part of the whole fit's Δ that belongs to subset
    :math:`i`, its error is

    .. math::

        \frac{\| \Delta^{(i)} \otimes \Psi^{(i)} \otimes \Gamma^{(i)}
        - \Delta_i \otimes \Psi \otimes \Gamma \|_F^2}
        {\| \Delta_i \otimes \Psi \otimes \Gamma \|_F^2}.

    The means and the rank are those of the whole recording. Each channel type has
    unit amplitude, and a level or slope that was subtracted is left out of Ψ.
    """
    check_count("n_splits", n_splits, 2)
    check_count("n_repeats", n_repeats)
    check_count("n_simulations", n_simulations, _LEAST_SIMULATIONS)
    check_jobs(n_jobs)
    options = Options(
        floor=floor,
        shrinkage=shrinkage,
        tol=TOLERANCE,
        keep_sample_mean=keep_sample_mean,
    )
    rng = np.random.default_rng(rng)
    trials = load_trials(epochs, picks, tmin, tmax, options, rank)
    order = np.arange(len(trials.data))
    if len(order) < 2 * n_splits:
        raise ValueError(
            f"{n_splits} subsets need at least {2 * n_splits} epochs, got "
            f"{len(order)}. Use more epochs, or lower n_splits."
        )

    check = _Check(options, trials.trend_order, trials.design, n_splits)
    fit = check.fit_whole(trials.data)
    whole = _as_product(fit)
    orders = [order, *(rng.permutation(order) for _ in range(n_repeats))]
    tasks = [(trials.data, whole, x) for x in orders]
    consecutive, *random = map_jobs(check.errors, tasks, n_jobs, "Subsets")

    window = replace(fit.temporal.window, ignore_trends=True, dense=True)
    truth = fit.noise.in_window(window), fit.noise.variances
    # Residuals of a small condition are dependent, so even under the model it matters
    # how they are dealt. The simulations take the two ways in turn.
    draws = [
        (*truth, seed, rng.permutation(order) if index % 2 else order)
        for index, seed in enumerate(rng.integers(2**63, size=n_simulations))
    ]
    simulated = map_jobs(check.simulate, draws, n_jobs, "Simulations")

    result = SplitValidation(np.array(random), consecutive, np.array(simulated))
    logger.info("%s", result)
    return result


@dataclass
class _Check:
    """The steps that real and simulated trials of shape (r, k, q) both go through."""

    options: Options
    trend_order: int
    design: Design
    n_splits: int

    def fit_whole(self, data: Array) -> KroneckerFit:
        """Fit all trials; leave in ``data`` their residuals, at the variance δ."""
        _, whole = fit_trials(data, self.options, self.trend_order, self.design)
        self.design.inverse_variance(whole.delta).studentize(data)
        return whole

    def errors(self, data: Array, whole: KroneckerModel, order: Array) -> Array:
        """Cut the trials, in this order, into subsets; return the error of each."""
        errors = []
        for subset in np.array_split(order, self.n_splits):
            try:
                _, part = fit_trials(data[subset], self.options, self.trend_order)
            except ValueError as error:
                raise ValueError(
                    f"A subset of {len(subset)} epochs cannot be fitted. {error} "
                    "A lower n_splits also makes the subsets larger."
                ) from error
            reference = KroneckerModel(whole.gamma, whole.psi, whole.delta[subset])
            errors.append(relative_error(_as_product(part), reference).total)
        return np.array(errors)

    def simulate(
        self, noise: WindowNoise, variances: Array, seed: int, order: Array
    ) -> Array:
        """Return the errors of one recording in which the model holds."""
        data = noise.sample(variances, np.random.default_rng(seed))
        return self.errors(data, _as_product(self.fit_whole(data)), order)


def _as_product(fit: KroneckerFit) -> KroneckerModel:
    """Return the three factors, with Ψ over the samples."""
    psi = fit.temporal.matrix(fit.temporal.window)
    return KroneckerModel(fit.gamma, psi, fit.delta)
