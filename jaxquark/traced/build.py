"""The whole build as one traced computation: grow, verify, and trim."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool

from jaxquark._util.transforms import Loop, run_loops, varying_like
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


def build(
    problem: TracedProblem, is_final: Array | bool = True, start: Partition | None = None
) -> Built:
    """The result. If it is not final, a tree that outgrows its capacity is left unfinished.

    The cells of an earlier result are its `start`, unless they leave too little room.
    """
    cells = reference_cells(problem.capacity.breaks[: len(problem.capacity.domain)])
    tree, poles = resolve(problem, cells, is_final, start)
    is_full, is_finite, is_wanted = _state_of(problem, tree, is_final)
    diverges = jnp.zeros_like(tree.is_leaf)
    holds_pole, floor, worst_leaf = diverges[:, None], None, None
    if poles is not None:
        tree, holds_pole, diverges = shells.excused(tree, poles), poles.holds, poles.diverges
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
    partition, coefficients, error, converged = trim(problem, tree, losses, splits, diverges)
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


def _state_of(problem: TracedProblem, tree: CellTree, is_final: Array | bool) -> tuple[Array, ...]:
    """Whether a tree has ended for lack of cells, whether f is finite, and whether to trim."""
    marking, is_finite = marking_for(problem), jnp.isfinite(tree.error + tree.stuck)
    is_full = jnp.where(is_final, marking.needs_cells(tree), marking.wants_cells(tree))
    return is_full, is_finite, is_finite & (is_final | ~is_full)


def _worst_leaf(problem: TracedProblem, tree: CellTree, errors: Array) -> Worst:
    """Of those with about the largest error, the smallest."""
    nodes = tree.nodes()
    leaf = jnp.argmax(jnp.where(errors >= errors.max() / 2, nodes.depth, -1))
    low, width = nodes.low[leaf], nodes.width[leaf]
    is_first, is_last = low == 0, low + width == 1
    place = jnp.where(is_first == is_last, low + width / 2, is_last.astype(low.dtype))
    is_root = (problem.aim.tol * tree.misses().least[leaf] <= problem.aim.atol).any()
    return Worst(place, is_root & problem.norm.fails_at_roots)


class _Progress(NamedTuple):
    tree: CellTree
    growth: splitting.GrowthRound
    check: tiles.Check
    poles: shells.PoleCells | None


def resolve(
    problem: TracedProblem,
    cells: Partition,
    is_final: Array | bool = True,
    start: Partition | None = None,
) -> tuple[CellTree, shells.PoleCells | None]:
    """Grow from some cells and verify in turn, until no leaf is to be split. Then look at poles."""
    marking, verification = (
        marking_for(problem),
        worst_points if problem.norm.is_pointwise else tiles,
    )
    cold, leaves = splitting.on_partition(problem, cells)
    first, offset = (cold := marking.started(cold)), len(leaves.rows)
    if start is not None:
        warm, more = splitting.on_partition(problem, start)
        warm = cold._replace(
            table=warm.table,
            parents=warm.parents,
            splits=warm.splits,
            unsampled=warm.unsampled,
            is_warm=jnp.bool(True),
        )
        first = _either(_fits(problem, start), warm, cold)
        leaves = jax.tree.map(lambda *parts: jnp.concatenate(parts), leaves, more)

    def to_verify(tree: CellTree) -> Bool[Array, " nodes"]:
        is_spent = marking.wants_cells(tree) & (splitting.free_cells(problem, tree) <= 0)
        is_early = marking.needs_cells(tree) | is_spent
        return (tree.nodes().unverified > 0) & (is_final | ~is_early)

    def goes_on(state: _Progress) -> Array:
        tree = state.tree
        can_grow = marking.wants_cells(tree) & (splitting.free_cells(problem, tree) > 0)
        return can_grow | to_verify(tree).any() | (tree.unsampled > 0)

    def grows(state: _Progress) -> Array:
        return (state.growth.room(problem, state.tree) > 0) | (state.tree.unsampled > 0)

    def grow(state: _Progress) -> _Progress:
        tree, room = state.tree, state.growth.room(problem, state.tree)
        return state._replace(
            tree=splitting.grown(
                problem, tree, room, leaves, offset * tree.is_warm.astype(jnp.int32)
            )
        )

    def begin_check(state: _Progress) -> _Progress:
        return state._replace(
            check=state.check.of_leaves(problem, state.tree, to_verify(state.tree))
        )

    def check(state: _Progress) -> _Progress:
        return state._replace(check=verification.advanced(problem, state.tree, state.check))

    def end_check(state: _Progress) -> _Progress:
        tree = verification.verified(problem, state.tree, state.check)
        if start is not None:
            is_full = marking.needs_cells(tree) & (splitting.free_cells(problem, tree) <= 0)
            tree = _either(tree.is_warm & is_full, cold, tree)
        return state._replace(tree=tree, growth=splitting.GrowthRound.of(problem, tree))

    def find_poles(state: _Progress) -> _Progress:
        tree, poles = shells.suspects(
            problem, state.tree, _state_of(problem, state.tree, is_final)[2]
        )
        return state._replace(tree=tree, poles=poles)

    def next_pole(state: Any) -> _Progress:
        tree, poles = shells.with_next_pole(problem, state.tree, state.poles)
        return state._replace(tree=tree, poles=poles)

    checks = Loop(lambda state: state.check.goes_on, [check])
    program: list[Loop | Callable] = [
        Loop(goes_on, [Loop(grows, [grow]), begin_check, checks, end_check])
    ]
    state = _Progress(
        first, splitting.GrowthRound.of(problem, first), verification.blank(problem), None
    )
    if problem.norm.has_floor:
        program += [find_poles, Loop(lambda state: state.poles.waits.any(), [next_pole])]
        state = state._replace(poles=shells.PoleCells.blank(problem))
    state = run_loops(program, varying_like(state, (problem.arguments, problem.aim, start)))
    return state.tree, state.poles


def _fits(problem: TracedProblem, start: Partition) -> Bool[Array, ""]:
    """Whether an earlier result has cells that this build could have made."""
    used, capacity = start.degrees[:, :1] >= 0, problem.capacity
    is_coarse = jnp.all(~used | (start.width >= 2.0**-capacity.level))
    return start.is_intact & is_coarse & (used.sum() <= capacity.cells) & used.any()


def _either(condition: Array, first: CellTree, second: CellTree) -> CellTree:
    """One of two trees. The first has no values yet, so the coefficients need not be copied."""
    both = (tree._replace(coefficients=None) for tree in (first, second))
    chosen = jax.tree.map(lambda *own: jnp.where(condition, *own), *both)
    return chosen._replace(coefficients=second.coefficients)
