"""Refine the meshes and the samples until the reference solution is well within the tolerance."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from enum import Enum
from functools import cached_property
from typing import Any

import numpy as np

from jaxquark._util.arrays import unfold
from jaxquark._util.precision import ENABLE_X64
from jaxquark.elliptic.boundary import ROUNDING, Boundary
from jaxquark.elliptic.data import TRACED, check_arguments, is_traced, scalar_function
from jaxquark.elliptic.mesh import COARSEST, split
from jaxquark.elliptic.modes import Modes, modes
from jaxquark.elliptic.operator import Operator
from jaxquark.elliptic.reference import Coefficients, Sides, coordinates, solve_on_modes
from jaxquark.elliptic.source import Source, project
from jaxquark.fitting.proxy import DEGREE, TAIL
from jaxquark.fitting.sampling import BULK, SHARE, UNDERESTIMATE, Resolved
from jaxquark.fitting.settings import Settings
from jaxquark.fitting.shortfall import Shortfall
from jaxquark.fitting.targets import Measure

MAX_CELLS = {1: 256, 2: 128}  # on an axis, by the number of axes; its SVD then takes seconds
NARROWEST = 2.0**-46  # of a cell; at the upper end it then holds 128 floats
NOISE = 3e-14  # rounding errors in the energy norm, relative to the values that they come from
# The squares of the next degrees are taken to fall so many times more slowly than the last did,
# and to no less than this share: a faint singularity can hide under a smooth part.
CAUTION, FASTEST_FALL = 10, 0.02


class Obstacle(Enum):
    """Why a solution can miss its tolerance, and the remedy."""

    TERMS = "It needs more than {terms} terms. Raise tol, or max_terms if that is set."
    SOURCE = "rhs is not resolved. It may have a jump along a curve, a pole, or noise. Raise tol."
    DEPTH = (
        "The solution is too singular for the finest cells. boundary may have a jump, or rhs a "
        "pole. Raise tol, or smooth the data."
    )
    CELLS = "The solution has too much fine detail. Raise tol, or smooth the data."
    JUMP = "boundary has a small jump. Make it continuous, or raise tol."
    SINGLE = f"Rounding to 32 bits is in the way. Raise tol, or call {ENABLE_X64} first."
    STALL = "More terms did not lower the error. Rounding errors are the likely cause. Raise tol."


@dataclass(frozen=True, eq=False)
class Reference:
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
        """The coordinates of the slopes, and then of the values."""
        return [coordinates(self.axes, measures, self.u) for _, measures in self.operator.form()]

    @cached_property
    def size(self) -> float:
        """The root mean square of u, or its largest boundary value."""
        return float(max(np.linalg.norm(self.parts[-1]), np.abs(np.hstack(self.sides)).max()))

    @cached_property
    def norm(self) -> float:
        """The energy norm. With boundary data a negative reaction could cancel all of it."""
        *slopes, values = (w * np.sum(p**2) for (w, _), p in zip(self.operator.form(), self.parts))
        return float(np.sqrt(max(sum(slopes) + values, self.operator.coercivity * sum(slopes))))

    def tolerance(self, tol: float) -> float:
        """The absolute error that is allowed. A constant has no energy to be relative to."""
        return tol * self.norm if self.norm > NOISE * self.size else NOISE * self.size

    def tails(self, axis: int) -> np.ndarray:
        """The squared error of each cell: that of its top degrees, or less if they fall fast."""
        top, below = tails = np.zeros((2, len(self.meshes[axis]) - 1))
        for (weight, measures), part in zip(self.operator.energy(), self.parts):
            squares = np.sum(unfold(part, axis) ** 2, axis=1).reshape(-1, DEGREE + 1)
            descending = squares.T[::-1][int(measures[axis] is Measure.SLOPES) :]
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
        self.source = source = Source(
            scalar_function("rhs", rhs, settings.domain), settings, operator
        )
        self.boundary = Boundary(boundary, settings.domain)
        self._meshes = [COARSEST] * self.settings.axes
        pull = np.abs(source.witnesses.values).max() * source.scale / self.operator.scale
        height = np.abs(np.hstack(self.boundary.sample(self._meshes))).max()
        self.unit = max(pull, height) or 1.0
        self._load_unit = source.scale / self.operator.scale / self.unit if pull else 1.0
        source.allowed = source.share * height / self.unit / self._load_unit

    def resolve(self) -> tuple[Reference, dict[Obstacle, float]]:
        """The reference solution, and the errors that it is thought to have from each cause."""
        self.source.resolve()
        size = self._solve().size * self.unit
        meshes = self.boundary.refine(self._meshes, self.settings, size)
        self._meshes = [_thinned(mesh, MAX_CELLS[len(meshes)]) for mesh in meshes]
        jump = self.boundary.largest_jump(self._meshes, size) / self.unit
        reference, errors, self.source.share = self._solve(), None, 0
        while True:  # how well the source must be known depends on the solution's norm
            self.source.allowed = reference.tolerance(self.settings.tol) / self._load_unit
            previous, (resolved, _) = self.source.proxy, self.source.resolve()
            if errors is not None and self.source.proxy is previous:
                break
            reference, errors = self._refine()
            if resolved.shortfall:
                break
        errors[Obstacle.SOURCE] = self._source_error(resolved, reference)
        errors[Obstacle.JUMP] = jump if jump > ROUNDING * reference.size else 0
        return reference, errors

    def _solve(self) -> Reference:
        sides = [values / self.unit for values in self.boundary.sample(self._meshes)]
        load = self._load_unit * project(self.source.proxy, self._meshes)
        return Reference(self.operator, self._meshes, load, sides)

    def _refine(self) -> tuple[Reference, dict[Obstacle, float]]:
        """Split the cells with the largest tails, until all are small or none can be split."""
        limits = [max(NARROWEST, 64 * side.spacing) for side in self.settings.domain]
        while True:
            reference, meshes = self._solve(), self._meshes
            allowed = max(SHARE * reference.tolerance(self.settings.tol), NOISE * reference.size)
            tails = [reference.tails(axis) for axis in range(len(meshes))]
            free = [t * (np.diff(mesh) >= 2 * w) for t, mesh, w in zip(tails, meshes, limits)]
            errors = np.concatenate(free)
            stuck = np.sum(np.concatenate(tails) - errors)
            least = max(allowed**2 / len(errors), BULK * errors.max())
            finer = [split(mesh, e >= least, w) for mesh, e, w in zip(meshes, free, limits)]
            too_many = max(map(len, finer)) > MAX_CELLS[len(meshes)] + 1
            if errors.sum() <= max(allowed**2, stuck) or too_many:
                deep, rest = UNDERESTIMATE * np.sqrt([stuck, errors.sum()])
                cause = Obstacle.CELLS if too_many else Obstacle.STALL
                return reference, {Obstacle.DEPTH: deep, cause: rest}
            self._meshes = finer

    def _source_error(self, resolved: Resolved, reference: Reference) -> float:
        """The sampler's bound is too gloomy along a curve; there, see what fewer samples change."""
        if resolved.shortfall not in (Shortfall.SAMPLES, Shortfall.NOISE):
            return resolved.reachable * self._load_unit
        third = len(self.source.proxy) / 3
        coarser = min(self.source.earlier, key=lambda proxy: abs(np.log(len(proxy) / third)))
        change = reference.load - self._load_unit * project(coarser, reference.meshes)
        sides = [0 * values for values in reference.sides]
        return Reference(self.operator, reference.meshes, change, sides).norm


def _thinned(breaks: np.ndarray, cells: int) -> np.ndarray:
    """A dyadic mesh without its finest levels, so that it has at most so many cells."""
    while len(breaks) > cells + 1:
        ticks = breaks / (2 * np.diff(breaks).min())
        breaks = breaks[ticks == ticks.round()]
    return breaks
