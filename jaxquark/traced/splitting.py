"""Growth of the tree: the marked leaves are halved and sampled, a level at a time."""

import jax.numpy as jnp
from jaxtyping import Array

from jaxquark._util.transforms import repeat_while, varying_like
from jaxquark.formats.partition import AXIS, DEGREE, LOWER, POSITION, Partition, halved
from jaxquark.sampling import interpolants
from jaxquark.traced.cell_tree import CellTree, Nodes
from jaxquark.traced.marking import marking_for
from jaxquark.traced.problem import TracedProblem

CELLS_PER_SPLIT = 32  # a step halves at most one leaf for so many of the capacity
RESERVE = 4  # one in so many free cells is not used before the next verification


def seed(problem: TracedProblem) -> CellTree:
    """The tree before its first step.

    Its spare last row holds a leaf whose upper half is the unit box. So the first step samples the
    root as it does any other cell, and the code that samples f is compiled once.
    """
    axes, capacity = len(problem.capacity.domain), problem.capacity.cells
    first = jnp.eye(1, axes, dtype=problem.aim.tol.dtype)
    leaf, infinite = Nodes.blank(first), jnp.full(1, jnp.inf, first.dtype)
    leaf = leaf._replace(
        error=infinite, modified=infinite, depth=leaf.depth - 1, low=0 - first, width=1 + first
    )
    shape = 2 * capacity, *[DEGREE + 1] * axes, problem.program.channels
    tree = CellTree(
        table=jnp.pad(leaf.table, ((0, 0), (2 * capacity - 1, 0))),
        coefficients=jnp.zeros(shape, first.dtype),
        parents=jnp.zeros(capacity, jnp.int32),
        splits=jnp.int32(-1),
        steps=jnp.int32(0),
        size=leaf.size[0],
        error=leaf.error[0],
        stuck=leaf.stuck[0],
    )
    return varying_like(marking_for(problem).started(tree), (problem.arguments, problem.aim))


def on_partition(problem: TracedProblem, partition: Partition) -> CellTree:
    """The tree whose leaves are these cells, before verification."""
    tree, (low, width, degrees, splits, _) = seed(problem), partition
    count, nowhere = (degrees[:, 0] >= 0).sum(dtype=jnp.int32), len(tree.coefficients)
    nodes = jnp.arange(2 * len(low) + 1, dtype=jnp.int32)
    links = jnp.append(jnp.where(count > 1, 0, -1), splits[:, LOWER:].astype(jnp.int32))

    def nodes_of(rows: Array) -> Array:
        rows = jnp.where((rows >= 0) & (nodes < 2 * count - 1), rows, len(low))
        return jnp.full_like(links, nowhere, jnp.int32, len(low)).at[rows].set(nodes, mode="drop")

    blank, parents = Nodes.blank(low), nodes_of(links)
    inner = blank._replace(axis=splits[:, AXIS], low=blank.low + splits[:, POSITION, None])
    depth = -jnp.log2(width).sum(axis=1)
    leaves = blank._replace(inherited=blank.size + jnp.inf, depth=depth, low=low, width=width)
    tree = tree._replace(
        table=jnp.zeros_like(tree.table),
        parents=tree.parents.at[: len(low)].set(parents % nowhere),
        splits=tree.splits + count,
    )
    return _with_leaves(problem, tree, (inner, parents), (leaves, nodes_of(-1 - links)))


def free_cells(problem: TracedProblem, tree: CellTree) -> Array:
    capacity = problem.capacity.cells
    return jnp.where(tree.steps < capacity, capacity - 1 - tree.splits, 0)


def grow(problem: TracedProblem, tree: CellTree) -> CellTree:
    """Split leaves until the errors meet the goal, or most of the free cells are used.

    The rest is kept for what verification may find.
    """
    free, marking = free_cells(problem, tree), marking_for(problem)
    kept = jnp.where(marking.wants_cells(tree), free // RESERVE, free)
    is_urgent = marking.needs_cells(tree)

    def room(tree: CellTree) -> Array:
        return marking.room(tree, free_cells(problem, tree) - kept, is_urgent)

    return repeat_while(lambda t: room(t) > 0, lambda t: _split(problem, t, room(t)), tree)


def _split(problem: TracedProblem, tree: CellTree, room: Array) -> CellTree:
    """One step: halve the marked leaves, as far as there is room. Other rows are dropped."""
    most = -(-problem.capacity.cells // CELLS_PER_SPLIT)
    leaves, marked = marking_for(problem).marked(tree, most)
    rank, nowhere = jnp.arange(len(leaves), dtype=jnp.int32), len(tree.coefficients)
    marked &= rank < room
    old = tree.nodes(leaves)
    low, width = halved(old.low, old.width, old.axis)
    halves = Nodes.blank(low)._replace(
        inherited=old.modified.repeat(2), depth=old.depth.repeat(2) + 1, low=low, width=width
    )
    children = 2 * tree.splits + 1 + jnp.arange(len(low), dtype=jnp.int32)
    children = jnp.where(marked.repeat(2) & (children >= 0), children, nowhere)
    splits, parents = (jnp.where(marked, rows, nowhere) for rows in (tree.splits + rank, leaves))
    tree = tree._replace(
        parents=tree.parents.at[splits].set(leaves, mode="drop"),
        splits=tree.splits + marked.sum(dtype=jnp.int32),
        steps=tree.steps + (room > 0).astype(jnp.int32),
    )
    return _with_leaves(problem, tree, (old.as_parents(), parents), (halves, children))


def _with_leaves(
    problem: TracedProblem, tree: CellTree, inner: tuple[Nodes, Array], leaves: tuple[Nodes, Array]
) -> CellTree:
    """Sample new leaves, and write them and some inner nodes to their rows."""
    (old, parents), (cells, children) = inner, leaves
    rows, marking = jnp.concatenate([parents, children]), marking_for(problem)
    values = problem.sample(interpolants.node_lines(cells.low, cells.width))
    tree, new, coefficients = marking.with_samples(tree, cells, values, rows)
    tree = tree._replace(coefficients=tree.coefficients.at[children].set(coefficients, mode="drop"))
    table = tree.table.at[:, rows].set(jnp.hstack([old.table, new.table]), mode="drop")
    return marking.with_table(tree, table)
