"""What a tree's own samples do not show: check points, the tips of cusps, and breaks."""

import numpy as np

from jaxquark._util.arrays import along
from jaxquark.domain.axes import AxisMap, Domain
from jaxquark.formats.interpolation import INSET, SAMPLES, cell_nodes
from jaxquark.frame import hats
from jaxquark.pointwise.bisection import MEASURED, Bisection, Indices
from jaxquark.poly.series import CellSeries, Points, Tiling, Values, grid_points
from jaxquark.sampling.check_points import CheckPoints
from jaxquark.sampling.edges import Brackets, EdgeDetector
from jaxquark.sampling.pattern_search import climb, limits_at

HIDDEN = 300  # times a rough cell's estimate: so large a tip is not expected between its samples
INNERMOST = 2.0**-40  # share of a rough cell between its ends and the outermost check points
WORST = 2  # leaves that are searched among those that miss anyway, for the size of the miss
STEP = 100  # allowed errors: a step in value or slope across a face that may be a break
LINE = 8  # a cell is so many times longer than wide once it follows a line, and not a point


def contradicts(tree: Bisection, leaves: Indices, checks: CheckPoints, available: int) -> bool:
    """Compare the leaves that are new with the check points, and search the rough ones."""
    if not (is_new := ~tree.nodes.is_verified[leaves]).any():
        return False
    series, allowed = tree.series(leaves), tree.allowed(leaves, tree.final_floor)
    if tree.witnesses:
        checks = checks.join(tree.witnesses)
    cells = series.locate(checks.points)
    if not is_new.all():
        checks, cells = checks.take(is_new[cells]), cells[is_new[cells]]
    found = _searched(tree, leaves, is_new, series, allowed, available)
    if found:
        checks, cells = checks.join(found), np.r_[cells, series.locate(found.points)]
    misses = tree.tolerance.lengths(series(checks.points, cells) - checks.values)
    largest = np.zeros_like(allowed)
    for column, own in zip(largest.T, misses.T):
        np.maximum.at(column, cells, own)
    worst = np.flatnonzero(((misses == largest[cells]) & (misses > 0)).any(axis=1))
    tree.record(leaves[cells[worst]], misses[worst], checks.extents[worst])
    tree.nodes.is_verified[leaves[is_new]] = True
    against = checks.take(worst[(misses[worst] > MEASURED * allowed[cells[worst]]).any(axis=1)])
    if len(against.points):
        tree.witnesses = tree.witnesses.join(against) if tree.witnesses else against
    return bool(len(against.points))


def _searched(
    tree: Bisection,
    leaves: Indices,
    is_new: np.ndarray,
    series: CellSeries,
    allowed: np.ndarray,
    available: int,
) -> CheckPoints | None:
    """Points between the samples of the rough leaves, and what a search finds from the worst."""
    nodes, axes = tree.nodes, series.axes
    tops = nodes.rough[leaves]
    tops *= (tops > nodes.noise[leaves]) | tree.is_singular(leaves)
    scores = (tops / allowed[:, None]).max(axis=(1, 2)) * is_new
    misses = np.flatnonzero((tops.max(axis=1) > tree.allowed(leaves, 1)).any(axis=1))
    scores[misses[np.argsort(-scores[misses])[WORST:]]] = 0
    most = min(tree.grids.searches, available // (2 * (SAMPLES + 1) ** axes))
    rough = np.argsort(-scores)[: np.clip(np.sum(HIDDEN * scores > 1), 0, max(most, 0))]
    if not len(rough):
        return None
    low, width = series.low[rough], series.width[rough]
    between = (
        np.r_[INNERMOST, (t[1:] + t[:-1]) / 2, 1 - INNERMOST] for t in map(cell_nodes, range(axes))
    )
    lines = [low[:, n, None] + width[:, n, None] * t for n, t in enumerate(between)]
    points = np.minimum(
        grid_points(lines), np.nextafter(low + width, 0).repeat((SAMPLES + 1) ** axes, 0)
    )
    grid = CheckPoints(
        points, (width / 8).repeat(len(points) // len(rough), 0), tree.grids.values(points)
    )

    def shares(points: Points, values: Values) -> np.ndarray:
        cells = series.locate(points)
        misses = tree.tolerance.lengths(series(points, cells) - values)
        return (misses / allowed[cells]).max(axis=1)

    worst = shares(points, grid.values).reshape(len(rough), -1).argmax(axis=1)
    starts = grid.take(worst + np.arange(len(rough)) * (len(points) // len(rough)))
    is_inside = nodes.streak[leaves[rough]] <= 4  # or else the grid has seen the tip at an end
    found = starts.take(~is_inside)
    if is_inside.any():
        boxes = np.stack([low, np.nextafter(low + width, 0)], axis=-1)[is_inside]
        inside, left = starts.take(is_inside), available - len(points)
        found = found.join(climb(tree.grids.values, shares, inside, tree.domain, left, boxes))
    tips = _tips(tree, leaves[rough], starts)
    return found.join(tips) if tips else found


def _tips(tree: Bisection, at: Indices, starts: CheckPoints) -> CheckPoints | None:
    """The limits of f at the ends of segments, where floats keep a cell's samples away."""
    boxes = tree.nodes.boxes[at]
    inward = hidden_ends(boxes, tree.nodes.spacing[at], tree.domain)
    inward *= tree.is_singular(at).any(axis=2)
    if not (has_tip := inward.any(axis=1)).any():
        return None
    points = np.select([inward > 0, inward < 0], [boxes[..., 0], boxes[..., 1]], starts.points)
    own = points[has_tip], inward[has_tip], starts.extents[has_tip]
    return limits_at(tree.grids.values, *own, tree.domain, None)


def hidden_ends(boxes: np.ndarray, spacing: np.ndarray, domain: Domain) -> np.ndarray:
    """Along each axis, the way inward from an end of a segment that a cell cannot sample, or 0."""
    is_edge = np.stack([np.isin(boxes[:, n], side.edges) for n, side in enumerate(domain)], 1)
    return (is_edge & (INSET * np.diff(boxes) < spacing[..., None]) & ~np.isinf(domain)) @ [1, -1]


def with_breaks(
    tree: Bisection, detector: EdgeDetector, at: Indices, are_leaves: bool, available: int
) -> Domain:
    """The domain with the breaks that some nodes suggest. Between leaves, faces count too."""
    nodes, cells, allowed = tree.nodes, tree.tiling(at), tree.allowed(at, tree.final_floor)
    tops = nodes.slow[at] * (nodes.slow[at] > nodes.noise[at])
    scores = (tops / allowed[:, None]).max(axis=2)
    scores *= LINE * cells.width <= cells.width[:, ::-1] if cells.axes > 1 and not are_leaves else 1

    def suspects(axis: int, side: AxisMap) -> Brackets:
        low, width = cells.low[:, axis], cells.width[:, axis]
        is_at_an_end = np.isin(nodes.boxes[at, axis], side.edges).any(axis=1)
        own = scores[:, axis] * ~(is_at_an_end & (nodes.streak[at] > 1))
        chosen = np.argsort(-own, kind="stable")[: np.sum(HIDDEN * own > 1)]
        centres, radii = low[chosen] + width[chosen] / 2, 0.6 * width[chosen]
        if are_leaves:
            lower = np.flatnonzero(~np.isin(cells.high[:, axis], side.edges))
            upper, steps = steps_across(tree, at, cells, axis, lower, 0.5)
            reach = np.minimum(width[lower], width[upper]) / 4
            sizes = (
                tree.tolerance.lengths(steps[0]) + tree.tolerance.lengths(steps[1]) * reach[:, None]
            )
            is_odd = (sizes > STEP * np.maximum(allowed[lower], allowed[upper])).any(axis=1)
            chosen, radii = np.r_[chosen, lower[is_odd]], np.r_[radii, reach[is_odd]]
            centres = np.r_[centres, cells.high[lower[is_odd], axis]]
        return Brackets.around(centres, radii, cells.low[chosen], cells.width[chosen], side.edges)

    return detector.in_brackets(suspects, available)


def jumps(tree: Bisection, leaves: Indices, cells: Tiling, allowed: np.ndarray) -> list[np.ndarray]:
    """For each axis, the breaks across which the leaves disagree. The others are kinks."""
    found = []
    for axis, side in enumerate(tree.domain):
        lower = np.flatnonzero(np.isin(cells.high[:, axis] % 1, side.knots))
        is_jump = np.zeros(len(lower), bool)
        for place in (0.03, 0.3, 0.7, 0.97)[: 4 * len(lower)]:
            upper, (steps, _) = steps_across(tree, leaves, cells, axis, lower, place)
            least = MEASURED * np.minimum(allowed[lower], allowed[upper])
            is_jump |= (tree.tolerance.lengths(steps) > least).any(axis=1)
        found.append(np.unique(cells.high[lower[is_jump], axis] % 1))
    return found


def steps_across(
    tree: Bisection, leaves: Indices, cells: Tiling, axis: int, lower: Indices, place: float
) -> tuple[Indices, np.ndarray]:
    """The leaves above some others along an axis, and the steps in value and slope to them."""
    points = cells.low[lower] + place * cells.width[lower]
    points[:, axis] = cells.high[lower, axis] % 1
    upper = cells.locate(points)

    def at_end(at: Indices, end: int) -> np.ndarray:
        found = along(_value_and_slope(end), tree.shapes[leaves[at]], axis + 1)
        if cells.axes > 1:
            t = ((points - cells.low[at]) / cells.width[at])[:, 1 - axis]
            found = np.einsum("ns,nsko->nko", hats.shapes(t, SAMPLES), found.swapaxes(1, 2 - axis))
        return np.stack([found[:, 0], found[:, 1] / cells.width[at, axis, None]])

    return upper, at_end(upper, 0) - at_end(lower, 1)


def _value_and_slope(end: int) -> np.ndarray:
    """Those of the shapes at one end of the unit interval."""
    degrees, sign = np.arange(SAMPLES), 2 * end - 1
    rows = np.array([sign**degrees, sign ** (degrees + 1) * degrees * (degrees + 1)])
    return rows @ hats.to_legendre(SAMPLES)
