"""The first look and the verification of a traced build: quadrature of each leaf's residual.

Along each axis a leaf is cut into panels that have the resolution asked for. Each has a Lobatto
rule, whose end points see a jump that hides between the last node and the edge. At the boundary of
the box one more panel is graded toward it. A tile is a product of panels: a small tensor grid on
which the leaf's polynomial takes two matrix products, with no search for each point's cell.
"""

import math
from functools import cache, reduce

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from jaxquark._util.arrays import along, einsum, norms_sq
from jaxquark._util.lockstep import repeat
from jaxquark.axis.quadrature import unit_lobatto
from jaxquark.formats.cells import legendre_terms
from jaxquark.hp.growth import CellTree, geometry
from jaxquark.hp.problem import Problem
from jaxquark.sampling import cells
from jaxquark.sampling.cells import DEGREE, Blocks, ByAxis

POINTS = {1: 64, 2: 16}  # on each panel, by the number of axes
TILES = 8  # that are evaluated at a time
# A graded panel takes these shares of a plain one, at the lower and at the upper end. They differ
# so that no panel ends in the middle of the box, where formulas often read 0/0.
GRADED_SHARES = 1 / 32, 1 / 29
GRADED_LEVELS = 36  # that it spans; the innermost point is then about 2^-44 from the boundary
WARP = 2**-7  # moves the points of the second axis off the diagonal
LARGEST = 1e15  # of a value over the scale, so that its square is finite


def measure(
    problem: Problem, tree: CellTree, chosen: Array, scale: Array
) -> tuple[ByAxis, Float[Array, " nodes"]]:
    """The squared error of each unverified leaf along each axis, and the squared norm of f there.

    Both are in units of `scale`, and NaN if f is not finite.
    """
    low, width, _ = geometry(tree.table)
    axes, panels = low.shape[1], sum(_panel_counts(problem, low, width))
    counts = jnp.where(chosen, panels.prod(axis=1, dtype=jnp.int32), 0)
    ends = counts.cumsum(dtype=jnp.int32)

    def add_block(block: Array, sums: Array) -> Array:
        tiles = block * TILES + jnp.arange(TILES, dtype=jnp.int32)
        leaves = jnp.searchsorted(ends, tiles, side="right", method="compare_all")
        at = jnp.where(tiles < ends[-1], leaves, 0)
        number, across = ends[at] - 1 - tiles, panels[at, -1]
        panel = jnp.stack([number // across, number % across][-axes:], axis=1)
        found = _on_tiles(problem, tree.table[at], tree.coefficients[at], panel, scale)
        return sums.at[leaves].add(found, mode="drop")

    blank = jnp.zeros_like(low, shape=(len(counts), axes + 1))
    sums = repeat(-(-ends[-1] // TILES), add_block, blank)
    return sums[:, :-1], sums[:, -1]


def _panel_counts(problem: Problem, low: ByAxis, width: ByAxis) -> list[Int[Array, "cells axes"]]:
    """The numbers of plain panels, and of graded ones at the lower and at the upper end."""
    plain = jnp.ceil(width * (problem.capacity.resolution / POINTS[low.shape[1]]))
    return [count.astype(jnp.int32) for count in (plain, low == 0, low + width == 1)]


def _on_tiles(
    problem: Problem, rows: Array, blocks: Blocks, panel: Int[Array, "tiles axes"], scale: Array
) -> Float[Array, "tiles axes+1"]:
    low, width, _ = geometry(rows)
    local, weights = _rules(problem, low, width, panel)
    values = problem.sample(list((low[..., None] + width[..., None] * local).swapaxes(0, 1)))
    blocks = jnp.moveaxis(blocks * cells.by_cell(jax.lax.rsqrt(width).prod(axis=1), blocks), -1, 1)
    roots = jnp.sqrt(weights)
    root = roots[:, None, 0] / scale
    if low.shape[1] == 1:
        terms = legendre_terms(local, DEGREE + 1)
        fit = reduce(jnp.add, (term * blocks[..., n, None] for n, term in enumerate(terms)))
    else:
        bases = jnp.stack(legendre_terms(local, DEGREE + 1), axis=2)
        fit = einsum("tim,tcin->tcmn", bases[:, 0], einsum("tcij,tjn->tcin", blocks, bases[:, 1]))
        root = root[..., None] * roots[:, None, None, 1]
    residual, values = ((root * v).clip(-LARGEST, LARGEST) for v in (values - fit, values))
    errors_sq = norms_sq(residual)[:, None]
    if low.shape[1] == 2:  # each axis has as much of the error as of the residual's roughness
        differences = np.diff(np.eye(POINTS[2]), 2, axis=0)
        rough = [norms_sq(along(differences, residual, axis)) for axis in (2, 3)]
        shares = jnp.stack(rough, axis=1) + jnp.finfo(low.dtype).tiny
        errors_sq *= shares / shares.sum(axis=1, keepdims=True)
    return jnp.column_stack([errors_sq, norms_sq(values)])


def _rules(
    problem: Problem, low: ByAxis, width: ByAxis, panel: Int[Array, "tiles axes"]
) -> tuple[list[Array], list[Array]]:
    """For each axis, the points in each cell's own coordinates, and their weights on the box."""
    plain, below, above = _panel_counts(problem, low, width)
    first, last = (n.astype(low.dtype) * share for n, share in zip((below, above), GRADED_SHARES))
    step = 1 / (first + plain.astype(low.dtype) + last)
    kind = jnp.where(panel < plain, 0, jnp.where((panel == plain) & (below > 0), 1, 2))
    start = jnp.where(
        kind == 0, step * (first + panel.astype(low.dtype)), (kind - 1).astype(low.dtype)
    )
    length = step * jnp.where(kind == 0, 1, jnp.where(kind == 1, first, -last))
    axes = np.arange(low.shape[1])
    table = np.stack([_panel_rules(POINTS[len(axes)], axis) for axis in axes.tolist()], axis=2)
    t, w = (jnp.where(kind[..., None] == 0, a[:1], a[1:]) for a in table.astype(low.dtype))
    # Rounding must not carry a point over the cell's edge.
    margin = (
        (3 + axes[None]).astype(low.dtype)
        * cells.spacings(problem.capacity.domain, low, width)
        / width
    )
    points = (start[..., None] + length[..., None] * t).clip(
        margin[..., None], 1 - margin[..., None]
    )
    return points, abs(length * width)[..., None] * w


@cache
def _panel_rules(count: int, axis: int) -> Float[np.ndarray, "2 2 count"]:
    """The points, and then the weights, of the plain and the graded rule on the unit interval."""
    t, w = unit_lobatto(count)
    t, w = t + axis * WARP * t * (1 - t), w * (1 + axis * WARP * (1 - 2 * t))
    # The midpoint rule in the logarithm of the distance.
    step = GRADED_LEVELS * math.log(2) / count
    graded = np.exp(-step * (np.arange(count) + 0.5 + axis * WARP))
    return np.array([[t, graded], [w, graded / graded.sum()]])
