"""Growth of the tree: the leaves with the largest modified errors ẽ are halved and sampled."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool

from jaxquark._util.lockstep import repeat_while, varying_like
from jaxquark.formats.cells import DEGREE
from jaxquark.hp.leaves import sampled
from jaxquark.hp.nodes import CellTree, Nodes
from jaxquark.hp.problem import TracedProblem
from jaxquark.sampling import cells
from jaxquark.tree.functionals import BULK, mark

# Shares of the tolerance for the interpolant: that which growth aims at, and that which is accepted
# after verification. The gap saves most second verifications. Trimming spends the rest.
SHARE, ACCEPTED = 1 / 7, 1 / 4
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
        floor=leaf.floor[0],
        least=jnp.zeros((2 * capacity, problem.groups), first.dtype),
    )
    return varying_like(tree, (problem.arguments, problem.aim))


def needs_cells(problem: TracedProblem, tree: CellTree, share: float = ACCEPTED) -> Bool[Array, ""]:
    """Whether the error is above its goal, and mostly of the kind that splits can lower.

    In a pointwise norm, one cell that cannot be resolved excuses no other.
    """
    goal = share * problem.allowed(tree.size)
    return tree.error > (goal if problem.is_pointwise else jnp.maximum(goal, tree.floor))


def free_cells(problem: TracedProblem, tree: CellTree) -> Array:
    capacity = problem.capacity.cells
    return jnp.where(tree.steps < capacity, capacity - 1 - tree.splits, 0)


def grow(problem: TracedProblem, tree: CellTree) -> CellTree:
    """Split leaves until the errors meet the goal, or most of the free cells are used.

    The rest is kept for what verification may find.
    """
    free = free_cells(problem, tree)
    kept = jnp.where(needs_cells(problem, tree), free // RESERVE, free)

    def room(tree: CellTree) -> Array:
        return jnp.where(needs_cells(problem, tree, SHARE), free_cells(problem, tree) - kept, 0)

    return repeat_while(lambda t: room(t) > 0, lambda t: _split(problem, t, room(t)), tree)


def _split(problem: TracedProblem, tree: CellTree, room: Array) -> CellTree:
    """One step: halve the marked leaves, as far as there is room. Other rows are dropped."""
    leaves, marked = _marked(problem, tree, -(-problem.capacity.cells // CELLS_PER_SPLIT))
    rank, nowhere = jnp.arange(len(leaves), dtype=jnp.int32), len(tree.coefficients)
    marked &= rank < room
    old = tree.nodes(leaves)
    low, width = cells.halves(old.low, old.width, old.axis)
    halves = Nodes.blank(low)._replace(
        inherited=old.modified.repeat(2), depth=old.depth.repeat(2) + 1, low=low, width=width
    )
    new, coefficients = sampled(problem, halves)

    children = 2 * tree.splits + 1 + jnp.arange(len(low), dtype=jnp.int32)
    children = jnp.where(marked.repeat(2) & (children >= 0), children, nowhere)
    splits, parents = (jnp.where(marked, rows, nowhere) for rows in (tree.splits + rank, leaves))
    tree = tree._replace(
        coefficients=tree.coefficients.at[children].set(coefficients, mode="drop"),
        parents=tree.parents.at[splits].set(leaves, mode="drop"),
        splits=tree.splits + marked.sum(dtype=jnp.int32),
        steps=tree.steps + (room > 0).astype(jnp.int32),
    )
    rows = jnp.concatenate([parents, children])
    return tree.with_nodes(problem, rows, jnp.hstack([old.as_parents().table, new.table]))


def _marked(problem: TracedProblem, tree: CellTree, count: int) -> tuple[Array, Array]:
    """The leaves with the largest ẽ in descending order, and which first few of them to split."""

    def relative_sq(errors: Array) -> Array:
        share = errors / jnp.where(tree.error > 0, tree.error, 1)
        return jnp.where(jnp.isinf(errors), 1, share**2).astype(jnp.float32)

    nodes, goal = tree.nodes(), SHARE * problem.allowed(tree.size)
    modified = (
        jnp.where(nodes.error > goal, nodes.modified, 0) if problem.is_pointwise else nodes.modified
    )
    # In float32, and behind barriers, XLA selects the largest rather than sorting all.
    top = jax.lax.top_k(relative_sq(modified), count)
    modified_sq, leaves = map(jax.lax.optimization_barrier, top)
    if problem.is_pointwise:
        return leaves, modified_sq > BULK * modified_sq[0]
    errors_sq = relative_sq(tree.nodes(leaves).error)
    return leaves, mark(modified_sq, errors_sq, jnp.maximum(errors_sq.sum(), 1), relative_sq(goal))
