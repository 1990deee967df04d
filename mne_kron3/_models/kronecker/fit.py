"""Maximum likelihood for an array."""

import numpy as np

from mne_kron3._models.kronecker.model import KroneckerModel, as_recordings
from mne_kron3._models.kronecker.solution import fit_kronecker
from mne_kron3._models.linalg import positive_eigh
from mne_kron3._models.options import MAX_DENSE, Options, check_existence, check_limits
from mne_kron3._models.residuals import Residuals
from mne_kron3._support.messages import listed
from mne_kron3._support.threads import borrowed_threads, sum_over_blocks
from mne_kron3._support.types import Array


def fit_model(
    X: Array,
    *,
    temporal: str = "toeplitz",
    trial: str = "diagonal",
    solver: str = "auto",
    floor: float = 0.0,
    shrinkage: float | str = 0.0,
    tol: float = 1e-4,
    max_iter: int = 200,
) -> KroneckerModel:
    r"""Fit Δ ⊗ Ψ ⊗ Γ to an array by maximum likelihood.

    Parameters
    ----------
    X : array, shape (p, q, r) | (n, p, q, r)
        Channels by samples by trials, in any units, with zero mean and full rank;
        or ``n`` such recordings that share all three factors.
    temporal : "toeplitz" | "persymmetric" | "unrestricted" | "identity"
        The structure of Ψ.
    trial : "diagonal" | "identity" | "unrestricted"
        The structure of Δ.
    solver : "auto" | "newton" | "em"
        For a Toeplitz Ψ. "newton" is the exact maximum, and "em" the paper's
        approximation with a circulant embedding of size 2q − 1. "auto" is "newton",
        except with a floor and over 768 samples: see :func:`compute_covariance`.
    floor : float
        White noise added to the temporal scatter, as a fraction of its mean
        variance. Filtered data need about 1e-3, or Γ and Δ describe the stop band.
        With 0 the fit is plain maximum likelihood.
    shrinkage : float | "auto"
        The α in Γ = (1 − α) S + α tr(S)/p I, from 0 to 1, for few trials. All rows
        must then have the same unit. "auto" maximises an approximate leave-one-out
        likelihood.
    tol : float
        A bound on the largest residual of the estimating equations, in whitened
        units. Rounding limits it to about 1e-16 times the condition number of Ψ; a fit
        that reaches that limit, and 1e-6, has converged.
    max_iter : int
        The most sweeps over the three factors.

    Returns
    -------
    model : KroneckerModel
        The factors, and how the fit went.

    See Also
    --------
    compute_covariance : The same for Epochs, whatever their mean and rank.

    Notes
    -----
    For one recording with trials :math:`X_k` and a diagonal Δ, the fit solves

    .. math::

        \Gamma = \frac{1}{qr} \sum_k \frac{X_k \Psi^{-1} X_k^T}{\delta_k}, \qquad
        \delta_k = \frac{\mathrm{tr}(\Gamma^{-1} X_k \Psi^{-1} X_k^T)}{pq}, \qquad
        G(\Psi^{-1} S \Psi^{-1} - \Psi^{-1}) = 0,

    where :math:`S = \sum_k X_k^T \Gamma^{-1} X_k / (pr\,\delta_k)` and :math:`G` sums
    each diagonal of a matrix.
    """
    options = Options(temporal, trial, solver, floor, shrinkage, tol, max_iter)
    X = as_recordings(X)
    n, p, q, r = X.shape
    check_limits(p, q, MAX_DENSE)
    check_existence(n, p, q, r, options)
    with borrowed_threads():
        data, scatter = _trials_first(X)
        _check_rank(data, scatter, options)
        residuals = Residuals(data, scatter=scatter, n_recordings=n)
        return fit_kronecker(residuals, options, overwrite=True).solution.model


def _trials_first(X: Array) -> tuple[Array, Array]:
    """Return a copy of shape (r, n·p, q), and the plain spatial covariance."""
    n, p, q, r = X.shape
    data = np.empty((r, n, p, q))

    def copy(block: slice) -> list[Array]:
        trials = data[block]
        trials[:] = np.moveaxis(X[..., block], 3, 0)
        return [(trials @ trials.swapaxes(2, 3)).sum(axis=(0, 1))]

    (total,) = sum_over_blocks(copy, r, n * p * max(p, q), least=8)
    return data.reshape(r, n * p, q), total / (n * q * r)


def _check_rank(data: Array, scatter: Array, options: Options) -> None:
    silent = [k for k, trial in enumerate(data) if not trial.any()]
    if silent and (options.trial != "identity" or len(silent) == len(data)):
        raise ValueError(f"X is all zero in trial {listed(silent)}. Leave it out.")
    if options.shrinkage:
        return
    scale = np.sqrt(np.diagonal(scatter))
    if not scale.all():
        rows = listed(np.flatnonzero(scale == 0))
        raise ValueError(f"X is all zero in channel {rows}. Leave it out.")
    rank = len(positive_eigh(scatter / np.outer(scale, scale))[0])
    if rank < len(scatter):
        raise ValueError(
            f"X has {len(scatter)} channels but rank {rank}, as after an average "
            "reference or a projection. epochs_to_array gives an array of full rank."
        )
