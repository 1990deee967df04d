"""Cross-validation of the model's structures, and of MNE's estimates."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from importlib.util import find_spec

import mne
import numpy as np
from scipy.linalg import svdvals

from mne_kron3._epochs.channels import type_scales
from mne_kron3._epochs.loading import Runs
from mne_kron3._models.linalg import Whitener
from mne_kron3._models.noise import Noise
from mne_kron3._models.options import Options
from mne_kron3._models.selection import assign_folds, split_residuals
from mne_kron3._models.temporal.covariance import TemporalCovariance, Window
from mne_kron3._support.checks import check_count, check_option
from mne_kron3._support.messages import logger, warn
from mne_kron3._support.types import Array, Picks, Rank, Verbose
from mne_kron3._validation.comparison import ModelComparison
from mne_kron3._validation.jobs import check_jobs, map_jobs
from mne_kron3._validation.trials import TOLERANCE, Trials, fit_trials, load_trials

# From the simplest to the most flexible.
_MODELS = (
    *("identity/identity", "mne-empirical", "mne-shrunk", "identity/diagonal"),
    *("toeplitz/identity", "toeplitz/diagonal"),
    *("persymmetric/identity", "persymmetric/diagonal"),
    *("unrestricted/identity", "unrestricted/diagonal", "components"),
)
_TIE = 5.0  # nats in all: a likelihood ratio of 150


@mne.verbose
def compare_models(
    epochs: Runs,
    *,
    models: Sequence[str] | None = None,
    tmin: float | None = None,
    tmax: float | None = None,
    picks: Picks = None,
    keep_sample_mean: bool = False,
    rank: Rank = None,
    shrinkage: float | str = 0.0,
    cv: int = 5,
    n_jobs: int | None = None,
    verbose: Verbose = None,
) -> ModelComparison:
    r"""Rank noise models by the likelihood of trials that they were not fitted to.

    Parameters
    ----------
    epochs : mne.Epochs | list of mne.Epochs
        The trials, or several runs to pool.
    models : list of str | None
        Names of the form "temporal/trial", such as "toeplitz/diagonal", with any
        structure of Ψ and a "diagonal" or "identity" Δ; "components" for that model of
        :func:`compute_covariance`; or "mne-empirical" and "mne-shrunk" for
        :func:`mne.compute_covariance`. None is all eleven, less "mne-shrunk" if
        scikit-learn is not installed. A model that has too few data is left out with a
        warning.
    tmin, tmax, picks, keep_sample_mean, rank, shrinkage : object
        As in :func:`compute_covariance`, with at most 8192 samples.
    cv : int
        The number of folds. Each is a consecutive stretch of every condition.
    n_jobs : int | None
        The number of processes, as in joblib. The result does not depend on it.
    verbose : bool | str | int | None
        The log level, as in MNE.

    Returns
    -------
    comparison : ModelComparison
        The ranked scores with their standard errors. Print it for the table.

    See Also
    --------
    split_validation : Whether the pattern stays the same over the recording.

    Notes
    -----
    All models score the same residuals, about the means of the training trials, in the
    same subspace: the data's spatial rank by the pass band, without any level or
    slope that was subtracted. To MNE's estimates, Ψ and Δ are the identity.

    A held-out trial's δ is not fitted but integrated out, over an inverse-gamma law
    :math:`\pi` that is learnt from the training trials:

    .. math::

        p(X) = \int \mathcal{N}(\mathrm{vec}\,X;\, 0,\, \delta\, \Psi \otimes \Gamma)
        \, \pi(\delta) \, d\delta.

    The variances of components are integrated out likewise. The standard errors treat
    trials as independent, so they are too small where the noise drifts.
    """
    names = _choose(models)
    check_count("cv", cv, 2)
    check_jobs(n_jobs)
    options = Options(
        floor=1e-3,
        shrinkage=shrinkage,
        tol=TOLERANCE,
        keep_sample_mean=keep_sample_mean,
    )
    trials = load_trials(epochs, picks, tmin, tmax, options, rank)
    if len(trials.data) < max(cv, 4):
        raise ValueError(
            f"cv={cv} needs at least {max(cv, 4)} epochs, got {len(trials.data)}. Use "
            "more epochs, or fewer folds."
        )
    _, whole = fit_trials(trials.data, options, trials.trend_order, trials.design)
    # In a filter's stop band the data have next to no variance, and no density.
    window = replace(
        whole.temporal.window, ignore_trends=True, pass_band=True, dense=True
    )
    band = whole.noise.in_window(window).temporal.axes  # type: ignore[union-attr]
    scorer = _Scorer(trials, whole.delta, band, options)
    folds = assign_folds(np.arange(len(trials.data)), cv, trials.design.strata, cv)
    tasks = [(name, folds == fold) for name in names for fold in np.unique(folds)]
    outcomes = map_jobs(scorer.score, tasks, n_jobs, "Models and folds")

    log_volume = band.shape[1] * _log_volume(trials, whole.gamma)
    totals = {name: np.empty(len(folds)) for name in names}
    for (name, held_out), outcome in zip(tasks, outcomes, strict=True):
        if isinstance(outcome, str) and name in totals:
            del totals[name]
            if not totals:
                raise ValueError(f"No model can be fitted to the folds. {outcome}")
            warn(f"{name} is left out. {outcome}")
        elif name in totals:
            totals[name][held_out] = outcome - log_volume
    comparison = _rank(totals, (trials.data.shape[1], band.shape[1]))
    logger.info("Best of %d models: %s", len(totals), comparison.best)
    return comparison


def _choose(models: Sequence[str] | None) -> list[str]:
    """Return the models to compare, simplest first."""
    given = _MODELS if models is None else models
    chosen = [given] if isinstance(given, str) else list(given)
    if not chosen:
        raise ValueError("models is empty. Name some, or leave it None for all.")
    for name in chosen:
        check_option("Each of models", name, _MODELS)
    if "mne-shrunk" in chosen and find_spec("sklearn") is None:
        message = "MNE's shrunk estimate needs scikit-learn: pip install scikit-learn."
        if models is not None:
            raise ImportError(message)
        logger.warning("mne-shrunk is left out. %s", message)
        chosen.remove("mne-shrunk")
    return [name for name in _MODELS if name in chosen]


@dataclass(frozen=True, eq=False)
class _Scorer:
    """What all models and folds share."""

    trials: Trials
    delta: Array  # weights the training trials in their means
    band: Array  # (q, m), orthonormal: what is scored of each time series
    options: Options

    def score(self, name: str, held_out: Array) -> Array | str:
        """Return the log density of each held-out trial, or why there is none."""
        data, design = self.trials.data, self.trials.design
        train, test = split_residuals(data, design, self.delta, held_out)
        if not len(train):
            return "No condition has two training trials. Use more folds or epochs."
        window = Window(0, len(self.band), span=self.band)
        if name.startswith(("identity", "mne")):
            # Without a Ψ, the stop band would dilute the variance.
            train, test = train @ self.band, test @ self.band
            window = Window(0, self.band.shape[1], dense=True)
        try:
            model = self._fit(name, train)
            noise = model.in_window(window)
            white = noise.standardize(train)
            if white.shape[1:] != (data.shape[1], self.band.shape[1]):
                raise np.linalg.LinAlgError
        except np.linalg.LinAlgError:
            return "Its estimate is singular. Use more trials or fewer channels."
        except ValueError as error:
            return str(error)
        # A floor or shrinkage overstates the noise, which no model should pay for.
        level = np.mean(np.mean(white**2, axis=2) / model.variances)
        prior = noise.level_prior._replace(scale=noise.level_prior.scale * level)
        return replace(noise, level_prior=prior).log_likelihood(test)

    def _fit(self, name: str, train: Array) -> Noise:
        if name.startswith("mne-"):
            return self._fit_with_mne(name.removeprefix("mne-"), train)
        temporal, _, trial = name.partition("/")
        changes = {"temporal": temporal, "trial": trial} if trial else {"model": name}
        options = replace(self.options, **changes)  # type: ignore[arg-type]
        order = 0 if temporal == "identity" else self.trials.trend_order
        return fit_trials(train, options, order)[0]

    def _fit_with_mne(self, method: str, train: Array) -> Noise:
        subspace = self.trials.subspace
        epochs = mne.EpochsArray(subspace.to_sensors @ train, self.trials.info.copy())
        cov = mne.compute_covariance(epochs, method=method, rank=subspace.ranks)
        gamma = subspace.to_components @ cov.data @ subspace.to_components.T
        white = TemporalCovariance(np.ones(1), train.shape[2], "identity", 0, 0.0, None)
        return Noise(Whitener.of(gamma), white, np.ones((len(train), 1)))


def _log_volume(trials: Trials, gamma: Array) -> float:
    """Return the log Jacobian from the components to channels of unit amplitude."""
    patterns = trials.subspace.to_sensors
    units = type_scales(trials.info, np.sum(patterns @ gamma * patterns, axis=1))
    return float(np.log(svdvals(patterns / units[:, None])).sum())


def _rank(totals: dict[str, Array], shape: tuple[int, int]) -> ModelComparison:
    """Sort the models, which come simplest first, by their summed log densities."""
    names = sorted(totals, key=lambda name: -totals[name].sum())
    enough = totals[names[0]].sum() - _TIE
    best = next(name for name, scores in totals.items() if scores.sum() >= enough)
    scores = np.array([totals[name] for name in names]) / np.prod(shape)
    return ModelComparison(names, scores, best, shape)
