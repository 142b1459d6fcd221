"""Verification in a pointwise norm: the largest residual on each tile, and a search between points.

The points of a tile see a smooth residual to a few percent, but miss the tip of a cusp. So each
tile is searched on ever smaller grids, around the point at which its residual bends most. Bends
are taken twice, as in a fourth difference, which finds a tip even where the smooth part of the
residual is larger. The search is in f's variables, whose floats may be far denser than those of
the unit box.

A step evaluates a fixed number of grids. Each belongs to a search that is still open, or else to
the next tile, so no tile waits for the search of another.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from jaxquark._util.arrays import stored
from jaxquark._util.precision import HEADROOM
from jaxquark.domain.axes import AxisMap, Domain, Warp
from jaxquark.frame.parameters import MAX_LEVEL
from jaxquark.sampling import interpolants
from jaxquark.sampling.interpolants import ByAxis, GridLines, bends
from jaxquark.traced import cell_bounds, places, tiles
from jaxquark.traced.cell_bounds import (
    ByGroup,
    ByGroupAndAxis,
    Grids,
    Lines,
    group_lengths,
    largest,
    series,
)
from jaxquark.traced.cell_tree import CellTree, Misses, Nodes
from jaxquark.traced.losses import MARGIN
from jaxquark.traced.marking import weighed
from jaxquark.traced.problem import TracedProblem

REACH = 2  # gaps that a step keeps on each side, as a tip may be that far from the largest bend
# A search ends at a bend below this share of the error allowed or found. The tip of |x|^p lies
# up to 5/p bends beyond the points.
FLAT = 1 / 1000
STALLS = 2  # it also ends once its error has stayed so often, as at a jump, whose bend never falls
DIP = 8  # bends by which |f| may fall between points: 1 at a root, and more where gaps differ
# To the lower end, which is sampled itself. No cell could resolve what lies nearer, and formulas
# that are good everywhere else often lose all their digits there.
NEAREST = 2.0 ** -(MAX_LEVEL + 14)
UNSEEN = 2  # times the error found on a leaf of few floats, as a tip may lie between two of them


class _Searches(NamedTuple):
    """For each grid of a step."""

    rows: Int[Array, " tiles"]  # of the leaves
    ends: Float[Array, "tiles axes 2"]  # of the next grid, in f's variables
    error: ByGroup  # the largest on its tile so far
    allowed: ByGroup
    peak: ByGroup  # the largest on its last grid
    stalls: Int[Array, " tiles"]  # grids in a row on which that has stayed
    steps: Int[Array, " tiles"]
    goes_on: Bool[Array, " tiles"]


def blank(problem: TracedProblem) -> tiles.Check:
    """Its columns are the error, the largest |f|, minus the least, and each axis's roughness."""
    axes, dtype = len(problem.capacity.domain), problem.aim.tol.dtype
    none, zeros = jnp.zeros(tiles.TILES, jnp.int32), jnp.zeros((tiles.TILES, problem.groups), dtype)
    searches = _Searches(
        none, jnp.zeros((tiles.TILES, axes, 2), dtype), zeros, zeros, zeros, none, none, none > 0
    )
    return tiles.Check.blank(problem, problem.groups, 3 + axes * (axes > 1))._replace(
        searches=searches
    )


def verified(problem: TracedProblem, tree: CellTree, check: tiles.Check) -> CellTree:
    """With measured sizes and errors in place of those that the nodes of the leaves suggest."""
    nodes, axes, groups = tree.nodes(), len(problem.capacity.domain), problem.groups
    leaves, found = check.leaves, check.found
    error, size, least, roughness = found[..., 0], found[..., 1], -found[..., 2], found[..., 3:]

    def at_places(residual: Array, _: ByAxis) -> ByGroup:
        return group_lengths(problem, residual)

    error *= jnp.where(_has_few_floats(problem, nodes).any(axis=1, keepdims=True), UNSEEN, 1)
    errors = cell_bounds.by_axis(problem, error, roughness, tree.coefficients, nodes.width)
    errors = jnp.maximum(errors, places.worst(problem, tree, leaves, at_places, (groups,)).mT)
    old = Misses.of(tree.miss_table)
    errors = _beside_finest(jnp.where(jnp.isnan(errors), jnp.inf, errors), old.errors, nodes)
    lowest = tree.seen.on_cells(problem, nodes.low, nodes.width, least)
    new = Misses(lowest, size, Misses.reach_of(problem, least, size), errors, old.noise)
    table = jnp.where(leaves[None, None], new.table, tree.miss_table)
    if axes > 1:
        new, beside = Misses.of(table), places.beside_edges(problem, tree)
        beside = jnp.where(beside > MARGIN * new.total[..., None], beside, 0)
        table = new._replace(errors=jnp.maximum(new.errors, beside)).table
    tree = tree.with_columns(unverified=jnp.where(leaves, 0, nodes.unverified))
    seen = tree.seen.with_largest(size)
    return weighed(problem, tree._replace(miss_table=table, seen=seen))


def _beside_finest(errors: ByGroupAndAxis, estimates: ByGroupAndAxis, nodes: Nodes) -> Array:
    """Where most of an error lies along an axis that is finest, the other keeps its estimate.

    Such an error bends along the other axis too, but splits along that would not lower it.
    """
    if errors.shape[-1] == 1:
        return errors
    is_finest = jnp.isinf(nodes.noise)[:, None]
    is_main = is_finest & ~is_finest[..., ::-1] & (errors >= errors[..., ::-1])
    return jnp.where(is_main[..., ::-1], jnp.minimum(errors, estimates), errors)


def advanced(problem: TracedProblem, tree: CellTree, check: tiles.Check) -> tiles.Check:
    """With what one more grid of each open search shows, and the first grids of further tiles."""
    old, limits = check.searches, jnp.finfo(tree.size.dtype)
    is_new = ~old.goes_on
    earlier = np.tri(len(is_new), k=-1, dtype=bool) & is_new[None]
    own = check.tiles(earlier.sum(axis=1, dtype=jnp.int32))
    rows = jnp.where(is_new, own.rows, old.rows)
    at = rows % len(check.found)

    def either(new: Array, later: Any) -> Array:
        return jnp.where(interpolants.by_cell(is_new, new), new, later)

    leaves, domain = tree.nodes(at), problem.capacity.coordinates
    has_few, (points, roots) = _has_few_floats(problem, leaves), tiles.rules(problem, leaves, own)
    low, high = leaves.low[..., None], (leaves.low + leaves.width)[..., None]
    points = stored(jnp.where(points < NEAREST, 0, points))
    x = stored(
        either(_by_side(_with_ends, domain, points), _grids(domain, old.ends, points.shape[-1]))
    )
    t = either(points, _by_side(AxisMap.to_unit, domain, x).clip(low, high))
    on_grids = stored(problem.at(list(x.swapaxes(0, 1))))
    fit = series(tree.coefficients[at], leaves.low, leaves.width, t)
    values, residual = (interpolants.as_lines(own) for own in (on_grids, on_grids - fit))

    sizes, places = group_lengths(problem, values), either(points, x)
    size, least = largest(sizes[:, :, 0]), interpolants.least_between(sizes, places, DIP)
    allowed = tree.bounds.allowed(tree.seen.on_cells(problem, leaves.low, leaves.width, least))
    allowed = either(allowed, old.allowed)
    # Coefficients are values times the root of the volume, and so underflow first.
    underflow = HEADROOM * limits.tiny * jax.lax.rsqrt(leaves.width).prod(axis=1, keepdims=True)
    before = either(jnp.where(size > 0, underflow, size), old.error)
    error = jnp.maximum(before, peak := largest(group_lengths(problem, residual[:, :, 0])))
    unit = jnp.maximum(allowed, error)

    # Across few floats the polynomial has steps, while f is straight but for its tip.
    once = bends(jnp.where(has_few[:, None, :, None, None], values, residual), places)
    twice = group_lengths(problem, bends(once, places[..., 1:-1]))
    ends, bend = _around_worst(twice, unit, x)
    # Bends do not tell where a tip is among points that are graded, or that coincide.
    is_blind = has_few[..., None] | (roots[..., :1] > 2 * roots[..., -1:])
    last_gap = jnp.where(has_few[..., None], (high - low) / interpolants.FEWEST_FLOATS, 0)
    outer = points[..., :: points.shape[-1] - 1]
    whole = jnp.minimum(outer.max(axis=2, keepdims=True) + last_gap, high)
    whole = _by_side(_with_ends, domain, jnp.dstack([outer.min(axis=2, keepdims=True), whole]))
    steps = either(0 * old.steps, old.steps + 1)
    stays = ~is_new & (abs(peak - old.peak) <= FLAT * unit).all(axis=1)
    stalls = jnp.where(stays, old.stalls + 1, 0)
    goes_on = (bend > FLAT) & (stalls < STALLS) & (steps < limits.nmant)
    goes_on |= is_new & has_few.any(axis=1)
    ends = either(jnp.where(is_blind, whole, ends), ends)
    searches = _Searches(
        rows, ends, error, allowed, peak, stalls, steps, goes_on & (rows < len(check.found))
    )

    is_undefined = is_new & _is_undefined(problem, leaves, on_grids, (points, roots))
    columns = [jnp.where(is_undefined[:, None], jnp.inf, error), size, either(-least, -np.inf)]
    if len(domain) > 1:
        # Points that coincide have no bends. Their steps stand in, and what the search adds.
        rises = residual[..., 2:, :] - residual[..., :-2, :]
        rough = group_lengths(problem, jnp.where(has_few[:, None, :, None, None], rises, once))
        rough = jnp.where(rough > 0, rough, 0).max(axis=(3, 4))
        columns.append(either(rough, jnp.where(has_few[:, None], (error - before)[..., None], 0)))
    found = jnp.dstack(columns)
    return check._replace(
        taken=check.taken + is_new.sum(dtype=jnp.int32),
        found=check.found.at[rows].max(found, mode="drop"),
        searches=searches,
    )


def _grids(domain: Domain, ends: Float[Array, "tiles axes 2"], count: int) -> Lines:
    first, last = ends[..., :1], ends[..., 1:]
    shares = np.linspace(0, 1, count, dtype=ends.dtype)[None, None]
    return _by_side(_off_zero, domain, jnp.where(shares < 1, first + (last - first) * shares, last))


def _has_few_floats(problem: TracedProblem, nodes: Nodes) -> Bool[Array, "cells axes"]:
    spacing = interpolants.spacings(problem.capacity.domain, nodes.low, nodes.low + nodes.width)
    return nodes.width < tiles.FEW_FLOATS * spacing


def _by_side(function: Callable[[AxisMap, Array], Array], domain: Domain, points: Lines) -> Lines:
    return jnp.stack(list(map(function, domain, points.swapaxes(0, 1))), axis=1)


def _with_ends(side: AxisMap, t: Array) -> Array:
    """As `from_unit`, but 0 and 1 map to the ends. A period lacks its upper one."""
    x = side.from_unit(t)
    x = jnp.where(t == 0, side.low, x) if math.isfinite(side.low) else x
    has_upper = math.isfinite(side.high) and side.warp is not Warp.WRAP
    return jnp.where(t == 1, side.high, x) if has_upper else x


def _off_zero(side: AxisMap, x: Array) -> Array:
    """x, or 0 if it is that near to an end at 0."""
    return jnp.where(abs(x) < NEAREST * side.line.width, 0, x) if 0 in side else x


def _around_worst(
    bend: GridLines, unit: ByGroup, points: Lines
) -> tuple[Float[Array, "tiles axes 2"], Array]:
    """The points that are REACH gaps from each grid's largest bend, and about that bend.

    Each line lacks two bends at either end, so an outer gap is never left out alone. A point's
    number takes the last bits of its bend, as XLA finds a maximum far sooner than its place.
    """
    _, axes, count = points.shape
    numbers, mask = np.arange(count**axes, dtype=np.int32).reshape(count, -1), count**axes - 1
    numbers = np.stack([numbers, numbers.T][:axes])[None, None, :, 2:-2]
    shares = (bend * (1 / unit)[..., None, None, None]).astype(np.float32)
    key = (jnp.where(shares > 0, shares, 0).view(np.int32) & ~mask | numbers).max(axis=(1, 2, 3, 4))
    best = jnp.stack(jnp.divmod(key & mask, count)[-axes:], axis=1)
    first, last = best - REACH, best + REACH
    beside = [jnp.where(first > 1, first, 0), jnp.where(last < count - 2, last, count - 1)]
    ends = jnp.take_along_axis(points, jnp.stack(beside, axis=2), axis=2)
    return ends, (key & ~mask).view(np.float32)


def _is_undefined(
    problem: TracedProblem, leaves: Nodes, values: Grids, rules: tuple[Lines, Lines]
) -> Bool[Array, " tiles"]:
    """Whether f is not finite at a point of some weight, away from the edges of tile and leaf."""
    (points, roots), low, high = rules, leaves.low, leaves.low + leaves.width
    lower, upper = (
        2 * tiles.NUDGE * interpolants.spacings(problem.capacity.domain, t, t) for t in (low, high)
    )
    is_inside = (points > (low + lower)[..., None]) & (points < (high - upper)[..., None])
    roots = jnp.where(is_inside, roots, 0)[..., 1:-1]
    root = roots[:, 0] if roots.shape[1] == 1 else roots[:, 0, :, None] * roots[:, 1, None]
    inner = jnp.isnan(values).any(axis=1)[(..., *[slice(1, -1)] * roots.shape[1])]
    return (inner & (root > np.sqrt(jnp.finfo(root.dtype).eps))).reshape(len(low), -1).any(axis=1)
