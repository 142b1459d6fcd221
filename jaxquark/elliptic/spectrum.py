"""The lowest eigenvalues and their eigenfunctions, by LOBPCG on adaptive meshes."""

import math
import warnings
from collections.abc import Sequence

import numpy as np
from scipy.sparse.linalg import lobpcg

from jaxquark._util.status import Status
from jaxquark.elliptic.equation import Equation
from jaxquark.elliptic.form import Fields, Form, combined, values
from jaxquark.elliptic.krylov import STEPS, Solver, as_operator
from jaxquark.elliptic.operator import Operator
from jaxquark.elliptic.refinement import MeshSolution, Refinement
from jaxquark.elliptic.system import Coordinates, ModalSystem
from jaxquark.fitting.settings import Settings
from jaxquark.sampling.cells import DEGREE

# Further vectors keep a cluster whole and speed up the last ones. They are resolved to this error,
# so that none hides a lower eigenvalue.
GUARDS, GUARD_TOL = 3, 0.01
MODES_PER_VECTOR = 5  # the fewest that LOBPCG works with
GAP = 0.1  # a residual bounds the error up to the relative gap, which is taken to be this
PERTURBATION = 1e-3  # of the first guess, so that it has a part of every symmetry
ROUNDS = 6
MAX_COUNT = 300
ROUNDING = 1e-15  # share of an eigenfunction's energy, below which an eigenvalue counts as zero


class Spectrum:
    """`settings` has the tolerance of the eigenfunctions, and `tol` is that of the eigenvalues.

    The energy norm is that of the operator less its least reaction, plus its least diffusion.
    """

    def __init__(self, equation: Equation, settings: Settings, count: int, tol: float) -> None:
        self.equation, self.budget, self.count, self.tol = equation, settings.budget, count, tol
        self.operator = Operator(equation, settings)
        self._block = count + GUARDS + count // 5
        form = self.operator.coarse
        self._least_diffusion = min(form.diffusion(n).min() for n in range(form.axes))
        self._shift = form.reaction.min()
        self.operator.require((MODES_PER_VECTOR * self._block) ** (1 / form.axes) / DEGREE + 1)

    def resolve(self) -> tuple[np.ndarray, float, list[tuple[MeshSolution, float]]]:
        """The eigenvalues, their largest relative error, and each function with its unit."""
        block = Refinement(self.operator, self._solve).refine()
        plain, pairs = values(len(block.meshes)), []
        volume = math.prod(side.width for side in self.equation.domain)
        for n in range(self.count):
            u = {measures: field[..., n : n + 1] for measures, field in block.u.items()}
            size = np.linalg.norm(u[plain])
            sign = np.sign(u[plain].flat[np.abs(u[plain]).argmax()])
            u = {measures: sign * field / size for measures, field in u.items()}
            errors = {cause: error / size for cause, error in block.errors.items()}
            tolerance = self.budget.tol * block.error_form.norm(u)
            pairs.append((block._replace(u=u, tolerance=tolerance, errors=errors), volume**-0.5))
        errors_sq = np.array([math.hypot(*each.errors.values()) ** 2 for each, _ in pairs])
        error = float(np.max(errors_sq / self._sizes[: self.count]))
        return self._eigenvalues[: self.count] * self.operator.scale, error, pairs

    def _solve(
        self, meshes: Sequence[np.ndarray], guess: Fields | None, is_direct: bool
    ) -> MeshSolution:
        """The eigenfunctions, each scaled so that it may have an error of 1."""
        form, plain = self.operator.form(meshes), values(len(meshes))
        _check_symmetric(form)
        shifted = form.plus(plain, -self._shift)
        energy = shifted.energy().plus(plain, self._least_diffusion)
        solver = Solver(self.equation, energy, meshes, is_direct)
        system = solver.system._replace(form=shifted)
        mass = Form({(plain, plain): np.ones((1,) * (len(meshes) + 1))})
        masses = mass.diagonal(system.axes) * system.scales**2
        x = solver.nearest(guess) if guess else self._start(masses, shifted.is_separable)
        for attempt in range(ROUNDS + 1):
            x = x / np.sqrt(np.sum(masses * x**2, axis=tuple(range(len(meshes)))))
            u = system.fields(x)
            quotients, energies = shifted.squares(u), energy.squares(u)
            self._eigenvalues = form.squares(u)
            self._sizes = np.maximum(abs(self._eigenvalues), ROUNDING / self.tol * energies)
            allowed = np.sqrt(np.minimum(self.budget.tol**2 * energies, self.tol * self._sizes))
            allowed[self.count :] = np.maximum(allowed, GUARD_TOL * np.sqrt(energies))[self.count :]
            residuals = solver.precondition(system(x) - quotients * masses * x)
            errors = np.sqrt(energy.squares(system.fields(residuals))) / GAP / allowed
            if np.linalg.norm(errors) <= self.budget.SAMPLING or attempt == ROUNDS:
                break
            if attempt and not shifted.is_separable:
                solver.try_direct()
            goal = GAP * self.budget.SAMPLING * allowed.min() / np.sqrt(self._block) / 2**attempt
            x = _lobpcg(solver, system, masses, x, goal * np.sqrt(solver.least_share))
        change = energy.norm(_outside_the_span(guess, u)) if guess else 0
        u = {measures: field / allowed for measures, field in u.items()}
        unsolved = {Status.UNSOLVED: float(np.linalg.norm(errors))}
        return MeshSolution(solver, u, energy, 1, self.budget.SAMPLING, change, unsolved)

    def _start(self, masses: Coordinates, is_exact: bool) -> Coordinates:
        """The lowest products of modes, which are the eigenfunctions of a separable operator."""
        lowest = np.argsort(-masses.ravel(), kind="stable")[: self._block]
        x = np.random.default_rng(0).normal(size=(masses.size, self._block))
        x *= masses.reshape(-1, 1) / masses.max() * PERTURBATION * (not is_exact)
        x[lowest, np.arange(self._block)] = 1
        return x.reshape(*masses.shape[:-1], -1)


def _lobpcg(
    solver: Solver, matrix: ModalSystem, masses: Coordinates, x: Coordinates, goal: float
) -> Coordinates:
    """Better vectors, in the order of their eigenvalues."""
    a, b, m = (as_operator(f, x.shape[:-1]) for f in (matrix, masses.__mul__, solver.precondition))
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # that it has not converged, which the caller measures
        found, vectors = lobpcg(
            a, x.reshape(-1, x.shape[-1]), b, m, tol=goal, maxiter=STEPS, largest=False
        )
    return vectors[:, np.argsort(found)].reshape(x.shape)


def _outside_the_span(old: Fields, orthonormal: Fields) -> Fields:
    """What the new functions cannot fit of the old. Within a cluster they may have rotated."""
    plain = next(measures for measures in old if not any(measures))
    overlaps = np.tensordot(orthonormal[plain], old[plain], [range(len(plain))] * 2)
    return combined(old, {m: field @ overlaps for m, field in orthonormal.items()}, -1)


def _check_symmetric(form: Form) -> None:
    if form.axes > 1 and not np.allclose(form.diffusion(0, 1), form.diffusion(1, 0), 1e-12, 0):
        raise ValueError(
            "diffusion must be symmetric, or the eigenvalues need not be real. Pass the same "
            "number or function above and below the diagonal."
        )
