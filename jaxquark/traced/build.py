"""The whole build as one traced computation: grow, verify, and trim."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool

from jaxquark._util.transforms import repeat_while, varying_like
from jaxquark.formats.partition import Partition
from jaxquark.formats.segments import reference_cells
from jaxquark.sampling.interpolants import by_cell
from jaxquark.traced import shells, splitting, tiles, worst_points
from jaxquark.traced.cell_tree import CellTree
from jaxquark.traced.losses import LargestLoss, squared_losses
from jaxquark.traced.marking import marking_for
from jaxquark.traced.problem import TracedProblem, Worst
from jaxquark.traced.trimming import trim


class Built(NamedTuple):
    """The arrays of one result, or of several."""

    partition: Partition
    coefficients: Any  # NaN if f is not finite
    error: Any  # relative; NaN likewise
    converged: Any
    floor: Any  # of each output, in the local norm
    is_full: Any  # whether more cells would have helped
    worst: Worst | None  # in a pointwise norm


def build(problem: TracedProblem, is_final: Array | bool = True) -> Built:
    """The result. If it is not final, a tree that outgrows its capacity is left unfinished."""
    segments, start = problem.capacity.segments, None
    if segments > 1:
        cells = reference_cells(problem.capacity.breaks[: len(problem.capacity.domain)])
        start = jax.tree.map(lambda array: jnp.asarray(array, problem.aim.tol.dtype), cells)
    tree, marking = resolve(problem, start, is_final), marking_for(problem)
    needs, wants = marking.needs_cells(tree), marking.wants_cells(tree)
    is_full, is_finite = jnp.where(is_final, needs, wants), jnp.isfinite(tree.error + tree.stuck)
    is_wanted = is_finite & (is_final | ~is_full)
    diverges = jnp.zeros_like(tree.is_leaf)
    holds_pole, floor, worst_leaf = diverges[:, None], None, None
    if problem.norm.has_floor:
        tree, holds_pole, diverges = shells.with_poles(problem, tree, is_wanted)
    losses = (
        LargestLoss.of(problem, tree, holds_pole)
        if problem.norm.is_pointwise
        else squared_losses(problem, tree)
    )
    if isinstance(losses, LargestLoss):
        worst_leaf = _worst_leaf(problem, tree, losses.leaves.residual)
        if problem.norm.has_floor:
            floor = jnp.where(is_finite, losses.floor, jnp.nan).reshape(problem.program.shape)
    splits = jnp.where(is_wanted, tree.splits, 0)
    partition, coefficients, error, converged = trim(tree, losses, splits, diverges, segments - 1)
    for own, u in zip(() if problem.norm.is_pointwise else problem.aim.segments, partition.low.T):
        coefficients /= by_cell(own.at(u) ** 0.5, coefficients)
    return Built(
        partition,
        problem.as_outputs(jnp.where(is_finite, coefficients, jnp.nan)),
        error=jnp.where(is_finite, error, jnp.nan),
        converged=is_finite & converged,
        floor=floor,
        is_full=is_finite & is_full,
        worst=worst_leaf,
    )


def _worst_leaf(problem: TracedProblem, tree: CellTree, errors: Array) -> Worst:
    """Of those with about the largest error, the smallest."""
    nodes = tree.nodes()
    leaf = jnp.argmax(jnp.where(errors >= errors.max() / 2, nodes.depth, -1))
    low, width = nodes.low[leaf], nodes.width[leaf]
    is_first, is_last = low == 0, low + width == 1
    place = jnp.where(is_first == is_last, low + width / 2, is_last.astype(low.dtype))
    is_root = (problem.aim.tol * tree.misses().least[leaf] <= problem.aim.atol).any()
    return Worst(place, is_root & problem.norm.fails_at_roots)


def resolve(
    problem: TracedProblem, start: Partition | None, is_final: Array | bool = True
) -> CellTree:
    """Grow and verify in turn, until all leaves are verified and none is to be split."""
    marking = marking_for(problem)

    def to_verify(tree: CellTree) -> Bool[Array, " nodes"]:
        is_spent = marking.wants_cells(tree) & (splitting.free_cells(problem, tree) <= 0)
        is_early = marking.needs_cells(tree) | is_spent
        return (tree.nodes().unverified > 0) & (is_final | ~is_early)

    def goes_on(tree: CellTree) -> Array:
        can_grow = marking.wants_cells(tree) & (splitting.free_cells(problem, tree) > 0)
        return can_grow | to_verify(tree).any()

    def step(tree: CellTree) -> CellTree:
        tree = splitting.grow(problem, tree)
        return (worst_points if problem.norm.is_pointwise else tiles).verified(
            problem, tree, to_verify(tree)
        )

    first = splitting.seed(problem) if start is None else splitting.on_partition(problem, start)
    return repeat_while(goes_on, step, varying_like(first, (problem.arguments, problem.aim)))
