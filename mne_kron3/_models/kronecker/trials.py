"""Δ during a fit, and the passes over the data that go with it.

Data have shape (r, p, q), with time arranged by the temporal factor; the channels of
several recordings are stacked. A sweep reads them twice, a few trials at a time, and
never holds a whitened copy unless Δ is unrestricted.
"""

from collections.abc import Callable
from typing import TypeAlias

import numpy as np

from mne_kron3._models.design import Design
from mne_kron3._models.linalg import log_det, whitened_change, whitener
from mne_kron3._models.temporal.cosine import CosineFactor
from mne_kron3._models.temporal.factor import TemporalFactor
from mne_kron3._support.threads import sum_over_blocks
from mne_kron3._support.types import Array

Factor: TypeAlias = TemporalFactor | CosineFactor


class IndependentTrials:
    """Trials with a diagonal Δ: one variance each or, unless ``is_free``, all 1.

    With a ``design``, the data are its residuals under the weights 1/``delta``. It is
    fitted anew, in place, whenever δ has changed.
    """

    def __init__(
        self,
        data: Array,
        n_recordings: int = 1,
        is_free: bool = True,
        delta: Array | None = None,
        design: Design | None = None,
    ) -> None:
        self.data, self.n_recordings = data, n_recordings
        self.dtype: type = data.dtype.type  # of the products over the data
        self.delta = np.ones(len(data)) if delta is None else delta / delta.mean()
        self.change = 0.0  # the largest relative one of δ in the last update
        self._is_free = is_free
        self._design = design or Design.empty(len(data))
        self._leverages = self._design.inverse_variance(self.delta).leverages[:, 0]

    @property
    def dof(self) -> int:
        """The number of trials, less the terms of the design."""
        return self._design.dof

    @property
    def variances(self) -> Array:
        """The diagonal of Δ."""
        return self.delta

    @property
    def log_det(self) -> float:
        """The log determinant of Δ."""
        return float(np.log(self.delta).sum())

    def refit_design(self, tol: float) -> None:
        """Fit the design with weights 1/δ, unless no leverage moved by over ``tol``."""
        fit = self._design.inverse_variance(self.delta)
        if np.abs(fit.leverages[:, 0] - self._leverages).max() > tol:
            fit.subtract_fit(self.data)
            self._leverages = fit.leverages[:, 0]

    def temporal_scatter(self, spatial: Array, psi: TemporalFactor) -> list[Array]:
        """Return what ``psi`` needs of Σₖ Xₖᵀ Γ⁻¹ Xₖ / δₖ, per vector."""
        weights = 1 / np.sqrt(self.delta * self.data.shape[1] * self.dof)
        weights = weights.astype(self.dtype)[:, None, None, None]
        spatial = spatial.astype(self.dtype)

        def scatter(block: slice) -> list[Array]:
            white = (spatial * weights[block]) @ self._read(block, psi)
            return psi.scatter(white.reshape(-1, psi.n_used))

        return self._sum(scatter, psi)

    def update(self, spatial: Array, psi: Factor) -> Array:
        """Update δ, and return Σₖ Xₖ Ψ⁻¹ Xₖᵀ / δₖ with the new δ.

        Both come from the same products: δₖ ∝ tr(Γ⁻¹ Xₖ Ψ⁻¹ Xₖᵀ).
        """
        n, p = self.n_recordings, len(spatial)
        precision: Array = (spatial.T @ spatial).ravel().astype(self.dtype)
        least = np.finfo(self.dtype).tiny ** 0.4
        delta = np.ones(len(self.data))

        def scatter(block: slice) -> list[Array]:
            white = psi.whiten(self._read(block, psi))
            products = (white @ white.swapaxes(2, 3)).reshape(-1, p * p)
            if self._is_free:
                power = (products @ precision).reshape(-1, n).sum(axis=1)
                delta[block] = np.maximum(power, least) / (1 - self._leverages[block])
            return [np.dot(np.repeat(1 / delta[block], n).astype(self.dtype), products)]

        (total,) = self._sum(scatter, psi)
        scale = delta.mean()
        self.change = float(np.abs(delta / scale / self.delta - 1).max())
        self.delta = delta / scale
        return total.reshape(p, p) * scale

    def _read(self, block: slice, psi: Factor) -> Array:
        """Return (trials, recordings, channels, samples) in the working precision."""
        trials: Array = np.asarray(self.data[block, :, : psi.n_used], self.dtype)
        return trials.reshape(len(trials), self.n_recordings, -1, psi.n_used)

    def _sum(
        self, function: Callable[[slice], list[Array]], psi: Factor
    ) -> list[Array]:
        r, rows, _ = self.data.shape
        size = rows * max(rows // self.n_recordings, psi.n_used)
        # A block has enough time series that the q × q matrices are seldom read.
        return sum_over_blocks(function, r, size, min(psi.n_used, 1024) // rows)


class CorrelatedTrials:
    """Trials with an unrestricted Δ. Mixed by Δ^-½ they are independent."""

    def __init__(self, data: Array, n_recordings: int = 1) -> None:
        self.data, self.n_recordings = data, n_recordings
        self.dtype: type = np.float64
        self.delta = np.eye(len(data))
        self.change = 0.0
        self.log_det = 0.0
        self.dof = len(data)
        self._whitener = np.eye(len(data))
        self._mixed = IndependentTrials(data.copy(), n_recordings, is_free=False)

    @property
    def variances(self) -> Array:
        """The diagonal of Δ."""
        return self.delta.diagonal()

    def refit_design(self, tol: float) -> None:
        """Leave the mean in: without it, Δ would be singular."""

    def temporal_scatter(self, spatial: Array, psi: TemporalFactor) -> list[Array]:
        """Return what ``psi`` needs of Y (Δ⁻¹ ⊗ Γ⁻¹) Yᵀ, per vector."""
        return self._mixed.temporal_scatter(spatial, psi)

    def update(self, spatial: Array, psi: Factor) -> Array:
        """Update Δ, and return X (Δ⁻¹ ⊗ Ψ⁻¹) Xᵀ with the new Δ."""
        (r, rows, _), q = self.data.shape, psi.n_used
        buffer = self._mixed.data
        flat, flat_buffer = self.data.reshape(r, -1), buffer.reshape(r, -1)

        def whiten(block: slice) -> None:
            white = psi.whiten(self.data[block, :, :q]).reshape(-1, len(spatial), q)
            buffer[block, :, :q] = (spatial @ white).reshape(-1, rows, q)
            buffer[block, :, q:] = 0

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
        return self._mixed.update(spatial, psi)


Trials: TypeAlias = IndependentTrials | CorrelatedTrials
