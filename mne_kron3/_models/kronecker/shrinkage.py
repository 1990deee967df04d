"""Shrinkage of Γ toward a multiple of the identity."""

import numpy as np

from mne_kron3._support.types import Array


def shrink(scatter: Array, amount: float) -> Array:
    """Return (1 − α) S + α tr(S)/p I."""
    level = np.trace(scatter) / len(scatter)
    return (1 - amount) * scatter + amount * level * np.eye(len(scatter))


def choose_shrinkage(scatter: Array, n_samples: float) -> float:
    """Return the α under which a left-out sample is most likely.

    A sample whose squared distance is t with itself in the scatter has, left out,
    t / (1 − (1 − α) t / N). As in generalised cross-validation, t is replaced by its
    mean, so the eigenvalues are all that is needed.
    """
    values = np.maximum(np.linalg.eigvalsh(scatter), 0)
    amounts = np.logspace(-7, 0, 141)
    shrunk = np.outer(1 - amounts, values) + amounts[:, None] * values.mean()
    distance = (values / shrunk).sum(axis=1)
    left = np.maximum(1 - (1 - amounts) * distance / n_samples, 1e-12)
    return float(amounts[(np.log(shrunk).sum(axis=1) + distance / left).argmin()])
