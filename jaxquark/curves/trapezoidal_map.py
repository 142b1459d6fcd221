"""From arcs to trapezoids, in Saye's manner: halve boxes until all arcs are graphs over one axis.

A box is then cut into columns where an arc ends, enters or crosses another. In each column the arcs
have an order, and neighbouring parts between the same two arcs are one trapezoid.
"""

from collections.abc import Iterator, Sequence
from itertools import combinations, pairwise
from typing import NamedTuple

import numpy as np
import scipy
from jaxtyping import Float

from jaxquark._util.arrays import pad
from jaxquark.poly.arcs import EXACT, NODES, Arc, Panels, unit_nodes
from jaxquark.poly.series import Points, tensor_cells
from jaxquark.poly.trapezoids import Geometry, Trapezoids

STEEPEST = 2.5  # slope of a graph. A steeper one needs more terms than another box does
SMALL = 0.15  # a smaller box may have slopes of this over its size, as where arcs cross
SMALLEST = 2.0**-22  # a box that still has no axis for its arcs is left as it is
APART = 2.0**-27  # arcs that are nearer along a whole column are one
TOUCH = 2.0**-34  # an arc that passes a line by no more and returns is not cut by it
NARROWEST = 2.0**-40  # of a column
MOST_TRAPEZOIDS = 1024

Box = Float[np.ndarray, "2 2"]


class TooTangled(Exception):
    """Raised for more trapezoids than a fit can have."""


class ArcPart(NamedTuple):
    """A part of an arc, by parameters between which both coordinates are monotone."""

    arc: Arc
    parameters: np.ndarray
    points: Points

    def beyond(self, axis: int, place: float, sign: int) -> Iterator["ArcPart"]:
        """Its parts on one side of a line."""
        arc, s, points = self
        offsets = sign * (points[:, axis] - place)
        if not len(clear := np.flatnonzero(abs(offsets) > TOUCH)):
            return
        sides = np.interp(range(len(s)), clear, np.sign(offsets[clear]))
        offsets = np.where(abs(sides) == 1, sides, offsets)
        if len(at := np.flatnonzero(offsets[:-1] * offsets[1:] < 0)):
            new = arc(found := arc.parameters(axis, place, s[at], s[at + 1]))
            new[:, axis], offsets = place, np.insert(offsets, at + 1, 0)
            s, points = np.insert(s, at + 1, found), np.insert(points, at + 1, new, axis=0)
        is_kept = np.r_[False, offsets[:-1] + offsets[1:] > 0, False]
        for first, last in np.flatnonzero(np.diff(is_kept)).reshape(-1, 2):
            yield ArcPart(arc, s[first : last + 1], points[first : last + 1])

    def slope(self, axis: int) -> float:
        """The steepest, as a graph over an axis. It is infinite if it is none."""
        tangents = self.arc.tangents(self.parameters)
        if not (np.all(tangents[:, axis] > 0) or np.all(tangents[:, axis] < 0)):
            return np.inf
        return float(abs(tangents[:, 1 - axis] / tangents[:, axis]).max())

    def graph(self, axis: int, u: np.ndarray) -> np.ndarray:
        """The other coordinate, over places on an axis."""
        order = slice(None, None, 1 if self.points[0, axis] < self.points[-1, axis] else -1)
        s, at = self.parameters[order], np.searchsorted(self.points[order, axis][1:-1], u)
        return self.arc(self.arc.parameters(axis, u, s[at], s[at + 1]))[:, 1 - axis]


def parts_in(box: Box, parts: Sequence[ArcPart]) -> list[ArcPart]:
    for axis, end in np.ndindex(2, 2):
        parts = [new for own in parts for new in own.beyond(axis, box[axis][end], 1 - 2 * end)]
    return list(parts)


def parts_of(arcs: Sequence[Arc]) -> list[ArcPart]:
    """Those within the unit square."""
    whole = [ArcPart(arc, arc.samples, arc.polyline) for arc in arcs]
    return parts_in(np.array([[0.0, 1], [0, 1]]), whole)


class Column(NamedTuple):
    axis: int
    box: Box  # along that axis, and across it
    parts: list[ArcPart]  # from below


def geometry_of(
    arcs: Sequence[Arc], edges: Sequence[np.ndarray], limits: Panels | None
) -> Geometry:
    """The map for some arcs, on the segments between the edges of each axis."""
    low, width = tensor_cells(edges)
    parts, columns = parts_of(arcs), list[Column]()
    for box in np.stack([low, low + width], axis=-1):
        for column in _columns(box, parts_in(box, parts)):
            columns.append(column)
            if len(columns) > MOST_TRAPEZOIDS:
                raise TooTangled
    return Geometry(tuple(arcs), _assembled(columns, limits))


def _columns(box: Box, parts: list[ArcPart]) -> Iterator[Column]:
    sides = np.diff(box)[:, 0]
    slopes = [max((own.slope(axis) for own in parts), default=0) for axis in (0, 1)]
    if min(slopes) <= max(STEEPEST, SMALL / sides.max()):
        yield from _between_events(int(np.argmin(slopes)), box, parts)
        return
    if sides.max() <= SMALLEST:
        yield Column(0, box, [])
        return
    axis, place = int(sides.argmax()), box[sides.argmax()].mean()
    for own in parts:  # one that is parallel to an axis is best made a side of boxes
        if (extents := np.ptp(own.points, axis=0)).min() <= TOUCH < extents.max():
            axis, place = int(extents.argmin()), np.median(own.points[:, extents.argmin()])
    for end in 1, 0:
        half = box.copy()
        half[axis, end] = place
        yield from _columns(
            half, [new for own in parts for new in own.beyond(axis, place, 1 - 2 * end)]
        )


def _between_events(axis: int, box: Box, parts: list[ArcPart]) -> Iterator[Column]:
    spans = [np.sort(own.points[[0, -1], axis]) for own in parts]
    crossings = [_crossings(axis, *pair) for pair in combinations(parts, 2)]
    events = np.sort(np.concatenate([box[axis], *spans, *crossings]).clip(*box[axis]))
    events = np.r_[box[axis, 0], events[1:][np.diff(events) > NARROWEST][:-1], box[axis, 1]]
    for low, high in pairwise(events):
        present = [
            own for own, (first, last) in zip(parts, spans) if first < (low + high) / 2 < last
        ]
        graphs = [own.graph(axis, low + (high - low) * unit_nodes()) for own in present]
        order = np.argsort([graph.mean() for graph in graphs]).tolist()
        twins = {
            min(pair, key=lambda n: (present[n].arc.gap, np.ptp(present[n].points[:, axis])))
            for pair in pairwise(order)
            if abs(graphs[pair[0]] - graphs[pair[1]]).max() < APART
        }
        own_box = np.array([[low, high], box[1 - axis]])
        yield Column(axis, own_box, [present[n] for n in order if n not in twins])


def _crossings(axis: int, first: ArcPart, second: ArcPart) -> np.ndarray:
    """Where two graphs change their order, by more than `APART`."""
    own, other = first.points, second.points
    low, high = np.maximum(own.min(0), other.min(0)), np.minimum(own.max(0), other.max(0))
    if np.any(low > high + NARROWEST):
        return np.zeros(0)

    def difference(u: np.ndarray) -> np.ndarray:
        return first.graph(axis, u) - second.graph(axis, u)

    u = np.unique(np.r_[own[:, axis], other[:, axis]].clip(low[axis], high[axis]))
    differences = difference(u := np.union1d(u, (u[1:] + u[:-1]) / 2))
    u, differences = (a[abs(differences) > APART] for a in (u, differences))
    brackets = np.c_[u[:-1], u[1:]][np.diff(differences > 0)]
    roots = (
        scipy.optimize.brentq(lambda t: difference(np.array([t]))[0], *ends, xtol=EXACT / 64)
        for ends in brackets
    )
    return np.fromiter(roots, float)


def _assembled(columns: Sequence[Column], limits: Panels | None) -> Trapezoids:
    most, panels = max(len(column.parts) for column in columns), list[tuple]()
    homes, spans, gaps, previous = [], list[list[float]](), [], dict[tuple, int]()
    for axis, box, parts in columns:
        graphs = _graphs(axis, box, parts)
        sides = [None, *parts, None]
        keys = [(axis, *box[1], id(below), id(above)) for below, above in pairwise(sides)]
        inside = _strips_inside(axis, box, graphs, limits)
        previous = {key: n for key, n in previous.items() if spans[n][1] == box[0, 0]}
        numbers = {}
        for strip in inside:
            if (number := previous.get(keys[strip])) is None:
                number = len(spans)
                homes.append(len(panels))
                spans.append(box[0].tolist())
                gaps.append(
                    [
                        own.arc.gap * np.hypot(1, own.slope(axis)) if own else 0
                        for own in sides[strip : strip + 2]
                    ]
                )
            spans[number][1], numbers[strip] = box[0, 1], number
        previous = {keys[strip]: number for strip, number in numbers.items()}
        nearest = abs(np.subtract.outer(range(most + 1), inside or [0])).argmin(axis=1)
        used = np.take(inside or [0], nearest).tolist()
        top = pad(np.full((most, 1), box[1, 1]), most, NODES)
        for span, series in zip(pairwise(graphs.mesh), graphs.series):
            own = np.r_[series, top[len(parts) :]]
            panels.append((axis, [span, box[1]], own, used, [numbers.get(n, 0) for n in used]))
    if len(spans) > MOST_TRAPEZOIDS:
        raise TooTangled
    axes, boxes, *others = map(np.array, zip(*panels))
    ends = np.where(axes[:, None, None] == 0, boxes, boxes[:, ::-1])
    edges = [np.unique(ends[:, axis]) for axis in (0, 1)]
    owners = np.zeros([len(own) - 1 for own in edges], np.int32)
    for panel, (x, y) in enumerate(ends):
        owners[slice(*np.searchsorted(edges[0], x)), slice(*np.searchsorted(edges[1], y))] = panel
    by_trapezoid = np.array(homes), np.array(spans), np.array(gaps, float)
    inner = tuple(own[1:-1] for own in edges)
    return Trapezoids._make([inner, owners, axes, boxes, *others, *by_trapezoid, limits])


def _graphs(axis: int, box: Box, parts: list[ArcPart]) -> Panels:
    if not parts:
        return Panels(box[0], np.zeros((1, 0, NODES)))
    error = min(max(2 * own.arc.error for own in parts), APART)
    return Panels.of(lambda u: np.transpose([own.graph(axis, u) for own in parts]), box[0], error)


def _strips_inside(axis: int, box: Box, graphs: Panels, limits: Panels | None) -> list[int]:
    """Those of a column that lie between the limits, judged at their middles."""
    ends = np.r_[box[1, 0], graphs(box[:1].mean(axis=1))[0], box[1, 1]]
    points = np.c_[np.full(len(ends) - 1, box[0].mean()), (ends[1:] + ends[:-1]) / 2]
    x, y = points.T[:: 1 - 2 * axis]
    low, high = limits(x).T if limits else (-np.inf, np.inf)
    return np.flatnonzero((y > low) & (y < high)).tolist()
