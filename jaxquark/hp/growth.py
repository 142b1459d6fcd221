"""Growth of the tree: the leaves with the largest modified errors ẽ are halved and sampled."""

from functools import reduce
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from jaxquark._util.arrays import norms
from jaxquark._util.lockstep import repeat_while, varying_like
from jaxquark.formats.cells import DEGREE
from jaxquark.hp.problem import Problem
from jaxquark.sampling import cells
from jaxquark.sampling.cells import Blocks, ByAxis
from jaxquark.tree.functionals import mark, modified_errors

# Shares of the tolerance for the interpolant: that which growth aims at, and that which is accepted
# after verification. The gap saves most second verifications. Trimming spends the rest.
SHARE, ACCEPTED = 1 / 7, 1 / 4
CELLS_PER_SPLIT = 32  # a step halves at most one leaf for so many of the capacity
RESERVE = 4  # one in so many free cells is not used before the next verification
NOISE = 2  # rounding errors of a cell's values that no split can lower

Rows = Float[Array, "nodes columns"]

# The columns of a node's row. Sizes and errors are L2 norms, as their squares might overflow.
# Those before AXIS describe a leaf, and are zero elsewhere.
(
    SIZE,
    ERROR,  # that splits can lower; infinite where f is not finite
    FLOOR,  # the error that they cannot
    MODIFIED,  # the root of ẽ
    UNVERIFIED,
    AXIS,  # along which the error is larger
    INHERITED,  # the root of the parent's ẽ
    DEPTH,
    GEOMETRY,  # from here on, for each axis: the lower end, the width, and the least error to split
) = range(9)


class CellTree(NamedTuple):
    """The root is node 0, and split n has made the nodes 2n + 1 and 2n + 2."""

    table: Rows  # one array, so that a step writes it in one operation
    coefficients: Blocks
    parents: Int[Array, " splits"]
    splits: Int[Array, ""]
    totals: Float[Array, "3"]  # SIZE, ERROR and FLOOR over all leaves

    @property
    def size(self) -> Array:
        return self.totals[SIZE]

    @property
    def error(self) -> Array:
        return self.totals[ERROR]

    @property
    def floor(self) -> Array:
        return self.totals[FLOOR]

    def with_table(self, table: Rows) -> "CellTree":
        return self._replace(table=table, totals=norms(table[:, :MODIFIED].T))


def geometry(rows: Rows) -> list[ByAxis]:
    """The lower corners and the widths of some nodes, and the least errors that split them."""
    return jnp.split(rows[:, GEOMETRY:], 3, axis=1)


def seed(problem: Problem) -> CellTree:
    """The tree before its first step, which makes the root as the upper half of a larger cell.

    So the code that samples f is compiled once.
    """
    axes, capacity = len(problem.capacity.domain), problem.capacity.cells
    row = np.zeros((1, GEOMETRY + 3 * axes), problem.aim.tol.dtype)
    row[0, [ERROR, MODIFIED, DEPTH, GEOMETRY]] = np.inf, np.inf, -1, -1
    row[0, GEOMETRY + axes : GEOMETRY + 2 * axes] = [2, 1][:axes]
    table = jnp.pad(row, ((2 * capacity - 1, 0), (0, 0)))  # the last row is spare
    blocks = jnp.zeros((len(table), *[DEGREE + 1] * axes, problem.program.channels), row.dtype)
    parents = jnp.zeros(capacity, jnp.int32)
    tree = CellTree(table, blocks, parents, jnp.int32(-1), table[-1, :MODIFIED])
    return varying_like(tree, (problem.arguments, problem.aim))


def needs_cells(problem: Problem, tree: CellTree, share: float = ACCEPTED) -> Bool[Array, ""]:
    """Whether the error is above its goal, and mostly of the kind that splits can lower."""
    return tree.error > jnp.maximum(share * problem.aim.allowed(tree.size), tree.floor)


def grow(problem: Problem, tree: CellTree) -> CellTree:
    """Split leaves until the errors meet the goal, or most of the free cells are used.

    The rest is kept for what verification may find.
    """
    last = problem.capacity.cells - 1
    most = jnp.where(needs_cells(problem, tree), last - (last - tree.splits) // RESERVE, 0)

    def goes_on(tree: CellTree) -> Array:
        return needs_cells(problem, tree, SHARE) & (tree.splits < most)

    def step(tree: CellTree) -> CellTree:
        return _split(problem, tree, room=jnp.where(goes_on(tree), most - tree.splits, 0))

    return repeat_while(goes_on, step, tree)


def leaf_columns(size: Array, errors: ByAxis, rest: Array, unverified: Array | bool) -> Array:
    """The columns before INHERITED for leaves with these errors, given the `rest` of their rows."""
    _, width, least = jnp.split(rest[:, 2:], 3, axis=1)
    free, stuck = jnp.where(errors > least, errors, 0), jnp.where(errors > least, 0, errors)
    error, floor = reduce(jnp.hypot, free.T), reduce(jnp.hypot, stuck.T)
    modified = modified_errors(error, inherited=rest[:, 0], depth=rest[:, 1])
    urgency = jnp.where(jnp.isinf(free), width, free)
    flags = jnp.where(unverified, 1, 0 * size), (urgency[:, -1] > urgency[:, 0]).astype(size.dtype)
    return jnp.column_stack([size, error, floor, modified, *flags])


def _split(problem: Problem, tree: CellTree, room: Array) -> CellTree:
    """One step: halve the marked leaves, as far as there is room. Other rows are dropped."""
    leaves, marked = _marked(problem, tree, -(-problem.capacity.cells // CELLS_PER_SPLIT))
    rank, nowhere = jnp.arange(len(leaves), dtype=jnp.int32), len(tree.table)
    marked &= rank < room
    old = tree.table[leaves]
    low, width, _ = geometry(old)
    low, width = cells.halves(low, width, old[:, AXIS])
    lineage = jnp.column_stack([old[:, MODIFIED], old[:, DEPTH] + 1])
    new, coefficients = _sampled(problem, low, width, lineage.repeat(2, axis=0))

    rows = 2 * tree.splits + 1 + jnp.arange(len(low), dtype=jnp.int32)
    rows = jnp.where(marked.repeat(2) & (rows >= 0), rows, nowhere)
    splits = jnp.where(marked, tree.splits + rank, nowhere)
    parents = jnp.where(marked, leaves, nowhere)
    both = jnp.concatenate([jnp.where(np.arange(old.shape[1])[None] < AXIS, 0, old), new])
    return tree._replace(
        coefficients=tree.coefficients.at[rows].set(coefficients, mode="drop"),
        parents=tree.parents.at[splits].set(leaves, mode="drop"),
        splits=tree.splits + marked.sum(dtype=jnp.int32),
    ).with_table(tree.table.at[jnp.concatenate([parents, rows])].set(both, mode="drop"))


def _marked(problem: Problem, tree: CellTree, count: int) -> tuple[Array, Array]:
    """The leaves with the largest ẽ in descending order, and which first few of them to split."""

    def relative_sq(errors: Array) -> Array:
        share = errors / jnp.where(tree.error > 0, tree.error, 1)
        return jnp.where(jnp.isinf(errors), 1, share**2).astype(jnp.float32)

    # In float32, and behind a barrier, XLA selects the largest rather than sorting all.
    top = jax.lax.top_k(relative_sq(tree.table[:, MODIFIED]), count)
    modified_sq, leaves = jax.lax.optimization_barrier(top)
    goal_sq = relative_sq(SHARE * problem.aim.allowed(tree.size))
    errors_sq = relative_sq(tree.table[leaves, ERROR])
    return leaves, mark(modified_sq, errors_sq, jnp.maximum(errors_sq.sum(), 1), goal_sq)


def _sampled(problem: Problem, low: ByAxis, width: ByAxis, lineage: Array) -> tuple[Rows, Blocks]:
    """New leaves, with the errors that their top degrees suggest."""
    values = jnp.moveaxis(problem.sample(cells.node_lines(low, width)), 1, -1)
    limits = jnp.finfo(low.dtype)
    # Zero stands in where f is undefined, and a split moves the nodes off an isolated such point.
    is_void = jnp.isnan(values.reshape(len(low), -1, values.shape[-1])[:, ::DEGREE]).all(1).any(1)
    values = jnp.where(jnp.isnan(values), 0, values)
    scale = jnp.maximum(abs(values).reshape(len(low), -1).sum(axis=1, keepdims=True), limits.tiny)
    unit = cells.interpolate(values * cells.by_cell(1 / scale, values), jnp.ones_like(width))
    is_finite = jnp.isfinite(scale) & ~is_void[:, None]
    scale = jnp.where(is_finite, scale, 0) * jnp.sqrt(width).prod(axis=1, keepdims=True)

    spectra = cells.spectra_sq(unit)
    size = scale * jnp.sqrt(spectra[:, :1].sum(axis=2))
    errors = jnp.where(is_finite, scale * jnp.sqrt(cells.tails_sq(spectra)), jnp.inf)
    spacing = cells.spacings(problem.capacity.domain, low, low + width)
    noise = scale * jnp.sqrt(cells.rounding_sq(spectra, width, spacing)) + NOISE * limits.eps * size
    free = is_finite & cells.can_split(width, spacing, problem.capacity.level)
    least = jnp.where(free, noise, jnp.inf)
    rest = jnp.column_stack([lineage, low, width, least])
    rows = jnp.column_stack([leaf_columns(size[:, 0], errors, rest, unverified=True), rest])
    return rows, unit * cells.by_cell(scale, unit)
