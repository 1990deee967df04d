"""Continuous refinement: a trust-region method on expansions of the lead field.

Each round asks MNE once, for all starting points together. Everything between two
rounds is done on the expansions, so three or four rounds are usually enough.
"""

import warnings
from dataclasses import dataclass

import numpy as np
from scipy.linalg import block_diag
from scipy.optimize import Bounds, minimize

from mne_kron3._dipole.head import Head
from mne_kron3._dipole.regression import Regression
from mne_kron3._dipole.sources import (
    STENCIL,
    Expansion,
    Sources,
    columns,
    principal_axes,
)
from mne_kron3._support.types import Array

# In metres: how far an expansion is trusted at first, and within which it is exact.
_REACH, _SETTLED = 0.015, 5e-4
_MAX_ROUNDS = 30
# A start is given up when it trails the best by this many times its last gain.
_PATIENCE = 5
# The optimiser's unit of length in metres: a shift that changes a field appreciably.
_LENGTH = 0.03


@dataclass(frozen=True)
class Step:
    """A move from ``start`` to the best sources within reach of its expansion."""

    expansion: Expansion
    start: Sources
    start_cost: float
    sources: Sources
    cost: float  # as the expansion predicts it
    reach: float

    @property
    def fields(self) -> Array:
        """The whitened lead fields (n, k, 3) at the end of the move."""
        return self.expansion.at(self.sources.positions)[0]

    @property
    def length(self) -> float:
        """The largest change of a coordinate, in metres."""
        return float(np.abs(self.sources.positions - self.start.positions).max())

    @property
    def is_last(self) -> bool:
        """Whether the step is so short that its cost is exact."""
        return self.length < _SETTLED

    @property
    def sure_cost(self) -> float:
        """A cost that this start is known to attain."""
        return self.cost if self.is_last else self.start_cost

    @property
    def hoped_cost(self) -> float:
        """A cost that it is not expected to beat."""
        return self.cost - _PATIENCE * abs(self.start_cost - self.cost)


def refine(
    head: Head, whitener: Array, regression: Regression, starts: list[Sources]
) -> Step:
    """Descend from each start, and return the last step of the one that ends lowest."""

    def expand(places: list[Sources]) -> list[Expansion]:
        centers = np.array([sources.positions for sources in places])
        points = centers[:, :, None] + STENCIL
        fields = head.fields(points.reshape(-1, 3)).reshape(*points.shape[:3], -1, 3)
        return [Expansion(*x, whitener) for x in zip(centers, fields, strict=True)]

    def follow(step: Step, expansion: Expansion) -> Step:
        if (
            expansion.is_finite
            and _cost(expansion, step.sources, regression) < step.start_cost
        ):
            return _descend(head, regression, expansion, step.sources, step.reach)
        return _descend(head, regression, step.expansion, step.start, step.length / 2)

    steps = [
        _descend(head, regression, expansion, start, _REACH)
        for expansion, start in zip(expand(starts), starts, strict=True)
        if expansion.is_finite
    ]
    for _ in range(_MAX_ROUNDS):
        record = min(step.sure_cost for step in steps)
        moving = [x for x in steps if not x.is_last and x.hoped_cost <= record]
        if not moving:
            break
        steps = [step for step in steps if step.is_last]
        steps += map(follow, moving, expand([step.sources for step in moving]))
    return min(steps, key=lambda step: step.sure_cost)


def _cost(expansion: Expansion, sources: Sources, regression: Regression) -> float:
    """Return the residual power of sources at the expansion's centres."""
    return regression.power(
        regression.solve(columns(expansion.values, sources.axes))[1]
    )


def _descend(
    head: Head,
    regression: Regression,
    expansion: Expansion,
    start: Sources,
    reach: float,
) -> Step:
    """Minimise the residual power over shifts and turns, waveforms solved for."""
    n, _, n_axes = start.axes.shape
    gains, directions = principal_axes(expansion.values, head.n_moments)
    # In this basis, moments of equal length have fields of equal strength.
    basis = directions / gains[:, None]
    turns = gains * np.einsum("nmc,nm->nc", directions, start.axes[..., 0])
    turns /= np.linalg.norm(turns, axis=1, keepdims=True)
    is_fixed = n_axes == 1
    links = _LENGTH * head.links(n)
    n_shifts = links.shape[1]
    first = np.append(np.zeros(n_shifts), turns if is_fixed else [])

    def unpack(x: Array) -> Sources:
        axes = basis @ x[n_shifts:].reshape(n, -1, 1) if is_fixed else basis
        return Sources(start.positions + (links @ x[:n_shifts]).reshape(n, 3), axes)

    def cost(x: Array) -> tuple[float, Array]:
        sources = unpack(x)
        fields, slopes = expansion.at(sources.positions)
        waveforms, residual = regression.solve(columns(fields, sources.axes))
        weighted = regression.weigh(residual)
        # The waveforms are optimal, so the gradient may take them as constant.
        pulls = -2 * (weighted @ waveforms.T).reshape(-1, n, n_axes).swapaxes(0, 1)
        by_shift = np.einsum("nxkc,nkc->nx", slopes @ sources.axes[:, None], pulls)
        by_turn = (fields @ basis).swapaxes(1, 2) @ pulls if is_fixed else []
        return float(np.vdot(residual, weighted)), np.append(
            by_shift.ravel() @ links, by_turn
        )

    def room(x: Array) -> Array:
        return 1 - head.interior.eccentricity(unpack(x).positions)

    def room_gradient(x: Array) -> Array:
        outward = block_diag(*head.interior.outward(unpack(x).positions))
        return np.pad(-outward @ links, ((0, 0), (0, len(x) - n_shifts)))

    limits = np.where(np.arange(len(first)) < n_shifts, reach / _LENGTH, np.inf)
    with warnings.catch_warnings():
        # Older SciPy reports that it clipped a rounding error at a bound.
        warnings.filterwarnings("ignore", "Values in x were outside bounds")
        result = minimize(
            cost,
            first,
            jac=True,
            method="SLSQP",
            bounds=Bounds(-limits, limits),
            constraints={"type": "ineq", "fun": room, "jac": room_gradient},
            options={"ftol": 1e-12, "maxiter": 50 * len(first)},
        )
    end = unpack(result.x)
    end = Sources(head.pulled_in(end.positions), end.axes)
    return Step(expansion, start, cost(first)[0], end, result.fun, reach)
