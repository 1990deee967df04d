"""The drop-in replacement for `mne.compute_covariance`."""

from collections.abc import Sequence
from typing import Any

import mne

from mne_kron3._covariance.covariance import Kron3Covariance
from mne_kron3._covariance.estimation import estimate
from mne_kron3._epochs.loading import Runs, load
from mne_kron3._models.options import Options
from mne_kron3._support.checks import check_option
from mne_kron3._support.messages import logger, warn
from mne_kron3._support.threads import borrowed_threads
from mne_kron3._support.types import Picks, Rank, Verbose

_METHODS = (
    *("empirical", "auto", "shrunk", "shrinkage", "ledoit_wolf", "oas"),
    *("diagonal_fixed", "pca", "factor_analysis"),
)


@mne.verbose
def compute_covariance(
    epochs: Runs,
    *,
    tmin: float | None = None,
    tmax: float | None = None,
    picks: Picks = None,
    keep_sample_mean: bool = False,
    weighted_mean: bool = True,
    rank: Rank = None,
    temporal: str = "toeplitz",
    trial: str = "diagonal",
    solver: str = "newton",
    floor: float = 1e-3,
    shrinkage: float | str = 0.0,
    tol: float = 1e-4,
    max_iter: int = 200,
    method: str | Sequence[str] | None = "empirical",
    projs: Sequence[mne.Projection] | None = None,
    on_mismatch: str = "raise",
    on_few_samples: str = "warn",
    n_jobs: int | None = None,
    method_params: dict[str, Any] | None = None,
    cv: Any = None,
    scalings: dict[str, float] | None = None,
    return_estimators: bool = False,
    verbose: Verbose = None,
) -> Kron3Covariance:
    r"""Estimate the noise of epochs in space, time and trials.

    The epochs are neither filtered nor re-referenced, and are not changed. Their
    rank, and any baseline correction or detrending, are found and allowed for.

    Parameters
    ----------
    epochs : mne.Epochs | list of mne.Epochs
        The trials, or several runs to pool. Each run keeps its own means.
    tmin, tmax : float | None
        The window in seconds, both ends included. None is the epoch's own end. At
        most 8192 samples.
    picks : str | list | slice | None
        The channels, as in MNE; at most 1024. Bad channels and MEG reference sensors
        are left out.
    keep_sample_mean : bool
        If False, each event code's mean is subtracted, so the evoked response is
        not taken for noise. **MNE's default is True.**
    weighted_mean : bool
        Weight the trials in those means by 1/δ. False is the plain average.
    rank : None | "info" | "full" | dict
        The rank, as in MNE. None detects it from the data.
    temporal : "toeplitz" | "persymmetric" | "unrestricted" | "identity"
        The structure of Ψ.
    trial : "diagonal" | "identity" | "unrestricted"
        The structure of Δ. "unrestricted" needs ``keep_sample_mean=True``.
    solver : "newton" | "em"
        For a Toeplitz Ψ: the exact maximum, or the paper's approximation.
    floor : float
        White noise added to the temporal scatter, as a fraction of its mean
        variance. It keeps a filter's stop band out of Γ and Δ.
    shrinkage : float | "auto"
        How far Γ is drawn toward the identity within the data's subspace, from 0 to
        1, with each channel type at unit amplitude. For few trials.
    tol : float
        A bound on the largest residual of the estimating equations, in whitened
        units.
    max_iter : int
        The most sweeps over the three factors.
    method : str | list of str
        As in MNE. Any regularised method means ``shrinkage="auto"``, unless
        ``shrinkage`` is given.
    projs : list of mne.Projection | None
        Projectors to apply besides those of the epochs.
    on_mismatch : "raise" | "warn" | "ignore"
        What to do if the head position differs between runs.
    on_few_samples : "raise" | "warn" | "ignore"
        What to do if, without shrinkage, there are under five samples per component.
    n_jobs, method_params, cv, scalings : object
        Accepted so that a call written for MNE works. They have no effect: the fit
        uses as many threads as BLAS has, and takes its scales from the data.
    return_estimators : bool
        Must be False. :func:`compare_models` ranks estimators.
    verbose : bool | str | int | None
        The log level, as in MNE.

    Returns
    -------
    cov : Kron3Covariance
        An :class:`mne.Covariance` that holds Γ in SI units, with Ψ and δ attached.

    See Also
    --------
    fit_model : The estimator on an array, with its equations.
    average, whiten, fit_dipoles : Use all three factors.

    Notes
    -----
    The residual :math:`X_k` of trial :math:`k` is modelled by

    .. math:: \mathrm{Cov}(X_k[i, s], X_k[j, t]) = \delta_k \, \Psi_{st} \, \Gamma_{ij}.

    The paper's estimator to the letter is
    ``solver="em", floor=0, weighted_mean=False``.
    """
    check_option("on_few_samples", on_few_samples, ("raise", "warn", "ignore"))
    if return_estimators:
        raise ValueError(
            "One covariance is returned, so leave out return_estimators. To rank "
            "estimators, use mne_kron3.compare_models."
        )
    if _is_regularised(method) and not shrinkage:
        logger.info("method=%r means shrinkage='auto' here", method)
        shrinkage = "auto"
    options = Options(temporal, trial, solver, floor, shrinkage, tol, max_iter)
    if trial == "unrestricted" and not keep_sample_mean:
        raise ValueError(
            "With a mean subtracted, an unrestricted Δ is singular. Use "
            "trial='diagonal', or keep_sample_mean=True."
        )

    with borrowed_threads():
        recording = load(epochs, picks, tmin, tmax, on_mismatch)
        r, p, q = recording.data.shape
        logger.info("Fitting the noise of %d epochs, %d samples, %d channels", r, q, p)
        known = recording.info["projs"]
        projs = [*known, *(proj for proj in projs or [] if proj not in known)]
        gamma, record, n_trials = estimate(
            recording,
            options,
            keep_sample_mean=keep_sample_mean,
            weighted_mean=weighted_mean,
            rank=rank,
            projs=projs,
        )
    model = record.model
    if shrinkage:
        logger.info("    Shrinkage: %.2g", model.shrinkage)
    elif n_trials * q < 5 * len(model.gamma) and on_few_samples != "ignore":
        message = (
            f"Too few samples for a reliable Γ: {n_trials * q} for rank "
            f"{len(model.gamma)}. Use more data, or shrinkage='auto'."
        )
        if on_few_samples == "raise":
            raise ValueError(message)
        warn(message)
    if model.converged:
        logger.info("    Converged in %d sweeps", model.n_iter)
    nfree = min(r * q - 1, 2**31 - 1)
    return Kron3Covariance(gamma, list(record.info.ch_names), projs, nfree, record)


def _is_regularised(method: str | Sequence[str] | None) -> bool:
    methods = [method] if isinstance(method, str) else list(method or [])
    for name in methods:
        check_option("method", name, _METHODS)
    return any(name != "empirical" for name in methods)
