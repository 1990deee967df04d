"""Cross-validation of the model's structures, and of MNE's estimates."""

from collections.abc import Sequence
from dataclasses import replace
from importlib.util import find_spec

import mne
import numpy as np

from mne_kron3._epochs.loading import Runs, load
from mne_kron3._models.options import Options
from mne_kron3._support.checks import check_count, check_option
from mne_kron3._support.messages import logger, warn
from mne_kron3._support.types import Array, Picks, Rank, Verbose
from mne_kron3._validation.comparison import ModelComparison
from mne_kron3._validation.folds import assign_folds, split_residuals
from mne_kron3._validation.jobs import check_jobs, map_jobs
from mne_kron3._validation.residuals import (
    TOLERANCE,
    Residuals,
    find_residuals,
    fit_trials,
)
from mne_kron3._validation.scoring import log_densities

# From the simplest to the most flexible.
_MODELS = (
    *("identity/identity", "mne-empirical", "mne-shrunk", "identity/diagonal"),
    *("toeplitz/identity", "toeplitz/diagonal"),
    *("persymmetric/identity", "persymmetric/diagonal"),
    *("unrestricted/identity", "unrestricted/diagonal"),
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
        structure of Ψ and a "diagonal" or "identity" Δ; or "mne-empirical" and
        "mne-shrunk" for :func:`mne.compute_covariance`. None is all ten, less
        "mne-shrunk" if scikit-learn is not installed. A model that has too few data
        is left out with a warning.
    tmin, tmax, picks, keep_sample_mean, rank, shrinkage : object
        As in :func:`compute_covariance`.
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

    The standard errors treat trials as independent, so they are too small where the
    noise drifts.
    """
    names = _choose(models)
    check_count("cv", cv, 2)
    check_jobs(n_jobs)
    options = Options(floor=1e-3, shrinkage=shrinkage, tol=TOLERANCE)
    found = find_residuals(
        load(epochs, picks, tmin, tmax), options, keep_sample_mean, rank
    )
    if len(found.data) < max(cv, 4):
        raise ValueError(
            f"cv={cv} needs at least {max(cv, 4)} epochs, got {len(found.data)}. Use "
            "more epochs, or fewer folds."
        )
    # In a filter's stop band the data have next to no variance, and no density.
    band = found.courses[:, found.variances > 2 * found.floor_level]
    folds = assign_folds(found.conditions, cv)
    tasks = [
        (name, found, folds == fold, band, options)
        for name in names
        for fold in np.unique(folds)
    ]
    outcomes = map_jobs(_score, tasks, n_jobs, "Models and folds")

    totals = {name: np.empty(len(folds)) for name in names}
    for (name, _, held_out, *_), outcome in zip(tasks, outcomes, strict=True):
        if isinstance(outcome, str) and name in totals:
            del totals[name]
            if not totals:
                raise ValueError(f"No model can be fitted to the folds. {outcome}")
            warn(f"{name} is left out. {outcome}")
        elif name in totals:
            totals[name][held_out] = outcome
    comparison = _rank(totals, (found.data.shape[1], band.shape[1]))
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


def _score(
    name: str, found: Residuals, held_out: Array, band: Array, options: Options
) -> Array | str:
    """Return the log density of each held-out trial, or why there is none."""
    train, test = split_residuals(found.data, found.conditions, found.delta, held_out)
    if not len(train):
        return "No condition has two training trials. Use more folds or more epochs."
    try:
        gamma, psi = _fit(name, found, train, band, options)
        varying = name.endswith("/diagonal")
        return log_densities(gamma, psi, train @ band, test @ band, varying)
    except np.linalg.LinAlgError:
        return "Its estimate is singular. Use more trials or fewer channels."
    except ValueError as error:
        return str(error)


def _fit(
    name: str, found: Residuals, train: Array, band: Array, options: Options
) -> tuple[Array, Array]:
    """Return Γ over the components and Ψ over the band."""
    white = np.eye(band.shape[1])
    if name.startswith("mne-"):
        epochs = mne.EpochsArray(found.to_sensors @ train @ band, found.info.copy())
        method = name.removeprefix("mne-")
        cov = mne.compute_covariance(epochs, method=method, rank=found.rank)
        return found.to_components @ cov.data @ found.to_components.T, white
    temporal, trial = name.split("/")
    options = replace(options, temporal=temporal, trial=trial)
    if temporal == "identity":
        return fit_trials(train @ band, options).gamma, white
    model = fit_trials(train, options, found.trends)
    return model.gamma, band.T @ model.psi @ band


def _rank(totals: dict[str, Array], shape: tuple[int, int]) -> ModelComparison:
    """Sort the models, which come simplest first, by their summed log densities."""
    names = sorted(totals, key=lambda name: -totals[name].sum())
    enough = totals[names[0]].sum() - _TIE
    best = next(name for name, scores in totals.items() if scores.sum() >= enough)
    scores = np.array([totals[name] for name in names]) / np.prod(shape)
    return ModelComparison(names, scores, best, shape)
