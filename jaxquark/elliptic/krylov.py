"""The Galerkin system of a mesh on the host, and its solution by preconditioned GMRES."""

import math
from collections.abc import Callable, Sequence
from functools import cached_property

import numpy as np
from scipy.sparse.linalg import LinearOperator, gmres

from jaxquark.domain.axes import Warp
from jaxquark.elliptic.condensation import Condensation
from jaxquark.elliptic.equation import Equation
from jaxquark.elliptic.form import Fields, Form, tested
from jaxquark.elliptic.modes import EndWeights, modes
from jaxquark.elliptic.system import Coordinates, ModalSystem, gauss_weights

REDUCTION = 1e-3  # of the error by one solve; iterative refinement does the rest
STEPS = 60  # with fast diagonalisation; a factorisation costs about as much
MAX_FACTORED = 4096  # cells, whose factors take a gigabyte
RESTARTS = 4  # where there is no better preconditioner to turn to
BASIS_FLOATS = 6e7  # that the Krylov vectors may take
INVERSE_ITERATIONS = 3


class Solver:
    """Solves by fast diagonalisation, or once that has been too slow by a factorisation."""

    def __init__(
        self, equation: Equation, form: Form, meshes: Sequence[np.ndarray], is_direct: bool = False
    ) -> None:
        self.form, self.meshes, self.widths = form, meshes, list(map(np.diff, meshes))
        self.mean = form.energy().mean(list(map(gauss_weights, self.widths)))
        self._ends = [_end_weights(equation, self.mean, axis) for axis in range(len(meshes))]
        self.system = ModalSystem.of(form, list(map(modes, meshes, self._ends)), self.widths)
        self._can_factor = math.prod(map(len, self.widths)) <= MAX_FACTORED
        self.is_direct = is_direct and self._can_factor

    @cached_property
    def _factors(self) -> Condensation:
        return Condensation(self.system, self.widths, self._ends)

    def precondition(self, residual: Coordinates) -> Coordinates:
        return self._factors(residual) if self.is_direct else residual / self.system.diagonal

    @property
    def is_last_resort(self) -> bool:
        return self.is_direct or not self._can_factor

    def try_direct(self) -> bool:
        """Turn to the factorisation, if that is a change and affordable."""
        has_turned = not self.is_last_resort
        self.is_direct |= has_turned
        return has_turned

    @property
    def reliability(self) -> float:
        """A lower bound on the preconditioned residual over the error, as far as diffusion goes."""
        if self.is_direct:
            return 1
        least = min(a.min() / a.max() for a in map(self.form.diffusion, range(self.form.axes)))
        return math.sqrt(least * np.min(1 - self.form.correlation()))

    def solve(self, residual: Coordinates) -> tuple[Coordinates, bool]:
        """An approximate solution, and whether GMRES has reached its goal."""
        if self.form.is_separable and not self.is_direct:
            return self.precondition(residual), True
        product = on_columns(lambda u: self.precondition(self.system.apply(u)), residual.shape[:-1])
        found, failed = gmres(
            LinearOperator((residual.size,) * 2, product, dtype=float),
            self.precondition(residual).ravel(),
            rtol=REDUCTION * self.reliability,
            restart=min(STEPS, int(BASIS_FLOATS / residual.size)),
            maxiter=RESTARTS if self.is_last_resort else 1,
        )
        if failed and self.try_direct():
            return self.solve(residual)
        return found.reshape(residual.shape), not failed

    def nearest(self, u: Fields) -> Coordinates:
        """The projection of u on the modes, in the energy of the averaged form."""
        sizes = self.mean.diagonal(self.system.axes)
        products = tested(self.system.axes, self.mean.fluxes(u))
        return products / np.where(sizes > 0, sizes, np.inf) / self.system.scales

    @cached_property
    def amplification(self) -> float:
        """How much a negative reaction magnifies a load, in energy. It is by inverse iteration."""
        if all(c.min() >= 0 for c in self.form.lower_order):
            return 1.0
        system, positive = self.system, self.form.energy(abs)
        random = np.random.default_rng(0).normal(size=system.scales.shape)
        u, growth = system.fields(random / np.abs(system.diagonal)), 1.0
        for _ in range(INVERSE_ITERATIONS):
            u = system.fields(self.solve(system.tested(positive.fluxes(u)) / positive.norm(u))[0])
            growth = max(growth, positive.norm(u))
        return growth


def on_columns(apply: Callable[..., Coordinates], shape: tuple) -> Callable[..., np.ndarray]:
    """A map of modal coordinates of this shape, as one of a vector or of a matrix's columns."""
    return lambda columns: apply(columns.reshape(*shape, columns.size // math.prod(shape))).reshape(
        columns.shape
    )


def _end_weights(equation: Equation, mean: Form, axis: int) -> EndWeights:
    if equation.domain[axis].warp is Warp.WRAP:
        return None
    ratios = np.broadcast_to((mean.alpha(axis) / mean.diffusion(axis)).ravel(), 2)
    low, high = np.where(equation.given_ends[axis], np.inf, ratios).tolist()
    return low, high
