"""The exact maximum of the likelihood over Toeplitz matrices.

The cost is log det Ψ + tr(Ψ⁻¹S), for a scatter matrix S. The first row of Ψ is written
as a weighted sum of q cosines, whose weights may have either sign. Over those weights
the Hessian is nearly diagonal. Over the lags themselves it would have the square of Ψ's
condition number, and lose all its digits on filtered data.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import fft
from scipy.linalg import cho_solve

from mne_kron3._models.linalg import whitener_without
from mne_kron3._models.temporal.folding import toeplitz_block, unfold_blocks
from mne_kron3._support.messages import progress
from mne_kron3._support.threads import thread_map
from mne_kron3._support.types import Array

# Above this residual, Fisher scoring takes better steps than Newton's method.
_NEWTON_RANGE = 0.3


@dataclass
class Half:
    """The even or the odd block of a candidate Ψ, and how well it fits S."""

    whitener: Array  # W, with Wᵀ W = Ψ⁻¹
    log_det: float
    cost: float
    misfit: Array  # (W S Wᵀ − I) W, so that Wᵀ misfit = Ψ⁻¹ S Ψ⁻¹ − Ψ⁻¹

    @classmethod
    def at(cls, lags: Array, odd: bool, scatter: Array, ignored: Array) -> "Half":
        """Evaluate one block, or raise LinAlgError if it is not positive definite."""
        whitener, log_det = whitener_without(toeplitz_block(lags, odd), ignored)
        white = whitener @ scatter @ whitener.T
        cost = log_det + np.trace(white)
        return cls(whitener, log_det, cost, white @ whitener - whitener)


@dataclass
class _Point:
    """A candidate Ψ."""

    lags: Array
    halves: list[Half]
    cost: float
    score: Array  # minus the gradient, by cosine weight
    residual: float  # the largest relative error in the likelihood equations


class NewtonSolver:
    """Fisher scoring, then Newton's method; each fit starts from the last one.

    ``ignored`` holds, for each half, the trends that the likelihood does not see.
    """

    def __init__(self, n_times: int, ignored: list[Array]) -> None:
        self.lags = np.empty(0)
        self._n_times = n_times
        self._ignored = ignored
        # Each ignored trend leaves one weight undetermined: the slowest stay fixed.
        self._n_fixed = sum(basis.shape[1] for basis in ignored)
        self._hessian_root: Array | None = None

    def solve(self, scatter: list[Array], tol: float) -> tuple[list[Half], float]:
        """Fit ``lags`` to the folded scatter; return the halves and the residual."""
        point = self._start(scatter)
        steps = iter(range(100))
        for _ in progress(steps, "Toeplitz steps") if self._n_times > 1024 else steps:
            if point.residual <= tol:
                break
            reused = self._hessian_root is not None and point.residual < _NEWTON_RANGE
            if not reused:
                self._hessian_root = self._factor_hessian(point)
            new = self._line_search(point, scatter)
            # The Hessian is costly, so it is used again as long as progress is fast.
            if new is None or new.residual > point.residual / 4:
                self._hessian_root = None
            if new is None and not reused:
                break
            point = new or point
        self.lags = point.lags
        return point.halves, point.residual

    def _start(self, scatter: list[Array]) -> _Point:
        """Return the last solution, or else the sample autocovariance."""
        if self.lags.size and (point := self._evaluate(self.lags, scatter)):
            return point
        full = unfold_blocks(scatter)
        sums = np.array([np.trace(full, lag) for lag in range(self._n_times)])
        # The unbiased estimate is closer, but only the biased one is always definite.
        for counts in (np.arange(self._n_times, 0, -1), self._n_times):
            if point := self._evaluate(sums / counts, scatter):
                return point
        raise np.linalg.LinAlgError("The temporal scatter is singular.")

    def _evaluate(self, lags: Array, scatter: list[Array]) -> _Point | None:
        """Return the cost and its gradient, or None outside the definite matrices."""

        def evaluate(odd: bool) -> tuple[Half, Array, Array]:
            half = Half.at(lags, odd, scatter[odd], self._ignored[odd])
            waves = self._spectra(half.whitener, odd)
            score = np.einsum("ij,ij->j", waves, self._spectra(half.misfit, odd))
            return half, score, np.einsum("ij,ij->j", waves, waves)

        try:
            halves, scores, norms = zip(*self._for_halves(evaluate), strict=True)
        except np.linalg.LinAlgError:
            return None
        score = np.sum(scores, axis=0)
        residual = np.abs(score / sum(norms)).max()
        cost = sum(half.cost for half in halves)
        return _Point(lags, list(halves), cost, score, float(residual))

    def _factor_hessian(self, point: _Point) -> Array:
        """Return the Cholesky factor of the Hessian, or of Fisher's information."""

        def in_cosines(matrix: Array, odd: bool) -> Array:
            return self._spectra(self._spectra(matrix, odd).T, odd)

        def curvature(odd: bool, exact: bool) -> Array:
            half = point.halves[odd]
            precision = in_cosines(half.whitener.T @ half.whitener, odd)
            other = precision
            if exact:
                other = in_cosines(half.whitener.T @ (2 * half.misfit), odd)
                other += precision
            precision *= other
            return precision

        if point.residual < _NEWTON_RANGE:
            try:
                return np.linalg.cholesky(sum(self._for_halves(curvature, True)))
            except np.linalg.LinAlgError:
                pass  # Not convex here; the information matrix always is.
        information: Any = sum(self._for_halves(curvature, False))
        information[np.diag_indices_from(information)] *= 1 + 1e-12
        return np.linalg.cholesky(information)

    def _line_search(self, point: _Point, scatter: list[Array]) -> _Point | None:
        assert self._hessian_root is not None
        step = cho_solve((self._hessian_root.T, False), point.score, check_finite=False)
        slope = step @ point.score
        move = fft.dct(np.pad(step, (self._n_fixed, 0)), type=2) / 2
        # Near the maximum the cost changes by less than its rounding error, so the
        # residual judges the step instead.
        if slope < 1e-9 and point.residual < 1e-3:
            new = self._evaluate(point.lags + move, scatter)
            return new if new and new.residual < point.residual else None
        # Armijo's rule: halve the step until the cost falls by enough.
        for length in 0.5 ** np.arange(20):
            new = self._evaluate(point.lags + length * move, scatter)
            if new and new.cost <= point.cost - 0.1 * length * slope:
                return new
        return None

    def _spectra(self, rows: Array, odd: bool) -> Array:
        """Multiply folded rows by the cosines, or sines, of frequency π (j + ½) / q."""
        transform = fft.dst if odd else fft.dct
        kind = 3 if self._n_times % 2 else 4
        spectra = transform(rows, type=kind, n=self._n_times, orthogonalize=True)
        spectra *= np.sqrt(0.5)
        return spectra[:, self._n_fixed :]

    def _for_halves(self, function: Callable[..., Any], *args: Any) -> list[Any]:
        """Call ``function`` on the even and the odd half, in threads if large."""
        run: Any = thread_map if self._n_times > 256 else map
        return list(run(lambda odd: function(odd, *args), range(len(self._ignored))))
