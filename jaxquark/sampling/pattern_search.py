"""Where an error is largest: the limits of f at the ends of segments, and a pattern search."""

from collections.abc import Callable
from typing import Any

import numpy as np

from jaxquark._util.arrays import cell_of, module_of
from jaxquark.domain.axes import AxisMap, Domain
from jaxquark.poly.series import CellSeries, Points, Values
from jaxquark.sampling.check_points import CheckPoints

DISTANCES = np.array([1, 4, 16])  # from an end, in margins
SLOWEST = 0.95  # ratio of successive differences that is still extrapolated in full
STENCIL = np.array([-4, -3, -2, -1, 1, 2, 3, 4]) / 4  # and a radius shrinks to its spacing
FLAT = 0.05  # a search ends where the stencil's values differ by less than this share
STEPS = 27  # reach from the whole interval to the spacing of floats


def limit_points(
    f: Callable[[Points], Values],
    cells: CellSeries,
    domain: Domain,
    available: int,
    innermost: float | None,
) -> CheckPoints:
    """The cells' corners and midpoints on the boundary and beside the breaks, with f's limits."""
    local = np.indices([3] * cells.axes).reshape(cells.axes, -1).T / 2
    points = (cells.low[:, None] + cells.width[:, None] * local).reshape(-1, cells.axes)
    is_edge = np.stack([np.isin(t, side.edges) for t, side in zip(points.T, domain)], axis=1)
    inward = np.tile(1 - 2 * local, (len(cells), 1)) * is_edge
    _, first = np.unique(np.c_[points, inward], axis=0, return_index=True)
    first = first[inward[first].any(axis=1)][: max(available, 0) // len(DISTANCES)]
    extents = cells.width[first // len(local)] / 4
    if not len(first):
        return CheckPoints(points[first], extents, cells(points[first]))
    return limits_at(f, points[first], inward[first], extents, domain, innermost)


def limits_at(
    f: Callable[[Points], Values],
    points: Points,
    inward: Points,
    extents: Points,
    domain: Domain,
    innermost: float | None,
) -> CheckPoints:
    """The limits of f at ends of segments, from the directions that `inward` gives by their signs.

    f is never sampled there. Aitken's extrapolation from three points is exact for c + xᵖ. At an
    end at 0, where floats are dense, they may start as near as `innermost`.
    """
    steps = inward * [side.margin for side in domain]
    if innermost:
        steps[(points == 0) & [side.origin == 0 for side in domain]] = innermost
    extents = np.where(steps, abs(steps), extents)
    values = f(np.concatenate([points + n * steps for n in DISTANCES]))
    points = np.where((steps < 0) & (points < 1), np.nextafter(points, 0), points)
    return CheckPoints(points, extents, extrapolated(*np.split(values, len(DISTANCES))))


@np.errstate(all="ignore")
def extrapolated(near: Any, middle: Any, far: Any) -> Any:
    """The limit of values at the `DISTANCES`, in NumPy or in JAX."""
    ratio = module_of(near).nan_to_num(((near - middle) / (middle - far)).real).clip(0, SLOWEST)
    return near + (near - middle) * ratio / (1 - ratio)


def climb(
    f: Callable[[Points], Values],
    size: Callable[[Points, Values], np.ndarray],
    starts: CheckPoints,
    domain: Domain,
    available: int,
    boxes: np.ndarray | None = None,
) -> CheckPoints:
    """Local maxima of `size(points, f(points))`, by a pattern search along one axis at a time.

    Each search may have a box that it stays in.
    """
    points, radii, values = (array.copy() for array in starts)
    best, active = size(points, values), np.arange(len(points))
    for _ in range(STEPS):
        is_flat = np.ones(len(active), bool)
        for axis in range(len(domain)):
            available -= (len(active) + 2) * len(STENCIL)  # calls of JAX code are padded
            if available < 0 or not len(active):
                return CheckPoints(points, starts.extents, values)
            tried = points[active].repeat(len(STENCIL), axis=0)
            tried[:, axis] += np.outer(radii[active, axis], STENCIL).ravel()
            if boxes is not None:
                tried = tried.clip(*np.moveaxis(boxes[active].repeat(len(STENCIL), axis=0), -1, 0))
            tried = np.stack([_inside(t, s) for t, s in zip(tried.T, domain)], axis=1)
            sizes = size(tried, found := f(tried)).reshape(len(active), -1)
            top = sizes.argmax(axis=1) + len(STENCIL) * np.arange(len(active))
            better = sizes.flat[top] > best[active]
            moved, top = active[better], top[better]
            points[moved], values[moved], best[moved] = tried[top], found[top], sizes.flat[top]
            is_flat &= sizes.min(axis=1) >= (1 - FLAT) * best[active]
            radii[active, axis] *= STENCIL[1] - STENCIL[0]
        is_free = (radii[active] > [side.spacing / 4 for side in domain]).any(axis=1)
        active = active[~is_flat & is_free]
    return CheckPoints(points, starts.extents, values)


def _inside(t: np.ndarray, side: AxisMap) -> np.ndarray:
    """The nearest points that keep a margin from the ends of their segments."""
    at = cell_of(side.edges, t)
    return t.clip(side.edges[at] + side.margin, side.edges[at + 1] - side.margin)
