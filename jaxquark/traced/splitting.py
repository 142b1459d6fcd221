"""Growth of the tree: the leaves with the largest modified errors ẽ are halved and sampled.

In a pointwise norm a leaf's error is a share of what the highest floor allows, or zero if it meets
even the lowest. So the splits that the tolerance needs come first, and the others lower the floor.
"""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool

from jaxquark._util.transforms import repeat_while, varying_like
from jaxquark.formats.partition import AXIS, DEGREE, LOWER, POSITION, Partition, halved
from jaxquark.sampling import interpolants
from jaxquark.sampling.sizes import AMPLE_CELLS, MORE_CELLS
from jaxquark.traced.cell_bounds import over_axes, stored
from jaxquark.traced.cell_tree import CellTree, Misses, Nodes, shares, shares_by_axis
from jaxquark.traced.leaves import sampled, sampled_pointwise
from jaxquark.traced.problem import TracedProblem
from jaxquark.traced.scales import Seen, SizeBounds
from jaxquark.tree.functionals import BULK, mark

# Shares of the tolerance for the interpolant: that which growth aims at, and that which is accepted
# after verification. The gap saves most second verifications. Trimming spends the rest.
SHARE, ACCEPTED = 1 / 7, 1 / 4
CELLS_PER_SPLIT = 32  # a step halves at most one leaf for so many of the capacity
RESERVE = 4  # one in so many free cells is not used before the next verification
# One in so many cells may lower the floor before verification has shown that the tolerance leaves
# them free. That saves most functions a second verification.
ADVANCE = 8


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
    if problem.is_pointwise:
        none = jnp.zeros((2 * capacity, problem.groups, axes), first.dtype)
        seen = Seen.at_first(problem)
        tree = tree._replace(
            miss_table=Misses._make([none[..., 0]] * 3 + [none] * 2).table,
            seen=seen,
            bounds=SizeBounds.of(problem, seen, seen.usual * 0),
            excess=tree.error,
            spare=jnp.int32(0),
        )
    return varying_like(tree, (problem.arguments, problem.aim))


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


def needs_cells(problem: TracedProblem, tree: CellTree, share: float = ACCEPTED) -> Bool[Array, ""]:
    """Whether the error is above its goal, and mostly of the kind that splits can lower.

    In a pointwise norm, one cell that cannot be resolved excuses no other.
    """
    goal = share * problem.allowed(tree.size)
    return tree.error > (goal if problem.is_pointwise else jnp.maximum(goal, tree.stuck))


def wants_cells(problem: TracedProblem, tree: CellTree) -> Bool[Array, ""]:
    """Whether it needs them, or may take them for a lower floor."""
    needs = needs_cells(problem, tree)
    if not problem.is_local:
        return needs
    return needs | (tree.excess > ACCEPTED) & (_spare_cells(tree) > 0)


def free_cells(problem: TracedProblem, tree: CellTree) -> Array:
    capacity = problem.capacity.cells
    return jnp.where(tree.steps < capacity, capacity - 1 - tree.splits, 0)


def _spare_cells(tree: CellTree) -> Array:
    """How many more the rule of the local norm allows for a lower floor."""
    count = tree.splits + 1
    return jnp.maximum(AMPLE_CELLS, MORE_CELLS * (count - tree.spare)) - count


def grow(problem: TracedProblem, tree: CellTree) -> CellTree:
    """Split leaves until the errors meet the goal, or most of the free cells are used.

    The rest is kept for what verification may find.
    """
    free, capacity = free_cells(problem, tree), problem.capacity.cells
    kept = jnp.where(wants_cells(problem, tree), free // RESERVE, free)
    most_spare = jnp.where(needs_cells(problem, tree), jnp.int32(capacity // ADVANCE), capacity)

    def room(tree: CellTree) -> Array:
        left = free_cells(problem, tree) - kept
        if problem.is_local:
            spare = jnp.minimum(jnp.minimum(_spare_cells(tree), most_spare - tree.spare), left)
            return jnp.where(tree.error > SHARE, left, jnp.where(tree.excess > SHARE, spare, 0))
        return jnp.where(needs_cells(problem, tree, SHARE), left, 0)

    return repeat_while(lambda t: room(t) > 0, lambda t: _split(problem, t, room(t)), tree)


def weighed(problem: TracedProblem, tree: CellTree) -> CellTree:
    """A tree in a pointwise norm, with the errors that its misses make of what is allowed now."""
    nodes, seen = tree.nodes(), tree.seen
    can_split = jnp.isfinite(nodes.noise)
    lasting = over_axes(jnp.where(can_split[:, None], 0, Misses.of(tree.miss_table).errors))
    bounds = varying_like(SizeBounds.of(problem, seen, lasting.max(axis=0)), tree.table)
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


def _split(problem: TracedProblem, tree: CellTree, room: Array) -> CellTree:
    """One step: halve the marked leaves, as far as there is room. Other rows are dropped."""
    leaves, marked = _marked(problem, tree, -(-problem.capacity.cells // CELLS_PER_SPLIT))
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
    count = marked.sum(dtype=jnp.int32)
    if problem.is_pointwise:
        tree = tree._replace(spare=tree.spare + jnp.where(tree.error > SHARE, 0, count))
    tree = tree._replace(
        parents=tree.parents.at[splits].set(leaves, mode="drop"),
        splits=tree.splits + count,
        steps=tree.steps + (room > 0).astype(jnp.int32),
    )
    return _with_leaves(problem, tree, (old.as_parents(), parents), (halves, children))


def _with_leaves(
    problem: TracedProblem, tree: CellTree, inner: tuple[Nodes, Array], leaves: tuple[Nodes, Array]
) -> CellTree:
    """Sample new leaves, and write them and some inner nodes to their rows."""
    (old, parents), (cells, children) = inner, leaves
    rows = jnp.concatenate([parents, children])
    values = problem.sample(interpolants.node_lines(cells.low, cells.width))
    if problem.is_pointwise:
        values = stored(values)
        new, coefficients, misses = sampled_pointwise(
            problem, tree.seen, tree.bounds, cells, values
        )
        written = jnp.pad(misses.table, [(0, 0), (0, 0), (len(parents), 0)])
        tree = tree._replace(
            miss_table=tree.miss_table.at[..., rows].set(written, mode="drop"),
            seen=tree.seen.with_values(values, misses.largest, children < len(tree.coefficients)),
        )
    else:
        new, coefficients = sampled(problem, cells, values)
    tree = tree._replace(coefficients=tree.coefficients.at[children].set(coefficients, mode="drop"))
    table = tree.table.at[:, rows].set(jnp.hstack([old.table, new.table]), mode="drop")
    if problem.is_pointwise:
        return weighed(problem, tree._replace(table=table))
    return tree.with_table(table)


def _marked(problem: TracedProblem, tree: CellTree, count: int) -> tuple[Array, Array]:
    """The leaves with the largest ẽ in descending order, and which first few of them to split."""

    def relative_sq(errors: Array) -> Array:
        share = errors / jnp.where(tree.error > 0, tree.error, 1)
        return jnp.where(jnp.isinf(errors), 1, share**2).astype(jnp.float32)

    nodes, goal = tree.nodes(), SHARE * problem.allowed(tree.size)
    modified = nodes.modified
    if problem.is_pointwise:
        is_next = (nodes.error > goal) | (tree.error <= goal)
        modified = jnp.where(is_next & (nodes.error > 0), modified + jnp.finfo(goal.dtype).tiny, 0)
    # In float32, and behind barriers, XLA selects the largest rather than sorting all.
    top = jax.lax.top_k(relative_sq(modified), count)
    modified_sq, leaves = map(jax.lax.optimization_barrier, top)
    if problem.is_pointwise:
        return leaves, modified_sq > BULK * modified_sq[0]
    errors_sq = relative_sq(tree.nodes(leaves).error)
    return leaves, mark(modified_sq, errors_sq, jnp.maximum(errors_sq.sum(), 1), relative_sq(goal))
