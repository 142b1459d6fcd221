"""The arrays of a tree while it grows, and the local errors of its leaves."""

from functools import reduce
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from jaxquark._util.arrays import norms
from jaxquark._util.precision import HEADROOM
from jaxquark.formats.cells import DEGREE
from jaxquark.hp.problem import TracedProblem
from jaxquark.sampling import cells
from jaxquark.sampling.cells import Blocks, ByAxis
from jaxquark.tree.functionals import modified_errors

NOISE = 4  # times the rounding of the nodes: check points are rounded too, and so is f's arithmetic

Table = Float[Array, "fields nodes"]  # each step reads a few fields of all nodes
Column = Float[Any, " nodes"]


class Nodes(NamedTuple):
    """Some nodes of the table. Sizes and errors are L2 norms, as their squares might overflow."""

    # These five describe a leaf, and are zero elsewhere.
    size: Column
    error: Column  # that splits can lower; infinite where f is not finite
    floor: Column  # the error that they cannot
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
        return self._replace(size=zeros, error=zeros, floor=zeros, modified=zeros, unverified=zeros)

    def with_errors(self, errors: ByAxis) -> "Nodes":
        """As leaves with these errors along each axis."""
        is_free = errors > self.noise
        free, stuck = jnp.where(is_free, errors, 0), jnp.where(is_free, 0, errors)
        error, urgency = reduce(jnp.hypot, free.T), jnp.where(jnp.isinf(free), self.width, free)
        return self._replace(
            error=error,
            floor=reduce(jnp.hypot, stuck.T),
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
    size: Float[Array, ""]  # these three are norms over all leaves
    error: Float[Array, ""]
    floor: Float[Array, ""]

    def nodes(self, rows: Any = slice(None)) -> Nodes:
        return Nodes.of(self.table[:, rows])

    def with_nodes(self, rows: Int[Array, " n"], table: Table) -> "CellTree":
        """Write some nodes. Those beyond the end of the table are dropped."""
        return self.with_table(self.table.at[:, rows].set(table, mode="drop"))

    def with_table(self, table: Table) -> "CellTree":
        size, error, floor = norms(table[: Nodes._fields.index("modified")])
        return self._replace(table=table, size=size, error=error, floor=floor)


def sampled(problem: TracedProblem, nodes: Nodes) -> tuple[Nodes, Blocks]:
    """New leaves with the errors that their top degrees suggest, and their interpolants."""
    low, width, limits = nodes.low, nodes.width, np.finfo(nodes.low.dtype)
    values = jnp.moveaxis(problem.sample(cells.node_lines(low, width)), 1, -1)
    # Zero stands in where f is undefined, and a split moves the nodes off an isolated such point.
    # A cell is given up if f is undefined on nodes from one end of it to the other.
    across = values.reshape(len(low), -1, values.shape[-1])[:, ::DEGREE]
    is_void = jnp.isnan(across).all(axis=1).any(axis=1, keepdims=True)
    values, sizes = (jnp.where(jnp.isnan(values), 0, v) for v in (values, abs(values)))
    scale = jnp.maximum(sizes.reshape(len(low), -1).sum(axis=1, keepdims=True), limits.tiny)
    unit = cells.interpolate(values * cells.by_cell(1 / scale, values), jnp.ones_like(width))
    is_finite = (scale < 1 / limits.tiny) & ~is_void
    scale = jnp.where(is_finite, scale, 0) * jnp.sqrt(width).prod(axis=1, keepdims=True)

    spectra = cells.spectra_sq(unit)
    size = scale * jnp.sqrt(spectra[:, :1].sum(axis=2))
    tails = scale * jnp.sqrt(cells.tails_sq(spectra))
    spacing = cells.spacings(problem.capacity.domain, low, low + width)
    rounding = scale * jnp.sqrt(cells.rounding_sq(spectra, width, spacing)) + limits.eps / 2 * size
    noise = NOISE * rounding + HEADROOM * limits.tiny
    free = is_finite & cells.can_split(width, spacing, problem.capacity.level)
    nodes = nodes._replace(
        size=size[:, 0],
        unverified=jnp.ones_like(nodes.size),
        noise=jnp.where(free, noise, jnp.inf),
        tail=tails,
    )
    return nodes.with_errors(jnp.where(is_finite, tails, jnp.inf)), unit * cells.by_cell(
        scale, unit
    )
