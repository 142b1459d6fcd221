"""The whole build as one traced computation: grow, verify, and trim."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from jaxquark._util.lockstep import repeat_while
from jaxquark._util.precision import HEADROOM
from jaxquark.formats.cells import Partition
from jaxquark.hp import growth, places, tiles
from jaxquark.hp.growth import CellTree
from jaxquark.hp.problem import Problem
from jaxquark.hp.trimming import trim
from jaxquark.sampling import cells
from jaxquark.sampling.cells import Blocks

# A result has converged only if the part of its error that quadrature estimates is at most this
# share of the tolerance. The estimate may then be too low by a factor 1.7 without harm.
TRUSTED = 1 / 2
COPIES = 8  # of a result's coefficients that a build holds at a time
USED = 0.99  # of what that part leaves, by trimming; the rest is for rounding


class Built(NamedTuple):
    partition: Partition
    coefficients: Blocks  # in real channels; NaN if f is not finite
    error: Float[Array, ""]  # relative
    converged: Bool[Array, ""]
    needs_cells: Bool[Array, ""]


def resolve(problem: Problem, settle: Array | bool = True) -> CellTree:
    """Grow and verify in turn, until all leaves are verified and none is to be split."""

    def is_wanted(tree: CellTree) -> Array:
        return settle | ~growth.needs_cells(problem, tree)

    def goes_on(tree: CellTree) -> Array:
        return growth.can_grow(problem, tree) | (_unverified(tree).any() & is_wanted(tree))

    def step(tree: CellTree) -> CellTree:
        tree = growth.grow(problem, tree)
        return _verified(problem, tree, _unverified(tree) & is_wanted(tree))

    return repeat_while(goes_on, step, growth.seed(problem))


def build(problem: Problem, settle: Array | bool = True) -> Built:
    """The result. Unless it is to `settle` for its capacity, one that needs more is left unmade."""
    tree = resolve(problem, settle)
    needs_cells = growth.needs_cells(problem, tree)
    residual, allowed = jnp.hypot(tree.error, tree.floor), problem.aim.allowed(tree.size)
    residual += jnp.where(tree.size > 0, HEADROOM * jnp.finfo(residual.dtype).tiny, 0)  # underflow
    is_finite = jnp.isfinite(residual)
    spare = jnp.maximum(USED * (allowed - residual), residual / 10)
    splits = jnp.where(is_finite & (settle | ~needs_cells), tree.splits, 0)
    partition, coefficients, distance = trim(tree, jnp.where(is_finite, spare, 1), splits)
    error = residual + distance
    return Built(
        partition,
        jnp.where(is_finite, coefficients, jnp.nan),
        jnp.where(is_finite, jnp.where(tree.size > 0, error / tree.size, jnp.sign(error)), jnp.nan),
        is_finite & (residual <= TRUSTED * allowed) & (error <= allowed),
        needs_cells & is_finite,
    )


def interpolants(problem: Problem, partition: Partition) -> Blocks:
    """The coefficients of f's interpolant on each cell, with all degrees. They are linear in f."""
    used = partition.degrees[:, :1] >= 0
    low, width = (jnp.where(used, array, array[:1]) for array in partition[:2])
    values = jnp.moveaxis(problem.sample(cells.node_lines(low, width)), 1, -1)
    return jnp.where(cells.by_cell(used, values), cells.interpolate(values, width), 0)


def as_outputs(channels: Blocks, shape: tuple[int, ...], is_complex: bool) -> Array:
    """Coefficients with f's own outputs in place of real channels."""
    if is_complex:
        channels = jax.lax.complex(*jnp.split(channels, 2, axis=-1))
    return channels.reshape(*channels.shape[:-1], *shape)


def _verified(problem: Problem, tree: CellTree, leaves: Array) -> CellTree:
    """These leaves, with measured sizes and errors in place of those that their nodes suggest."""
    scale = jnp.maximum(jnp.maximum(tree.size, problem.aim.atol), jnp.finfo(tree.size.dtype).tiny)
    errors_sq, sizes_sq = tiles.measure(problem, tree, leaves, scale)
    errors_sq = jnp.maximum(errors_sq, places.errors_sq(problem, tree, leaves, scale))
    is_finite = jnp.isfinite(errors_sq.sum(axis=1))
    errors = jnp.where(is_finite[:, None], scale * jnp.sqrt(errors_sq), jnp.inf)
    sizes = jnp.where(is_finite, scale * jnp.sqrt(sizes_sq), 0)
    rows = growth.leaf_rows(sizes, errors, tree.table[:, growth.INHERITED :], unverified=False)
    return tree.with_table(jnp.where(leaves[:, None], rows, tree.table))


def _unverified(tree: CellTree) -> Bool[Array, " nodes"]:
    return tree.table[:, growth.UNVERIFIED] > 0
