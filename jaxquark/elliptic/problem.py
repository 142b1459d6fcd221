"""A boundary value problem, on meshes and from samples that are well within its tolerance."""

import math
from collections.abc import Sequence
from functools import partial

import numpy as np

from jaxquark._util.status import Status
from jaxquark.elliptic.boundary import ROUNDING, largest_jump
from jaxquark.elliptic.equation import Equation
from jaxquark.elliptic.form import Fields, Form, combined, values
from jaxquark.elliptic.krylov import REDUCTION, Solver
from jaxquark.elliptic.loads import Load
from jaxquark.elliptic.modes import nodes
from jaxquark.elliptic.operator import Operator
from jaxquark.elliptic.refinement import MeshSolution, Refinement
from jaxquark.elliptic.system import lifted
from jaxquark.fitting.settings import Settings
from jaxquark.sampling.stalling import Resolved

FIRST_SHARE = 0.1  # of its own norm that the error of a load may be, before the solution is known
NOISE = 3e-14  # rounding errors in the energy norm, relative to the values that they come from
ALGEBRAIC = 0.2  # share of the meshes' error that the linear solver may leave
GAIN = 30 * REDUCTION  # what a solve that has reached its goal is trusted to leave of the error
MAX_CORRECTIONS = 8
RESONANT = 1e6  # an amplification beyond which the form itself is too small to serve as a norm


class Problem:
    """Solutions are in multiples of `unit`, so that their squares are safe."""

    def __init__(self, equation: Equation, settings: Settings) -> None:
        self.equation, self.budget = equation, settings.budget
        self.operator = operator = Operator(equation, settings)
        self.loads = [Load(datum, operator) for datum in equation.loads]
        lines = list(map(nodes, operator.meshes()))
        self._height = max(
            np.abs(pair).max() for pair in equation.side_values(operator.data, lines)
        )
        self.unit = max(self._height, *(load.height for load in self.loads)) or 1.0

    def resolve(self) -> MeshSolution:
        """The solution on fine meshes, with its estimated error from each cause."""
        operator = self.operator
        self._resolve_loads(FIRST_SHARE, FIRST_SHARE * self._height / self.unit)
        solution = self._solve(operator.meshes(), None, False)
        size = self.size(solution.u) * self.unit
        for datum in self.equation.dirichlet.values():
            if callable(datum.value):
                operator.follow(datum, self.budget.tol * size)
        jump = largest_jump(self.equation, operator.data, operator.meshes(), size) / self.unit
        refinement, domain = None, None
        while True:  # how well the loads must be known depends on the solution's norm
            previous = [load.interpolant for load in self.loads]
            resolved = self._resolve_loads(0, solution.tolerance / self._amplification)
            if not refinement or operator.domain != domain:
                refinement, domain = Refinement(operator, self._solve), operator.domain
            elif all(load.interpolant is f for load, f in zip(self.loads, previous)):
                break
            solution = refinement.refine()
            if any(each.status for each in resolved):
                break
        errors = solution.errors | {
            Status.UNRESOLVED_RHS: sum(
                map(partial(self._load_error, solution), self.loads, resolved)
            ),
            Status.BOUNDARY_JUMP: jump if jump > ROUNDING * self.size(solution.u) else 0,
        }
        self._check_balance(solution._replace(errors=errors))
        return solution._replace(errors=errors)

    def size(self, u: Fields) -> float:
        """The root mean square of u, or its largest Dirichlet value."""
        return float(
            max(np.linalg.norm(u[values(len(self.equation.domain))]), self._height / self.unit)
        )

    def _resolve_loads(self, tol: float, error: float) -> list[Resolved]:
        """Each to a share of its own norm, or to what causes this error in the solution."""
        return [load.resolve_to(tol, error * self.unit / len(self.loads)) for load in self.loads]

    def _solve(
        self, meshes: Sequence[np.ndarray], guess: Fields | None, is_direct: bool
    ) -> MeshSolution:
        """The Galerkin solution, by iterative refinement."""
        equation, form = self.equation, self.operator.form(meshes)
        solver = Solver(equation, self.operator.stabilised(form), meshes, is_direct)
        system, loads = solver.system, self._fluxes(meshes)
        sides = equation.side_values(self.operator.data, list(map(nodes, meshes)))
        u = lifted([pair / self.unit for pair in sides], equation.given_ends, solver.widths)
        u = combined(u, system.fields(solver.nearest(combined(guess, u, -1)))) if guess else u
        self._amplification, self._imbalance, last = solver.amplification(), 0.0, math.inf
        for _ in range(MAX_CORRECTIONS):
            residual = system.tested(combined(loads, solver.form.fluxes(u), -1))
            step, has_converged = solver.solve(residual - self._imbalance * system.floats)
            self._imbalance += np.sum(step * system.floats)
            u = combined(u, correction := system.fields(step * (1 - system.floats)))
            norm, error_form = self._norm(solver, u)
            noise, error = (
                NOISE * self.size(u) * math.sqrt(error_form.size),
                error_form.norm(correction),
            )
            tolerance = (
                self.budget.tol * norm if norm > noise else noise
            )  # a constant has no energy
            aim, has_stalled = max(self.budget.SAMPLING * tolerance, noise), error > last / 2
            last, error = error, error * (GAIN if has_converged and not has_stalled else 1)
            if error <= ALGEBRAIC * aim or (has_stalled and not solver.try_direct()):
                break
        errors = {
            Status.UNSOLVED if error > noise else Status.ROUNDING: error,
            Status.STRONG_CONVECTION: _widening(form, solver.form, u),
        }
        if self._amplification > 1:
            rounding = np.finfo(float).eps * self._amplification * norm
            errors[Status.RESONANCE] = max(rounding, errors.pop(Status.UNSOLVED, 0))
        change = error_form.norm(combined(u, guess, -1)) if guess else 0
        return MeshSolution(solver, u, error_form, tolerance, aim, change, errors)

    def _fluxes(self, meshes: Sequence[np.ndarray]) -> Fields:
        total: Fields = {}
        for load in self.loads:
            total = combined(total, load.on(meshes, load.interpolant, self.unit))
        return total

    def _norm(self, solver: Solver, u: Fields) -> tuple[float, Form]:
        """The energy norm of u inside the box, and the form that measures errors.

        A negative reaction lowers the first while the problem is coercive, but never the second.
        Errors also count on Robin sides, and by their values in a flow, which the energy hardly
        sees. Each of those is relative to the same part of u, so that it hides no other.
        """
        form, energy = solver.form, solver.form.energy()
        norm, whole = energy.with_sides(0).norm(u), energy.norm(u)
        energy = energy.with_sides((norm / whole) ** 2 if whole else 0)
        if 1 < self._amplification < RESONANT and solver.system.diagonal.min() > 0:
            signed = form.energy(np.positive).with_sides(0).norm(u)
            norm = max(signed, norm / math.sqrt(self._amplification))
        if speed := sum(abs(form.convection(axis)).mean() for axis in range(form.axes)):
            energy = energy.plus(values(form.axes), min(speed, (norm / (self.size(u) or 1)) ** 2))
        return norm, energy

    def _load_error(self, solution: MeshSolution, load: Load, resolved: Resolved) -> float:
        """The sampler's bound is too high along a curve; there, see what fewer samples change."""
        if resolved.status not in (Status.MAX_SAMPLES, Status.NOISE):
            return load.bound(resolved) / self.unit * self._amplification
        solver, system = solution.solver, solution.solver.system
        fine, coarse = (
            load.on(solver.meshes, f, self.unit) for f in (load.interpolant, load.coarser())
        )
        change = solver.solve(system.tested(combined(fine, coarse, -1)))[0] * (1 - system.floats)
        return solution.error_form.norm(system.fields(change))

    def _check_balance(self, solution: MeshSolution) -> None:
        """Refuse data with no steady state, beyond what the tolerance and the errors explain."""
        system = solution.solver.system
        if abs(self._imbalance) > solution.tolerance + math.hypot(*solution.errors.values()):
            excess = self._imbalance / system.scales.flat[0] * self.unit * self.operator.scale
            raise ValueError(
                f"The data are incompatible. With no reaction and no side that fixes u, the "
                f"sources and the fluxes must balance, but the mean of rhs is {excess:.6g} above "
                f"the value at which they do. Subtract that, or give one side values or a Robin "
                f"condition."
            )


def _widening(form: Form, stabilised: Form, u: Fields) -> float:
    """The error from artificial diffusion: a layer's width is in proportion to the diffusion."""
    changed = (
        pair for pair, c in form.coefficients.items() if stabilised.coefficients[pair] is not c
    )
    return math.sqrt(
        sum(
            np.sum(
                (stabilised.coefficients[p] - form.coefficients[p]) ** 2
                / stabilised.coefficients[p]
                * u[p[0]] ** 2
            )
            for p in changed
        )
    )
