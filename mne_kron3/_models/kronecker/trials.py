"""Δ during a fit, and the passes over the data that go with it.

Data have shape (r, n, p, q), with time arranged by the `TemporalFactor`. A sweep reads
them twice, a few trials at a time, and never holds a whitened copy unless Δ is
unrestricted.
"""

import numpy as np

from mne_kron3._models.linalg import log_det, lower_product, whitened_change, whitener
from mne_kron3._models.means import leverages, subtract_means
from mne_kron3._models.temporal.factor import TemporalFactor
from mne_kron3._support.threads import sum_over_blocks
from mne_kron3._support.types import Array


class IndependentTrials:
    """Trials with a diagonal Δ: one variance each or, unless ``is_free``, all 1.

    With ``conditions``, the data come centred with the weights 1/``delta``, and are
    centred anew, in place, whenever δ has changed.
    """

    def __init__(
        self,
        data: Array,
        is_free: bool = True,
        delta: Array | None = None,
        conditions: Array | None = None,
    ) -> None:
        self.data = data
        self.delta = np.ones(len(data)) if delta is None else delta / delta.mean()
        self.change = 0.0
        self._is_free = is_free
        self._conditions = conditions
        # The part of each trial's variance that its condition's mean has left.
        self._freedom = np.ones(len(data))
        if conditions is not None:
            self._freedom -= leverages(conditions, self.delta)

    @property
    def n_independent(self) -> float:
        """The number of trials, less those that the means took."""
        return float(self._freedom.sum())

    @property
    def log_det(self) -> float:
        """The log determinant of Δ."""
        return float(np.log(self.delta).sum())

    def center(self, tol: float) -> None:
        """Subtract the means weighted by 1/δ, unless no share moved by over ``tol``."""
        if self._conditions is None:
            return
        shares = leverages(self._conditions, self.delta)
        if np.abs(1 - shares - self._freedom).max() > tol:
            subtract_means(self.data, self._conditions, shares)
            self._freedom = 1 - shares

    def temporal_scatter(
        self, spatial: Array, parts: list[slice], dtype: type = np.float64
    ) -> list[Array]:
        """Return the diagonal blocks of Σₖ Xₖᵀ Γ⁻¹ Xₖ / δₖ, per vector."""
        r, n, p, q = self.data.shape
        weights = 1 / np.sqrt(self.delta * n * p * self.n_independent)

        def scatter(block: slice) -> list[Array]:
            scaled: Array = (spatial * weights[block, None, None, None]).astype(dtype)
            trials: Array = np.asarray(self.data[block], dtype)
            white = lower_product(scaled, trials, np.empty_like(trials)).reshape(-1, q)
            return [white[:, part].T @ white[:, part] for part in parts]

        return sum_over_blocks(scatter, r, n * p * max(p, q), self._least)

    def update(self, spatial: Array, psi: TemporalFactor, dtype: type) -> Array:
        """Update δ, and return Σₖ Xₖ Ψ⁻¹ Xₖᵀ / δₖ with the new δ.

        Both come from the same products: δₖ ∝ tr(Γ⁻¹ Xₖ Ψ⁻¹ Xₖᵀ).
        """
        r, n, p, q = self.data.shape
        precision = (spatial.T @ spatial).ravel()
        delta = np.ones(r)

        def scatter(block: slice) -> list[Array]:
            white = psi.whiten(np.asarray(self.data[block], dtype))
            products = np.asarray(white @ white.swapaxes(2, 3), float).reshape(
                -1, p * p
            )
            if self._is_free:
                power = (products @ precision).reshape(-1, n).sum(axis=1)
                delta[block] = np.maximum(power, 1e-100) / self._freedom[block]
            return [np.repeat(1 / delta[block], n) @ products]

        (total,) = sum_over_blocks(scatter, r, n * p * max(p, q), self._least)
        scale = delta.mean()
        self.change = float(np.abs(delta / scale / self.delta - 1).max())
        self.delta = delta / scale
        return total.reshape(p, p) * scale

    @property
    def _least(self) -> int:
        """Trials per block, so that long epochs' q×q matrices are read seldom."""
        _, n, p, q = self.data.shape
        return min(q, 1024) // (n * p)


class CorrelatedTrials:
    """Trials with an unrestricted Δ. Mixed by Δ^-½ they are independent."""

    def __init__(self, data: Array) -> None:
        self.data = data
        self.delta = np.eye(len(data))
        self.change = 0.0
        self.log_det = 0.0
        self.n_independent = float(len(data))
        self._whitener = np.eye(len(data))
        self._mixed = IndependentTrials(data.copy(), is_free=False)

    def center(self, tol: float) -> None:
        """Leave the mean in: without it, Δ would be singular."""

    def temporal_scatter(
        self, spatial: Array, parts: list[slice], dtype: type = np.float64
    ) -> list[Array]:
        """Return the diagonal blocks of Y (Δ⁻¹ ⊗ Γ⁻¹) Yᵀ, per vector."""
        return self._mixed.temporal_scatter(spatial, parts, dtype)

    def update(self, spatial: Array, psi: TemporalFactor, dtype: type) -> Array:
        """Update Δ, and return X (Δ⁻¹ ⊗ Ψ⁻¹) Xᵀ with the new Δ."""
        r = len(self.data)
        buffer = self._mixed.data
        flat, flat_buffer = self.data.reshape(r, -1), buffer.reshape(r, -1)

        def whiten(block: slice) -> None:
            np.matmul(spatial, psi.whiten(self.data[block]), out=buffer[block])

        def gram(columns: slice) -> list[Array]:
            return [flat_buffer[:, columns] @ flat_buffer[:, columns].T]

        def mix(columns: slice) -> None:
            np.matmul(self._whitener, flat[:, columns], out=flat_buffer[:, columns])

        sum_over_blocks(whiten, r, flat.shape[1])
        (delta,) = sum_over_blocks(gram, flat.shape[1], r, least=2048)
        self.delta = delta / np.diagonal(delta).mean()
        self.change = whitened_change(self._whitener, self.delta)
        self._whitener = whitener(self.delta)
        self.log_det = log_det(self._whitener)
        sum_over_blocks(mix, flat.shape[1], r, least=2048)
        return self._mixed.update(spatial, psi, dtype)
