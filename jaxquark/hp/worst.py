"""Verification in a pointwise norm: the largest residual on each tile, and a search between points.

The points of a tile see a smooth residual to a few percent, but miss the tip of a cusp. So each
tile is searched on ever smaller grids, around the point at which its residual bends most. That
finds a tip even where the residual is larger elsewhere.
"""

from functools import partial, reduce
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from jaxquark._util.lockstep import repeat_while
from jaxquark._util.precision import HEADROOM
from jaxquark.hp import places, pointwise, tiles
from jaxquark.hp.grids import Grids, Lines, series
from jaxquark.hp.nodes import CellTree, Nodes
from jaxquark.hp.pointwise import bends, largest, lengths, weighted
from jaxquark.hp.problem import TracedProblem
from jaxquark.sampling import cells
from jaxquark.sampling.cells import Blocks, ByAxis

STENCIL = 9  # points along each axis; a step keeps two of their eight gaps
# A search ends at a bend below this share of the error allowed or found. The tip of |x|^p lies
# about 2/p bends beyond the points.
FLAT = 1 / 300
DIP = 8  # bends by which |f| may fall between points: 1 at a root, and more where gaps differ
UNSEEN = 2  # times the error found on a leaf of few floats, as a tip may lie between two of them


class _Search(NamedTuple):
    """For each tile."""

    ends: Float[Array, "tiles axes 2"]  # of the next grid
    error: Float[Array, " tiles"]
    goes_on: Bool[Array, " tiles"]
    steps: Array


def verified(problem: TracedProblem, tree: CellTree, leaves: Bool[Array, " nodes"]) -> CellTree:
    """These leaves, with measured sizes and errors in place of those that their nodes suggest."""
    nodes, axes = tree.nodes(), len(problem.capacity.domain)
    blank = jnp.full_like(tree.size, -np.inf, shape=(len(leaves), 2 + axes + problem.groups))
    look = partial(_on_tiles, problem, problem.allowed(tree.size))
    found = tiles.collect(problem, tree, leaves, look, blank)
    error, size, roughness, least = jnp.split(found, [1, 2, 2 + axes], axis=1)
    tree = tree._replace(least=jnp.where(leaves[:, None], -least, tree.least))

    def at_places(residual: Array, values: Array, rows: Array, _: ByAxis) -> Array:
        least = jnp.minimum(tree.least[rows], lengths(problem, values))
        return weighted(problem, lengths(problem, residual), least)

    spacing = cells.spacings(problem.capacity.domain, nodes.low, nodes.low + nodes.width)
    has_few = (nodes.width < tiles.FEW_FLOATS * spacing).any(axis=1)
    errors = pointwise.by_axis(jnp.where(has_few, UNSEEN, 1) * error[:, 0], roughness)
    errors = jnp.maximum(errors, places.worst(problem, tree, leaves, at_places))
    nodes = nodes._replace(size=size[:, 0], unverified=jnp.zeros_like(nodes.size))
    nodes = nodes.with_errors(jnp.where(jnp.isnan(errors), jnp.inf, errors))
    return tree.with_table(problem, jnp.where(leaves[None], nodes.table, tree.table))


def _on_tiles(
    problem: TracedProblem,
    allowed: Array,
    leaves: Nodes,
    blocks: Blocks,
    rules: tuple[Lines, Lines],
    is_real: Array,
) -> Float[Array, "tiles columns"]:
    """Each tile's error, largest |f|, roughness along each axis, and minus its least |f|."""
    points, limits = rules[0], jnp.finfo(allowed.dtype)

    def compared(points: Lines) -> tuple[Grids, Grids]:
        values = problem.sample(list(points.swapaxes(0, 1)), closed=True)
        return values, values - series(blocks, leaves.low, leaves.width, points)

    values, residual = compared(points)
    sizes = lengths(problem, values)
    size, least = largest(sizes), pointwise.least_between(sizes, points, DIP)

    def narrowed(search: _Search, points: Lines, residual: Grids) -> _Search:
        error = weighted(problem, largest(lengths(problem, residual)), least)
        error = jnp.where(search.goes_on, jnp.maximum(search.error, error), search.error)
        bend = reduce(jnp.add, (lengths(problem, b) for b in bends(residual, points)))
        ends, bend = _around_worst(weighted(problem, bend, least), points)
        goes_on = search.goes_on & (bend > FLAT * jnp.maximum(allowed, error))
        return _Search(ends, error, goes_on, search.steps + 1)

    def step(search: _Search) -> _Search:
        first, last = search.ends[..., :1], search.ends[..., 1:]
        shares = np.linspace(0, 1, STENCIL, dtype=first.dtype)[None, None]
        points = jnp.where(shares < 1, first + (last - first) * shares, last)
        return narrowed(search, points, compared(points)[1])

    underflow = weighted(problem, jnp.where(size > 0, HEADROOM * limits.tiny, size), least)
    search = narrowed(_Search(points, underflow, is_real, jnp.int32(0)), points, residual)
    search = repeat_while(lambda s: s.goes_on.any() & (2 * s.steps <= limits.nmant), step, search)

    roughness = jnp.stack([largest(lengths(problem, b)) for b in bends(residual, points)], axis=2)
    roughness = pointwise.roughness(problem, roughness, least, blocks, leaves.width)
    error = jnp.where(_is_undefined(problem, leaves, values, rules), jnp.inf, search.error)
    return jnp.column_stack([error, size.max(axis=1), roughness, -least])


def _around_worst(bend: Array, points: Lines) -> tuple[Float[Array, "tiles axes 2"], Array]:
    """The neighbours of the inner point nearest to each grid's largest bend, and that bend."""
    flat, (_, axes, count) = bend.reshape(len(bend), -1), points.shape
    best = jnp.stack(jnp.divmod(flat.argmax(axis=1), count)[-axes:], axis=1).clip(1, count - 2)
    beside = jnp.stack([best - 1, best + 1], axis=2)
    return jnp.take_along_axis(points, beside, axis=2), flat.max(axis=1)


def _is_undefined(
    problem: TracedProblem, leaves: Nodes, values: Grids, rules: tuple[Lines, Lines]
) -> Bool[Array, " tiles"]:
    """Whether f is not finite at a point of some weight, away from the edges of tile and leaf."""
    (points, roots), low, high = rules, leaves.low, leaves.low + leaves.width
    lower, upper = (
        2 * tiles.NUDGE * cells.spacings(problem.capacity.domain, t, t) for t in (low, high)
    )
    is_inside = (points > (low + lower)[..., None]) & (points < (high - upper)[..., None])
    roots = jnp.where(is_inside, roots, 0)[..., 1:-1]
    root = roots[:, 0] if roots.shape[1] == 1 else roots[:, 0, :, None] * roots[:, 1, None]
    inner = jnp.isnan(values).any(axis=1)[(..., *[slice(1, -1)] * roots.shape[1])]
    return (inner & (root > np.sqrt(jnp.finfo(root.dtype).eps))).reshape(len(low), -1).any(axis=1)
