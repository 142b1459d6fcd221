"""Refine the meshes and the samples until the solution on them is well within the tolerance."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from jaxquark._util.arrays import unfold
from jaxquark._util.status import Status
from jaxquark.elliptic.boundary import ROUNDING, Boundary
from jaxquark.elliptic.data import TRACED, check_arguments, is_traced, scalar_function
from jaxquark.elliptic.diagonalisation import Coefficients, Sides, coordinates, solve_on_modes
from jaxquark.elliptic.mesh import COARSEST, split
from jaxquark.elliptic.modes import Modes, modes
from jaxquark.elliptic.operator import Operator
from jaxquark.elliptic.rhs import RhsSampler, load
from jaxquark.fitting.settings import Settings
from jaxquark.sampling.cells import DEGREE, TAIL
from jaxquark.sampling.stalling import UNDERESTIMATE, Resolved
from jaxquark.tree.functionals import BULK

FIRST_SHARE = 0.1  # of its own norm that the error of rhs may be, before the solution is known
MAX_CELLS = {1: 256, 2: 128}  # on an axis, by the number of axes; its SVD then takes seconds
NARROWEST = 2.0**-46  # of a cell; at the upper end it then holds 128 floats
NOISE = 3e-14  # rounding errors in the energy norm, relative to the values that they come from
# The squares of the next degrees are taken to fall so many times more slowly than the last did,
# and to no less than this share: a faint singularity can hide under a smooth part.
CAUTION, FASTEST_FALL = 10, 0.02


@dataclass(frozen=True, eq=False)
class MeshSolution:
    """The solution on some meshes. Norms are averages, divided by the operator's scale."""

    operator: Operator
    meshes: Sequence[np.ndarray]
    load: np.ndarray
    sides: Sides

    @cached_property
    def axes(self) -> list[Modes]:
        return [modes(mesh) for mesh in self.meshes]

    @cached_property
    def u(self) -> Coefficients:
        return solve_on_modes(self.operator, self.axes, self.load, self.sides)

    @cached_property
    def parts(self) -> list[np.ndarray]:
        """The coordinates of the values, and then of the slopes."""
        return [coordinates(self.axes, measures, self.u) for _, measures in self.operator.form()]

    @cached_property
    def size(self) -> float:
        """The root mean square of u, or its largest boundary value."""
        return float(max(np.linalg.norm(self.parts[0]), np.abs(np.hstack(self.sides)).max()))

    @cached_property
    def norm(self) -> float:
        """The energy norm. With boundary data a negative reaction could cancel all of it."""
        values, *slopes = (w * np.sum(p**2) for (w, _), p in zip(self.operator.form(), self.parts))
        return float(np.sqrt(max(sum(slopes) + values, self.operator.coercivity * sum(slopes))))

    def tolerance(self, tol: float) -> float:
        """The absolute error that is allowed. A constant has no energy to be relative to."""
        return tol * self.norm if self.norm > NOISE * self.size else NOISE * self.size

    def tails_sq(self, axis: int) -> np.ndarray:
        """The squared error of each cell: that of its top degrees, or less if they fall fast."""
        top, below = tails = np.zeros((2, len(self.meshes[axis]) - 1))
        for (weight, measures), part in zip(
            self.operator.energy().parts(len(self.meshes)), self.parts
        ):
            squares = np.sum(unfold(part, axis) ** 2, axis=1).reshape(-1, DEGREE + 1)
            descending = squares.T[::-1][measures[axis].derivative :]
            tails += weight * descending[: 2 * TAIL].reshape(2, TAIL, -1).sum(axis=1)
        return top * np.clip(CAUTION * top / np.where(below, below, 1), FASTEST_FALL, 1)


class Problem:
    """The data. Solutions are in multiples of `unit`, so that their squares are safe."""

    def __init__(
        self,
        operator: Operator,
        rhs: Callable[..., Any],
        boundary: Callable[..., Any],
        settings: Settings,
    ) -> None:
        if is_traced(operator):
            raise TypeError(TRACED.format(name="diffusion or reaction"))
        check_arguments("rhs", rhs, settings.domain)
        check_arguments("boundary", boundary, settings.domain)
        self.operator, self.settings = operator, settings
        self.rhs = RhsSampler(scalar_function("rhs", rhs, settings.domain), settings, operator)
        self.boundary = Boundary(boundary, settings.domain)
        self._meshes = [COARSEST] * settings.axes
        response = np.abs(self.rhs.seen.values).max() * self.rhs.scale / operator.scale
        self._height = np.abs(np.hstack(self.boundary.sample(self._meshes))).max()
        self.unit = max(response, self._height) or 1.0
        self._load_unit = self.rhs.scale / operator.scale / self.unit if response else 1.0

    def resolve(self) -> tuple[MeshSolution, dict[Status, float]]:
        """The solution on fine meshes, and the error that it is thought to have from each cause."""
        self._resolve_rhs(FIRST_SHARE, FIRST_SHARE * self._height / self.unit)
        size = self._solve().size * self.unit
        meshes = self.boundary.refine(self._meshes, self.settings, size)
        self._meshes = [_thinned(mesh, MAX_CELLS[len(meshes)]) for mesh in meshes]
        jump = self.boundary.largest_jump(self._meshes, size) / self.unit
        solution, errors = self._solve(), None
        while True:  # how well rhs must be known depends on the solution's norm
            previous = self.rhs.interpolant
            resolved = self._resolve_rhs(0, solution.tolerance(self.settings.budget.tol))
            if errors is not None and self.rhs.interpolant is previous:
                break
            solution, errors = self._refine()
            if resolved.status:
                break
        errors[Status.UNRESOLVED_RHS] = self._rhs_error(resolved, solution)
        errors[Status.BOUNDARY_JUMP] = jump if jump > ROUNDING * solution.size else 0
        return solution, errors

    def _resolve_rhs(self, tol: float, error: float) -> Resolved:
        """To a share of its own norm, or to what causes this error in the solution."""
        return self.rhs.resolve(tol, error / self._load_unit, self.settings.budget.SAMPLING)[0]

    def _solve(self) -> MeshSolution:
        sides = [values / self.unit for values in self.boundary.sample(self._meshes)]
        rhs = self._load_unit * load(self.rhs.interpolant, self._meshes)
        return MeshSolution(self.operator, self._meshes, rhs, sides)

    def _refine(self) -> tuple[MeshSolution, dict[Status, float]]:
        """Split the cells with the largest tails, until all are small or none can be split."""
        budget = self.settings.budget
        limits = [max(NARROWEST, 64 * side.spacing) for side in self.settings.domain]
        while True:
            solution, meshes = self._solve(), self._meshes
            allowed = max(budget.SAMPLING * solution.tolerance(budget.tol), NOISE * solution.size)
            tails = [solution.tails_sq(axis) for axis in range(len(meshes))]
            free = [t * (np.diff(mesh) >= 2 * w) for t, mesh, w in zip(tails, meshes, limits)]
            errors_sq = np.concatenate(free)
            deep_sq = np.sum(np.concatenate(tails) - errors_sq)
            least = max(allowed**2 / len(errors_sq), BULK * errors_sq.max())
            finer = [split(mesh, e >= least, w) for mesh, e, w in zip(meshes, free, limits)]
            too_many = max(map(len, finer)) > MAX_CELLS[len(meshes)] + 1
            if errors_sq.sum() <= max(allowed**2, deep_sq) or too_many:
                deep, rest = UNDERESTIMATE * np.sqrt([deep_sq, errors_sq.sum()])
                cause = Status.MAX_CELLS if too_many else Status.ROUNDING
                return solution, {Status.SINGULAR_SOLUTION: deep, cause: rest}
            self._meshes = finer

    def _rhs_error(self, resolved: Resolved, solution: MeshSolution) -> float:
        """The sampler's bound is too high along a curve; there, see what fewer samples change."""
        if resolved.status not in (Status.MAX_SAMPLES, Status.NOISE):
            return max(resolved.error, resolved.hidden_error) * self._load_unit
        third = len(self.rhs.interpolant) / 3
        coarser = min(self.rhs.earlier, key=lambda f: abs(np.log(len(f) / third)))
        change = solution.load - self._load_unit * load(coarser, solution.meshes)
        sides = [0 * values for values in solution.sides]
        return MeshSolution(self.operator, solution.meshes, change, sides).norm


def _thinned(breaks: np.ndarray, cells: int) -> np.ndarray:
    """A dyadic mesh without its finest levels, so that it has at most so many cells."""
    while len(breaks) > cells + 1:
        ticks = breaks / (2 * np.diff(breaks).min())
        breaks = breaks[ticks == ticks.round()]
    return breaks
