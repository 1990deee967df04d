"""The drop-in replacement for `mne.compute_raw_covariance`."""

from collections.abc import Sequence
from typing import Any

import mne
import numpy as np

from mne_kron3._covariance.compute import fit_covariance, shrinkage_for
from mne_kron3._covariance.covariance import Kron3Covariance
from mne_kron3._covariance.spatial import spatial_whitener
from mne_kron3._epochs.channels import projector
from mne_kron3._epochs.continuous import Steps, check_raw, load_steps
from mne_kron3._models.options import Options
from mne_kron3._support.checks import check_option
from mne_kron3._support.messages import logger
from mne_kron3._support.threads import borrowed_threads
from mne_kron3._support.types import Array, Picks, Rank, Verbose


@mne.verbose
def compute_raw_covariance(
    raw: mne.io.BaseRaw,
    tmin: float | None = 0,
    tmax: float | None = None,
    tstep: float | None = 0.2,
    reject: dict[str, float] | None = None,
    flat: dict[str, float] | None = None,
    picks: Picks = None,
    *,
    model: str = "kronecker",
    spatial: str = "marginal",
    rank: Rank = None,
    reject_by_annotation: bool = True,
    temporal: str = "toeplitz",
    trial: str = "diagonal",
    solver: str = "auto",
    floor: float = 1e-3,
    shrinkage: float | str = 0.0,
    tol: float = 1e-4,
    max_iter: int = 200,
    method: str | Sequence[str] | None = "empirical",
    on_few_samples: str = "warn",
    n_jobs: int | None = None,
    method_params: dict[str, Any] | None = None,
    cv: Any = None,
    scalings: dict[str, float] | None = None,
    return_estimators: bool = False,
    verbose: Verbose = None,
) -> Kron3Covariance:
    """Estimate the noise of a continuous recording, such as an empty room or a rest.

    The recording is cut into steps, and each step is a trial. Only the mean over all
    steps is subtracted, as in MNE, so activity slower than a step counts as noise.
    Recordings that were joined keep their own means.

    Parameters
    ----------
    raw : mne.io.Raw
        The recording, loaded or not. Steps that cross a pause are left out.
    tmin, tmax : float | None
        The part to use, in seconds from the first sample. None is the recording's end.
    tstep : float | None
        The length of a step in seconds. Ψ covers that many lags, so make it as long as
        the window that :func:`fit_dipoles` or :func:`whiten` will get. None is a
        tenth of that part.
    reject, flat : dict | None
        The largest and smallest peak-to-peak amplitude of a step, by channel type, as
        in :class:`mne.Epochs`. They hold for all good channels, picked or not.
    picks : str | list | slice | None
        The channels, as in MNE. Bad channels and MEG reference sensors are left out.
    model, spatial, rank : object
        As in :func:`compute_covariance`.
    reject_by_annotation : bool
        Whether to leave out the steps that touch a span annotated as bad.
    temporal, trial, solver, floor, shrinkage, tol, max_iter : object
        As in :func:`compute_covariance`.
    method, on_few_samples, n_jobs, method_params, cv, scalings : object
        MNE's arguments, as in :func:`compute_covariance`.
    return_estimators : bool
        Must be False.
    verbose : bool | str | int | None
        The log level, as in MNE.

    Returns
    -------
    cov : Kron3Covariance
        An :class:`mne.Covariance` in SI units, with Γ, Ψ and each step's δ attached.

    See Also
    --------
    compute_covariance : The same for Epochs, with the model's equation.
    """
    check_raw(raw, "compute_covariance")
    check_option("spatial", spatial, ("marginal", "gamma"))
    check_option("on_few_samples", on_few_samples, ("raise", "warn", "ignore"))
    shrinkage = shrinkage_for(method, shrinkage, return_estimators)
    options = Options(
        *(temporal, trial, solver, floor, shrinkage, tol, max_iter),
        model=model,
        keep_sample_mean=True,
    )
    limits = reject, flat, reject_by_annotation
    with borrowed_threads():
        steps = load_steps(raw, (tmin, tmax, tstep), limits, picks, options.max_times)
        r, p, q = steps.data.shape
        logger.info("Fitting the noise of %d steps, %d samples, %d channels", r, q, p)
        is_pending = not all(proj["active"] for proj in steps.info["projs"])
        scatter = _scatter(steps) if is_pending else None
        cov = fit_covariance(
            steps, options, rank=rank, spatial=spatial, on_few_samples=on_few_samples
        )
        if scatter is not None:
            _restore_projected(cov, scatter, steps.info)
    return cov


def _scatter(steps: Steps) -> Array:
    return np.asarray(sum(x @ x.T for x in steps.data)) / steps.data[:, 0].size


def _restore_projected(cov: Kron3Covariance, scatter: Array, info: mne.Info) -> None:
    """Give ``cov.data`` back what the projectors removed for the fit.

    MNE's matrix is that of the data as they are, and is projected when it is used. What
    was removed is a regression on what was kept, plus a residual.
    """
    identity = np.eye(len(scatter))
    removing = identity - projector(cov["projs"], cov.ch_names)
    whitener = spatial_whitener(cov, info, scatter).matrix
    slopes = removing @ scatter @ whitener.T @ whitener
    mixing, rest = identity + slopes, removing - slopes
    data = mixing @ cov.data @ mixing.T + rest @ scatter @ rest.T
    cov["data"] = (data + data.T) / 2
