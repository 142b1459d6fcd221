"""The first look and the verification of a traced build: quadrature of each leaf's residual.

Along each axis a leaf is cut into panels that have the resolution asked for. Each has a Lobatto
rule, whose end points see a jump that hides between the last node and the edge. At the boundary of
the box one more panel is graded toward it. A tile is a product of panels: a small tensor grid on
which the leaf's polynomial takes two matrix products, with no search for each point's cell.
"""

import math
from collections.abc import Callable
from functools import cache, partial, reduce

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from jaxquark._util.arrays import einsum, norms_sq
from jaxquark._util.transforms import repeat
from jaxquark.poly.quadrature import unit_lobatto
from jaxquark.sampling import interpolants
from jaxquark.sampling.check_points import CLOSER
from jaxquark.sampling.interpolants import Blocks, ByAxis
from jaxquark.traced import places
from jaxquark.traced.cell_bounds import Grids, Lines, series, stored
from jaxquark.traced.cell_tree import CellTree, Nodes
from jaxquark.traced.problem import TracedProblem

POINTS = {1: 64, 2: 16}  # on each panel, by the number of axes
TILES = 8  # that are evaluated at a time
# A graded panel is this share of a plain one, at the lower and at the upper end. They differ so
# that no panel ends in the middle of the box, where formulas often read 0/0.
GRADED_SHARES = 1 / 32, 1 / 29
GRADED_LEVELS = 36  # that it spans; the innermost point is then about 2^-44 from the boundary
WARP = 2**-7  # moves the points of the second axis off the diagonal
# A singularity hides much of its error between points. So a leaf whose top degrees exceed a share
# of the tolerance gets at least so many along that axis. Half as many do for a point, which hides
# less than a line, and whose tails along the axes are within a factor LINE.
SINGULAR_POINTS, SINGULAR_SHARE, LINE = 64, 1 / 300, 4
# A close look finds a bump smooth along both axes, so the wider side counts so many times more.
WIDER = 4
FEW_FLOATS = 2**10
NUDGE = 1.4  # spacings, which round to the first float inside a cell


def verified(problem: TracedProblem, tree: CellTree, leaves: Bool[Array, " nodes"]) -> CellTree:
    """These leaves, with measured sizes and errors in place of those that their nodes suggest."""
    limits = jnp.finfo(tree.size.dtype)
    scale = jnp.maximum(jnp.maximum(tree.size, problem.aim.allowed(0 * tree.size)), limits.tiny)

    def at_places(residual: Array, extents: ByAxis) -> Array:
        return norms_sq(jnp.sqrt(extents).prod(axis=1, keepdims=True) * residual / scale)

    blank = jnp.zeros_like(scale, shape=(len(leaves), len(problem.capacity.domain) + 1))
    sums = collect(
        problem, tree, leaves, partial(_on_tiles, problem, scale, _is_close(tree)), blank
    )
    errors_sq = jnp.maximum(sums[:, :-1], places.worst(problem, tree, leaves, at_places))
    sizes_sq = sums[:, -1]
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


def collect(
    problem: TracedProblem,
    tree: CellTree,
    chosen: Bool[Array, " nodes"],
    look: Callable[[Nodes, Blocks, tuple[Lines, Lines], Array], Array],
    blank: Float[Array, "nodes *columns"],
) -> Float[Array, "nodes *columns"]:
    """The sums, or in a pointwise norm the maxima, of what `look` finds on each leaf's tiles.

    It gets some tiles' leaves, coefficients and rules, and a mask that is false for padding.
    """
    nodes, counts_of = tree.nodes(), partial(_panel_counts, problem, tree)
    axes, panels = nodes.low.shape[1], reduce(jnp.add, counts_of(nodes))
    counts = jnp.where(chosen, panels.prod(axis=1, dtype=jnp.int32), 0)
    ends = counts.cumsum(dtype=jnp.int32)

    def add_block(block: Array, sums: Array) -> Array:
        tiles = block * TILES + jnp.arange(TILES, dtype=jnp.int32)
        leaves = jnp.searchsorted(ends, tiles, side="right", method="compare_all")
        at = jnp.where(tiles < ends[-1], leaves, 0)
        panel = jnp.stack(jnp.divmod(ends[at] - 1 - tiles, panels[at, -1])[-axes:], axis=1)
        own = tree.nodes(at)
        rules = _rules(problem, own, counts_of(own), panel)
        found = look(own, tree.coefficients[at], rules, tiles < ends[-1])
        return (sums.at[leaves].max if problem.norm.is_pointwise else sums.at[leaves].add)(
            found, mode="drop"
        )

    return repeat(-(-ends[-1] // TILES), add_block, blank)


def _on_tiles(
    problem: TracedProblem,
    scale: Array,
    is_close: Array,
    leaves: Nodes,
    blocks: Blocks,
    rules: tuple[Lines, Lines],
    _: Array,
) -> Float[Array, "tiles axes+1"]:
    """Each tile's squared error along each axis, and the squared norm of f there.

    Both are in units of `scale`: infinite if that is far too small, and NaN if f is not finite.
    """
    low, width, (points, roots) = leaves.low, leaves.width, rules
    lines = list(points.swapaxes(0, 1))
    values = problem.sample(lines if len(lines) == 1 else list(map(stored, lines)))
    fit = series(blocks, low, width, points)
    residual, values = _weighted(values - fit, values, roots, scale)
    errors_sq, sizes_sq = norms_sq(residual), norms_sq(values)
    bias = jnp.where(is_close & (width > width[:, ::-1]), WIDER, 1).astype(width.dtype)
    return jnp.column_stack([errors_sq[:, None] * _shares(residual, bias), sizes_sq])


def _shares(residual: Grids, bias: ByAxis) -> Float[Array, "tiles axes"]:
    """Each axis has as much of a tile's error as of the second differences of its residual."""
    if bias.shape[1] == 1:
        return jnp.ones_like(residual[:, :1, 0])
    flat, limits = residual.reshape(len(residual), -1), jnp.finfo(residual.dtype)
    steps = (flat[:, 2 * n :] - 2 * flat[:, n:-n] + flat[:, : -2 * n] for n in (POINTS[2], 1))
    parts = [norms_sq(jnp.where(jnp.isnan(d), 0, d)) for d in steps]  # the select keeps XLA fast
    rough = jnp.nan_to_num(jnp.stack(parts, axis=1) * bias).clip(limits.tiny, limits.max / 4)
    return jnp.maximum(rough / rough.sum(axis=1, keepdims=True), limits.tiny)  # ∞·0 would be NaN


def _weighted(residual: Grids, values: Grids, roots: Lines, scale: Array) -> list[Array]:
    """Both times the roots of the weights, and over the scale.

    f may be undefined at a point of negligible weight. The corners of a tile are left out, as they
    lie within rounding of the diagonal, where a difference quotient has no correct digit.
    """
    root = roots[:, :1] * (1 / scale)
    if roots.shape[1] == 2:
        inner = np.r_[
            0, np.ones(POINTS[2] - 2), 0
        ]  # the inner rows in full, and the outer without ends
        parts = np.array([[inner, 1 - inner], [np.ones_like(inner), inner]], roots.dtype)
        root = einsum("tkm,tkn->tmn", root * parts[:1], roots[:, 1:] * parts[1:])[:, None]
    counts = ~jnp.isnan(values) | (root > np.sqrt(jnp.finfo(root.dtype).eps) / scale)
    return [jnp.where(counts, root * array, 0) for array in (residual, values)]


def _is_close(tree: CellTree) -> Bool[Array, ""]:
    """While the nodes show only constants, the look is far closer."""
    return ~tree.nodes().tail.any()


def _panel_counts(
    problem: TracedProblem, tree: CellTree, nodes: Nodes
) -> list[Int[Array, "cells axes"]]:
    """The numbers of plain panels, and of graded ones at the lower and at the upper end."""
    axes, allowed = nodes.low.shape[1], problem.allowed(tree.size)
    points, wanted = POINTS[axes], nodes.width * problem.capacity.resolution
    wanted = jnp.where(_is_close(tree), wanted * CLOSER ** (1 / axes), wanted)
    if segments := problem.aim.segments:
        wanted *= jnp.stack([own.at(u) for own, u in zip(segments, nodes.low.T)], axis=1)
    is_line = nodes.tail > LINE * nodes.tail[:, ::-1]
    least = jnp.where(is_line, SINGULAR_POINTS, SINGULAR_POINTS // 2)
    least = jnp.where(nodes.tail > SINGULAR_SHARE * allowed, least, 0)
    plain = jnp.ceil(jnp.maximum(wanted, least) / points)
    return [
        count.astype(jnp.int32) for count in (plain, nodes.low == 0, nodes.low + nodes.width == 1)
    ]


def _rules(
    problem: TracedProblem, leaves: Nodes, counts: list[Array], panel: Int[Array, "tiles axes"]
) -> tuple[Lines, Lines]:
    """Points on the unit box, and the roots of their weights. A cell's plain panels come first."""
    low, width = leaves.low, leaves.width
    plain, below, above, number = (n.astype(low.dtype) for n in (*counts, panel))
    first, last = below * GRADED_SHARES[0], above * GRADED_SHARES[1]
    step, high = width / (first + plain + last), low + width
    is_plain, is_first = number < plain, number < plain + below
    start = jnp.where(is_plain, low + step * (first + number), jnp.where(is_first, low, high))
    length = step * jnp.where(is_plain, 1, jnp.where(is_first, first, -last))
    t, w = (
        jnp.where(is_plain[..., None], rules[:1], rules[1:])
        for rules in _panel_rules(low.shape[1], problem.norm.is_pointwise).astype(low.dtype)
    )
    gaps = [
        NUDGE * interpolants.spacings(problem.capacity.domain, edge, edge) for edge in (low, high)
    ]
    # The lower edge belongs to the cell, but f may be anything on one float. That counts if it is
    # one of few.
    gaps[0] = jnp.where(width < FEW_FLOATS * gaps[1], 0, gaps[0])
    if problem.norm.is_pointwise:  # every float counts, and so do the ends of the box
        gaps = [0 * low, jnp.where(high == 1, 0, gaps[1])]
    points = start[..., None] + length[..., None] * t
    points = points.clip((low + gaps[0])[..., None], (high - gaps[1])[..., None])
    return points, jnp.sqrt(abs(length))[..., None] * w


@cache
def _panel_rules(axes: int, closed: bool) -> Float[np.ndarray, "2 2 axes points"]:
    """The points and the roots of the weights, of the plain and the graded rule on (0, 1)."""
    (t, w), warp = unit_lobatto(POINTS[axes]), WARP * np.arange(axes)[:, None]
    t, w = t + warp * t * (1 - t), w * (1 + warp * (1 - 2 * t))
    # The midpoint rule in the logarithm of the distance.
    step = GRADED_LEVELS * math.log(2) / POINTS[axes]
    graded = np.exp(-step * (np.arange(POINTS[axes]) + 0.5 + warp))
    roots = np.sqrt([w, graded / graded.sum(axis=1, keepdims=True)])
    if closed:
        graded[:, [0, -1]] = 1, 0
    return np.array([[t, graded], roots])
