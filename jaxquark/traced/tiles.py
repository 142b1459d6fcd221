"""The first look and the verification of a traced build: quadrature of each leaf's residual.

Along each axis a leaf is cut into panels that have the resolution asked for. Each has a Lobatto
rule, whose end points see a jump that hides between the last node and the edge. At the boundary of
the box one more panel is graded toward it. A tile is a product of panels: a small tensor grid on
which the leaf's polynomial takes two matrix products, with no search for each point's cell.
"""

import math
from functools import cache, reduce
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from jaxquark._util.arrays import einsum, norms_sq, stored
from jaxquark.poly.quadrature import unit_lobatto
from jaxquark.sampling import interpolants
from jaxquark.sampling.check_points import CLOSER
from jaxquark.sampling.interpolants import Blocks, ByAxis
from jaxquark.traced import places
from jaxquark.traced.cell_bounds import Grids, Lines, series
from jaxquark.traced.cell_tree import CellTree, Nodes
from jaxquark.traced.problem import TracedProblem

POINTS = {1: 64, 2: 16}  # on each panel, by the number of axes
WARM_POINTS = 16  # the same in a build that begins from an earlier result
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


class Tiles(NamedTuple):
    """Those that are evaluated at a time."""

    rows: Int[Array, " tiles"]  # of their leaves; beyond the last for padding
    panels: Int[Array, "tiles axes"]  # the number of each along each axis
    counts: Int[Array, "3 tiles axes"]  # of the panels of each leaf, as `_panel_counts` gives them


class Check(NamedTuple):
    """A verification that is under way. The tiles of its leaves are taken in order."""

    leaves: Bool[Array, " nodes"]
    counts: Int[Array, "3 nodes axes"]
    ends: Int[Array, " nodes"]  # of the numbers of each leaf's tiles
    taken: Int[Array, ""]
    is_close: Bool[Array, ""]  # while the nodes show only constants, the look is far closer
    found: Float[Array, "nodes *columns"]  # sums, or in a pointwise norm maxima, over the tiles
    searches: Any = None  # in a pointwise norm, those that the last step has left open

    @classmethod
    def blank(cls, problem: TracedProblem, *columns: int) -> "Check":
        counts = jnp.zeros((3, 2 * problem.capacity.cells, len(problem.capacity.domain)), jnp.int32)
        ends = counts[0, :, 0]
        found = jnp.zeros((len(ends), *columns), problem.aim.tol.dtype)
        return cls(ends > 0, counts, ends, jnp.int32(0), jnp.bool(False), found)

    def of_leaves(self, problem: TracedProblem, tree: CellTree, leaves: Array) -> "Check":
        """The next one."""
        is_close = ~tree.nodes().tail.any()
        counts = _panel_counts(problem, tree, is_close)
        tiles = jnp.where(leaves, reduce(jnp.multiply, reduce(jnp.add, counts).T), 0)
        found = jnp.full_like(self.found, -np.inf if problem.norm.is_pointwise else 0)
        ends = tiles.cumsum(dtype=jnp.int32)
        return Check(leaves, jnp.stack(counts), ends, jnp.int32(0), is_close, found, self.searches)

    @property
    def goes_on(self) -> Bool[Array, ""]:
        is_left = self.taken < self.ends[-1]
        return is_left if self.searches is None else is_left | self.searches.goes_on.any()

    def tiles(self, skipped: Int[Array, " tiles"]) -> Tiles:
        """Those that follow the last one taken, with so many in between."""
        numbers = self.taken + skipped
        rows = (self.ends[None] <= numbers[:, None]).sum(axis=1, dtype=jnp.int32)
        at = jnp.where(numbers < self.ends[-1], rows, 0)
        counts = self.counts[:, at]
        panels = jnp.divmod(self.ends[at] - 1 - numbers, reduce(jnp.add, counts[..., -1]))
        return Tiles(rows, jnp.stack(panels[-counts.shape[-1] :], axis=1), counts)


def blank(problem: TracedProblem) -> Check:
    return Check.blank(problem, len(problem.capacity.domain) + 1)


def advanced(problem: TracedProblem, tree: CellTree, check: Check) -> Check:
    """With the squared errors and norms of the next tiles.

    All tiles of a leaf write the same sum. A scatter that adds has no fixed order on a GPU.
    """
    own = check.tiles(jnp.arange(TILES, dtype=jnp.int32))
    at = own.rows % len(check.found)
    leaves = tree.nodes(at)
    found = _on_tiles(
        problem,
        _scale(problem, tree),
        check.is_close,
        leaves,
        tree.coefficients[at],
        rules(problem, leaves, own),
    )
    is_same = (own.rows[:, None] == own.rows[None])[..., None]
    sums = check.found[at] + jnp.where(is_same, found[None], 0).sum(axis=1)
    return check._replace(
        taken=check.taken + TILES, found=check.found.at[own.rows].set(sums, mode="drop")
    )


def _scale(problem: TracedProblem, tree: CellTree) -> Float[Array, ""]:
    least = jnp.maximum(problem.aim.allowed(0 * tree.size), jnp.finfo(tree.size.dtype).tiny)
    return jnp.maximum(tree.size, least)


def verified(problem: TracedProblem, tree: CellTree, check: Check) -> CellTree:
    """With measured sizes and errors in place of those that the nodes of the leaves suggest."""
    limits, scale = jnp.finfo(tree.size.dtype), _scale(problem, tree)
    leaves, sums = check.leaves, check.found

    def at_places(residual: Array, extents: ByAxis) -> Array:
        return norms_sq(jnp.sqrt(extents).prod(axis=1, keepdims=True) * residual / scale)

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


def _on_tiles(
    problem: TracedProblem,
    scale: Array,
    is_close: Array,
    leaves: Nodes,
    blocks: Blocks,
    rules: tuple[Lines, Lines],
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


def _points(problem: TracedProblem) -> int:
    return WARM_POINTS if problem.capacity.warm_resolution else POINTS[len(problem.capacity.domain)]


def _panel_counts(
    problem: TracedProblem, tree: CellTree, is_close: Array
) -> list[Int[Array, "nodes axes"]]:
    """The numbers of plain panels, and of graded ones at the lower and at the upper end."""
    nodes, capacity, allowed = tree.nodes(), problem.capacity, problem.allowed(tree.size)
    axes = len(capacity.domain)
    wanted = nodes.width * jnp.where(tree.is_warm, capacity.warm_resolution, capacity.resolution)
    wanted = jnp.where(is_close, wanted * CLOSER ** (1 / axes), wanted)
    if segments := problem.aim.segments:
        wanted *= jnp.stack([own.at(u) for own, u in zip(segments, nodes.low.T)], axis=1)
    is_line = (nodes.tail > LINE * nodes.tail[:, ::-1]) | (axes == 1)
    least = jnp.where(is_line, SINGULAR_POINTS, SINGULAR_POINTS // 2)
    least = jnp.where(nodes.tail > SINGULAR_SHARE * allowed, least, 0)
    plain = jnp.ceil(jnp.maximum(wanted, least) / _points(problem))
    # The small look leaves out graded panels, unless they have to integrate a singularity.
    is_graded = ~tree.is_warm | (least > 0) & (not problem.norm.is_pointwise)
    ends = nodes.low == 0, nodes.low + nodes.width == 1
    return [count.astype(jnp.int32) for count in (plain, *(end & is_graded for end in ends))]


def rules(problem: TracedProblem, leaves: Nodes, tiles: Tiles) -> tuple[Lines, Lines]:
    """Points on the unit box, and the roots of their weights. A cell's plain panels come first."""
    low, width = leaves.low, leaves.width
    plain, below, above, number = (n.astype(low.dtype) for n in (*tiles.counts, tiles.panels))
    first, last = below * GRADED_SHARES[0], above * GRADED_SHARES[1]
    step, high = width / (first + plain + last), low + width
    is_plain, is_first = number < plain, number < plain + below
    start = jnp.where(is_plain, low + step * (first + number), jnp.where(is_first, low, high))
    length = step * jnp.where(is_plain, 1, jnp.where(is_first, first, -last))
    t, w = (
        jnp.where(is_plain[..., None], both[:1], both[1:])
        for both in _panel_rules(low.shape[1], _points(problem), problem.norm.is_pointwise).astype(
            low.dtype
        )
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
def _panel_rules(axes: int, points: int, closed: bool) -> Float[np.ndarray, "2 2 axes points"]:
    """The points and the roots of the weights, of the plain and the graded rule on (0, 1)."""
    (t, w), warp = unit_lobatto(points), WARP * np.arange(axes)[:, None]
    t, w = t + warp * t * (1 - t), w * (1 + warp * (1 - 2 * t))
    # The midpoint rule in the logarithm of the distance.
    step = GRADED_LEVELS * math.log(2) / points
    graded = np.exp(-step * (np.arange(points) + 0.5 + warp))
    roots = np.sqrt([w, graded / graded.sum(axis=1, keepdims=True)])
    if closed:
        graded[:, [0, -1]] = 1, 0
    return np.array([[t, graded], roots])
