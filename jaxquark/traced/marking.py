"""Which leaves of a traced tree are split, and when growth ends, in either kind of norm.

In L2 the leaves share one budget, and those with the largest modified errors ẽ are marked. In a
pointwise norm a leaf's error is a share of what the highest floor allows, or zero if it meets even
the lowest. So the splits that the tolerance needs come first, and the others lower the floor.
"""

from typing import NamedTuple, Protocol

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool

from jaxquark._util.arrays import stored
from jaxquark._util.transforms import varying_like
from jaxquark.sampling.interpolants import Blocks
from jaxquark.sampling.sizes import AMPLE_CELLS, MORE_CELLS
from jaxquark.traced.cell_bounds import Grids, over_axes
from jaxquark.traced.cell_tree import CellTree, Misses, Nodes, Table, shares, shares_by_axis
from jaxquark.traced.leaves import sampled, sampled_pointwise
from jaxquark.traced.problem import TracedProblem
from jaxquark.traced.scales import Seen, TracedTolerance
from jaxquark.tree.functionals import BULK, mark

# Shares of the tolerance for the interpolant: that which growth aims at, and that which is accepted
# after verification. The gap saves most second verifications. Trimming spends the rest.
SHARE, ACCEPTED = 1 / 7, 1 / 4
# One in so many cells may lower the floor before verification has shown that the tolerance leaves
# them free. That saves most functions a second verification.
ADVANCE = 8


class Marking(Protocol):
    """A norm's part in growth."""

    def started(self, tree: CellTree) -> CellTree:
        """A tree before its first step, with the fields that this norm keeps."""

    def needs_cells(self, tree: CellTree) -> Bool[Array, ""]:
        """Whether the error is above what is accepted, and splits can lower it."""

    def wants_cells(self, tree: CellTree) -> Bool[Array, ""]:
        """Whether it needs them, or may take them for a lower floor."""

    def room(self, tree: CellTree, left: Array, is_urgent: Array) -> Array:
        """How many of the cells that are left a step may take. An urgent round began in need."""

    def marked(self, tree: CellTree, count: int) -> tuple[Array, Array]:
        """The leaves with the largest ẽ in descending order, and which first few to split."""

    def with_samples(
        self, tree: CellTree, cells: Nodes, values: Grids, rows: Array
    ) -> tuple[CellTree, Nodes, Blocks]:
        """The new leaves and their interpolants. Their rows follow those of their parents."""

    def with_table(self, tree: CellTree, table: Table) -> CellTree:
        """The tree with these nodes, and its errors as a whole."""


def marking_for(problem: TracedProblem) -> Marking:
    return (WorstLeaves if problem.norm.is_pointwise else BulkOfSquares)(problem)


class BulkOfSquares(NamedTuple):
    """L2, in which errors that no split can lower excuse others of their size."""

    problem: TracedProblem

    def started(self, tree: CellTree) -> CellTree:
        return tree

    def needs_cells(self, tree: CellTree, share: float = ACCEPTED) -> Bool[Array, ""]:
        return tree.error > jnp.maximum(share * self.problem.allowed(tree.size), tree.stuck)

    def wants_cells(self, tree: CellTree) -> Bool[Array, ""]:
        return self.needs_cells(tree)

    def room(self, tree: CellTree, left: Array, is_urgent: Array) -> Array:
        return jnp.where(self.needs_cells(tree, SHARE), left, 0)

    def marked(self, tree: CellTree, count: int) -> tuple[Array, Array]:
        modified_sq, leaves = _largest(tree, tree.nodes().modified, count)
        errors_sq = _relative_sq(tree, tree.nodes(leaves).error)
        goal_sq = _relative_sq(tree, SHARE * self.problem.allowed(tree.size))
        return leaves, mark(modified_sq, errors_sq, jnp.maximum(errors_sq.sum(), 1), goal_sq)

    def with_samples(
        self, tree: CellTree, cells: Nodes, values: Grids, rows: Array
    ) -> tuple[CellTree, Nodes, Blocks]:
        return tree, *sampled(self.problem, cells, values)

    def with_table(self, tree: CellTree, table: Table) -> CellTree:
        return tree.with_table(table)


class WorstLeaves(NamedTuple):
    """A pointwise norm, in which one cell that cannot be resolved excuses no other."""

    problem: TracedProblem

    def started(self, tree: CellTree) -> CellTree:
        problem, seen = self.problem, Seen.at_first(self.problem)
        shape = len(tree.coefficients), problem.groups, len(problem.capacity.domain)
        none = jnp.zeros(shape, tree.error.dtype)
        return tree._replace(
            miss_table=Misses._make([none[..., 0]] * 3 + [none] * 2).table,
            seen=seen,
            bounds=TracedTolerance.of(problem, seen, seen.usual * 0),
            excess=tree.error,
            spare=jnp.int32(0),
        )

    def needs_cells(self, tree: CellTree) -> Bool[Array, ""]:
        return tree.error > ACCEPTED

    def wants_cells(self, tree: CellTree) -> Bool[Array, ""]:
        return self.needs_cells(tree) | (tree.excess > ACCEPTED) & (self._spare_cells(tree) > 0)

    def room(self, tree: CellTree, left: Array, is_urgent: Array) -> Array:
        capacity = self.problem.capacity.cells
        most = jnp.where(is_urgent, jnp.int32(capacity // ADVANCE), capacity) - tree.spare
        spare = jnp.minimum(jnp.minimum(self._spare_cells(tree), most), left)
        return jnp.where(tree.error > SHARE, left, jnp.where(tree.excess > SHARE, spare, 0))

    def marked(self, tree: CellTree, count: int) -> tuple[Array, Array]:
        nodes, tiny = tree.nodes(), jnp.finfo(tree.error.dtype).tiny
        is_next = ((nodes.error > SHARE) | (tree.error <= SHARE)) & (nodes.error > 0)
        modified_sq, leaves = _largest(tree, jnp.where(is_next, nodes.modified + tiny, 0), count)
        return leaves, modified_sq > BULK * modified_sq[0]

    def with_samples(
        self, tree: CellTree, cells: Nodes, values: Grids, rows: Array
    ) -> tuple[CellTree, Nodes, Blocks]:
        values, parents = stored(values), len(rows) - len(values)
        new, blocks, misses = sampled_pointwise(self.problem, tree.seen, tree.bounds, cells, values)
        written = jnp.pad(misses.table, [(0, 0), (0, 0), (parents, 0)])
        is_split = rows < len(tree.coefficients)
        splits = is_split[:parents].sum(dtype=jnp.int32)
        tree = tree._replace(
            miss_table=tree.miss_table.at[..., rows].set(written, mode="drop"),
            seen=tree.seen.with_values(values, misses.largest, is_split[parents:]),
            spare=tree.spare + jnp.where(tree.error > SHARE, 0, splits),
        )
        return tree, new, blocks

    def with_table(self, tree: CellTree, table: Table) -> CellTree:
        return weighed(self.problem, tree._replace(table=table))

    def _spare_cells(self, tree: CellTree) -> Array | int:
        """How many more the rule of the local norm allows for a lower floor."""
        if not self.problem.norm.has_floor:
            return 0
        count = tree.splits + 1
        return jnp.maximum(AMPLE_CELLS, MORE_CELLS * (count - tree.spare)) - count


def weighed(problem: TracedProblem, tree: CellTree) -> CellTree:
    """A tree in a pointwise norm, with the errors that its misses make of what is allowed now."""
    nodes, seen = tree.nodes(), tree.seen
    can_split = jnp.isfinite(nodes.noise)
    lasting = over_axes(jnp.where(can_split[:, None], 0, Misses.of(tree.miss_table).errors))
    bounds = varying_like(TracedTolerance.of(problem, seen, lasting.max(axis=0)), tree.table)
    tree = tree._replace(bounds=bounds)
    misses = tree.misses()
    free = misses.free(bounds, can_split)
    excess = shares(over_axes(free), bounds.allowed(misses.least))
    urgent = shares_by_axis(free, bounds.allowed(misses.least, bounds.ceiling))
    urgent = jnp.where(excess[..., None] > SHARE, urgent + jnp.finfo(free.dtype).tiny, 0)
    urgent = stored(urgent.max(axis=1))
    own = nodes.with_free(over_axes(urgent), urgent)
    axis = jnp.where(own.error > 0, own.axis, nodes.axis > 0)
    tree = tree.with_columns(error=own.error, modified=own.modified, axis=axis)
    return tree._replace(error=own.error.max(), stuck=lasting.max(), excess=excess.max())


def _relative_sq(tree: CellTree, errors: Array) -> Array:
    share = errors / jnp.where(tree.error > 0, tree.error, 1)
    return jnp.where(jnp.isinf(errors), 1, share**2).astype(jnp.float32)


def _largest(tree: CellTree, modified: Array, count: int) -> list[Array]:
    """In float32, and behind barriers, XLA selects the largest rather than sorting all."""
    top = jax.lax.top_k(_relative_sq(tree, modified), count)
    return list(map(jax.lax.optimization_barrier, top))
