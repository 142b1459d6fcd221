"""Growth of the tree: the marked leaves are halved and sampled, a level at a time."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Int

from jaxquark.formats.partition import AXIS, DEGREE, LOWER, Partition, halved
from jaxquark.sampling import interpolants
from jaxquark.sampling.interpolants import ByAxis
from jaxquark.traced.cell_tree import CellTree, Nodes, ends_of_chains
from jaxquark.traced.marking import marking_for
from jaxquark.traced.problem import TracedProblem

RESERVE = 4  # one in so many free cells is not used before the next verification


class FirstLeaves(NamedTuple):
    """The cells that a tree begins with. Those in use come first."""

    rows: Int[Any, " cells"]  # of their nodes
    low: ByAxis
    width: ByAxis


def on_partition(problem: TracedProblem, partition: Partition) -> tuple[CellTree, FirstLeaves]:
    """The tree whose leaves are these cells, without the fields of its norm or any values."""
    capacity, axes = problem.capacity.cells, len(problem.capacity.domain)
    zero = jnp.zeros((), problem.aim.tol.dtype)
    partition = jax.tree.map(lambda array: array[:capacity].astype(zero.dtype), partition)
    table, parents, rows, count = (_root if len(partition.low) == 1 else _nodes_of)(
        partition, capacity
    )
    shape = 2 * capacity, *[DEGREE + 1] * axes, problem.program.channels
    tree = CellTree(
        table=table,
        coefficients=jnp.zeros(shape, zero.dtype),
        parents=parents,
        splits=count - 1,
        steps=jnp.int32(0),
        unsampled=count,
        is_warm=jnp.bool(False),
        size=zero,
        error=zero + np.inf,
        stuck=zero,
    )
    return tree, FirstLeaves(rows[: len(partition.low)], partition.low, partition.width)


def _nodes_of(partition: Partition, capacity: int) -> tuple[Array, ...]:
    """The table, the node of each split and of each cell, and the number of cells."""
    low, width, degrees, splits, _ = map(jnp.asarray, partition)
    count, nodes = (
        (degrees[:, 0] >= 0).sum(dtype=jnp.int32),
        np.arange(2 * capacity, dtype=np.int32),
    )
    links = jnp.append(jnp.where(count > 1, 0, -1), splits[:, LOWER:]).astype(jnp.int32)
    is_used, links = nodes < 2 * count - 1, jnp.resize(links, nodes.shape)
    is_inner = is_used & (links >= 0)
    places = jnp.where(is_used, jnp.where(is_inner, links, capacity - 1 - links), len(nodes))
    parents, rows = jnp.zeros_like(links).at[places].set(nodes, mode="drop").reshape(2, -1)

    # A node reaches from the lower end of its first cell to the upper end of its last.
    first, last = (
        -1 - links[ends_of_chains(jnp.where(is_inner, 2 * links + n, nodes))] for n in (1, 2)
    )
    inner = Nodes.blank(low[first])._replace(
        axis=splits[links, AXIS], low=low[first], width=low[last] - low[first] + width[last]
    )
    return jnp.where(is_inner[None], inner.table, 0), parents, rows, count


def _root(partition: Partition, capacity: int) -> tuple[Array, ...]:
    """The same for a single cell, with nothing to compile."""
    table = jnp.zeros((len(Nodes.blank(partition.low).table), 2 * capacity), partition.low.dtype)
    return table, *[jnp.zeros(capacity, jnp.int32)] * 2, jnp.int32(1)


def free_cells(problem: TracedProblem, tree: CellTree) -> Array:
    capacity = problem.capacity.cells
    return jnp.where(tree.steps < capacity, capacity - 1 - tree.splits, 0)


class GrowthRound(NamedTuple):
    """Growth up to a verification: until the errors meet the goal, or most free cells are used."""

    kept: Int[Array, ""]  # free cells, for what verification may find
    is_urgent: Bool[Array, ""]

    @classmethod
    def of(cls, problem: TracedProblem, tree: CellTree) -> "GrowthRound":
        free, marking = free_cells(problem, tree), marking_for(problem)
        kept = jnp.where(marking.wants_cells(tree), free // RESERVE, free)
        return cls(kept, marking.needs_cells(tree))

    def room(self, problem: TracedProblem, tree: CellTree) -> Array:
        """How many leaves the next step may halve."""
        left = free_cells(problem, tree) - self.kept
        return jnp.where(
            tree.unsampled > 0, 0, marking_for(problem).room(tree, left, self.is_urgent)
        )


def grown(
    problem: TracedProblem, tree: CellTree, room: Array, first: FirstLeaves, offset: Any
) -> CellTree:
    """One step: halve the marked leaves as far as there is room, and sample the halves.

    First leaves that have no values yet take their place, so f is compiled only once. Those of this
    tree begin at the `offset`.
    """
    marking, nowhere = marking_for(problem), len(tree.coefficients)
    leaves, marked = marking.marked(tree, problem.capacity.batch)
    rank, slots = (jnp.arange(n * len(leaves), dtype=jnp.int32) for n in (1, 2))
    marked &= rank < room
    old = tree.nodes(leaves)
    number, waits = offset + jnp.maximum(tree.unsampled - 1 - slots, 0), tree.unsampled > 0
    waiting, *boxes = (jnp.asarray(array)[number] for array in first)
    low, width = (
        jnp.where(waits, *own) for own in zip(boxes, halved(old.low, old.width, old.axis))
    )
    cells = Nodes.blank(low)._replace(
        inherited=jnp.where(waits, np.inf, old.modified.repeat(2)),
        depth=(1 - jnp.frexp(width)[1]).sum(axis=1).astype(low.dtype),
        low=low,
        width=width,
    )
    children = jnp.where(marked.repeat(2), 2 * tree.splits + 1 + slots, nowhere)
    children = jnp.where(slots < tree.unsampled, waiting, children)

    splits, parents = (jnp.where(marked, rows, nowhere) for rows in (tree.splits + rank, leaves))
    rows = jnp.concatenate([parents, children])
    values = problem.sample(interpolants.node_lines(cells.low, cells.width))
    tree, new, coefficients = marking.with_samples(tree, cells, values, rows)
    tree = tree._replace(
        coefficients=tree.coefficients.at[children].set(coefficients, mode="drop"),
        parents=tree.parents.at[splits].set(leaves, mode="drop"),
        splits=tree.splits + marked.sum(dtype=jnp.int32),
        steps=tree.steps + (room > 0).astype(jnp.int32),
        unsampled=jnp.maximum(tree.unsampled - len(slots), 0),
    )
    written = jnp.hstack([old.as_parents().table, new.table])
    return marking.with_table(tree, tree.table.at[:, rows].set(written, mode="drop"))
