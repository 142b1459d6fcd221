"""The solution of an elliptic problem as a source of the pipeline."""

import math

import numpy as np

from jaxquark._util.arrays import transform
from jaxquark._util.channels import Channels
from jaxquark.elliptic.boundary import ROUNDING
from jaxquark.elliptic.refinement import MeshSolution, Problem
from jaxquark.fitting.norm import Measures, measured
from jaxquark.fitting.source import Reference
from jaxquark.frame.boundary import Ends
from jaxquark.lowrank.piecewise import Piecewise
from jaxquark.lowrank.tucker import LowRank, compress


def reference_solution(problem: Problem) -> tuple[Reference, float]:
    """The solution less a constant, and that constant, which is the value of constant sides."""
    solution, errors = problem.resolve()
    offset, pinned = _constant_sides(solution)
    u = solution.u.copy()
    u[(slice(2),) * len(pinned)] -= offset  # the two lines of an axis sum to one
    modes = [
        Piecewise.on_meshes([m], axis.values) for m, axis in zip(solution.meshes, solution.axes)
    ]

    def low_rank(measures: Measures, accuracy: float) -> LowRank:
        factors = list(map(measured, measures, modes))
        coordinates = transform([factor.matrix for factor in factors], u)
        meshes = [factor.meshes[0] for factor in factors]
        return compress(Piecewise.on_meshes(meshes, coordinates), accuracy)

    tolerance = solution.tolerance(tol := problem.settings.budget.tol)
    reference = Reference(
        low_rank,
        problem.operator.energy(),
        tolerance / tol,
        tolerance,
        Channels((), False, problem.unit),
        pinned,
        samples=problem.rhs.function.samples,
        unchecked_error=math.hypot(*errors.values()),
        status=max(errors, key=errors.__getitem__),
    )
    return reference, offset * problem.unit


def _constant_sides(solution: MeshSolution) -> tuple[float, tuple[Ends, ...]]:
    """The value of constant boundary data or else zero, and the sides that have this value."""
    values, noise = np.hstack(solution.sides), ROUNDING * solution.size
    offset = float(values[0, 0]) if np.ptp(values) <= noise < abs(values[0, 0]) else 0.0
    flat = [np.abs(pair - offset).max(axis=1) <= noise for pair in solution.sides]
    return offset, tuple((bool(low), bool(high)) for low, high in flat)
