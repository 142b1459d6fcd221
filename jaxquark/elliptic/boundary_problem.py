"""A boundary value problem, on meshes and from samples that are well within its tolerance."""

import math
from collections.abc import Sequence
from functools import partial

import numpy as np

from jaxquark._util.status import Status
from jaxquark.elliptic.equation import Equation
from jaxquark.elliptic.form import Fields, Form, combined, slope
from jaxquark.elliptic.krylov import Solver
from jaxquark.elliptic.loads import Load
from jaxquark.elliptic.modes import nodes
from jaxquark.elliptic.operator import Operator
from jaxquark.elliptic.refinement import Corrected, MeshSolution, Refinement, corrected
from jaxquark.elliptic.system import lifted
from jaxquark.fitting.settings import Settings
from jaxquark.sampling.sampler import Resolved

ROUNDING = 1e-14  # share of the solution's size below which data count as zero, as sin(π) should
FIRST_SHARE = 0.1  # of its own norm that the error of a load may be, before the solution is known


class Problem:
    """Solutions are in multiples of `unit`, so that their squares are safe."""

    def __init__(self, equation: Equation, settings: Settings) -> None:
        self.equation, self.budget = equation, settings.budget
        self.operator = operator = Operator(equation, settings)
        self.loads = [Load(datum, operator) for datum in equation.loads]
        sides = equation.side_values(operator.data, list(map(nodes, operator.meshes())))
        self._height = max(np.abs(pair).max() for pair in sides)
        self.unit = max(self._height, *(load.height for load in self.loads)) or 1.0
        self._height /= self.unit
        self._last: Corrected  # on the latest meshes

    def resolve(self) -> MeshSolution:
        """The solution on fine meshes, with its estimated error from each cause."""
        operator = self.operator
        self._resolve_loads(FIRST_SHARE, FIRST_SHARE * self._height)
        solution = self._solve(operator.meshes(), None, False, FIRST_SHARE)
        self._resolve_boundary(self._last.accuracy.size * self.unit)
        refinement, domain = None, None
        while True:  # how well the loads must be known depends on the solution's norm
            previous = [load.interpolant for load in self.loads]
            resolved = self._resolve_loads(0, solution.tolerance / solution.solver.amplification)
            if not refinement or operator.domain != domain:  # a load has new breaks
                refinement, domain = Refinement(operator, self._solve), operator.domain
            elif all(load.interpolant is f for load, f in zip(self.loads, previous)):
                break
            solution = refinement.refine()
            if any(each.status for each in resolved):
                break
        of_loads = sum(map(partial(self._load_error, solution), self.loads, resolved))
        errors = solution.errors | {Status.UNRESOLVED_RHS: of_loads}
        self._check_balance(solution := solution._replace(errors=errors))
        return solution

    def _resolve_boundary(self, size: float) -> None:
        """Fit the meshes to the Dirichlet data and their ramps, for a solution of this size."""
        operator, least = self.operator, self.budget.tol * size
        for datum in self.equation.dirichlet.values():
            if callable(datum.value):
                operator.follow(datum, least)
        self.equation = self.equation.with_ramps(operator.data, operator.domain)
        for (axis, end), place, step, _ in self.equation.ramps:
            if abs(step) > least:
                operator.grade(axis, end)
                operator.grade(1 - axis, place)

    def _resolve_loads(self, tol: float, error: float) -> list[Resolved]:
        """Each to a share of its own norm, or to what causes this error in the solution."""
        return [load.resolve_to(tol, error * self.unit / len(self.loads)) for load in self.loads]

    def _solve(
        self, meshes: Sequence[np.ndarray], guess: Fields | None, is_direct: bool, enough: float = 0
    ) -> MeshSolution:
        """The linear solver may leave the share `enough` of the solution."""
        equation, form = self.equation, self.operator.form(meshes)
        solver = Solver(equation, self.operator.stabilised(form), meshes, is_direct)
        sides = equation.side_values(self.operator.data, list(map(nodes, meshes)))
        u = lifted([pair / self.unit for pair in sides], equation.given_ends, solver.widths)
        if guess:
            u = combined(u, solver.system.fields(solver.nearest(combined(guess, u, -1))))
        self._last = corrected(solver, self._fluxes(meshes), u, self._height, self.budget, enough)
        u, accuracy, error, _ = self._last
        errors = {Status.STRONG_CONVECTION: _widening(form, solver.form, u)}
        if solver.amplification > 1:
            rounding = np.finfo(float).eps * solver.amplification * accuracy.norm
            errors[Status.RESONANCE] = max(rounding, error)
        else:
            errors[Status.UNSOLVED if error > accuracy.noise else Status.ROUNDING] = error
        change = accuracy.form.norm(combined(u, guess, -1)) if guess else 0
        return MeshSolution(
            solver, u, accuracy.form, accuracy.tolerance, accuracy.aim, change, errors
        )

    def _fluxes(self, meshes: Sequence[np.ndarray]) -> Fields:
        total: Fields = {}
        for load in self.loads:
            total = combined(total, load.on(meshes, load.interpolant, self.unit))
        return total

    def _load_error(self, solution: MeshSolution, load: Load, resolved: Resolved) -> float:
        """The sampler's bound is too high along a curve; there, see what fewer samples change."""
        if resolved.status not in (Status.MAX_SAMPLES, Status.NOISE):
            return load.bound(resolved) / self.unit * solution.solver.amplification
        solver, system = solution.solver, solution.solver.system
        fine = load.on(solver.meshes, load.interpolant, self.unit)
        coarse = load.on(solver.meshes, load.coarser(), self.unit)
        change = solver.solve(system.tested(combined(fine, coarse, -1)))[0] * (1 - system.floats)
        return solution.error_form.norm(system.fields(change))

    def _check_balance(self, solution: MeshSolution) -> None:
        """Refuse data with no steady state, beyond what the tolerance and the errors explain."""
        system, imbalance = solution.solver.system, self._last.imbalance
        if abs(imbalance) > solution.tolerance + math.hypot(*solution.errors.values()):
            excess = imbalance / system.scales.flat[0] * self.unit * self.operator.scale
            raise ValueError(
                f"The data are incompatible. With no reaction and no side that fixes u, the "
                f"sources and the fluxes must balance, but the mean of rhs is {abs(excess):.6g} "
                f"{'above' if excess > 0 else 'below'} the value at which they do. Correct it, or "
                f"give one side values or a Robin condition."
            )


def _widening(form: Form, stabilised: Form, u: Fields) -> float:
    """The error from artificial diffusion: a layer's width is in proportion to the diffusion."""
    total = 0.0
    for axis in range(form.axes):
        true, used = form.diffusion(axis), stabilised.diffusion(axis)
        total += np.sum((used - true) ** 2 / used * u[slope(axis, form.axes)] ** 2)
    return math.sqrt(total)
