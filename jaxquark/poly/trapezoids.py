"""A map that cuts the unit square along curves, and straightens each part to a cell of a grid.

A *trapezoid* lies between two graphs over an interval of one axis. A *panel* is a box in which all
graphs are single polynomials over one axis, so that finding a point's trapezoid takes no search
along a curve. The map is the same code in NumPy and in JAX.
"""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Bool, Float, Int

from jaxquark._util.arrays import ByValue, capacity, count_below, module_of
from jaxquark._util.precision import rounded_up
from jaxquark.domain.axes import AxisMap, Domain
from jaxquark.poly.arcs import Arc, Panels, clenshaw, tail_of
from jaxquark.poly.series import Points

ROUNDINGS = 8  # of a point, by which it may lie beyond a limit

Pair = tuple[Any, ...]  # a coordinate of some points along each axis


class Trapezoids(NamedTuple):
    """The arrays of the map. A panel's *strips* are its parts between its graphs, from below."""

    edges: tuple[Float[Any, " inner"], ...]  # of the tensor mesh of all panels
    owners: Int[Any, "x y"]
    axes: Int[Any, " panels"]  # over which the graphs are
    boxes: Float[Any, "panels 2 2"]  # along that axis, and across it
    series: Float[Any, "panels graphs degrees"]
    used: Int[Any, "panels graphs+1"]  # the strip that serves for each: itself, if it is inside
    numbers: Int[Any, "panels graphs+1"]  # of each strip's trapezoid
    homes: Int[Any, " trapezoids"]  # a panel of each
    spans: Float[Any, "trapezoids 2"]
    gaps: Float[Any, "trapezoids 2"]  # from its lower and upper side; 0 unless that is on a curve
    limits: Panels | None  # of y, if the domain lies between two

    @property
    def grid(self) -> tuple[int, int]:
        """The numbers of cells along each axis, which are powers of two."""
        rows = capacity(math.isqrt(len(self.spans)))
        return capacity(-(-len(self.spans) // rows)), rows

    def in_precision(self, dtype: np.dtype) -> "Trapezoids":
        own = jax.tree.map(lambda a: a.astype(dtype if a.dtype.kind == "f" else np.int32), self)
        return own._replace(edges=tuple(rounded_up(edges, dtype) for edges in self.edges))

    def is_inside(self, t: Pair) -> Bool[Any, " m"]:
        """Whether points lie between the limits, up to the error of those."""
        assert self.limits
        x = t[0].clip(0, 1)
        ends = self.limits(x) + self.slacks(self.limits.locate(x)) * np.array([[-1, 1]], x.dtype)
        return (t[1] >= ends[:, 0]) & (t[1] <= ends[:, 1])

    def slacks(self, at: Int[Any, " m"]) -> Float[Any, "m 2"]:
        """How far a point may lie beyond each limit, on some of their panels."""
        assert self.limits
        xp, (mesh, series) = module_of(at), self.limits
        eps = float(np.finfo(series.dtype).eps)
        slopes = abs(series[at, :, 1]) / xp.maximum(mesh[at + 1] - mesh[at], eps**2)[:, None]
        return xp.minimum(ROUNDINGS * eps * (1 + 2 * slopes), 2 * eps**0.5) + 4 * tail_of(
            series[at]
        )

    def nearest(self, t: Pair) -> Pair:
        """The point of the domain with the nearest x, and then the nearest y."""
        xp, (x, y) = module_of(t[0]), (_held(own, 0, 1, (own >= 0) & (own <= 1)) for own in t)
        if self.limits is None:
            return x, y
        low, high = self.limits(x).T
        step = xp.minimum(ROUNDINGS * float(np.finfo(x.dtype).eps), (high - low) / 2)
        return x, _held(y, low + step, high - step, self.is_inside((x, y)))

    def straightened(self, t: Pair) -> Pair:
        """The places in the grid of points of the domain."""
        xp, panel = module_of(t[0]), self._panel_of(t)
        u, v = (xp.where(self.axes[panel] == n, *t) for n in (0, 1))
        ends = self._ends(panel, u)
        strip = self.used[panel, (ends[:, 1:-1] <= v[:, None]).sum(axis=1)]
        number, (low, high) = self.numbers[panel, strip], _sides(ends, strip)
        (first, last), (start, height) = self.spans[number].T, self._shrunk(number, low, high)
        least = float(np.finfo(v.dtype).tiny) ** 0.25
        shares = (
            (u - first) / xp.maximum(last - first, least),
            (v - start) / xp.maximum(height, least),
        )
        below_one = 1 - max(self.grid) * float(np.finfo(v.dtype).eps)
        cells = (index.astype(v.dtype) for index in divmod(number, self.grid[1]))
        x, y = ((c + _held(s, 0, below_one, True)) / n for c, s, n in zip(cells, shares, self.grid))
        return x, y

    def curved(self, t: Pair) -> "Curved":
        """The inverse. The cells beyond the last trapezoid stand for one point of the first."""
        xp, scaled = module_of(t[0]), [own * count for own, count in zip(t, self.grid)]
        cells = [xp.minimum(xp.floor(own), count - 1) for own, count in zip(scaled, self.grid)]
        number = (cells[0] * self.grid[1] + cells[1]).astype(np.int32)
        is_used = number < len(self.spans)
        along, across = (xp.where(is_used, own - cell, 0.5) for own, cell in zip(scaled, cells))
        number = xp.where(is_used, number, 0)
        (first, last), home = self.spans[number].T, self.homes[number]
        u, is_over_x = first + along * (last - first), self.axes[home] == 0
        middle, inner = self.boxes[home, 1].mean(axis=1), xp.minimum(u, xp.nextafter(last, first))
        panel = self._panel_of(
            (xp.where(is_over_x, inner, middle), xp.where(is_over_x, middle, inner))
        )
        strip = self.used[panel, (self.numbers[panel] == number[:, None]).argmax(axis=1)]
        low, high = _sides(self._ends(panel, u), strip)
        start, height = self._shrunk(number, low, high)
        v, scale = start + across * height, math.prod(self.grid) * (last - first) * is_used
        distances = xp.where(self.gaps[number] > 0, xp.stack([v - low, high - v], axis=1), np.inf)
        point = xp.where(is_over_x, u, v), xp.where(is_over_x, v, u)
        return Curved(point, scale * xp.maximum(high - low, 0), distances.min(axis=1), is_used)

    def _panel_of(self, t: Pair) -> Int[Any, " m"]:
        return self.owners[tuple(map(count_below, self.edges, t))]

    def _ends(self, panel: Any, u: Any) -> Float[Any, "m graphs+2"]:
        """Those of all strips. Graphs that are not in use lie at the top."""
        xp, boxes = module_of(u), self.boxes[panel]
        width = xp.maximum(boxes[:, 0, 1] - boxes[:, 0, 0], float(np.finfo(u.dtype).tiny) ** 0.25)
        graphs = clenshaw(self.series[panel], ((u - boxes[:, 0, 0]) / width)[:, None])
        return xp.concatenate([boxes[:, 1, :1], graphs, boxes[:, 1, 1:]], axis=1)

    def _shrunk(self, number: Any, low: Any, high: Any) -> Pair:
        """The start and the height without the gaps, which vanish with the height at a tip."""
        xp, (below, above) = module_of(low), self.gaps[number].T
        height = _held(high - low, 0, 1, True)
        share = height / xp.maximum(height + below + above, float(np.finfo(low.dtype).tiny) ** 0.25)
        return low + below * share, height * share


class Curved(NamedTuple):
    """What some places of the grid stand for."""

    points: Pair
    areas: Float[Any, " m"]  # for each unit of area of the grid
    distances: Float[Any, " m"]  # from the curves that bound their trapezoids, across those
    is_used: Bool[Any, " m"]


def _sides(ends: Any, strip: Any) -> Pair:
    """A selection, which XLA fuses with the sums that make the ends."""
    xp = module_of(ends)
    is_own = np.arange(ends.shape[1] - 1, dtype=np.int32)[None] == strip[:, None]
    low, high = (xp.where(is_own, own, 0).sum(axis=1) for own in (ends[:, :-1], ends[:, 1:]))
    return low, high


def _held(t: Any, low: Any, high: Any, keeps_slope: Any) -> Any:
    """Clipped. Where only rounding has put a point outside, its derivatives stay."""
    xp = module_of(t)
    clipped = xp.where(t < low, low, xp.where(t > high, high, t))
    if xp is np:
        return clipped
    return xp.where(
        keeps_slope, jax.lax.stop_gradient(clipped) + (t - jax.lax.stop_gradient(t)), clipped
    )


@dataclass(frozen=True, eq=False)
class Geometry(ByValue):
    """The curves of a result, and the map that straightens them."""

    arcs: tuple[Arc, ...]
    trapezoids: Trapezoids

    @cached_property
    def _key(self) -> tuple:
        return tuple(array.tobytes() for array in jax.tree.leaves(self.trapezoids))

    @property
    def limits(self) -> Panels | None:
        return self.trapezoids.limits

    @cached_property
    def domain(self) -> Domain:
        """The unit square of the grid, with breaks between its cells."""
        return tuple(
            AxisMap(0.0, 1.0).with_breaks(np.arange(1, n) / n) for n in self.trapezoids.grid
        )

    @cached_property
    def has_inside(self) -> Bool[np.ndarray, " panels"]:
        """Which panels have a strip between the limits."""
        own = self.trapezoids
        home = own.homes[own.numbers[:, 0]]
        first, last = own.spans[own.numbers[:, 0]].T
        is_beside = (own.axes == own.axes[home]) & (own.boxes[:, 1] == own.boxes[home, 1]).all(
            axis=1
        )
        return is_beside & (own.boxes[:, 0, 0] >= first) & (own.boxes[:, 0, 1] <= last)

    def straightened(self, points: Points) -> Points:
        own = self.trapezoids
        return np.stack(own.straightened(own.nearest(tuple(points.T))), axis=1)

    def curved(self, places: Points) -> Points:
        return np.stack(self.trapezoids.curved(tuple(places.T)).points, axis=1).clip(0, 1)

    def is_inside(self, points: Points) -> Bool[np.ndarray, " m"]:
        return (
            self.trapezoids.is_inside(tuple(points.T))
            if self.limits
            else np.ones(len(points), bool)
        )

    def crossings(self, axis: int, t: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Those of all arcs, as for one."""
        found = [(np.zeros(0, int), t[:0]), *(arc.crossings(axis, t) for arc in self.arcs)]
        lines, places = map(np.concatenate, zip(*found))
        return lines, places.clip(0, 1)
