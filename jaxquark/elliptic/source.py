"""The solution of an elliptic problem as a source of the pipeline."""

import math
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from jaxquark._util.arrays import transform
from jaxquark._util.channels import Channels
from jaxquark._util.host import on_host
from jaxquark._util.precision import check_range, in_working_precision
from jaxquark._util.status import Status
from jaxquark.elliptic.boundary import ROUNDING
from jaxquark.elliptic.refinement import MeshSolution, Problem
from jaxquark.fitting.float32 import float32_loss
from jaxquark.fitting.norm import Measures, measured
from jaxquark.fitting.pipeline import fit
from jaxquark.fitting.source import Reference
from jaxquark.frame.boundary import Ends
from jaxquark.lowrank.series import CellSeries
from jaxquark.lowrank.tucker import LowRank, compress
from jaxquark.results import Approximant
from jaxquark.results.algebra import constant_terms


def solution(problem: Problem, announce: Callable[[str], None]) -> Approximant:
    """Few terms that solve the problem, with their diagnostics."""
    settings = problem.settings
    with on_host():
        reference, offset = _reference(problem)
    for_offset = len(constant_terms(settings.frame, settings.domain)[0]) if offset else 0
    left = settings.with_limits(terms=max(settings.budget.limits.terms - for_offset, 0))
    found = fit(lambda share: reference, left, announce)
    space, (_, coefficients, outcome, size) = found.terms, found
    height = max(size, abs(offset))
    check_range("u", height, height * settings.budget.tol, coefficients)
    u = Approximant(in_working_precision(coefficients), space)
    u = u + offset if offset else u
    if for_offset > 1 and len(space) and settings.budget.precision.bits == 32:
        # The slopes of splines that sum to a large constant cancel, and can drown the others.
        loss = float32_loss(u._space, np.asarray(u.coefficients), reference.norm)[0][0] / size
        if loss > max(settings.budget.tol, outcome.error or 0):
            outcome = replace(outcome, error=float(loss), converged=False, status=Status.FLOAT32)
    return replace(u, _outcome=outcome)


def _reference(problem: Problem) -> tuple[Reference, float]:
    """The solution less a constant, and that constant, which is the value of constant sides."""
    fine, errors = problem.resolve()
    offset, pinned = _constant_sides(fine)
    u = fine.u.copy()
    u[(slice(2),) * len(pinned)] -= offset  # the two lines of an axis sum to one
    modes = [CellSeries.on_meshes([m], axis.values) for m, axis in zip(fine.meshes, fine.axes)]

    def low_rank(measures: Measures, accuracy: float) -> LowRank:
        factors = list(map(measured, measures, modes))
        coordinates = transform([factor.matrix for factor in factors], u)
        meshes = [factor.meshes[0] for factor in factors]
        return compress(CellSeries.on_meshes(meshes, coordinates), accuracy)

    tolerance = fine.tolerance(tol := problem.settings.budget.tol)
    reference = Reference(
        low_rank,
        problem.operator.energy(),
        tolerance / tol,
        tolerance,
        Channels((), False, problem.unit),
        pinned,
        samples=lambda: problem.rhs.function.samples,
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
