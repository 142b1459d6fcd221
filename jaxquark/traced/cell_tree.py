"""The arrays of a tree while it grows, and the errors of its leaves in a pointwise norm.

They are absolute and kept for each group, as what is allowed changes while the tree grows.
"""

from functools import reduce
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from jaxquark._util.arrays import norms_sq, take
from jaxquark.formats.partition import Partition
from jaxquark.frame.parameters import MAX_LEVEL
from jaxquark.pointwise.assembly import AT_A_ROOT
from jaxquark.pointwise.bisection import NEAR_A_POLE
from jaxquark.sampling.interpolants import Blocks, ByAxis
from jaxquark.sampling.sizes import BLOCKS
from jaxquark.traced.cell_bounds import ByGroup, ByGroupAndAxis, over_axes
from jaxquark.traced.problem import TracedProblem
from jaxquark.traced.scales import TracedTolerance
from jaxquark.tree.functionals import modified_errors

# Rounding is in proportion to a cell's largest values, so splits help its least. But at a root it
# follows the slope, which stays. There the values of a wide cell are so many times the median.
ROOT_RANGE = 4 * BLOCKS
ROUNDINGS = 3  # times the estimate of its noise: the most that rounding makes of a leaf's error

MissTable = Float[Array, "fields groups nodes"]

Table = Float[Array, "fields nodes"]  # each step reads a few fields of all nodes
Column = Float[Any, " nodes"]


class Misses(NamedTuple):
    """For some nodes. All is zero for one that is not a leaf."""

    least: ByGroup  # a lower bound of the size, before any floor or top
    largest: ByGroup  # of |f|
    reach: ByGroup  # the size at which splits no longer gain on rounding
    errors: ByGroupAndAxis  # infinite where f is not finite
    noise: ByGroupAndAxis  # the error that rounding explains

    @classmethod
    def of(cls, table: MissTable) -> "Misses":
        return cls(*(row.T for row in table[:3]), *(part.T for part in jnp.split(table[3:], 2)))

    @staticmethod
    def reach_of(problem: TracedProblem, least: ByGroup, largest: ByGroup) -> ByGroup:
        """Given both bounds of |f|."""
        return jnp.where((least == 0) & problem.norm.has_floor, largest / ROOT_RANGE, largest)

    @property
    def table(self) -> MissTable:
        return jnp.concatenate([*(a.T[None] for a in self[:3]), *(a.T for a in self[3:])])

    @property
    def total(self) -> ByGroup:
        return over_axes(self.errors)

    @property
    def most_noise(self) -> ByGroup:
        return ROUNDINGS * self.noise.sum(axis=2)

    def beside_poles(self, bounds: TracedTolerance, width: ByAxis) -> "Misses":
        """Narrow cells do not pursue rounding errors, which grow without bound toward a pole.

        Where a line of roots runs into it, the size is a share of the values beside that line.
        """
        is_narrow, is_near = (
            bounds.has_poles[None] & (width < limit).any(axis=1, keepdims=True)
            for limit in (1 / BLOCKS, NEAR_A_POLE)
        )
        return self._replace(
            least=jnp.where(is_near, jnp.maximum(self.least, AT_A_ROOT * self.largest), self.least),
            noise=jnp.where(is_narrow[..., None], self.most_noise[..., None], self.noise),
        )

    def free(self, bounds: TracedTolerance, can_split: Bool[Array, "cells axes"]) -> ByGroupAndAxis:
        """The errors that splits can lower, or can bring nearer to what is allowed."""
        gain = bounds.allowed(self.least) / bounds.allowed(jnp.maximum(self.least, self.reach))
        is_free = can_split[:, None] & (self.errors > gain[..., None] * self.noise)
        return jnp.where(is_free, self.errors, 0)


def unbounded(dtype: jnp.dtype) -> float:
    """The cap on a share, as at a root. Infinity would mean that f is undefined."""
    return float(jnp.finfo(dtype).eps) ** -2


def shares(errors: ByGroup, allowed: ByGroup) -> ByGroup:
    """Errors over what is allowed."""
    capped = jnp.minimum(errors / allowed, unbounded(errors.dtype))
    return jnp.where(jnp.isinf(errors), errors, capped)


def shares_by_axis(errors: ByGroupAndAxis, allowed: ByGroup) -> ByGroupAndAxis:
    """The same along each axis. The cap applies to the total, so that the axes still differ."""
    least = over_axes(errors) * (1 / unbounded(errors.dtype))
    return jnp.where(jnp.isinf(errors), errors, errors / jnp.maximum(allowed, least)[..., None])


class Nodes(NamedTuple):
    """Some nodes of the table. Sizes and errors are norms, as their squares might overflow.

    In a pointwise norm errors are shares of what the highest floor allows, and `Misses` has the
    sizes and the noise. Then `noise` only tells where a split is allowed.
    """

    # These five describe a leaf, and are zero elsewhere.
    size: Column
    error: Column  # that splits can lower; infinite where f is not finite
    stuck: Column  # the error that they cannot
    modified: Column  # the root of ẽ
    unverified: Column
    axis: Column  # along which the error is larger
    inherited: Column  # the root of the parent's ẽ
    depth: Column
    low: ByAxis
    width: ByAxis
    noise: ByAxis  # the error below which a split is of no use; infinite if none is allowed
    tail: ByAxis  # the norm of the top degrees

    @classmethod
    def of(cls, table: Table) -> "Nodes":
        columns = cls._fields.index("low")
        by_axis = jnp.split(table[columns:], len(cls._fields) - columns)
        return cls(*table[:columns], *(part.T for part in by_axis))

    @classmethod
    def blank(cls, like: ByAxis) -> "Nodes":
        columns, zeros = cls._fields.index("low"), jnp.zeros_like(like)
        return cls(*[zeros[:, 0]] * columns, *[zeros] * (len(cls._fields) - columns))

    @property
    def table(self) -> Table:
        return jnp.vstack([field.T.astype(self.low.dtype) for field in self])

    def as_parents(self) -> "Nodes":
        zeros = jnp.zeros_like(self.size)
        return self._replace(size=zeros, error=zeros, stuck=zeros, modified=zeros, unverified=zeros)

    def with_errors(self, errors: ByAxis) -> "Nodes":
        """As leaves with these errors along each axis."""
        is_free = errors > self.noise
        free, stuck = jnp.where(is_free, errors, 0), jnp.where(is_free, 0, errors)
        nodes = self._replace(stuck=reduce(jnp.hypot, stuck.T))
        return nodes.with_free(reduce(jnp.hypot, free.T), free)

    def with_free(self, error: Column, free: ByAxis) -> "Nodes":
        """With the error that splits can lower: as a whole, and along each axis."""
        urgency = jnp.where(jnp.isinf(free), self.width, free)
        return self._replace(
            error=error,
            modified=modified_errors(error, self.inherited, self.depth),
            axis=urgency[:, -1] > urgency[:, 0],
        )


class CellTree(NamedTuple):
    """The root is node 0, and split n has made the nodes 2n + 1 and 2n + 2."""

    table: Table  # one array, so that a step writes it in one operation
    coefficients: Blocks
    parents: Int[Array, " splits"]
    splits: Int[Array, ""]
    steps: Int[Array, ""]  # that were taken; they bound the loops, whatever rounding does
    unsampled: Int[Array, ""]  # of the leaves that it has begun with
    is_warm: Bool[Array, ""]  # whether those are the cells of an earlier result
    size: Float[Array, ""]  # in L2 these three are norms over all leaves
    error: Float[Array, ""]
    stuck: Float[Array, ""]
    # The rest is for the pointwise norms.
    miss_table: Any = None
    seen: Any = None
    bounds: Any = None  # of the sizes, as that sets them
    excess: Any = None  # `error`, as a share of what the lowest floor allows
    spare: Any = None  # the splits that were made only for a lower floor

    @property
    def is_leaf(self) -> Bool[Array, " nodes"]:
        rows = jnp.arange(len(self.coefficients), dtype=jnp.int32)
        parents = jnp.where(rows[: len(self.parents)] < self.splits, self.parents, len(rows))
        return (rows <= 2 * self.splits).at[parents].set(False, mode="drop")

    @property
    def partition(self) -> Partition:
        """Only to locate points. Each node has a row, both as a cell and as a split."""
        nodes, split = self.nodes(), jnp.arange(len(self.parents), dtype=jnp.int32)
        parents = jnp.where(split < self.splits, self.parents, len(self.coefficients))
        rows = jnp.arange(len(self.coefficients), dtype=jnp.int32)
        links = (
            jnp.stack([-1 - rows] * 2)
            .at[:, parents]
            .set(2 * split[None] + np.array([[1], [2]], np.int32), mode="drop")
        )
        middle = nodes.low + nodes.width / 2
        position = jnp.where(nodes.axis == 0, middle[:, 0], middle[:, -1])
        splits = jnp.vstack([nodes.axis, position, links.astype(position.dtype)]).T
        return Partition(nodes.low, nodes.width, None, splits, None)

    def misses(self) -> Misses:
        """Those of all nodes, with the sizes that count."""
        return Misses.of(self.miss_table).beside_poles(self.bounds, self.nodes().width)

    def nodes(self, rows: Any = slice(None)) -> Nodes:
        return Nodes.of(self.table[:, rows])

    def with_columns(self, **columns: Column) -> "CellTree":
        table = self.table
        for name, column in columns.items():
            table = table.at[Nodes._fields.index(name)].set(column.astype(table.dtype))
        return self._replace(table=table)

    def with_table(self, table: Table) -> "CellTree":
        """In L2, with the norms of its errors."""
        size, error, stuck = _row_norms(table[: Nodes._fields.index("modified")])
        return self._replace(table=table, size=size, error=error, stuck=stuck)


def ends_of_chains(pointers: Int[Array, " nodes"]) -> Int[Array, " nodes"]:
    """Where pointers along a tree lead in the end, by pointer jumping. An end points to itself."""
    return jax.lax.fori_loop(0, (2 * MAX_LEVEL).bit_length(), lambda _, p: take(p, p), pointers)


def _row_norms(rows: Array) -> Array:
    """The lengths of long rows that are not negative, in the form that XLA compiles best."""
    total = rows.sum(axis=1)
    scale = jnp.where((total > 0) & (total < jnp.inf), total, 1)
    unit = jnp.where(rows == 0, 0, rows * (1 / scale)[:, None])  # the select keeps XLA fast
    return scale * jnp.sqrt(norms_sq(unit))
