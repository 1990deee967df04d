"""Ψ during a fit, under each of its structures."""

import numpy as np
from scipy.linalg import toeplitz

from mne_kron3._models.linalg import project_out, whitener_without
from mne_kron3._models.options import Options
from mne_kron3._models.temporal.circulant import CirculantSolver
from mne_kron3._models.temporal.folding import fold, halves, unfold, unfold_blocks
from mne_kron3._models.temporal.toeplitz import NewtonSolver
from mne_kron3._support.types import Array


class TemporalFactor:
    """The current Ψ, which is fitted to a scatter that has a mean variance of 1.

    Time series are first *arranged*: put into a basis in which Ψ is block diagonal. For
    a Toeplitz or persymmetric Ψ that is `fold`, with two blocks; otherwise there is one
    block. Each block has its own whitener.

    Parameters
    ----------
    n_times : int
        Samples per epoch.
    options : Options
        The structure, the solver and the floor.
    ignored : array, shape (n_times, n_ignored) | None
        Orthonormal time courses that the likelihood does not see. For a folded
        structure, each is even or odd.
    """

    def __init__(
        self, n_times: int, options: Options, ignored: Array | None = None
    ) -> None:
        self.n_times = n_times
        self.ignored = np.empty((n_times, 0)) if ignored is None else ignored
        self.rank = n_times - self.ignored.shape[1]
        self.is_free = options.temporal != "identity"
        self.parts = halves(n_times) if options.folded else [slice(0, n_times)]
        self.whiteners: list[Array] = []
        self.log_det = 0.0
        self.n_effective = float(self.rank)  # tr(Ψ⁻¹S₀): the samples above the floor
        self.n_used = n_times  # how many arranged samples `whiten` reads
        self.residual = 0.0  # the error left in the likelihood equations of Ψ
        self.tol = options.tol  # the residual at which a solver stops
        self.rounding = 0.0  # the relative error that whitening in float64 leaves
        self._options = options
        self._blocks: list[Array] = []
        arranged = self.arrange(self.ignored.T).T
        self._ignored = [
            arranged[part][:, np.linalg.norm(arranged[part], axis=0) > 0.5]
            for part in self.parts
        ]
        self._solver: NewtonSolver | CirculantSolver | None = None
        if options.temporal == "toeplitz":
            solver = CirculantSolver if options.solver == "em" else NewtonSolver
            self._solver = solver(n_times, self._ignored)

    def arrange(self, epochs: Array) -> Array:
        """Put the last axis into the basis in which Ψ is block diagonal."""
        return fold(epochs) if self._options.folded else epochs

    def restore(self, arranged: Array) -> Array:
        """Undo `arrange`."""
        return unfold(arranged) if self._options.folded else arranged

    def scatter(self, series: Array) -> list[Array]:
        """Return the diagonal blocks of the scatter of (n, q) arranged series."""
        return [series[:, part].T @ series[:, part] for part in self.parts]

    def update(self, scatter: list[Array]) -> None:
        """Maximise the likelihood, given the diagonal blocks of the scatter S₀."""
        scatter = list(map(project_out, scatter, self._ignored))
        power = sum(np.trace(block) for block in scatter) / self.n_times
        floor = self._options.floor
        for block in scatter:
            block /= power
        floored = [block + floor * np.eye(len(block)) for block in scatter]
        if self._solver is None:
            self._blocks = floored
            fits = list(map(whitener_without, floored, self._ignored))
        else:
            solved, self.residual = self._solver.solve(floored, self.tol)
            fits = [(half.whitener, half.log_det) for half in solved]
        self.whiteners = [root for root, _ in fits]
        self.log_det = sum(log_det for _, log_det in fits)
        trace = sum(np.einsum("ij,ij", root, root) for root in self.whiteners)
        self.n_effective = self.rank - floor * trace
        self.rounding = 10 * np.finfo(float).eps * trace

    def whiten(self, arranged: Array) -> Array:
        """Whiten the last axis."""
        if not self.whiteners:
            return arranged
        rows = arranged.reshape(-1, self.n_times)
        white = np.empty_like(rows)
        for part, whitener in zip(self.parts, self.whiteners, strict=True):
            matrix = whitener.T.astype(rows.dtype, copy=False)
            np.matmul(rows[:, part], matrix, out=white[:, part])
        return white.reshape(arranged.shape)

    def matrix(self) -> Array:
        """Return Ψ. What it says about the ignored time courses is arbitrary."""
        if self._solver is not None:
            return toeplitz(self._solver.lags)
        return unfold_blocks(self._blocks) if self._options.folded else self._blocks[0]

    def at_full_rank(self) -> Array:
        """Return Ψ of the differences, or within the span of the data."""
        n_ignored = self.ignored.shape[1]
        if self._options.folded or not n_ignored:
            return np.diff(np.diff(self.matrix(), n_ignored, axis=0), n_ignored)
        span = np.linalg.qr(self.ignored, mode="complete")[0][:, n_ignored:]
        return span.T @ self.matrix() @ span
