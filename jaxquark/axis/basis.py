"""The choice of the elements of one axis."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from jaxquark._util.arrays import norms_sq
from jaxquark._util.status import Limits
from jaxquark.axis import candidates
from jaxquark.axis.dictionary import Dictionary
from jaxquark.axis.system import AxisSystem, Functions, Measure
from jaxquark.frame import Frame
from jaxquark.frame.boundary import Ends, ramps, vanishes
from jaxquark.frame.indices import Rows, is_polynomial
from jaxquark.linalg.greedy import backward_elimination, forward_selection
from jaxquark.linalg.least_squares import Factor
from jaxquark.linalg.reweighting import decaying_selection
from jaxquark.linalg.stepwise import Goal, stepwise_selection

ROUGHNESS = 1 / 20  # share of the axis's error above which an interval brings candidates
# The candidates were too few if the squared error exceeds MISS times its goal, unless the relative
# error is below NOISE, where rounding is the likelier cause.
MISS, NOISE = 3, 1e-11
# Polynomials that stepwise regression starts from: few suit a singular point, and many a layer or a
# wave. The second start is tried while the first has given a basis of at most SHORT elements.
STARTS, SHORT = (4, candidates.ROOT_POLYNOMIALS), 64
SPARE_DEGREES = 4  # beyond those of the Legendre series, which ignores pinned ends
MAX_POLYNOMIALS = 2048
DEGREES_PER_CELL = 4  # polynomials tried for each rough interval; splines need two or three
# Polynomials alone compete if they are fewer than so many times a mixture. They win outright if they
# are fewer than so many times the rough intervals, each of which would need an element.
SMOOTH = 1.5


class AxisTarget(NamedTuple):
    """Orthonormal functions that a measure of the elements should fit, and how much each counts."""

    measure: Measure
    functions: Functions
    weights: np.ndarray


class Basis(NamedTuple):
    """The chosen elements of an axis, and their factor with the functions of each target."""

    elements: Dictionary
    factors: list[Factor]
    limited: bool = False  # whether `max_candidates` kept it from being larger


@dataclass(frozen=True)
class BasisOptions:
    """What the elements of an axis must achieve, and where they come from."""

    error_sq: float  # that the axis may cause, for each measure
    damping: float
    frame: Frame
    limits: Limits
    pinned: Ends = (False, False)  # the ends at which every element is to be zero
    given: Rows | None = None  # candidates, in place of those that suit the targets
    decaying: bool = False  # whether the coefficients must decay, for truncation without a refit


def select_basis(targets: Sequence[AxisTarget], options: BasisOptions) -> list[Basis]:
    """Few elements that fit the targets: polynomials alone, and mixtures with splines.

    A mixture is found by stepwise regression among candidates at the places where the targets are
    rough. Which of the bases gives the fewest terms depends on the other axes, so all are returned.
    The targets must share a mesh, except for those at the ends.
    """
    if options.given is not None:
        return _mixtures(targets, options.given, options)
    inner = [target for target in targets if target.measure is not Measure.ENDS]
    series = np.dstack([target.functions.coefficients * target.weights for target in inner])

    def rough_cells(share: float) -> candidates.Cells:
        breaks, level = inner[0].functions.meshes[0], options.limits.level
        return candidates.rough_cells(breaks, series, share**2 * options.error_sq, level)

    def mixtures(cells: candidates.Cells) -> list[Basis]:
        rows, limited = candidates.within(options.limits.candidates, options.frame, cells)
        bases = _mixtures(targets, _pinned(inner[0], rows, options), options)
        return [basis._replace(limited=basis.limited or limited) for basis in bases]

    cells = rough_cells(ROUGHNESS)
    smooth = _polynomials(targets, len(cells), options) if options.frame.enriched else None
    if smooth and len(smooth.elements) < SMOOTH * len(cells):
        return [smooth]
    bases = mixtures(cells)
    least = max(MISS * options.error_sq, NOISE**2 * np.sum(series**2))
    if all(not basis.limited and _error_sq(basis, targets) > least for basis in bases):
        bases += mixtures(rough_cells(ROUGHNESS**2))
    if smooth and len(smooth.elements) < SMOOTH * len(bases[0].elements):
        return [smooth, *bases]
    return bases


def _error_sq(basis: Basis, targets: Sequence[AxisTarget]) -> float:
    return sum(f.weighted(target.weights).error_sq for f, target in zip(basis.factors, targets))


def _polynomials(targets: Sequence[AxisTarget], cells: int, options: BasisOptions) -> Basis | None:
    """As many polynomials as the targets' Legendre series need, unless that is very many."""
    most = DEGREES_PER_CELL * cells + 2 * candidates.ROOT_POLYNOMIALS
    most, count = min(most, MAX_POLYNOMIALS, options.limits.elements), 1
    legendre = Dictionary(options.frame, candidates.polynomials(most))
    for measure, (functions, weights) in _by_measure(targets).items():
        if measure is not Measure.ENDS:
            system = AxisSystem(legendre, Measure.VALUES, functions)
            series = system.matrix.correlate(values := system.targets * weights)
            rest = values - system.matrix.combine(np.arange(most), series)
            tails_sq = np.sum(rest**2) + np.cumsum(np.r_[0, norms_sq(series)[::-1]])
            if tails_sq[0] > options.error_sq:
                return None
            count = max(count, int(np.sum(tails_sq > options.error_sq)) + measure.derivative)
    rows = candidates.polynomials(count + SPARE_DEGREES, options.pinned)
    elements = Dictionary(options.frame, rows)
    systems = {m: AxisSystem(elements, m, f) for m, (f, _) in _by_measure(targets).items()}
    return _factored(targets, elements, systems, np.arange(len(rows)), options.damping, options)


def _mixtures(targets: Sequence[AxisTarget], rows: Rows, options: BasisOptions) -> list[Basis]:
    """Stepwise regression from each start: for the slopes, and then for the values."""
    pool, groups = Dictionary(options.frame, rows), _by_measure(targets)
    systems = {measure: AxisSystem(pool, measure, f) for measure, (f, _) in groups.items()}
    measures = [measure for measure in (Measure.SLOPES, Measure.VALUES) if measure in groups]
    goal = Goal(options.error_sq, max(options.limits.elements // len(measures), 1))
    degree, level, _, _ = rows.T
    coarse = (level < options.frame.coarsest_level) & (degree == 0)

    def search(start: int) -> Basis:
        chosen = np.union1d(0, np.flatnonzero(coarse | is_polynomial(rows) & (degree < start)))
        damping, limited = np.full(len(rows), options.damping), False
        for measure in measures:
            matrix, values = systems[measure].matrix, systems[measure].targets * groups[measure][1]
            if options.decaying:
                found, damping[found] = decaying_selection(matrix, values, damping, chosen, goal)
            else:
                found = stepwise_selection(matrix, values, damping, chosen, goal)
            # With several targets the start stays: slopes miss a constant, but a fit needs it.
            chosen = found if len(targets) == 1 else np.union1d(chosen, found)
            limited |= len(found) >= goal.max_columns
        basis = _factored(targets, pool, systems, chosen, damping[chosen], options)
        return basis._replace(limited=limited)

    first = search(STARTS[0])
    is_worth_more = len(first.elements) <= SHORT and options.frame.enriched
    return [first, search(STARTS[1])] if is_worth_more else [first]


def _factored(
    targets: Sequence[AxisTarget],
    pool: Dictionary,
    systems: dict[Measure, AxisSystem],
    chosen: np.ndarray,
    damping: np.ndarray | float,
    options: BasisOptions,
) -> Basis:
    """The basis of the chosen elements.

    For a single target, backward elimination drops what it can spare and puts the most important
    elements first, which is the order that `sweep_selection` needs.
    """
    joint = {measure: system.factor(chosen, damping) for measure, system in systems.items()}
    factors, used = [], dict.fromkeys(joint, 0)
    for measure, _, weights in targets:
        r, coordinates, remainder = joint[measure]
        own = slice(used[measure], used[measure] + len(weights))
        factors.append(Factor(r, coordinates[:, own], remainder[:, own]))
        used[measure] = own.stop
    if len(targets) > 1:
        return Basis(pool.take(chosen), factors)
    order, costs = backward_elimination(weighted := factors[0].weighted(targets[0].weights))
    spare = np.sum(weighted.error_sq + np.cumsum(costs[:-1]) <= options.error_sq)
    order = order[spare:][::-1]
    return Basis(pool.take(chosen[order]), [factors[0].take(order)])


def _by_measure(targets: Sequence[AxisTarget]) -> dict[Measure, tuple[list[Functions], np.ndarray]]:
    """The functions of all targets with the same measure, and their weights."""
    groups = {measure: [t for t in targets if t.measure is measure] for measure in Measure}
    return {
        measure: ([t.functions for t in group], np.concatenate([t.weights for t in group]))
        for measure, group in groups.items()
        if group
    }


def _pinned(target: AxisTarget, rows: Rows, options: BasisOptions) -> Rows:
    """The candidates that are zero at the pinned ends, with one ramp for each of those.

    It is the ramp that best completes the polynomials. Several would cancel in every product.
    """
    if not any(options.pinned):
        return rows
    frame, first = options.frame, []
    if frame.enriched:
        first = [candidates.polynomials(candidates.ROOT_POLYNOMIALS, options.pinned)]
        for end in np.flatnonzero(options.pinned).tolist():
            tried, last = ramps(frame, rows, end), slice(len(first[0]), None)
            elements = Dictionary(frame, np.r_[first[0], tried])
            system = AxisSystem(elements, target.measure, [target.functions])
            r, coordinates, _ = system.factor().weighted(target.weights)
            first.append(tried[forward_selection(r[last, last], coordinates[last], 0, 1)[0]])
    rows = np.concatenate([*first, rows[~is_polynomial(rows)]])
    return rows[vanishes(frame, rows, options.pinned)]
