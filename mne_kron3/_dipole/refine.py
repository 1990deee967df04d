"""Local optimisation of positions and orientations, by a trust-region method.

A call of MNE costs far more than a point within the call. So each iteration gets the
lead fields around all starting points at once, and minimises χ² on their Taylor
expansions. The waveforms are linear parameters, and are solved for at every evaluation
(variable projection).
"""

import warnings
from dataclasses import dataclass

import numpy as np
from scipy.optimize import Bounds, minimize

from mne_kron3._dipole.constraints import MIRROR, Constraints
from mne_kron3._dipole.head import Head
from mne_kron3._dipole.regression import Regression
from mne_kron3._dipole.sources import (
    STENCIL,
    Sources,
    TaylorExpansion,
    design_matrix,
    principal_axes,
)
from mne_kron3._support.types import Array

# In metres: the first trust radius, and a step so short that its expansion is exact.
_FIRST_RADIUS, _CONVERGED_STEP = 0.015, 5e-4
_MAX_ITERATIONS = 30
# The same for the steps on a BEM's exact fields. Interpolation misplaces a dipole by
# under 1 mm, and longer steps would only chase the ripples of the BEM's triangles.
_EXACT_RADIUS, _MAX_EXACT_ITERATIONS = 0.001, 2
# A start is abandoned when it trails the best by this many times its last improvement.
_PATIENCE = 5
# The optimiser's unit of length in metres: a shift that changes a field appreciably.
_LENGTH_UNIT = 0.03


@dataclass(frozen=True)
class Step:
    """A move from ``start`` to the best ``sources`` within a trust radius."""

    expansion: TaylorExpansion  # about the start
    start: Sources
    start_cost: float
    sources: Sources
    cost: float  # as the expansion predicts it
    trust_radius: float

    @property
    def fields(self) -> Array:
        """The whitened lead fields (n, k, 3) at the end of the move."""
        return self.expansion.at(self.sources.positions)[0]

    @property
    def length(self) -> float:
        """The largest change of a coordinate, in metres."""
        return float(np.abs(self.sources.positions - self.start.positions).max())

    @property
    def has_converged(self) -> bool:
        """Whether the step is so short that its cost is exact."""
        return self.length < _CONVERGED_STEP

    @property
    def cost_upper_bound(self) -> float:
        """A cost that this start is known to reach."""
        return self.cost if self.has_converged else self.start_cost

    @property
    def cost_lower_bound(self) -> float:
        """A cost below which this start is not expected to go."""
        return self.cost - _PATIENCE * abs(self.start_cost - self.cost)


@dataclass(frozen=True)
class Problem:
    """What is minimised: the χ² that dipoles leave of a regression's data."""

    head: Head
    whitener: Array  # (k, p)
    constraints: Constraints
    regression: Regression


def refine(problem: Problem, starts: list[Sources], exact: bool = False) -> Step:
    """Descend from each start, and return the last step of the one that ends lowest.

    Unless ``exact``, the lead fields of a BEM are interpolated.
    """
    lead_fields, radius, n_iterations = (
        (problem.head.exact_fields, _EXACT_RADIUS, _MAX_EXACT_ITERATIONS)
        if exact
        else (problem.head.fields, _FIRST_RADIUS, _MAX_ITERATIONS)
    )

    def expand(candidates: list[Sources]) -> list[TaylorExpansion]:
        centers = np.array([sources.positions for sources in candidates])
        points = centers[:, :, None] + STENCIL
        fields = lead_fields(points.reshape(-1, 3)).reshape(*points.shape[:3], -1, 3)
        pairs = zip(centers, fields, strict=True)
        return [TaylorExpansion(*pair, problem.whitener) for pair in pairs]

    def next_step(step: Step, expansion: TaylorExpansion) -> Step:
        """Accept a step that did lower the cost, or else try one half as long."""
        if expansion.is_finite:
            regression = problem.regression.normalized
            design = design_matrix(expansion.values, step.sources.axes)
            if regression.chi_square(regression.solve(design)[1]) < step.start_cost:
                return _minimize(problem, expansion, step.sources, step.trust_radius)
        return _minimize(problem, step.expansion, step.start, step.length / 2)

    steps = [
        _minimize(problem, expansion, start, radius)
        for expansion, start in zip(expand(starts), starts, strict=True)
        if expansion.is_finite
    ]
    if exact and not steps:
        # Where the skull folds inward, MNE can find a dipole to be just outside it.
        return refine(problem, starts)
    for _ in range(n_iterations - 1):
        best = min(step.cost_upper_bound for step in steps)
        active = [
            x for x in steps if not x.has_converged and x.cost_lower_bound <= best
        ]
        if not active:
            break
        steps = [step for step in steps if step.has_converged]
        steps += map(next_step, active, expand([step.sources for step in active]))
    return min(steps, key=lambda step: step.cost_upper_bound)


def _minimize(
    problem: Problem, expansion: TaylorExpansion, start: Sources, trust_radius: float
) -> Step:
    """Minimise χ² on one expansion. The parameters are shifts, then orientations."""
    constraints, regression = problem.constraints, problem.regression.normalized
    interior, (n, _, n_axes) = problem.head.interior, start.axes.shape
    # In this basis, moments of equal length have fields of equal strength.
    strengths, directions = principal_axes(expansion.values, problem.head.n_moments)
    basis = directions / strengths[:, None]
    position_map = _LENGTH_UNIT * constraints.position_map(n)
    n_shifts = position_map.shape[1]
    x0 = np.zeros(n_shifts)
    if constraints.fits_orientations:
        moments = strengths * np.einsum("nmc,nm->nc", directions, start.axes[..., 0])
        x0 = np.append(x0, moments / np.linalg.norm(moments, axis=1, keepdims=True))

    def unpack(x: Array) -> Sources:
        positions = start.positions + (position_map @ x[:n_shifts]).reshape(n, 3)
        if constraints.fits_orientations:
            return Sources(positions, basis @ x[n_shifts:].reshape(n, -1, 1))
        return Sources(positions, start.axes if n_axes == 1 else basis)

    def cost_and_gradient(x: Array) -> tuple[float, Array]:
        sources = unpack(x)
        fields, slopes = expansion.at(sources.positions)
        waveforms, residual = regression.solve(design_matrix(fields, sources.axes))
        weighted = regression.weighted(residual)
        # The waveforms are optimal, so the gradient may take them as constant.
        by_design = -2 * (weighted @ waveforms.T).reshape(-1, n, n_axes).swapaxes(0, 1)
        by_field = (by_design @ sources.axes.swapaxes(1, 2)).reshape(n, -1, 1)
        gradient = (slopes.reshape(n, 3, -1) @ by_field).ravel() @ position_map
        if constraints.fits_orientations:
            gradient = np.append(gradient, (fields @ basis).swapaxes(1, 2) @ by_design)
        return float(np.vdot(residual, weighted)), gradient

    def depth(x: Array) -> Array:
        return 1 - interior.eccentricity(unpack(x).positions)

    def depth_gradient(x: Array) -> Array:
        outward = interior.eccentricity_gradient(unpack(x).positions)
        by_shift = np.einsum("nx,nxs->ns", outward, position_map.reshape(n, 3, -1))
        return np.hstack([-by_shift, np.zeros((n, len(x) - n_shifts))])

    start_cost = cost_and_gradient(x0)[0]
    if not x0.size:
        return Step(expansion, start, start_cost, unpack(x0), start_cost, trust_radius)
    inside = {"type": "ineq", "fun": depth, "jac": depth_gradient}
    limits = np.full(len(x0), np.inf)
    limits[:n_shifts] = trust_radius / _LENGTH_UNIT
    with warnings.catch_warnings():
        # Older SciPy reports that it clipped a rounding error at a bound.
        warnings.filterwarnings("ignore", "Values in x were outside bounds")
        result = minimize(
            cost_and_gradient,
            x0,
            jac=True,
            method="SLSQP",
            bounds=Bounds(-limits, limits),
            constraints=inside if n_shifts else (),
            options={"ftol": 1e-12, "maxiter": 50 * len(x0)},
        )
    end = unpack(result.x)
    end = Sources(_clipped(problem, end.positions), end.axes)
    return Step(expansion, start, start_cost, end, result.fun, trust_radius)


def _clipped(problem: Problem, positions: Array) -> Array:
    """Undo the optimiser's small violations of the boundary. Pairs stay mirrored."""
    clip = problem.head.interior.clip
    if not problem.constraints.symmetric:
        return clip(positions) if problem.constraints.fits_positions else positions
    first = clip(MIRROR * clip(positions[1::2]))
    return np.stack([first, MIRROR * first], axis=1).reshape(-1, 3)
