"""Adaptive refinement of the meshes, by the decay of each cell's Legendre coefficients."""

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from jaxquark._util.arrays import along, unfold
from jaxquark._util.status import Status
from jaxquark.axis.system import Measure
from jaxquark.elliptic.form import Fields, Form
from jaxquark.elliptic.krylov import Solver
from jaxquark.elliptic.mesh import can_split, split
from jaxquark.elliptic.modes import POINTS, analysis, cellwise
from jaxquark.elliptic.operator import Operator
from jaxquark.lowrank.series import CellSeries
from jaxquark.sampling.cells import TAIL
from jaxquark.sampling.stalling import UNDERESTIMATE
from jaxquark.tree.functionals import BULK

# The squares of the next degrees are taken to fall so many times more slowly than the last did,
# and to no less than this share: a faint singularity can hide under a smooth part.
CAUTION, FASTEST_FALL = 10, 0.02
SLOWEST_FALL = 0.2  # of the squared error in one refinement, as a share of what it leaves
NEGLIGIBLE = 0.3  # share of the errors that no refinement can lower, at which it ends

Errors = dict[Status, float]  # by their cause; they add in squares


class MeshSolution(NamedTuple):
    """One or several functions on some meshes, with what is known of their errors."""

    solver: Solver
    u: Fields
    error_form: Form  # of the norm that errors are measured in
    tolerance: float
    aim: float  # the error that the meshes may cause
    change: float  # the distance from the guess
    errors: Errors  # those that the meshes do not cause

    @property
    def meshes(self) -> Sequence[np.ndarray]:
        return self.solver.meshes

    def tails_sq(self, axis: int) -> np.ndarray:
        """The squared error of each cell: that of its top degrees, or less if they fall fast."""
        top, below = tails = np.zeros((2, len(self.meshes[axis]) - 1))
        for (measures, trial), c in self.error_form.coefficients.items():
            if measures == trial and Measure.ENDS not in measures and c.any():
                if c.shape[axis] > 1:
                    c = cellwise(np.full((POINTS, POINTS), 1 / POINTS), c, axis)
                squares = c * cellwise(analysis(), self.u[measures], axis) ** 2
                by_degree = unfold(squares, axis).sum(axis=1).reshape(-1, POINTS)
                descending = by_degree.T[::-1][measures[axis].derivative :]
                tails += descending[: 2 * TAIL].reshape(2, TAIL, -1).sum(axis=1)
        return top * np.clip(CAUTION * top / np.where(below, below, 1), FASTEST_FALL, 1)


# From meshes, the last solution on them if there is one, and whether it needed a direct solver.
SolveOn = Callable[[Sequence[np.ndarray], Fields | None, bool], MeshSolution]


class Refinement:
    """Splits the cells with the largest tails, until all are small or none can be split.

    Tails understate the error at a strong singularity, near a resonance and in a strong flow. So
    they are calibrated: by what the last refinement changed, over what they had predicted.
    """

    def __init__(self, operator: Operator, solve: SolveOn) -> None:
        self._operator, self._solve, self._meshes = operator, solve, operator.meshes()
        self._last: MeshSolution | None = None
        self._factor = self._deep_factor = 1.0

    def refine(self) -> MeshSolution:
        """The solution, with the errors of its meshes among the others."""
        operator, before_sq, deep_before_sq = self._operator, None, math.inf
        while True:
            solution, meshes = self._next(), self._meshes
            tails = [solution.tails_sq(axis) for axis in range(len(meshes))]
            free = [t * can_split(m, side) for t, m, side in zip(tails, meshes, operator.domain)]
            errors_sq = np.concatenate(free)
            deep_sq = np.sum(np.concatenate(tails) - errors_sq)
            total_sq = errors_sq.sum() + deep_sq
            if before_sq and total_sq:
                predicted = np.sqrt(max(before_sq - total_sq, SLOWEST_FALL * total_sq))
                self._factor = max(solution.change / predicted, 1)
            if deep_sq > 2 * deep_before_sq:  # this refinement has reached the finest level
                self._deep_factor = self._factor
            deep = self._deep_factor * np.sqrt(deep_sq)
            aim = max(solution.aim, NEGLIGIBLE * math.hypot(deep, *solution.errors.values()))
            allowed_sq = (aim / self._factor) ** 2
            least = max(allowed_sq / len(errors_sq), BULK * errors_sq.max())
            finer = [split(m, e >= least, s) for m, e, s in zip(meshes, free, operator.domain)]
            if (is_done := errors_sq.sum() <= allowed_sq) or not operator.affords(finer):
                rest = max(self._factor, UNDERESTIMATE * is_done) * np.sqrt(errors_sq.sum())
                cause = Status.ROUNDING if is_done else self._limit(solution.solver.form)
                own = {
                    Status.SINGULAR_SOLUTION: deep,
                    cause: math.hypot(rest, solution.errors.get(cause, 0)),
                }
                return solution._replace(errors=solution.errors | own)
            self._meshes, before_sq, deep_before_sq = finer, total_sq, deep_sq

    def _next(self) -> MeshSolution:
        last, meshes = self._last, self._meshes
        guess = last and _prolonged(last.u, last.meshes, meshes)
        self._last = self._solve(meshes, guess, bool(last and last.solver.is_direct))
        return self._last

    def _limit(self, form: Form) -> Status:
        """What has most likely used up the cells."""
        if self._operator.is_rough:
            return Status.ROUGH_COEFFICIENT
        peclet = max(np.max(abs(form.convection(n)) / form.diffusion(n)) for n in range(form.axes))
        is_strong = peclet > sum(map(len, self._meshes))
        return Status.STRONG_CONVECTION if is_strong else Status.MAX_CELLS


def _prolonged(u: Fields, coarse: Sequence[np.ndarray], fine: Sequence[np.ndarray]) -> Fields:
    """The same functions on finer meshes."""
    for axis, (old, new) in enumerate(zip(coarse, fine)):
        if len(new) > len(old):
            cells = CellSeries.on_meshes([old], np.zeros(((len(old) - 1) * POINTS, 0)))
            matrix = cells.to_mesh(0, new).toarray()
            matrix = cellwise(analysis().T, cellwise(analysis().T, matrix, 0), 1)
            u = {m: f if m[axis] is Measure.ENDS else along(matrix, f, axis) for m, f in u.items()}
    return u
