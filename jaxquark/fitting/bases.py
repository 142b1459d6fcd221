"""The choice of an axis's basis: polynomials alone, or a mixture by stepwise regression."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from jaxquark._util.arrays import distinct, norms_sq
from jaxquark._util.status import Limits
from jaxquark.domain.axes import AxisMap, Warp
from jaxquark.domain.norm import Measure
from jaxquark.frame import Frame
from jaxquark.frame.atoms import MAX_POLYNOMIAL_DEGREE, sines
from jaxquark.frame.boundary import Ends, ramps, vanishes
from jaxquark.frame.indices import Kind, Rows, is_polynomial
from jaxquark.linalg.greedy import backward_elimination, forward_selection
from jaxquark.linalg.least_squares import Factor, r_factor
from jaxquark.linalg.reweighting import decaying_selection
from jaxquark.linalg.stepwise import Goal, stepwise_selection
from jaxquark.poly import candidates
from jaxquark.poly.design_matrix import AxisSystem, Functions
from jaxquark.poly.dictionary import Dictionary
from jaxquark.poly.quadrature import legendre

BLOCK = 32  # elements that are formed at a time, so that a long series takes little memory

ROUGHNESS = 1 / 20  # share of the axis's error above which an interval brings candidates
ROUNDING = 2e-15  # of a projection on polynomials
# The candidates were too few if the squared error exceeds MISS times its goal, unless the relative
# error is below NOISE, where rounding is the likelier cause.
MISS, NOISE = 1.1, 1e-11
# Polynomials that stepwise regression starts from: few suit a singular point, and many a layer or a
# wave. The second start is tried if the first has given at most SHORT_BASIS elements.
STARTS, SHORT_BASIS = (4, candidates.ROOT_POLYNOMIALS), 64
# In one variable, a basis of such a size is often far from the least. Both starts then get so many
# rounds of relevance determination.
MEDIUM_BASIS, POLISH = range(SHORT_BASIS + 1, 129), 5
SPARE_DEGREES = 4  # beyond those of the Legendre series, which ignores pinned ends
# The most polynomials: for functions with local features, and for those that are rough all over.
# They cost less than splines, so one axis may keep more of them than of other elements.
MAX_POLYNOMIALS, CANDIDATES_PER_POLYNOMIAL = (2048, MAX_POLYNOMIAL_DEGREE + 1), 10
DEGREES_PER_CELL = 4  # polynomials tried for each rough interval; splines need two or three
# Polynomials alone compete if they are fewer than so many times a mixture. They win outright if
# they are fewer than so many times the rough intervals, each of which would need an element.
SMOOTH = 1.3


def orthonormal_series(
    elements: Dictionary, functions: Sequence[Functions], weights: np.ndarray, error_sq: float
) -> tuple[np.ndarray, np.ndarray] | None:
    """The first coefficients in orthonormal polynomials, and the rest on a Gauss rule.

    None if all the elements leave a larger error, in which each function has its weight.
    """
    t, masses = elements.rule(functions[0].meshes[0], functions[0].coefficients.shape[1] - 1)
    roots, series = np.sqrt(masses), []
    rest = np.hstack([f(t[:, None]) for f in functions]) * roots[:, None]
    for rows in _waves(elements, t) if elements.atoms.wave.any() else _legendre(len(elements), t):
        rows *= roots
        series.append(rows @ rest)
        rest -= rows.T @ series[-1]
        if np.sum((rest * weights) ** 2) <= error_sq:
            return np.concatenate(series), rest
    return None


def _legendre(count: int, t: np.ndarray) -> Iterator[np.ndarray]:
    x, lower, current = 2 * t - 1, 0 * t, np.ones_like(t)
    for first in range(0, count, BLOCK):
        rows = np.empty((min(BLOCK, count - first), len(t)))
        for n, row in enumerate(rows, first):
            np.multiply(current, np.sqrt(2 * n + 1), out=row)
            lower, current = current, (2 * n + 1) / (n + 1) * x * current - n / (n + 1) * lower
        yield rows


def _waves(elements: Dictionary, t: np.ndarray) -> Iterator[np.ndarray]:
    for first in range(0, len(elements), BLOCK):
        own = elements.atoms.take(slice(first, first + BLOCK))
        yield sines(t, own.frequencies, own.phases).T + (own.wave == 0)[:, None]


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

    @classmethod
    def of(
        cls,
        targets: Sequence[AxisTarget],
        systems: dict[Measure, AxisSystem],
        chosen: np.ndarray,
        damping: np.ndarray | float,
        error_sq: float,
    ) -> "Basis":
        """Factor the chosen elements of the systems, which hold the targets by their measure.

        For a single target, backward elimination drops what `error_sq` can spare and puts the most
        important elements first, which is the order that `sweep_selection` needs.
        """
        joint = {measure: system.factor(chosen, damping) for measure, system in systems.items()}
        pool, factors, used = systems[targets[0].measure].elements, [], dict.fromkeys(joint, 0)
        for measure, _, weights in targets:
            r, coordinates, remainder = joint[measure]
            own = slice(used[measure], used[measure] + len(weights))
            factors.append(Factor(r, coordinates[:, own], remainder[:, own]))
            used[measure] = own.stop
        if len(targets) > 1:
            return cls(pool.take(chosen), factors)
        order, costs = backward_elimination(weighted := factors[0].weighted(targets[0].weights))
        spare = np.sum(weighted.error_sq + np.cumsum(costs[:-1]) <= error_sq)
        order = order[spare:][::-1]
        return cls(pool.take(chosen[order]), [factors[0].take(order)])

    @classmethod
    def orthonormal(
        cls,
        pool: Dictionary,
        series: np.ndarray,
        rest: np.ndarray,
        weights: np.ndarray,
        error_sq: float,
    ) -> "Basis":
        """The same for one target and its `orthonormal_series`, which needs no factorisation."""
        order = np.argsort(costs := norms_sq(series * weights), kind="stable")
        spare = np.sum(np.sum((rest * weights) ** 2) + np.cumsum(costs[order[:-1]]) <= error_sq)
        elements, remainder = pool.take(order[spare:][::-1]), np.r_[rest, series[order[:spare]]]
        factor = Factor(
            np.diag(1 / elements.weights), series[order[spare:][::-1]], r_factor(remainder)
        )
        return cls(elements, [factor])

    def error_sq(self, targets: Sequence[AxisTarget]) -> float:
        return sum(f.weighted(target.weights).error_sq for f, target in zip(self.factors, targets))


def by_measure(targets: Sequence[AxisTarget]) -> dict[Measure, tuple[list[Functions], np.ndarray]]:
    """The functions of all targets with the same measure, and their weights."""
    groups = {measure: [t for t in targets if t.measure is measure] for measure in Measure}
    return {
        measure: ([t.functions for t in group], np.concatenate([t.weights for t in group]))
        for measure, group in groups.items()
        if group
    }


@dataclass(frozen=True)
class BasisOptions:
    """What the elements of an axis must achieve, and where they come from."""

    error_sq: float  # that the axis may cause, for each measure
    damping: float
    frame: Frame
    limits: Limits
    pinned: Ends = (False, False)  # the ends at which every element is to be zero
    given: Rows | None = None  # candidates, in place of those at the targets' rough places
    decaying: bool = False  # whether the coefficients must decay, for truncation without a refit
    side: AxisMap = AxisMap(0, 1)  # with the breaks
    density: np.ndarray | None = None  # weights the mean square, on the targets' mesh
    is_continuous: bool = False  # whether the breaks are all kinks
    is_only_axis: bool = False  # then each element is a term, and a longer search pays

    @property
    def is_periodic(self) -> bool:
        """A seam that is a break joins nothing."""
        return self.side.warp is Warp.WRAP and self.side.low not in self.side.breaks


def select_basis(targets: Sequence[AxisTarget], options: BasisOptions) -> list[Basis]:
    """Few elements that fit the targets: polynomials alone, and mixtures with splines.

    A mixture is found by stepwise regression among candidates at the places where the targets are
    rough. Which of the bases gives the fewest terms depends on the other axes, so all are returned.
    The targets must share a mesh, except for those at the ends.
    """
    if options.given is not None:
        count = candidates.ROOT_POLYNOMIALS
        first = candidates.polynomials(count, options.pinned, options.is_periodic)
        rows = np.r_[first, options.given] if options.frame.enriched else options.given
        return _mixtures(targets, distinct(rows)[0], options)
    inner = [target for target in targets if target.measure is not Measure.ENDS]
    series = np.dstack([target.functions.coefficients * target.weights for target in inner])
    topology = _topology(targets, options)

    def rough_cells(share: float) -> candidates.Cells:
        mesh, level = inner[0].functions.meshes[0], options.limits.level
        threshold_sq = share**2 * options.error_sq
        if options.density is not None:  # rounding makes each cell rough to about this
            heaviest_sq = np.max(norms_sq(series) * options.density)
            threshold_sq = max(threshold_sq, ROUNDING**2 * heaviest_sq)
        return candidates.rough_cells(mesh, series, threshold_sq, level, topology, options.density)

    def mixtures(cells: candidates.Cells) -> list[Basis]:
        rows, limited = candidates.within(options.limits.candidates, options.frame, cells, topology)
        bases = _mixtures(targets, _pinned(inner[0], rows, options), options)
        return [basis._replace(limited=basis.limited or limited) for basis in bases]

    cells = rough_cells(ROUGHNESS)
    smooth = _polynomials(targets, cells, options) if options.frame.enriched else None
    if smooth and len(smooth.elements) < SMOOTH * len(cells):
        return [smooth]
    bases = mixtures(cells)
    least = max(MISS * len(by_measure(targets)) * options.error_sq, NOISE**2 * np.sum(series**2))
    if all(not basis.limited and basis.error_sq(targets) > least for basis in bases):
        bases += mixtures(rough_cells(ROUGHNESS**2))
    if smooth and len(smooth.elements) < SMOOTH * min(len(basis.elements) for basis in bases):
        return [smooth, *bases]
    return bases


def _topology(targets: Sequence[AxisTarget], options: BasisOptions) -> candidates.Topology:
    """A break is a jump if the step would exceed the error on the smaller cell beside it."""
    knots, (_, functions, weights) = options.side.edges[1:-1], targets[0]
    if options.is_continuous:
        return candidates.Topology(knots, np.zeros(len(knots), bool), options.is_periodic)
    mesh, series = functions.meshes[0], functions.coefficients * weights
    widths, above = np.diff(mesh), np.searchsorted(mesh, knots)
    ends = legendre(np.arange(2.0), series.shape[1] - 1) @ series / np.sqrt(widths)[:, None, None]
    masses = widths * (1 if options.density is None else options.density)
    steps_sq = norms_sq(ends[above, 0] - ends[above - 1, 1]) * masses[[above - 1, above]].min(
        axis=0
    )
    return candidates.Topology(knots, steps_sq > options.error_sq, options.is_periodic)


def _polynomials(
    targets: Sequence[AxisTarget], cells: candidates.Cells, options: BasisOptions
) -> Basis | None:
    """As many polynomials as the targets' Legendre series need, unless that is very many."""
    limit = min(MAX_POLYNOMIALS[0], options.limits.elements)
    is_plain = len(targets) == 1 and not any(options.pinned) and options.density is None
    if is_plain and 2.0 ** cells[:, 0].max(initial=0) < len(cells):
        limit = min(MAX_POLYNOMIALS[1], options.limits.candidates // CANDIDATES_PER_POLYNOMIAL)
    most, count = min(DEGREES_PER_CELL * len(cells) + 2 * candidates.ROOT_POLYNOMIALS, limit), 1
    elements = Dictionary(
        options.frame, candidates.polynomials(most, is_periodic=options.is_periodic)
    )
    error_sq = options.error_sq / (1 if options.density is None else options.density.max())
    for measure, (functions, weights) in by_measure(targets).items():
        if measure is not Measure.ENDS:
            if not (found := orthonormal_series(elements, functions, weights, error_sq)):
                return None
            if is_plain:
                return Basis.orthonormal(elements, *found, weights, error_sq)
            series, rest = (array * weights for array in found)
            tails_sq = np.sum(rest**2) + np.cumsum(np.r_[0, norms_sq(series)[::-1]])
            count = max(count, int(np.sum(tails_sq > error_sq)) + measure.derivative)
    rows = candidates.polynomials(count + SPARE_DEGREES, options.pinned, options.is_periodic)
    systems = _systems(targets, rows, options)
    return Basis.of(targets, systems, np.arange(len(rows)), options.damping, options.error_sq)


def _systems(
    targets: Sequence[AxisTarget], rows: Rows, options: BasisOptions
) -> dict[Measure, AxisSystem]:
    elements = Dictionary(options.frame, rows)
    return {
        measure: AxisSystem(elements, measure, functions, options.density)
        for measure, (functions, _) in by_measure(targets).items()
    }


def _mixtures(targets: Sequence[AxisTarget], rows: Rows, options: BasisOptions) -> list[Basis]:
    """Stepwise regression from each start: for the slopes, and then for the values."""
    systems, groups = _systems(targets, rows, options), by_measure(targets)
    measures = [measure for measure in (Measure.SLOPES, Measure.VALUES) if measure in groups]
    goal = Goal(options.error_sq, max(options.limits.elements // len(measures), 1))
    degree, level, _, kind = rows.T
    # Slopes miss a constant, so with several targets the start holds one, and it always stays.
    coarse = (level < options.frame.coarsest_level) | (kind == Kind.SEGMENT)
    coarse &= (degree == 0) & (len(targets) > 1)

    def search(start: int, polish: int = 1) -> Basis:
        chosen = np.union1d(0, np.flatnonzero(coarse | is_polynomial(rows) & (degree < start)))
        damping, limited = np.full(len(rows), options.damping), False
        for measure in measures:
            matrix, values = systems[measure].matrix, systems[measure].targets * groups[measure][1]
            if options.decaying:
                found, decay = decaying_selection(matrix, values, damping, chosen, goal)
                if len(targets) == 1:  # several share their coefficients: see `decaying_solution`
                    damping[found] = decay
            else:
                found = stepwise_selection(matrix, values, damping, chosen, goal, polish)
            chosen = found if len(targets) == 1 else np.union1d(chosen, found)
            limited |= len(found) >= goal.max_columns
        basis = Basis.of(targets, systems, chosen, damping[chosen], options.error_sq)
        return basis._replace(limited=limited)

    first = search(STARTS[0])
    if options.is_only_axis and options.frame.enriched and len(first.elements) in MEDIUM_BASIS:
        return [first, *(search(start, POLISH) for start in STARTS)]
    is_worth_more = len(first.elements) <= SHORT_BASIS and options.frame.enriched
    return [first, search(STARTS[1])] if is_worth_more else [first]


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
            system = AxisSystem(elements, target.measure, [target.functions], options.density)
            r, coordinates, _ = system.factor().weighted(target.weights)
            first.append(tried[forward_selection(r[last, last], coordinates[last], 0, 1)[0]])
    rows = np.concatenate([*first, rows[~is_polynomial(rows)]])
    return rows[vanishes(frame, rows, options.pinned)]
