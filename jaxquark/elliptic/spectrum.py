"""The lowest eigenvalues and their eigenfunctions, on adaptive meshes."""

import math
from collections.abc import Sequence

import numpy as np

from jaxquark._util.status import Status
from jaxquark.elliptic.equation import Equation
from jaxquark.elliptic.form import Fields, Form, combined, values
from jaxquark.elliptic.krylov import RESTARTS, STEPS, Solver, on_columns
from jaxquark.elliptic.operator import Operator
from jaxquark.elliptic.refinement import MeshSolution, Refinement
from jaxquark.elliptic.system import Coordinates
from jaxquark.fitting.settings import Settings
from jaxquark.formats.partition import DEGREE
from jaxquark.linalg.lobpcg import Eigenpairs, lobpcg

MAX_COUNT = 300
# Further vectors keep a cluster whole and speed up the last ones. They are resolved to this error,
# so that none hides a lower eigenvalue.
GUARDS, GUARD_TOL = 3, 0.01
MODES_PER_VECTOR = 4  # on the first meshes; the search space takes three
GAP = 0.1  # a residual bounds the error up to the relative gap, which is taken to be this
PERTURBATION = 1e-3  # of the first guess, so that it has a part of every symmetry
ZERO = 1e-15  # share of an eigenfunction's energy, below which an eigenvalue counts as zero


class Spectrum:
    """`settings` has the tolerance of the eigenfunctions, and `tol` is that of the eigenvalues.

    The energy norm is that of the operator, shifted so that its reaction starts just above zero.
    """

    def __init__(self, equation: Equation, settings: Settings, count: int, tol: float) -> None:
        self.equation, self.budget, self.count, self.tol = equation, settings.budget, count, tol
        self.operator, self._block = Operator(equation, settings), count + GUARDS + count // 5
        form = self.operator.coarse
        self._least = min(form.diffusion(n).min() for n in range(form.axes))
        self._shift = form.reaction.min() - self._least
        self.operator.require((MODES_PER_VECTOR * self._block) ** (1 / form.axes) / DEGREE + 1)

    def resolve(self) -> tuple[np.ndarray, float, list[MeshSolution]]:
        """The eigenvalues, their largest relative error, and functions of mean square 1."""
        block, solutions = Refinement(self.operator, self._solve).refine(), []
        plain = values(len(block.meshes))
        for n in range(self.count):
            column = block.u[plain][..., n]
            size = np.copysign(np.linalg.norm(column), column.flat[abs(column).argmax()])
            u = {measures: field[..., n : n + 1] / size for measures, field in block.u.items()}
            errors = {cause: error / abs(size) for cause, error in block.errors.items()}
            tolerance = self.budget.tol * block.error_form.norm(u)
            solutions.append(block._replace(u=u, tolerance=tolerance, errors=errors))
        form = self.operator.form(block.meshes)
        found = np.concatenate([form.squares(each.u) for each in solutions])  # Rayleigh quotients
        errors_sq = np.array([math.hypot(*each.errors.values()) ** 2 for each in solutions])
        error = float(np.max(errors_sq / self._sizes(found - self._shift)[1]))
        return np.sort(found) * self.operator.scale, error, solutions

    def _sizes(self, shifted: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """What the squared errors of the functions and of the eigenvalues are relative to."""
        energies = np.maximum(abs(shifted), max(abs(shifted[0]), self._least))
        return energies, np.maximum(abs(shifted + self._shift), ZERO / self.tol * energies)

    def _allowed(self, shifted: np.ndarray) -> np.ndarray:
        """The error of each function in energy. Its square is that of its eigenvalue."""
        energies, eigenvalues = self._sizes(shifted)
        wanted = np.minimum(self.budget.tol**2 * energies, self.tol * eigenvalues)
        is_guard = np.arange(len(shifted)) >= self.count
        return np.sqrt(np.where(is_guard, GUARD_TOL**2 * energies, wanted))

    def _solve(
        self, meshes: Sequence[np.ndarray], guess: Fields | None, is_direct: bool
    ) -> MeshSolution:
        """The eigenfunctions, each scaled so that it may have an error of 1."""
        form, plain = self.operator.form(meshes), values(len(meshes))
        _check_symmetric(form)
        shifted = form.plus(plain, -self._shift)
        energy = shifted.plus(plain, -self._least).energy().plus(plain, self._least)
        solver = Solver(self.equation, energy, meshes, is_direct)
        masses = Form({(plain, plain): np.ones((1,) * (len(meshes) + 1))}).diagonal(
            solver.system.axes
        )
        masses = masses * solver.system.scales**2
        start = solver.nearest(guess) if guess else self._start(masses, form.is_separable)
        pairs, error = self._iterate(solver, shifted, masses, start)
        u = solver.system.fields(pairs.vectors.reshape(start.shape))
        change = energy.norm(_outside_the_span(guess, u)) if guess else 0
        u = {measures: field / self._allowed(pairs.values) for measures, field in u.items()}
        return MeshSolution(
            solver, u, energy, 1, self.budget.SAMPLING, change, {Status.UNSOLVED: error}
        )

    def _start(self, masses: Coordinates, is_exact: bool) -> Coordinates:
        """The lowest products of modes, which are the eigenfunctions of a separable operator."""
        lowest = np.argsort(-masses.ravel(), kind="stable")[: self._block]
        x = np.random.default_rng(0).normal(size=(masses.size, self._block))
        x *= masses.reshape(-1, 1) / masses.max() * PERTURBATION * (not is_exact)
        x[lowest, np.arange(self._block)] = 1
        return x.reshape(*masses.shape[:-1], -1)

    def _iterate(
        self, solver: Solver, form: Form, masses: Coordinates, start: Coordinates
    ) -> tuple[Eigenpairs, float]:
        """The pairs by LOBPCG, and their error as a share of what is allowed."""
        shape, vectors = masses.shape[:-1], start.reshape(masses.size, -1)
        maps = (
            on_columns(f, shape)
            for f in (solver.system._replace(form=form).apply, solver.precondition)
        )
        matrix, precondition = maps

        def allowed(shifted: np.ndarray) -> np.ndarray:
            return GAP * solver.reliability * self._allowed(shifted)

        def goal(shifted: np.ndarray) -> np.ndarray:
            return allowed(shifted) * self.budget.SAMPLING / math.sqrt(len(shifted))

        while True:
            steps = STEPS * (RESTARTS if solver.is_last_resort else 1)
            pairs = lobpcg(matrix, masses.reshape(-1, 1), precondition, vectors, goal, steps)
            error = float(np.linalg.norm(pairs.residuals / allowed(pairs.values)))
            if error <= self.budget.SAMPLING or not solver.try_direct():
                return pairs, error
            vectors = pairs.vectors


def _outside_the_span(old: Fields, orthonormal: Fields) -> Fields:
    """What the new functions cannot fit of the old. Within a cluster they may have rotated."""
    plain = next(measures for measures in old if not any(measures))
    new_values, old_values = (u[plain].reshape(-1, u[plain].shape[-1]) for u in (orthonormal, old))
    overlaps = new_values.T @ old_values
    return combined(old, {m: field @ overlaps for m, field in orthonormal.items()}, -1)


def _check_symmetric(form: Form) -> None:
    if form.axes > 1 and not np.allclose(form.diffusion(0, 1), form.diffusion(1, 0), 1e-12, 0):
        raise ValueError(
            "diffusion must be symmetric, or the eigenvalues need not be real. Pass the same "
            "number or function above and below the diagonal."
        )
