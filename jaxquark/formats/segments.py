"""Breaks that may be traced: a map, affine between them, of the unit interval to itself.

It takes each break to a fixed dyadic point. The cells of a `Piecewise` lie in that *reference*
variable, so they stay dyadic, and they move with the breaks.
"""

from functools import reduce
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from jaxquark.domain.axes import AxisMap, Domain, clear_ends
from jaxquark.formats.partition import UNUSED, Partition

Breaks = tuple[Float[Any, " places"], ...]  # for each axis, ascending and within its side


def reference_edges(count: int) -> np.ndarray:
    """Where the ends and so many breaks lie: the edges of the leaves of a complete binary tree."""
    cells = 2 ** count.bit_length()
    fine = 2 * (count + 1) - cells
    return (
        np.r_[np.arange(fine), np.arange(fine, cells + 1, 2)] / cells if count else np.arange(2.0)
    )


def reference_cells(counts: tuple[int, ...]) -> Partition:
    """The products of the segments, on the host."""
    edges, cells, splits = list(map(reference_edges, counts)), [], list[list]()

    def link(low: np.ndarray, width: np.ndarray) -> int:
        for axis, own in enumerate(edges):
            if np.any((own > low[axis]) & (own < low[axis] + width[axis])):
                half, number = width * (np.arange(len(low)) == axis) / 2, len(splits)
                splits.append([axis, low[axis] + half[axis]])
                splits[number] += [link(low, width - half), link(low + half, width - half)]
                return number
        cells.append((low, width))
        return -len(cells)

    link(np.zeros(len(counts)), np.ones(len(counts)))
    low, width = np.stack(cells, axis=1)
    return Partition(low, width, 0 * low, np.array([*splits, [UNUSED.splits] * 4]), 0 * low[:, 0])


def within(side: AxisMap, places: Array) -> Array:
    """A user's places as the breaks of a side. One that lies beyond an end stays there."""
    x = side.wrapped(places)
    return jnp.sort(jnp.where(x < side.low, side.low, jnp.where(x > side.high, side.high, x)))


class Slopes(NamedTuple):
    """dt/du on the segments of one axis. It is positive even on an empty one."""

    edges: Float[Array, " places+2"]  # in u
    values: Float[Array, " places+1"]

    def at(self, u: Array) -> Array:
        return self.values[_count(self.edges[1:-1], u)]


class Segments(NamedTuple):
    """The map of one axis, between the reference variable u and the unit variable t."""

    side: AxisMap
    places: Float[Array, " places"]
    edges: Float[Array, " places+2"]  # in u
    knots: Float[Array, " places+2"]  # in t
    slopes: Float[Array, " places+1"]

    @classmethod
    def of(cls, side: AxisMap, places: Array) -> "Segments":
        edges = jnp.asarray(reference_edges(len(places)), places.dtype)
        knots = jnp.concatenate([edges[:1], side.to_unit(places), edges[-1:]])
        knots = _held(knots, 0, 1)
        slopes = _held(jnp.diff(knots) / jnp.diff(edges), np.finfo(places.dtype).eps ** 2, np.inf)
        return cls(side, places, edges, knots, slopes)

    @classmethod
    def all(cls, domain: Domain, breaks: Breaks) -> list["Segments"]:
        return list(map(cls.of, domain, map(jnp.asarray, breaks)))

    @property
    def fixed_slopes(self) -> Slopes:
        return Slopes(self.edges, jax.lax.stop_gradient(self.slopes))

    def number(self, u: Array) -> Int[Array, "..."]:
        """That of each point's segment."""
        return _count(self.edges[1:-1], u)

    def to_unit(self, u: Array) -> Array:
        """From the nearer end of the segment, so that each edge gives its knot exactly."""
        n = self.number(u)
        end = n + (2 * u > self.edges[n] + self.edges[n + 1]).astype(n.dtype)
        return self.knots[end] + (u - self.edges[end]) * self.slopes[n]

    def to_domain(self, u: Array) -> Array:
        """Points that are clearly inside their segments, despite rounding."""
        x, n = self.side.from_unit(_held(self.to_unit(u), 0, 1)), self.number(u)
        low, high = clear_ends(self.places)
        return _held(_held(x, low[n], high[n]), *self.side.inside(x.dtype))

    def to_reference(self, x: Array, t: Array) -> tuple[Array, Array]:
        """u and dt/du, given the points in both other variables. x decides the segment."""
        n = _count(self.places, self.side.wrapped(x))
        u = self.edges[n] + (t - self.knots[n]) / self.slopes[n]
        low = self.edges.at[0].set(-np.inf)[n]
        high = (self.edges * (1 - np.finfo(u.dtype).eps / 2)).at[-1].set(np.inf)[n + 1]
        return _held(u, low, high), self.slopes[n]


def stretches(segments: list[Segments], low: Float[Array, "cells axes"]) -> Float[Array, " cells"]:
    """The volume of each cell on the unit box, over that in the reference variables."""
    return reduce(jnp.multiply, (own.slopes[own.number(u)] for own, u in zip(segments, low.T)))


def on_unit_box(segments: list[Segments], partition: Partition) -> Partition:
    """The same cells in t, where they are not dyadic. Rounding leaves each some width."""
    low, high = (
        jnp.stack([own.to_unit(u) for own, u in zip(segments, ends.T)], axis=1)
        for ends in (partition.low, partition.low + partition.width)
    )
    width = jnp.where(high > low, high - low, np.finfo(low.dtype).eps ** 2)
    return partition._replace(low=low, width=width)


def _count(places: Array, x: Array) -> Int[Array, "..."]:
    return (x[..., None] >= places.reshape(*[1] * x.ndim, -1)).sum(axis=-1, dtype=np.int32)


def _held(x: Array, low: Any, high: Any) -> Array:
    """x within bounds that it has passed only by rounding, and so with its own derivatives."""
    fixed, low, high = jax.lax.stop_gradient((x, low, high))
    return fixed.clip(low, high) + (x - fixed)
