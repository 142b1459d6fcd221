"""Growth of the tree: the leaves with the largest modified errors ẽ are halved and sampled."""

from functools import reduce
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from jaxquark._util.arrays import norms
from jaxquark._util.lockstep import repeat_while
from jaxquark.hp.problem import Problem
from jaxquark.sampling import cells
from jaxquark.sampling.cells import Blocks, ByAxis
from jaxquark.tree.functionals import mark, modified_errors

SHARE = 1 / 5  # of the tolerance, for the interpolant. Trimming spends the rest
CELLS_PER_SPLIT = 32  # a step halves one leaf for so many of the capacity
NOISE = 2  # rounding errors of a cell's values that no split can lower


# The columns of the table. Sizes and errors are L2 norms, as their squares might overflow. Those
# before AXIS describe a leaf, and are zero elsewhere.
(
    SIZE,
    ERROR,  # that splits can lower; infinite where f is not finite
    FLOOR,  # the error that they cannot
    MODIFIED,  # the root of ẽ
    UNVERIFIED,
    AXIS,  # along which the error is larger
    INHERITED,  # the root of the parent's ẽ
    GEOMETRY,  # from here on, for each axis: the lower end, the width and the least error to split
) = range(8)


class CellTree(NamedTuple):
    """The root is node 0, and split n has made the nodes 2n + 1 and 2n + 2."""

    table: Float[Array, "nodes columns"]  # one array, so that a step writes it in one operation
    coefficients: Blocks
    parents: Int[Array, " splits"]
    splits: Int[Array, ""]
    size: Float[Array, ""]  # these three are norms over all leaves
    error: Float[Array, ""]
    floor: Float[Array, ""]

    def with_table(self, table: Array) -> "CellTree":
        size, error, floor = norms(table[:, :MODIFIED].T)
        return self._replace(table=table, size=size, error=error, floor=floor)


def geometry(rows: Float[Array, "cells columns"]) -> list[ByAxis]:
    """The lower corners and the widths of some rows of the table, and their least errors."""
    return jnp.split(rows[:, GEOMETRY:], 3, axis=1)


def seed(problem: Problem) -> CellTree:
    """The tree before its first step, which makes the root as the upper half of a larger cell.

    So the code that samples f is compiled once.
    """
    axes, capacity = len(problem.capacity.domain), problem.capacity.cells
    table = np.zeros((2 * capacity + 1, GEOMETRY + 3 * axes), problem.aim.tol.dtype)
    table[0, [ERROR, MODIFIED]] = np.inf
    table[:, GEOMETRY + axes : GEOMETRY + 2 * axes] = 1
    table[0, [GEOMETRY, GEOMETRY + axes]] = -1, 2
    root = jax.eval_shape(lambda rows: _sampled(problem, *geometry(rows)), table[:1])[1]
    coefficients = jnp.zeros((len(table), *root.shape[1:]), root.dtype)
    parents, splits = jnp.zeros(capacity, jnp.int32), jnp.int32(-1)
    return CellTree(jnp.asarray(table), coefficients, parents, splits, *table[0, :MODIFIED])


def needs_cells(problem: Problem, tree: CellTree) -> Bool[Array, ""]:
    """Whether the error is above its goal, and mostly of the kind that splits can lower."""
    return tree.error > jnp.maximum(SHARE * problem.aim.allowed(tree.size), tree.floor)


def can_grow(problem: Problem, tree: CellTree) -> Bool[Array, ""]:
    return needs_cells(problem, tree) & (tree.splits + 1 < problem.capacity.cells)


def grow(problem: Problem, tree: CellTree) -> CellTree:
    """Split leaves until the errors meet the goal, or the capacity is used up."""
    return repeat_while(lambda t: can_grow(problem, t), lambda t: _split(problem, t), tree)


def leaf_rows(size: Array, errors: ByAxis, rest: Array, unverified: bool) -> Array:
    """Rows for leaves with these errors along each axis. `rest` has the columns from INHERITED."""
    _, width, least = jnp.split(rest[:, 1:], 3, axis=1)
    open_errors = jnp.where(errors > least, errors, 0)
    error, floor = (
        reduce(jnp.hypot, e.T) for e in (open_errors, jnp.where(errors > least, 0, errors))
    )
    modified = modified_errors(error, rest[:, 0], -jnp.log2(width).sum(axis=1))
    preference = jnp.where(jnp.isinf(open_errors), width, open_errors)
    axis = (preference[:, -1] > preference[:, 0]).astype(size.dtype)
    return jnp.column_stack(
        [size, error, floor, modified, jnp.full_like(size, unverified), axis, rest]
    )


def _sampled(
    problem: Problem, low: ByAxis, width: ByAxis, inherited: Array
) -> tuple[Array, Blocks]:
    """New leaves, with the errors that their top degrees suggest."""
    values = jnp.moveaxis(problem.sample(cells.node_lines(low, width)), 1, -1)
    sizes = abs(values).reshape(len(low), -1)
    scale = jnp.maximum(sizes.sum(axis=1), jnp.finfo(low.dtype).tiny)
    is_finite, is_void = jnp.isfinite(scale), jnp.isnan(sizes).all(axis=1, keepdims=True)
    unit = cells.interpolate(values * cells.by_cell(1 / scale, values), jnp.ones_like(width))
    scale *= jnp.sqrt(width).prod(axis=1)
    spectra, coefficients = cells.spectra_sq(unit), unit * cells.by_cell(scale, values)
    size = jnp.where(is_finite, scale * jnp.sqrt(spectra[:, 0].sum(axis=1)), 0)
    # A split moves the nodes off an isolated point at which f is undefined.
    errors = jnp.where(
        is_finite[:, None], scale[:, None] * jnp.sqrt(cells.tails_sq(spectra)), jnp.inf
    )

    spacing = cells.spacings(problem.capacity.domain, low, width)
    noise = scale[:, None] * jnp.sqrt(cells.rounding_sq(spectra, width, spacing))
    noise += NOISE * jnp.finfo(low.dtype).eps * size[:, None]
    least = jnp.where(
        cells.can_split(width, spacing, problem.capacity.level) & ~is_void,
        jnp.where(is_finite[:, None], noise, 0),
        jnp.inf,
    )
    rest = jnp.column_stack([inherited.reshape(len(low), -1)[:, 0], low, width, least])
    return leaf_rows(size, errors, rest, unverified=True), coefficients


def _split(problem: Problem, tree: CellTree) -> CellTree:
    """One step: halve the marked leaves."""
    capacity, nowhere = problem.capacity.cells, len(tree.table)
    leaves, marked = _marked(problem, tree, -(-capacity // CELLS_PER_SPLIT))
    splits = tree.splits + jnp.arange(len(leaves), dtype=jnp.int32)
    marked &= can_grow(problem, tree) & (splits + 1 < capacity)
    old = tree.table[leaves]
    low, width = cells.halves(*geometry(old)[:2], old[:, AXIS])
    new, coefficients = _sampled(problem, low, width, old[:, MODIFIED].repeat(2))

    rows = 2 * tree.splits + 1 + jnp.arange(len(low), dtype=jnp.int32)
    rows = jnp.where(marked.repeat(2) & (rows >= 0), rows, nowhere)
    table = tree.table.at[jnp.where(marked, leaves, nowhere), :AXIS].set(0, mode="drop")
    return tree._replace(
        coefficients=tree.coefficients.at[rows].set(coefficients, mode="drop"),
        parents=tree.parents.at[jnp.where(marked, splits, capacity)].set(leaves, mode="drop"),
        splits=tree.splits + marked.sum(dtype=jnp.int32),
    ).with_table(table.at[rows].set(new, mode="drop"))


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
