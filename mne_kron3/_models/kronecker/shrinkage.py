"""Shrinkage of Γ toward a multiple of the identity."""

import numpy as np

from mne_kron3._support.types import Array

_CANDIDATES = np.logspace(-7, 0, 141)
# An automatic amount is held fixed after these sweeps, so that the fit can settle.
_TUNING_SWEEPS = 5


class Shrinkage:
    """A given amount, or "auto" for one that is chosen in the first sweeps."""

    def __init__(self, amount: float | str) -> None:
        self._n_left = _TUNING_SWEEPS * (amount == "auto")
        self.amount = 0.1 if self._n_left else float(amount)

    def apply(self, scatter: Array, n_samples: float | None = None) -> Array:
        """Shrink a scatter; ``n_samples`` lets it inform the amount."""
        if self._n_left and n_samples:
            self._n_left -= 1
            self.amount = choose_shrinkage(scatter, n_samples)
        return shrink(scatter, self.amount)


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
    amounts = _CANDIDATES[:, None]
    shrunk = (1 - amounts) * values + amounts * values.mean()
    distance = (values / shrunk).sum(axis=1)
    left = np.maximum(1 - (1 - _CANDIDATES) * distance / n_samples, 1e-12)
    return float(_CANDIDATES[(np.log(shrunk).sum(axis=1) + distance / left).argmin()])
