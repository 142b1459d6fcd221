"""From a problem to few terms that solve it."""

import math
from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from jaxquark._util.host import one_blas_thread
from jaxquark.elliptic.boundary import ROUNDING
from jaxquark.elliptic.reference import Coefficients, coordinates
from jaxquark.elliptic.refinement import Obstacle, Problem, Reference
from jaxquark.fitting.outcome import Outcome
from jaxquark.fitting.pipeline import SEPARATION, check_range
from jaxquark.fitting.proxy import DEGREE
from jaxquark.fitting.separation import Panels, Piecewise, Separated, separate
from jaxquark.fitting.sobolev import fit_targets
from jaxquark.fitting.targets import Measure, Target
from jaxquark.formats.space import Space
from jaxquark.frame.boundary import Ends

AIM = 0.98  # share of the tolerance that the terms and the reference aim at together


class Solved(NamedTuple):
    """The solution is offset + Σ c w⁻¹ ψ."""

    coefficients: np.ndarray
    space: Space
    offset: float
    report: Outcome
    obstacle: Obstacle  # what is to blame if the tolerance is missed


def solve_adaptively(problem: Problem, announce: Callable[[str], None]) -> Solved:
    with one_blas_thread():
        announce("resolve the problem")
        reference, errors = problem.resolve()
        tolerance, doubt = reference.tolerance(problem.settings.tol), math.hypot(*errors.values())
        goal = max(np.sqrt(max((AIM * tolerance) ** 2 - doubt**2, 0)), doubt / 3, 1e-100)

        announce("choose terms")
        offset, pinned = _constant_sides(reference)
        most = problem.settings.max_terms - bool(offset)
        settings = replace(problem.settings, zero_boundary=pinned, max_terms=most)
        targets = _targets(reference, offset, pinned, SEPARATION * goal)
        fit = fit_targets(targets, goal, settings)

    coefficients, size = fit.coefficients[:, 0] * problem.unit, reference.size * problem.unit
    check_range("u", size, settings.tol * size, coefficients, settings.precision)
    inside = [Measure.ENDS not in target.measures for target in targets]
    error = math.hypot(np.sqrt(fit.errors[inside].sum()), doubt)
    converged = bool(max(error, np.sqrt(fit.errors.sum())) <= max(tolerance, 1e-100))
    relative = error * settings.tol / tolerance if tolerance else 0.0
    report = Outcome(relative, None, converged, problem.source.function.samples, fit.tree)
    stall = Obstacle.SINGLE if settings.precision.bits == 32 else Obstacle.STALL
    obstacle = max(errors, key=errors.__getitem__) if doubt > tolerance / 2 else stall
    return Solved(
        coefficients,
        Space(settings.frame, settings.domain, fit.rows),
        offset * problem.unit,
        report,
        Obstacle.TERMS if fit.capped else obstacle,
    )


def _constant_sides(reference: Reference) -> tuple[float, tuple[Ends, ...]]:
    """The value of constant boundary data or else zero, and the sides that have this value."""
    values, noise = np.hstack(reference.sides), ROUNDING * reference.size
    offset = float(values[0, 0]) if np.ptp(values) <= noise < abs(values[0, 0]) else 0.0
    flat = [np.abs(pair - offset).max(axis=1) <= noise for pair in reference.sides]
    return offset, tuple((bool(low), bool(high)) for low, high in flat)


def _targets(
    reference: Reference, offset: float, pinned: tuple[Ends, ...], accuracy: float
) -> list[Target]:
    """The reference solution without its offset, as each part of the norm sees it."""
    u, operator = reference.u.copy(), reference.operator
    u[(slice(2),) * len(pinned)] -= offset  # the two lines of an axis sum to one
    targets = []
    for weight, measures in operator.energy():
        if weight > 0:
            panels = _panels(reference, coordinates(reference.axes, measures, u))
            targets.append(Target(weight, measures, separate(panels, accuracy / weight**0.5)))
    for weight, measures in operator.boundary(pinned):
        targets.append(Target(weight, measures, _traces(reference, measures, u)))
    return targets


def _panels(reference: Reference, array: np.ndarray) -> Panels:
    meshes, axes = reference.meshes, len(reference.meshes)
    low, width = (
        np.stack(np.meshgrid(*lines, indexing="ij"), axis=-1).reshape(-1, axes)
        for lines in ([mesh[:-1] for mesh in meshes], map(np.diff, meshes))
    )
    blocks = array.reshape([n for mesh in meshes for n in (len(mesh) - 1, DEGREE + 1)])
    blocks = blocks.transpose(*range(0, 2 * axes, 2), *range(1, 2 * axes, 2))
    blocks = (blocks.reshape(len(low), -1).T / np.sqrt(width.prod(axis=1))).T
    return Panels(low, width, blocks.reshape(len(low), *[DEGREE + 1] * axes, 1))


def _traces(reference: Reference, measures: tuple[Measure, ...], u: Coefficients) -> Separated:
    """The function that is linear between the two sides at the ends of one axis."""
    core = np.take(u[..., 0], [0, 1], measures.index(Measure.ENDS))
    factors = []
    for n, (measure, mesh, axis) in enumerate(zip(measures, reference.meshes, reference.axes)):
        if measure is Measure.ENDS:
            values = axis.values[:, :2]
        else:
            sides = axis.values @ np.moveaxis(core, n, 0)
            values = np.linalg.svd(sides, full_matrices=False)[0]
            core = np.moveaxis(values.T @ sides, 0, n)
        factors.append(Piecewise(mesh, values.reshape(-1, DEGREE + 1, 2)))
    return Separated(tuple(factors), core[..., None])
