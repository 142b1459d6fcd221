"""The whole build as one traced computation: grow, verify, and trim."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool

from jaxquark._util.lockstep import repeat_while
from jaxquark._util.precision import HEADROOM
from jaxquark.formats.cells import Partition
from jaxquark.hp import growth, places, tiles
from jaxquark.hp.growth import CellTree
from jaxquark.hp.problem import Problem
from jaxquark.hp.trimming import trim

# Quadrature estimates the interpolant's error, and may be too low by this factor at a jump or a
# point singularity. The error of trimming is exact.
MARGIN = 2
USED = 0.98  # of what the interpolant leaves of the tolerance; the rest is for rounding


class Built(NamedTuple):
    """The arrays of one result, or of several."""

    partition: Partition
    coefficients: Any  # NaN if f is not finite
    error: Any  # relative; NaN likewise
    converged: Any
    needs_cells: Any


def build(problem: Problem, settle: Array | bool = True) -> Built:
    """The result. A tree that outgrows its capacity is left unmade, unless it is to `settle`."""
    tree = resolve(problem, settle)
    needs_cells, allowed = growth.needs_cells(problem, tree), problem.aim.allowed(tree.size)
    underflow = jnp.where(tree.size > 0, HEADROOM * jnp.finfo(allowed.dtype).tiny, 0)
    residual = jnp.hypot(tree.error, tree.floor) + underflow
    is_finite = jnp.isfinite(residual)
    # Even a result that has missed its tolerance can drop what is far below its error.
    spare = jnp.maximum(USED * (allowed - MARGIN * residual), residual / 10)
    splits = jnp.where(is_finite & (settle | ~needs_cells), tree.splits, 0)
    partition, coefficients, distance = trim(tree, jnp.where(is_finite, spare, 1), splits)
    error = residual + distance
    error = jnp.where(tree.size > 0, error / tree.size, jnp.sign(error))
    return Built(
        partition,
        problem.as_outputs(jnp.where(is_finite, coefficients, jnp.nan)),
        jnp.where(is_finite, error, jnp.nan),
        is_finite & (MARGIN * residual + distance <= allowed),
        is_finite & needs_cells,
    )


def resolve(problem: Problem, settle: Array | bool = True) -> CellTree:
    """Grow and verify in turn, until all leaves are verified and none is to be split."""

    def due(tree: CellTree) -> Bool[Array, " nodes"]:
        is_wanted = settle | ~growth.needs_cells(problem, tree)
        return (tree.table[:, growth.UNVERIFIED] > 0) & is_wanted

    def goes_on(tree: CellTree) -> Array:
        has_room = tree.splits + 1 < problem.capacity.cells
        return (growth.needs_cells(problem, tree) & has_room) | due(tree).any()

    def step(tree: CellTree) -> CellTree:
        tree = growth.grow(problem, tree)
        return _verified(problem, tree, due(tree))

    return repeat_while(goes_on, step, growth.seed(problem))


def _verified(problem: Problem, tree: CellTree, leaves: Bool[Array, " nodes"]) -> CellTree:
    """These leaves, with measured sizes and errors in place of those that their nodes suggest."""
    scale = jnp.maximum(jnp.maximum(tree.size, problem.aim.atol), jnp.finfo(tree.size.dtype).tiny)
    errors_sq, sizes_sq = tiles.measure(problem, tree, leaves, scale)
    errors_sq = jnp.maximum(errors_sq, places.errors_sq(problem, tree, leaves, scale))
    is_defined = ~jnp.isnan(errors_sq.sum(axis=1))
    errors = jnp.where(is_defined[:, None], scale * jnp.sqrt(errors_sq), jnp.inf)
    sizes = jnp.where(is_defined, scale * jnp.sqrt(sizes_sq), 0)
    # Where the nodes have missed all of f, squares overflow. That bounds the size from below, and
    # the leaf is measured again on that scale.
    overflows = jnp.isinf(errors_sq.sum(axis=1) + sizes_sq)
    sizes = jnp.where(overflows, scale * jnp.finfo(scale.dtype).max ** 0.5, sizes)
    errors, rest = jnp.where(overflows[:, None], 0, errors), tree.table[:, growth.INHERITED :]
    rows = jnp.column_stack([growth.leaf_columns(sizes, errors, rest, unverified=overflows), rest])
    nodes = jnp.where(leaves, jnp.arange(len(rows)), len(rows))
    return tree.with_table(tree.table.at[nodes].set(rows, mode="drop"))
