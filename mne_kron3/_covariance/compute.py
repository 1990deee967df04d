"""The drop-in replacement for `mne.compute_covariance`."""

from collections.abc import Sequence
from typing import Any

import mne

from mne_kron3._covariance.covariance import Kron3Covariance
from mne_kron3._covariance.wrapping import wrap
from mne_kron3._epochs.loading import Recording, Runs, as_runs, load
from mne_kron3._epochs.preparation import Prepared, prepare
from mne_kron3._models.design import Design
from mne_kron3._models.fitting import fit_noise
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
    inst: Runs | None = None,
    keep_sample_mean: bool | None = None,
    tmin: float | None = None,
    tmax: float | None = None,
    projs: Sequence[mne.Projection] | None = None,
    *,
    model: str = "kronecker",
    spatial: str = "marginal",
    picks: Picks = None,
    weighted_mean: bool = True,
    rank: Rank = None,
    temporal: str = "toeplitz",
    trial: str = "diagonal",
    solver: str = "auto",
    floor: float = 1e-3,
    shrinkage: float | str = 0.0,
    tol: float = 1e-4,
    max_iter: int = 200,
    method: str | Sequence[str] | None = "empirical",
    on_mismatch: str = "raise",
    on_few_samples: str = "warn",
    n_jobs: int | None = None,
    method_params: dict[str, Any] | None = None,
    cv: Any = None,
    scalings: dict[str, float] | None = None,
    return_estimators: bool = False,
    epochs: Runs | None = None,
    verbose: Verbose = None,
) -> Kron3Covariance:
    r"""Estimate the noise of epochs in space, time and trials.

    The epochs are neither filtered nor re-referenced, and are not changed. Their
    rank, and any baseline correction or detrending, are found and allowed for.

    The defaults suit most work. The parameters fall into five groups:

    - **Which data**: ``inst``, ``tmin``, ``tmax``, ``picks``, ``projs``, ``rank``,
      ``keep_sample_mean``, ``on_mismatch``.
    - **Which model**: ``model``, ``spatial``, ``temporal``, ``trial``,
      ``weighted_mean``.
    - **Few trials**: ``shrinkage``, ``method``, ``on_few_samples``.
    - **The solver**: ``solver``, ``floor``, ``tol``, ``max_iter``.
    - **Only so that calls written for MNE run**: ``n_jobs``, ``method_params``,
      ``cv``, ``scalings``, ``return_estimators``, ``epochs``.

    Parameters
    ----------
    inst : mne.Epochs | list of mne.Epochs
        The trials, or several runs to pool over the times that they share. Each run
        keeps its own means.
    keep_sample_mean : bool | None
        If False, each event code's mean is subtracted, so the evoked response is not
        taken for noise. **MNE's default is True**, which a beamformer's data covariance
        needs. None is False, with a warning if the window looks like one for that.
    tmin, tmax : float | None
        The window in seconds, both ends included. None is the epoch's own end. At most
        131072 samples, or 8192 unless ``temporal``, ``solver`` and ``floor`` allow the
        route for long epochs.
    projs : list of mne.Projection | None
        Projectors to apply besides those of the epochs.
    model : "kronecker" | "components"
        The paper's single product, or also a sum of products in which each spatial
        pattern has its own spectrum and trial variances. :func:`average`,
        :func:`whiten` and :func:`fit_dipoles` then use that sum.
    spatial : "marginal" | "gamma"
        What ``cov.data`` holds, and MNE's functions get. "marginal" is the covariance
        of one sample of a new trial: close to Γ̂ where the model holds, and to the
        residuals' own scatter where it does not. "gamma" is Γ̂ itself.
    picks : str | list | slice | None
        The channels, as in MNE; at most 1024. Bad channels and MEG reference sensors
        are left out.
    weighted_mean : bool
        Weight the trials in those means by 1/δ. False is the plain average.
    rank : None | "info" | "full" | dict
        The rank, as in MNE. None detects it from the data.
    temporal : "toeplitz" | "persymmetric" | "unrestricted" | "identity"
        The structure of Ψ.
    trial : "diagonal" | "identity" | "unrestricted"
        The structure of Δ. "unrestricted" needs ``keep_sample_mean=True``.
    solver : "auto" | "newton" | "em"
        For a Toeplitz Ψ. "newton" is the exact maximum, and "em" the paper's
        approximation. "auto" is "newton" up to 768 samples or without a floor. Longer
        epochs are fitted in the pass band of their cosine transform, at a cost that
        grows with their length and not with its cube.
    floor : float
        White noise added to the temporal scatter, as a fraction of its mean
        variance. It keeps a filter's stop band out of Γ and Δ.
    shrinkage : float | "auto"
        How far Γ is drawn toward the identity within the data's subspace, from 0 to
        1, with each channel type at unit amplitude. For few trials. Components are not
        shrunk: with few trials they fall back to the single product, which is.
    tol : float
        A bound on the largest residual of the estimating equations, in whitened
        units.
    max_iter : int
        The most sweeps over the three factors.
    method : str | list of str
        As in MNE. Any regularised method means ``shrinkage="auto"``, unless
        ``shrinkage`` is given.
    on_mismatch : "raise" | "warn" | "ignore"
        What to do if the head position differs between runs.
    on_few_samples : "raise" | "warn" | "ignore"
        What to do if, without shrinkage, there are under five samples per component.
    n_jobs, method_params, cv, scalings : object
        Accepted so that a call written for MNE works. They have no effect: the fit
        uses as many threads as BLAS has, and takes its scales from the data.
    return_estimators : bool
        Must be False. :func:`compare_models` ranks estimators.
    epochs : mne.Epochs | list of mne.Epochs
        Another name for ``inst``.
    verbose : bool | str | int | None
        The log level, as in MNE.

    Returns
    -------
    cov : Kron3Covariance
        An :class:`mne.Covariance` in SI units, with Γ, Ψ and δ attached.

    See Also
    --------
    compute_raw_covariance : The same for a continuous recording.
    fit_model : The estimator on an array, with its equations.
    average, whiten, fit_dipoles : Use all three factors.

    Notes
    -----
    The residual :math:`X_k` of trial :math:`k` is modelled by

    .. math:: \mathrm{Cov}(X_k[i, s], X_k[j, t]) = \delta_k \, \Psi_{st} \, \Gamma_{ij}.

    The paper's estimator to the letter is
    ``solver="em", floor=0, weighted_mean=False, spatial="gamma"``.
    """
    if (inst is None) == (epochs is None):
        raise TypeError("Give the Epochs once: as the first argument, inst or epochs.")
    runs = as_runs(epochs if inst is None else inst)
    check_option("spatial", spatial, ("marginal", "gamma"))
    check_option("on_few_samples", on_few_samples, ("raise", "warn", "ignore"))
    shrinkage = shrinkage_for(method, shrinkage, return_estimators)
    options = Options(
        *(temporal, trial, solver, floor, shrinkage, tol, max_iter),
        model=model,
        keep_sample_mean=bool(keep_sample_mean),
        weighted_mean=bool(weighted_mean),
    )
    if trial == "unrestricted" and not keep_sample_mean:
        raise ValueError(
            "With a mean subtracted, an unrestricted Δ is singular. Use "
            "trial='diagonal', or keep_sample_mean=True."
        )

    with borrowed_threads():
        recording = load(runs, picks, tmin, tmax, on_mismatch, options.max_times)
        r, p, q = recording.data.shape
        logger.info("Fitting the noise of %d epochs, %d samples, %d channels", r, q, p)
        cov = fit_covariance(
            recording,
            options,
            rank=rank,
            projs=projs or (),
            spatial=spatial,
            on_few_samples=on_few_samples,
        )
    if keep_sample_mean is None:
        _warn_if_data_covariance(recording, runs[0].times[0])
    return cov


def fit_covariance(
    recording: Recording,
    options: Options,
    design: Design | None = None,
    *,
    rank: Rank = None,
    projs: Sequence[mne.Projection] = (),
    spatial: str = "marginal",
    on_few_samples: str = "warn",
) -> Kron3Covariance:
    """Fit the residuals of a design, by default of the event codes in each run.

    ``recording.data`` serves as workspace, and is of no use afterwards.
    """
    prepared = prepare(recording, options, rank, projs, design)
    noise, fit = fit_noise(prepared.residuals, options, overwrite=True)
    cov = wrap(noise, fit, prepared, recording, options, spatial)
    if options.shrinkage:
        logger.info("    Shrinkage: %.2g", fit.solution.shrinkage)
    elif on_few_samples != "ignore":
        _check_enough(prepared, on_few_samples)
    if fit.solution.converged:
        logger.info("    Converged in %d sweeps", len(fit.solution.log_likelihoods))
    return cov


def _check_enough(prepared: Prepared, on_few_samples: str) -> None:
    _, k, q = prepared.residuals.data.shape
    if (n_samples := prepared.screening.design.dof * q) < 5 * k:
        message = (
            f"Too few samples for a reliable Γ: {n_samples} for rank {k}. Use more "
            "data, or shrinkage='auto'."
        )
        if on_few_samples == "raise":
            raise ValueError(message)
        warn(message)


def _warn_if_data_covariance(recording: Recording, start: float) -> None:
    """Warn if epochs that ``start`` so were cut down to a window after the event."""
    first, last = recording.times[[0, -1]]
    margin = 0.5 / recording.info["sfreq"]
    after_baseline = isinstance(recording.baseline, tuple) and recording.baseline[0] < 0
    if first > -margin and (first > start + margin or after_baseline):
        warn(
            f"The response from {first:g} to {last:g} s was subtracted. For a "
            "beamformer's data covariance pass keep_sample_mean=True, as is MNE's "
            "default. For the noise, pass keep_sample_mean=False."
        )


def shrinkage_for(
    method: str | Sequence[str] | None, shrinkage: float | str, return_estimators: bool
) -> float | str:
    """Translate MNE's choice of estimators into the shrinkage."""
    if return_estimators:
        raise ValueError(
            "One covariance is returned, so leave out return_estimators. To rank "
            "estimators, use mne_kron3.compare_models."
        )
    methods = [method] if isinstance(method, str) else list(method or [])
    for name in methods:
        check_option("method", name, _METHODS)
    if shrinkage or all(name == "empirical" for name in methods):
        return shrinkage
    logger.info("method=%r means shrinkage='auto' here", method)
    return "auto"
