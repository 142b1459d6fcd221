"""The solution of an elliptic problem as a source of the pipeline."""

import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import reduce
from typing import NamedTuple

import numpy as np

from jaxquark._util.arrays import Channels, outer
from jaxquark._util.host import on_host
from jaxquark._util.precision import check_range, in_working_precision
from jaxquark._util.status import Status
from jaxquark.domain.norm import BOUNDARY_WEIGHT, Measure, Measures, Norm
from jaxquark.elliptic.boundary_problem import ROUNDING
from jaxquark.elliptic.form import Fields, Form, combined, fields, slope, values
from jaxquark.elliptic.modes import POINTS, AxisBasis, analysis, cellwise
from jaxquark.elliptic.operator import Operator
from jaxquark.elliptic.refinement import MeshSolution
from jaxquark.elliptic.system import constant_one, gauss_weights
from jaxquark.fitting.float32 import float32_loss
from jaxquark.fitting.pipeline import Fit, fit
from jaxquark.fitting.settings import Settings
from jaxquark.fitting.source import Attempt, Constraints, Measurement, OwnError, Source
from jaxquark.fitting.verification import from_targets
from jaxquark.formats.host_forms import HostExpansion
from jaxquark.formats.term_algebra import constant_terms
from jaxquark.formats.terms import TermsFormat
from jaxquark.frame.boundary import Ends
from jaxquark.lowrank.decompositions import LowRank, compress
from jaxquark.poly.series import CellSeries
from jaxquark.results import Approximant

POLE = 1000  # a mean reaction so far above what the solution sees comes from a pole

# Shares of the squared tolerance: between the first two a second fit pays, and aims at the third.
EXACT, WASTEFUL, RELAXED = 1e-12, 0.25, 0.7
NEARLY_CONSTANT = 0.99  # share of its norm that the mean of such a function has
# Where the cells have run out, terms would follow the meshes' noise by the ten thousand. They
# settle for so many times its size.
TOO_DETAILED, SETTLED = (Status.ROUGH_COEFFICIENT, Status.STRONG_CONVECTION, Status.MAX_CELLS), 2
FEW_BREAKS = 3  # with more, the kinks need elements that are not zero at the upper end


class Weighting(NamedTuple):
    """The form is about `scale` times the square of the norm, under a density on each axis's cells.

    Without the densities, the norm still gives the solution its true energy.
    """

    norm: Norm
    scale: float
    densities: Sequence[np.ndarray]
    boundary_weight: float

    @classmethod
    def of(cls, form: Form, u: Fields, widths: Sequence[np.ndarray]) -> "Weighting":
        axes, mean = form.axes, form.mean(list(map(gauss_weights, widths)))
        means = np.array([mean.diffusion(n).item() for n in range(axes)])
        slopes = [u[slope(n, axes)] ** 2 for n in range(axes)]
        plain = sum(m * s.sum() for m, s in zip(means, slopes))
        true = sum(np.sum(form.diffusion(n) * s) for n, s in enumerate(slopes))
        stiffness = means * (true / plain if plain else 1)
        ratios = (form.diffusion(n) / s * (1 + form.correlation()) for n, s in enumerate(stiffness))
        densities = _separable_bound(_largest_in_cells(reduce(np.maximum, ratios), widths))
        density, squares = _on_points(densities, values(axes)), u[values(axes)] ** 2
        seen = np.sum(form.reaction * squares) / (np.sum(density * squares) or 1)
        typical = mean.reaction.item() / math.prod(map(np.dot, densities, widths))
        mass = max(seen, min(typical, POLE * (seen + stiffness.sum())))
        scale = stiffness.sum() + mass
        robin = max(
            np.max(2 * form.alpha(n) / _on_points(densities, Measure.ENDS.along(n, axes)))
            for n in range(axes)
        )
        norm = Norm("energy", float(mass / scale), tuple((stiffness / scale).tolist()))
        return cls(norm, float(scale), densities, max(BOUNDARY_WEIGHT, float(robin / scale)))

    @property
    def overstates(self) -> bool:
        """Whether the densities can count an error for more than it is."""
        return any(abs(density - 1).max() > 1e-9 for density in self.densities)

    def relaxed(self, share: float) -> "Weighting":
        """With the squared errors inside the box counted at this share."""
        factor = share ** (1 / len(self.densities))
        return self._replace(densities=[factor * density for density in self.densities])

    def roots(self, measures: Measures) -> list[np.ndarray]:
        """The roots of the densities on the cells of a field. The two ends are two cells."""
        pairs = zip(measures, self.densities)
        return [np.ones(2) if m is Measure.ENDS else np.sqrt(density) for m, density in pairs]

    def form(self, pinned: Sequence[tuple[bool, bool]]) -> Form:
        """All that a fit minimises."""
        parts = self.norm.parts(len(pinned)) + self.norm.penalties(pinned, self.boundary_weight / 2)
        return Form({(m, m): self.scale * w * _on_points(self.densities, m) for w, m in parts})


def _largest_in_cells(array: np.ndarray, widths: Sequence[np.ndarray]) -> np.ndarray:
    full = np.broadcast_to(array[..., 0], [POINTS * len(w) for w in widths])
    split = full.reshape([size for w in widths for size in (len(w), POINTS)])
    return split.max(axis=tuple(range(1, split.ndim, 2)))


def _separable_bound(array: np.ndarray) -> list[np.ndarray]:
    """Vectors whose outer product is at least the array, and equal to it if that has rank one.

    An axis along which the array is constant gets ones, unless both are.
    """
    if array.ndim == 1:
        return [array]
    x = (array / np.exp(np.log(array).mean(axis=0))).max(axis=1)
    y = (array / x[:, None]).max(axis=0)
    spans = np.ptp(np.log(x)) + 1e-3, np.ptp(np.log(y)) + 1e-3
    least = x.min() * y.min()
    return [v / v.min() * least ** (span / sum(spans)) for v, span in zip((x, y), spans)]


def _on_points(densities: Sequence[np.ndarray], measures: Measures) -> np.ndarray:
    lines = [
        np.ones(2) if m is Measure.ENDS else d.repeat(POINTS) for m, d in zip(measures, densities)
    ]
    return reduce(outer, lines)[..., None]


def approximant(
    operator: Operator,
    solution: MeshSolution,
    unit: float,
    announce: Callable[[str], None],
    samples: int | None = None,
) -> Approximant:
    """Few terms for a solution that is in multiples of `unit`, with their diagnostics."""
    settings = replace(operator.data.settings, domain=operator.data.cut_domain)
    with on_host():
        solution, offset, pinned = _less_a_constant(operator, solution)
        weighting = Weighting.of(solution.error_form, solution.u, solution.solver.widths)
    for_offset = len(constant_terms(settings.frame, settings.domain)[0]) if offset else 0
    left = settings.with_limits(terms=max(settings.budget.limits.terms - for_offset, 0))

    def fitted(weighting: Weighting) -> Fit:
        source = _source(solution, weighting, pinned, unit, settings.budget.tol)
        return fit(source, left, announce)

    found = fitted(weighting)
    if weighting.overstates and EXACT < (share := _used(found, solution, settings)) < WASTEFUL:
        # A separable bound can be far above the coefficients. The first fit tells how far.
        second = fitted(weighting.relaxed(share / RELAXED))
        found = min(found, second, key=lambda f: (not f.outcome.converged, len(f.space)))
    space, (_, coefficients, outcome, size) = found.terms, found
    height = max(size, abs(offset * unit))
    check_range("u", height, height * settings.budget.tol, coefficients)
    u = Approximant(in_working_precision(coefficients), TermsFormat(space))
    u = u + offset * unit if offset else u
    if for_offset > 1 and len(space) and settings.budget.precision.bits == 32:
        # The slopes of splines that sum to a large constant cancel, and can drown the others.
        loss = (
            float32_loss(u._format.space, np.asarray(u.coefficients), weighting.norm)[0][0] / size
        )
        if loss > max(settings.budget.tol, outcome.error or 0):
            outcome = replace(outcome, error=float(loss), converged=False, status=Status.FLOAT32)
    return replace(u, _outcome=replace(outcome, samples=samples))


def _used(found: Fit, solution: MeshSolution, settings: Settings) -> float:
    """The terms' share of the squared error that the solution's own leaves them."""
    if not found.outcome.converged or not solution.tolerance:
        return 1
    own_sq = (math.hypot(*solution.errors.values()) / solution.tolerance) ** 2
    return (((found.outcome.error or 0) / settings.budget.tol) ** 2 - own_sq) / (1 - own_sq or 1)


def _source(
    solution: MeshSolution, weighting: Weighting, pinned: tuple[Ends, ...], unit: float, tol: float
) -> Source:
    def low_rank(measures: Measures, accuracy: float) -> LowRank:
        field, meshes = solution.u[measures], list(solution.meshes)
        roots = weighting.roots(measures)
        for axis, measure in enumerate(measures):
            if measure is Measure.ENDS:
                field, meshes[axis] = field / np.sqrt(2), np.arange(3) / 2
            else:
                field = cellwise(analysis(), field, axis)
        series = CellSeries.on_meshes(meshes, field).scaled(reduce(outer, roots).ravel())
        return compress(series, accuracy).divided(roots)

    @on_host()
    def in_true_norm(source: Source, attempt: Attempt) -> Measurement:
        """The targets only bound the energy, so the terms' distance from them is rescaled."""
        terms = attempt.on_host
        assert isinstance(terms, HostExpansion)
        bases = list(map(AxisBasis.of, terms.axes, solution.meshes))
        error = combined(solution.u, fields(bases, terms.dense), -terms.scale)
        fitted = weighting.form(pinned).norm(error)
        share = (solution.error_form.norm(error) / fitted) ** 2 if fitted else 1
        distance = np.sqrt(share * attempt.terms.errors_sq.sum())
        return Measurement(math.hypot(distance, source.own.unchecked, attempt.loss))

    errors, root = solution.errors, math.sqrt(weighting.scale)
    own, status = math.hypot(*errors.values()) / root, max(errors, key=errors.__getitem__)
    tolerance = solution.tolerance / root
    densities = weighting.densities if weighting.overstates else ()
    return Source(
        low_rank,
        weighting.norm,
        tolerance / tol,
        tolerance,
        Channels((), False, unit),
        Constraints(pinned, densities=densities, boundary_weight=weighting.boundary_weight),
        from_targets if solution.error_form.is_separable else in_true_norm,
        OwnError(own, SETTLED * own if status in TOO_DETAILED and own > tolerance else 0, status),
    )


def _less_a_constant(
    operator: Operator, solution: MeshSolution
) -> tuple[MeshSolution, float, tuple[Ends, ...]]:
    """Take off constant Dirichlet data, or without any a large mean, which would cost digits.

    Also gives that constant, and the sides on which u is then zero.
    """
    u, axes = solution.u, len(solution.meshes)
    one, sides = constant_one(solution.solver.widths), {}
    for axis, end in operator.equation.dirichlet:
        measures = Measure.ENDS.along(axis, axes)
        sides[axis, end] = (u[measures] / one[measures]).take(end, axis).ravel()
    mean, size = float(np.sum(u[values(axes)] * one[values(axes)])), np.linalg.norm(u[values(axes)])
    given = np.hstack([np.zeros(0), *sides.values()])
    noise = ROUNDING * np.abs(given).max(initial=size)
    if sides:
        offset = float(np.median(given)) if np.ptp(given) <= noise < abs(given[0]) else 0.0
    else:
        offset = mean if abs(mean) > NEARLY_CONSTANT * size else 0.0
    flat = {side for side, found in sides.items() if np.abs(found - offset).max() <= noise}
    pinned = tuple(
        ((axis, 0) in flat, (axis, 1) in flat and len(side.breaks) <= FEW_BREAKS)
        for axis, side in enumerate(operator.domain)
    )
    return solution._replace(u=combined(u, one, -offset)), offset, pinned
