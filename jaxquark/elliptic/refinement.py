"""Adaptive refinement of the meshes, by the decay of each cell's Legendre coefficients."""

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from jaxquark._util.arrays import along, unfold
from jaxquark._util.status import Status
from jaxquark.domain.norm import Measure
from jaxquark.elliptic.form import Fields, Form, combined, values
from jaxquark.elliptic.krylov import REDUCTION, Solver
from jaxquark.elliptic.modes import POINTS, analysis, can_split, cellwise, split
from jaxquark.elliptic.operator import Operator
from jaxquark.fitting.settings import Budget
from jaxquark.poly.series import CellSeries
from jaxquark.sampling.interpolants import TAIL
from jaxquark.sampling.sampler import UNDERESTIMATE
from jaxquark.tree.functionals import BULK

NOISE = 3e-14  # rounding errors in the energy norm, relative to the values that they come from
ALGEBRAIC = 0.2  # share of the meshes' error that the linear solver may leave
GAIN = 30 * REDUCTION  # what a solve that has reached its goal is trusted to leave of the error
MAX_CORRECTIONS = 8
RESONANT = 1e6  # an amplification beyond which the form itself is too small to serve as a norm

# The squares of the next degrees are taken to fall so many times more slowly than the last did,
# and to no less than this share: a faint singularity can hide under a smooth part.
CAUTION, FASTEST_FALL = 10, 0.02
SLOWEST_FALL = 0.2  # of the squared error in one refinement, as a share of what it leaves
NEGLIGIBLE = 0.3  # share of the errors that no refinement can lower, at which it ends

Errors = dict[Status, float]  # by their cause; they add in squares


class ErrorScale(NamedTuple):
    """What the errors of a solution are measured in and against."""

    form: Form
    norm: float  # of the solution
    size: float  # its root mean square, or its largest Dirichlet value
    budget: Budget

    @classmethod
    def of(cls, solver: Solver, u: Fields, height: float, budget: Budget) -> "ErrorScale":
        """The norm is that of the energy inside the box.

        A negative reaction lowers it while the problem is coercive, but never lowers an error.
        Errors also count on Robin sides, and by their values in a flow, which the energy hardly
        sees. Each of those is relative to the same part of u, so that it hides no other.
        """
        form, energy, plain = solver.form, solver.form.energy(), values(solver.form.axes)
        norm, whole = energy.with_sides(0).norm(u), energy.norm(u)
        energy = energy.with_sides((norm / whole) ** 2 if whole else 0)
        if 1 < solver.amplification < RESONANT and solver.system.diagonal.min() > 0:
            signed = form.energy(np.positive).with_sides(0).norm(u)
            norm = max(signed, norm / math.sqrt(solver.amplification))
        size = max(float(np.linalg.norm(u[plain])), height)
        if speed := sum(abs(form.convection(axis)).mean() for axis in range(form.axes)):
            energy = energy.plus(plain, min(speed, (norm / (size or 1)) ** 2))
        return cls(energy, norm, size, budget)

    @property
    def noise(self) -> float:
        return NOISE * self.size

    @property
    def tolerance(self) -> float:
        """The absolute error that is allowed. A constant has no energy to be relative to."""
        return self.budget.tol * self.norm if self.norm > self.noise else self.noise

    @property
    def aim(self) -> float:
        """The part of it that the meshes may cause."""
        return max(self.budget.SAMPLING * self.tolerance, self.noise)


class Corrected(NamedTuple):
    u: Fields
    accuracy: ErrorScale
    error: float  # that the linear solver has left
    imbalance: float  # the constant load, in modal coordinates, that had no steady state


def corrected(
    solver: Solver, loads: Fields, u: Fields, height: float, budget: Budget, enough: float
) -> Corrected:
    """Correct a function that has the Dirichlet data, until the corrections are small or stall."""
    system, imbalance, last = solver.system, 0.0, math.inf
    for _ in range(MAX_CORRECTIONS):
        residual = system.tested(combined(loads, solver.form.fluxes(u), -1))
        step, has_converged = solver.solve(residual - imbalance * system.floats)
        imbalance += np.sum(step * system.floats)
        u = combined(u, correction := system.fields(step * (1 - system.floats)))
        accuracy = ErrorScale.of(solver, u, height, budget)
        size = accuracy.form.norm(correction)
        whole = max(size, solver.form.energy().norm(correction))  # what GMRES's goal refers to
        has_stalled, last = whole > last / 2, whole
        error = size if has_stalled else whole * (GAIN if has_converged else 1)
        is_small = error <= max(ALGEBRAIC * accuracy.aim, enough * accuracy.norm)
        if is_small or (has_stalled and not solver.try_direct()):
            break
    return Corrected(u, accuracy, error, imbalance)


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
        between = [np.zeros(0)] * len(self._meshes)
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
            marks = [own >= least for own in free]
            before, between = between, list(map(_between_pairs, meshes, marks))
            tips = map(np.intersect1d, before, between)  # where splits keep returning
            finer = list(map(split, meshes, marks, operator.domain, tips))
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


def _between_pairs(mesh: np.ndarray, marks: np.ndarray) -> np.ndarray:
    """The edges between two marked cells whose other neighbours are not marked."""
    padded = np.pad(marks, 2)
    return mesh[~padded[:-3] & padded[1:-2] & padded[2:-1] & ~padded[3:]]


def _prolonged(u: Fields, coarse: Sequence[np.ndarray], fine: Sequence[np.ndarray]) -> Fields:
    """The same functions on finer meshes."""
    for axis, (old, new) in enumerate(zip(coarse, fine)):
        if len(new) > len(old):
            cells = CellSeries.on_meshes([old], np.zeros(((len(old) - 1) * POINTS, 0)))
            matrix = cells.to_mesh(0, new).toarray()
            matrix = cellwise(analysis().T, cellwise(analysis().T, matrix, 0), 1)
            u = {m: f if m[axis] is Measure.ENDS else along(matrix, f, axis) for m, f in u.items()}
    return u
