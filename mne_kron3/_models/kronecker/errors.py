"""The paper's measure of how far one model is from another."""

from typing import NamedTuple

import numpy as np

from mne_kron3._models.kronecker.model import KroneckerModel
from mne_kron3._support.checks import check_option
from mne_kron3._support.types import Array


class RelativeError(NamedTuple):
    """Relative squared Frobenius errors.

    Attributes
    ----------
    total : float
        Of the whole Δ ⊗ Ψ ⊗ Γ.
    gamma, psi, delta : float
        Of each factor.
    """

    total: float
    gamma: float
    psi: float
    delta: float


def relative_error(
    model: KroneckerModel, reference: KroneckerModel, *, convention: str = "mean"
) -> RelativeError:
    """Compute ‖A − B‖² / ‖B‖² for the whole covariance and for each factor.

    Parameters
    ----------
    model : KroneckerModel
        The estimate A.
    reference : KroneckerModel
        The truth B, of the same shape.
    convention : "mean" | "first"
        How the scale is shared before single factors are compared: see
        :meth:`KroneckerModel.normalized`. The total does not depend on it.

    Returns
    -------
    error : RelativeError
        The fields ``total``, ``gamma``, ``psi`` and ``delta``.

    Notes
    -----
    No Kronecker product is formed, because ⟨A ⊗ B, C ⊗ D⟩ = ⟨A, C⟩ ⟨B, D⟩.
    """
    check_option("convention", convention, ("mean", "first"))
    if model.shape != reference.shape:
        raise ValueError(
            f"The models must have the same shape, got {model.shape} and "
            f"{reference.shape}."
        )
    model, reference = model.normalized(convention), reference.normalized(convention)
    along, across = np.transpose(
        [
            _decompose(getattr(model, name), getattr(reference, name))
            for name in ("gamma", "psi", "delta")
        ]
    )
    # Summed term by term, as ‖A‖² − 2⟨A, B⟩ + ‖B‖² would cancel for close models.
    parallel, rest = 1.0, 0.0
    for a, b in zip(along, across, strict=True):
        parallel, rest = parallel * a, rest * (a**2 + b) + parallel**2 * b
    factors = (along - 1) ** 2 + across
    return RelativeError(float((parallel - 1) ** 2 + rest), *map(float, factors))


def _decompose(estimate: Array, truth: Array) -> tuple[float, float]:
    """Return a and ‖E‖² / ‖truth‖² in estimate = a truth + E, with E ⟂ truth."""
    if estimate.ndim != truth.ndim:
        estimate, truth = (np.diag(x) if x.ndim == 1 else x for x in (estimate, truth))
    norm = np.vdot(truth, truth)
    along = np.vdot(estimate, truth) / norm
    return along, np.sum((estimate - along * truth) ** 2) / norm
