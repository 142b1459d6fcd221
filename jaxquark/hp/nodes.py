"""The arrays of a tree while it grows."""

from functools import reduce
from typing import Any, NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from jaxquark._util.arrays import norms
from jaxquark.hp.misses import Misses
from jaxquark.hp.problem import TracedProblem
from jaxquark.sampling.cells import Blocks, ByAxis
from jaxquark.tree.functionals import modified_errors

Table = Float[Array, "fields nodes"]  # each step reads a few fields of all nodes
Column = Float[Any, " nodes"]


class Nodes(NamedTuple):
    """Some nodes of the table. Sizes and errors are norms, as their squares might overflow.

    In a pointwise norm errors are shares of what the highest floor allows, and `Misses` has the
    sizes and the noise.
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
        return self.with_parts(jnp.where(is_free, errors, 0), jnp.where(is_free, 0, errors))

    def with_parts(self, free: ByAxis, stuck: ByAxis) -> "Nodes":
        """The same, given the errors that splits can lower and those that they cannot."""
        error, urgency = reduce(jnp.hypot, free.T), jnp.where(jnp.isinf(free), self.width, free)
        return self._replace(
            error=error,
            stuck=reduce(jnp.hypot, stuck.T),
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
    stuck: Float[Array, ""]
    # The rest is for the pointwise norms.
    miss_table: Any = None
    seen: Any = None
    excess: Any = None  # `error`, as a share of what the lowest floor allows
    spare: Any = None  # the splits that were made only for a lower floor

    @property
    def is_leaf(self) -> Bool[Array, " nodes"]:
        rows = jnp.arange(len(self.coefficients), dtype=jnp.int32)
        parents = jnp.where(rows[: len(self.parents)] < self.splits, self.parents, len(rows))
        return (rows <= 2 * self.splits).at[parents].set(False, mode="drop")

    def misses(self) -> Misses:
        """Those of all nodes, with the sizes that count."""
        return Misses.of(self.miss_table).beside_poles(self.seen, self.nodes().width)

    def nodes(self, rows: Any = slice(None)) -> Nodes:
        return Nodes.of(self.table[:, rows])

    def with_nodes(
        self, problem: TracedProblem, rows: Int[Array, " n"], table: Table
    ) -> "CellTree":
        """Write some nodes. Those beyond the end of the table are dropped."""
        return self.with_table(problem, self.table.at[:, rows].set(table, mode="drop"))

    def with_table(self, problem: TracedProblem, table: Table) -> "CellTree":
        fields = table[: Nodes._fields.index("modified")]
        size, error, stuck = fields.max(axis=1) if problem.is_pointwise else norms(fields)
        return self._replace(table=table, size=size, error=error, stuck=stuck)
