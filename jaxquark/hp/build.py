"""The whole build as one traced computation: grow, verify, and trim."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool

from jaxquark._util.lockstep import repeat_while
from jaxquark._util.precision import HEADROOM
from jaxquark.formats.cells import Partition
from jaxquark.hp import growth, places, tiles
from jaxquark.hp.nodes import CellTree
from jaxquark.hp.problem import TracedProblem
from jaxquark.hp.trimming import trim

# Quadrature estimates the interpolant's error, and may be too low by this factor at a jump or a
# point singularity. The error of trimming is exact.
MARGIN = 2
USED = 0.98  # of what the interpolant leaves of the tolerance; the rest is for rounding
NEGLIGIBLE = 0.1  # share of its error that a result may still drop if it has missed the tolerance


class Built(NamedTuple):
    """The arrays of one result, or of several."""

    partition: Partition
    coefficients: Any  # NaN if f is not finite
    error: Any  # relative; NaN likewise
    converged: Any
    is_full: Any  # whether more cells would have helped


def build(problem: TracedProblem, is_final: Array | bool = True) -> Built:
    """The result. If it is not final, a tree that outgrows its capacity is left unfinished."""
    tree = resolve(problem, is_final)
    is_full, allowed = growth.needs_cells(problem, tree), problem.aim.allowed(tree.size)
    underflow = jnp.where(tree.size > 0, HEADROOM * jnp.finfo(allowed.dtype).tiny, 0)
    residual = jnp.hypot(tree.error, tree.floor) + underflow
    is_finite = jnp.isfinite(residual)
    for_trimming = jnp.maximum(USED * (allowed - MARGIN * residual), NEGLIGIBLE * residual)
    splits = jnp.where(is_finite & (is_final | ~is_full), tree.splits, 0)
    partition, coefficients, distance = trim(tree, jnp.where(is_finite, for_trimming, 1), splits)
    error = residual + distance
    error = jnp.where(tree.size > 0, error / tree.size, jnp.sign(error))
    return Built(
        partition,
        problem.as_outputs(jnp.where(is_finite, coefficients, jnp.nan)),
        error=jnp.where(is_finite, error, jnp.nan),
        converged=is_finite & (MARGIN * residual + distance <= allowed),
        is_full=is_finite & is_full,
    )


def resolve(problem: TracedProblem, is_final: Array | bool = True) -> CellTree:
    """Grow and verify in turn, until all leaves are verified and none is to be split."""

    def to_verify(tree: CellTree) -> Bool[Array, " nodes"]:
        return (tree.nodes().unverified > 0) & (is_final | ~growth.needs_cells(problem, tree))

    def goes_on(tree: CellTree) -> Array:
        can_grow = growth.needs_cells(problem, tree) & (growth.free_cells(problem, tree) > 0)
        return can_grow | to_verify(tree).any()

    def step(tree: CellTree) -> CellTree:
        tree = growth.grow(problem, tree)
        return _verified(problem, tree, to_verify(tree))

    return repeat_while(goes_on, step, growth.seed(problem))


def _verified(problem: TracedProblem, tree: CellTree, leaves: Bool[Array, " nodes"]) -> CellTree:
    """These leaves, with measured sizes and errors in place of those that their nodes suggest."""
    limits = jnp.finfo(tree.size.dtype)
    scale = jnp.maximum(jnp.maximum(tree.size, problem.aim.allowed(0 * tree.size)), limits.tiny)
    errors_sq, sizes_sq = tiles.measure(problem, tree, leaves, scale)
    errors_sq = jnp.maximum(errors_sq, places.errors_sq(problem, tree, leaves, scale))
    is_defined = ~jnp.isnan(errors_sq.sum(axis=1))
    errors = jnp.where(is_defined[:, None], scale * jnp.sqrt(errors_sq), jnp.inf)
    sizes = jnp.where(is_defined, scale * jnp.sqrt(sizes_sq), 0)
    # Where the nodes have missed all of f, squares overflow. That bounds the size from below, and
    # the leaf is measured again on that scale.
    overflows = jnp.isinf(errors_sq.sum(axis=1) + sizes_sq)
    sizes = jnp.where(overflows, scale * limits.max**0.5, sizes)
    nodes = tree.nodes()._replace(size=sizes, unverified=overflows)
    nodes = nodes.with_errors(jnp.where(overflows[:, None], 0, errors))
    return tree.with_table(jnp.where(leaves[None], nodes.table, tree.table))
