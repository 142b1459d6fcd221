"""Verification in a pointwise norm: the largest residual on each tile, and a search between points.

The points of a tile see a smooth residual to a few percent, but miss the tip of a cusp. So each
tile is searched on ever smaller grids, around the point at which its residual bends most. Bends
are taken twice, as in a fourth difference, which finds a tip even where the smooth part of the
residual is larger. The search is in f's variables, whose floats may be far denser than those of
the unit box.
"""

import math
from collections.abc import Callable
from functools import partial, reduce
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from jaxquark._util.precision import HEADROOM
from jaxquark._util.transforms import repeat_while
from jaxquark.domain.axes import AxisMap, Domain, Warp
from jaxquark.frame.parameters import MAX_LEVEL
from jaxquark.sampling import interpolants
from jaxquark.sampling.interpolants import Blocks, ByAxis, bends
from jaxquark.traced import cell_bounds, places, tiles
from jaxquark.traced.cell_bounds import (
    ByGroup,
    ByGroupAndAxis,
    Grids,
    Lines,
    group_lengths,
    largest,
    series,
    stored,
)
from jaxquark.traced.cell_tree import CellTree, Misses, Nodes
from jaxquark.traced.losses import MARGIN
from jaxquark.traced.marking import weighed
from jaxquark.traced.problem import TracedProblem

STENCIL = 13  # points along each axis of a grid
REACH = 2  # gaps that a step keeps on each side, as a tip may be that far from the largest bend
# A search ends at a bend below this share of the error allowed or found. The tip of |x|^p lies
# up to 5/p bends beyond the points.
FLAT = 1 / 1000
DIP = 8  # bends by which |f| may fall between points: 1 at a root, and more where gaps differ
# To the lower end, which is sampled itself. No cell could resolve what lies nearer, and formulas
# that are good everywhere else often lose all their digits there.
NEAREST = 2.0 ** -(MAX_LEVEL + 14)
UNSEEN = 2  # times the error found on a leaf of few floats, as a tip may lie between two of them


class _Search(NamedTuple):
    """For each tile."""

    ends: Float[Array, "tiles axes 2"]  # of the next grid, in f's variables
    error: ByGroup
    size: ByGroup  # the largest |f|
    goes_on: Bool[Array, " tiles"]
    steps: Array


def verified(problem: TracedProblem, tree: CellTree, leaves: Bool[Array, " nodes"]) -> CellTree:
    """These leaves, with measured sizes and errors in place of those that their nodes suggest."""
    nodes, axes, groups = tree.nodes(), len(problem.capacity.domain), problem.groups
    blank = jnp.full_like(tree.size, -np.inf, shape=(len(leaves), groups, 3 + axes))
    found = tiles.collect(problem, tree, leaves, partial(_on_tiles, problem, tree), blank)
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


def _on_tiles(
    problem: TracedProblem,
    tree: CellTree,
    leaves: Nodes,
    blocks: Blocks,
    rules: tuple[Lines, Lines],
    is_real: Array,
) -> Float[Array, "tiles groups columns"]:
    """Each tile's error, largest |f|, minus its least |f|, and its roughness along each axis."""
    (t, roots), domain, limits = rules, problem.capacity.coordinates, jnp.finfo(blocks.dtype)
    low, high = leaves.low[..., None], (leaves.low + leaves.width)[..., None]

    def compared(x: Lines, t: Lines) -> tuple[Grids, Grids]:
        values = stored(problem.at(list(x.swapaxes(0, 1))))
        return values, values - series(blocks, leaves.low, leaves.width, t)

    has_few = _has_few_floats(problem, leaves)
    points = stored(jnp.where(t < NEAREST, 0, t))
    x = _by_side(_with_ends, domain, points)
    values, residual = compared(x, points)
    sizes = group_lengths(problem, values)
    size, least = largest(sizes), interpolants.least_between(sizes, points, DIP)
    allowed = tree.bounds.allowed(tree.seen.on_cells(problem, leaves.low, leaves.width, least))

    def narrowed(
        search: _Search, x: Lines, points: Lines, values: Grids, residual: Grids
    ) -> _Search:
        error, size = (
            jnp.maximum(
                old, jnp.where(search.goes_on[:, None], largest(group_lengths(problem, new)), 0)
            )
            for old, new in ((search.error, residual), (search.size, values))
        )
        # Across few floats the polynomial has steps, while f is straight but for its tip.
        curves = (
            jnp.where(interpolants.by_cell(few, values), values, residual) for few in has_few.T
        )
        twice = (bends(bends(curve, points)[n], points)[n] for n, curve in enumerate(curves))
        bend = reduce(jnp.add, (group_lengths(problem, part) for part in twice))
        bend = bend.reshape(*error.shape, -1) / jnp.maximum(allowed, error)[..., None]
        ends, bend = _around_worst(bend.max(axis=1), x)
        return _Search(ends, error, size, search.goes_on & (bend > FLAT), search.steps + 1)

    def step(search: _Search) -> _Search:
        first, last = search.ends[..., :1], search.ends[..., 1:]
        shares = np.linspace(0, 1, STENCIL, dtype=first.dtype)[None, None]
        x = jnp.where(shares < 1, first + (last - first) * shares, last)
        x = _by_side(_off_zero, domain, x)
        values, residual = compared(x, _by_side(AxisMap.to_unit, domain, x).clip(low, high))
        return narrowed(search, x, x, values, residual)

    # Coefficients are values times the root of the volume, and so underflow first.
    underflow = HEADROOM * limits.tiny * jax.lax.rsqrt(leaves.width).prod(axis=1, keepdims=True)
    underflow = jnp.where(size > 0, underflow, size)
    search = _Search(x, underflow, 0 * underflow, is_real, jnp.int32(0))
    search = narrowed(search, x, points, values, residual)
    # Bends do not tell where a tip is among points that are graded, or that coincide.
    is_blind = has_few[..., None] | (roots[..., :1] > 2 * roots[..., -1:])
    beyond = jnp.where(
        has_few[..., None], (high - low) / interpolants.FEWEST_FLOATS, 0
    )  # its last gap
    whole = _by_side(_with_ends, domain, jnp.minimum(points + beyond, high)).max(axis=2)
    search = search._replace(
        ends=jnp.where(is_blind, jnp.stack([x.min(axis=2), whole], axis=2), search.ends),
        goes_on=search.goes_on | (is_real & has_few.any(axis=1)),
    )
    search = repeat_while(lambda s: s.goes_on.any() & (s.steps <= limits.nmant), step, search)

    roughness = jnp.stack(
        [largest(group_lengths(problem, b)) for b in bends(residual, points)], axis=2
    )
    if len(domain) > 1:  # points that coincide have no bends, so their steps stand in for those
        steps = [largest(group_lengths(problem, jnp.diff(residual, axis=n))) for n in (2, 3)]
        hidden = search.error - largest(group_lengths(problem, residual))
        roughness = jnp.where(has_few[:, None], jnp.dstack(steps) + hidden[..., None], roughness)
    is_undefined = _is_undefined(problem, leaves, values, (points, roots))
    error = jnp.where(is_undefined[:, None], jnp.inf, search.error)
    return jnp.dstack([error, search.size, -least, roughness])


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


def _around_worst(bend: Array, points: Lines) -> tuple[Float[Array, "tiles axes 2"], Array]:
    """The points that are REACH gaps from each grid's largest bend, and that bend.

    Bends at an edge are copies, so an outer gap is never left out alone.
    """
    flat, (_, axes, count) = bend.reshape(len(bend), -1), points.shape
    best = jnp.stack(jnp.divmod(flat.argmax(axis=1), count)[-axes:], axis=1)
    first, last = best - REACH, best + REACH
    beside = [jnp.where(first > 1, first, 0), jnp.where(last < count - 2, last, count - 1)]
    return jnp.take_along_axis(points, jnp.stack(beside, axis=2), axis=2), flat.max(axis=1)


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
