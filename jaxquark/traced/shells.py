"""The finest cells around a pole, in a traced build. `pointwise/poles.py` is the host's part.

The means of f on shells that shrink toward a power of the distance, or toward its logarithm, rise
by steps that form a geometric series. Its ratio tells a pole from a bounded tip, and whether the
integral exists. Its sum is the mean inside the shells.

Along an axis on which a cell is narrow, arrays have an entry for each side of the pole. Along a
line of poles they have one for each of the cell's nodes.
"""

import math
from functools import reduce
from itertools import pairwise
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from jaxquark._util.arrays import along, einsum, stored
from jaxquark.formats.partition import DEGREE
from jaxquark.frame.parameters import MAX_LEVEL
from jaxquark.pointwise.poles import SUMMABLE, UNBOUNDED
from jaxquark.poly.quadrature import unit_gauss
from jaxquark.sampling import interpolants
from jaxquark.sampling.interpolants import Blocks, ByAxis
from jaxquark.sampling.sizes import BLOCKS
from jaxquark.traced.cell_bounds import group_lengths, legendre_products, over_axes
from jaxquark.traced.cell_tree import CellTree, Nodes
from jaxquark.traced.losses import MARGIN, USED
from jaxquark.traced.problem import TracedProblem
from jaxquark.traced.scales import Groups, TracedTolerance

FINEST = 8  # a cell that is at most so many times as wide as the finest may hold or touch a pole
RATIO = 4  # of the radii of successive shells; float32 has no room for more
# The outer radius, over the root of the cell's width. Rounding spoils smaller shells, and the
# smooth part of f larger ones.
REACH = 1 / 2
CLEAR = 2  # widths of the cell that the innermost shell keeps from the pole, at least
STEPS = 32  # to a width of the cell, of the grid on which its pole is placed: about one for a float
SIDES = np.arange(DEGREE + 1) // ((DEGREE + 1) // 2)  # of the entries along a narrow axis

Entries = Float[Array, "*sides_or_nodes channels"]
Flags = Bool[Array, "nodes groups"]


class PoleCells(NamedTuple):
    """What is known of the poles of a tree."""

    fails: Flags  # whether a narrow cell misses the tolerance
    holds: Flags  # the finest cells around a pole, where no error counts
    is_near: Flags  # where that of rounding does not count
    diverges: Bool[Array, " nodes"]
    waits: Bool[Array, " nodes"]  # whether it may hold a pole, and is still to be looked at

    @classmethod
    def blank(cls, problem: TracedProblem) -> "PoleCells":
        none = jnp.zeros((2 * problem.capacity.cells, problem.groups), bool)
        return cls(none, none, none, none[:, 0], none[:, 0])


class _Place(NamedTuple):
    """A leaf that may hold a pole."""

    low: Float[Array, " axes"]
    width: Float[Array, " axes"]
    is_narrow: Bool[Array, " axes"]
    centre: Float[Array, " axes"]  # of the pole, along the narrow axes
    peak: Groups  # by how much f there exceeds its range at a distance of one width
    radius: Float[Array, ""]  # of the box inside the shells
    has_room: Bool[Array, "axes 2"]  # whether the shells on each side lie in the domain

    def gaps(self, nodes: Nodes) -> ByAxis:
        """How far each node is from the pole. Along a line that is negative if they overlap."""
        first = jnp.where(self.is_narrow, self.centre, self.low)[None]
        last = jnp.where(self.is_narrow, self.centre, self.low + self.width)[None]
        return jnp.maximum(nodes.low - last, first - nodes.low - nodes.width)


def suspects(
    problem: TracedProblem, tree: CellTree, is_wanted: Array
) -> tuple[CellTree, PoleCells]:
    """The tree with the bounds that its last errors set, and the leaves that may hold a pole."""
    bounds = TracedTolerance.of(problem, tree.seen, tree.misses().total.max(axis=0))
    tree = tree._replace(bounds=bounds)
    misses, is_narrow = (
        tree.misses(),
        _narrow_axes(problem, tree.nodes()).any(axis=1, keepdims=True),
    )
    fails = (MARGIN * misses.total > bounds.allowed(misses.least)) & is_narrow & is_wanted
    return tree, PoleCells.blank(problem)._replace(fails=fails, waits=fails.any(axis=1))


def with_next_pole(
    problem: TracedProblem, tree: CellTree, found: PoleCells
) -> tuple[CellTree, PoleCells]:
    """Look at the worst leaf that waits. If it holds a pole, it gets the mean of that."""
    nodes, fails = tree.nodes(), found.fails
    is_narrow = _narrow_axes(problem, nodes)
    worst = jnp.where(fails & found.waits[:, None], tree.misses().total, 0).argmax()
    leaf, group = jnp.divmod(worst, problem.groups)
    place = _placed(problem, nodes.low[leaf], nodes.width[leaf], is_narrow[leaf], group)
    is_pole, diverges, lack = _extrapolated(problem, tree, place)
    is_pole &= fails[leaf] & found.waits[leaf]
    block = tree.coefficients[leaf]
    changes = jnp.resize(is_pole, (1,) * (block.ndim - 1) + block.shape[-1:])
    block = jnp.where(changes, _with_mean(block, lack, place), block)

    gaps, across = place.gaps(nodes), place.is_narrow[None]
    touches, is_in_shells = (
        (gaps < jnp.where(across, reach, 0)).all(axis=1)
        for reach in (FINEST * nodes.width, RATIO**3 * place.radius)
    )
    holds = fails & is_pole[None] & touches[:, None]
    # A finest cell beyond the shells has a feature of its own.
    is_near = is_in_shells | (gaps < 1 / BLOCKS).all(axis=1) & ~is_narrow.any(axis=1)
    return tree._replace(coefficients=tree.coefficients.at[leaf].set(block)), PoleCells(
        fails,
        found.holds | holds,
        found.is_near | is_near[:, None] & is_pole[None],
        found.diverges | (holds & diverges[None]).any(axis=1),
        found.waits.at[leaf].set(False) & ~(is_in_shells & (is_narrow == across).all(axis=1)),
    )


def excused(tree: CellTree, found: PoleCells) -> CellTree:
    """The tree without the errors that its poles excuse."""
    misses = tree.misses()
    is_rounding = found.is_near & (misses.total <= over_axes(misses.noise))
    # Rounding counts as far as it fits, so that trimming adds nothing to it.
    most = jnp.where(is_rounding, USED**2 / MARGIN * tree.bounds.allowed(misses.least), np.inf)
    errors = jnp.minimum(misses.errors, jnp.where(found.holds, 0, most)[..., None])
    return tree._replace(miss_table=misses._replace(errors=errors).table)


def _narrow_axes(problem: TracedProblem, nodes: Nodes) -> Bool[Array, "nodes axes"]:
    """Those along which a cell may fall from a pole. What grows toward infinity is none."""
    domain, width, high = problem.capacity.domain, nodes.width, nodes.low + nodes.width
    is_narrow = ~interpolants.can_split(
        width / FINEST, interpolants.spacings(domain, nodes.low, high), MAX_LEVEL
    )
    if len(domain) > 1:  # along a line of poles a cell is longer than the shells are wide
        is_narrow |= is_narrow[:, ::-1] & (width < REACH * jnp.sqrt(width[:, ::-1]))
    if np.isinf(domain).any():
        ends = jnp.stack([nodes.low, 1 - high], axis=-1) < FINEST * width[..., None]
        is_narrow &= ~(ends & np.isinf(domain)[None]).any(axis=2)
    return is_narrow


def _placed(
    problem: TracedProblem, low: Array, width: Array, is_narrow: Array, group: Array
) -> _Place:
    """Where one group of f is farthest beyond its range on the rim of a grid around a leaf."""
    axes, count = len(low), 3 * STEPS + 1
    across = np.linspace(-1, 2, count, dtype=low.dtype)[None]
    inside = (np.arange(count, dtype=low.dtype)[None] + 0.5) / count
    t = stored(low[:, None] + width[:, None] * jnp.where(is_narrow[:, None], across, inside))
    values = problem.sample(list(t.clip(0, 1)[:, None])).reshape(-1, count**axes)
    values = stored(jnp.where(_on_any_axis((t < 0) | (t > 1)).reshape(1, -1), jnp.nan, values))
    is_rim = _on_any_axis(is_narrow[:, None] & np.isin(across, [-1, 2])).reshape(1, 1, -1)
    both = jnp.stack([-values, values])
    rim = jnp.where(is_rim & ~jnp.isnan(both), both, -np.inf).max(axis=2, keepdims=True)
    beyond = jnp.maximum(*(both - rim))
    beyond = group_lengths(problem, jnp.where((beyond > 0) & (beyond < np.inf), beyond, 0), 0)
    at = jnp.stack(jnp.divmod(beyond[group].argmax(), count)[-axes:])
    centre = jnp.take_along_axis(t, at[:, None], axis=1)[:, 0]
    centre = jnp.where(abs(centre - centre.round()) < width / FINEST, centre.round(), centre)

    # Near an end the shells shrink to stay inside, as long as they keep clear of the leaf.
    finest = jnp.where(is_narrow, width, 0).max()
    room = jnp.where(is_narrow[:, None], jnp.stack([centre, 1 - centre], 1) / RATIO**3, np.inf)
    radius = jnp.where(room >= CLEAR * finest, room, np.inf).min()
    radius = jnp.minimum(radius, REACH / RATIO**3 * jnp.sqrt(finest))
    has_room = (room >= radius) & (radius >= CLEAR * finest)
    return _Place(low, width, is_narrow, centre, beyond.max(axis=1), radius, has_room)


def _extrapolated(
    problem: TracedProblem, tree: CellTree, place: _Place
) -> tuple[Array, Array, Entries]:
    """Which groups have a pole, which of those diverge, and what the leaf's mean lacks."""
    nodes, blocks, axes, radius = tree.nodes(), tree.coefficients, len(place.low), place.radius
    # The cells inside the shells are left out of them, as their values may drown the others.
    is_outer = (place.is_narrow[None] & (place.gaps(nodes) + nodes.width > radius)).any(axis=1)
    radii = radius * np.array([1, 1, RATIO, RATIO**2, RATIO**3], radius.dtype)
    counts = tree.is_leaf[None] & (is_outer[None] | (np.arange(len(radii)) == 0)[:, None])
    inner, *boxes = jax.lax.map(lambda box: _means(nodes, blocks, place, *box), (radii, counts))
    # Of the volume of a box, the next smaller one has this share.
    share = jnp.where(place.is_narrow, 1 / RATIO, jnp.ones_like(place.low)).prod()
    near, middle, far = ((b - share * a) / (1 - share) for a, b in pairwise(boxes))

    step, last, size = (group_lengths(problem, a, axes) for a in (near - middle, middle - far, far))
    counts = ~_on_any_axis(~place.has_room.repeat(len(SIDES) // 2, axis=1))[..., None]
    flat, unit, ratio = (-1, problem.groups), (1,) * axes + (-1,), step / last
    allowed = tree.bounds.allowed(jnp.where(counts, size, 0).reshape(flat).max(0, keepdims=True))
    is_pole = counts & (last > allowed.reshape(unit)) & (ratio >= UNBOUNDED)
    # A peak that is narrower than the shells has their steps too, but stops rising inside them.
    scales = jnp.where(place.is_narrow, radius / place.width, np.inf)
    peak = place.peak.reshape(unit)
    is_pole &= peak >= step * ratio ** (1 + jnp.log(scales.min()) / math.log(RATIO))
    is_summable = ratio * share < SUMMABLE

    def by_channel(array: Array) -> Array:
        return jnp.tile(array, blocks.shape[-1] // problem.groups)

    lack = near + (near - middle) * by_channel(ratio / (1 - ratio * share)) - inner
    lack *= jnp.where(place.is_narrow, scales, 1).prod()
    most = by_channel(peak / (1 - ratio * share))  # more than that is the error of the shells
    lack = jnp.where(by_channel(is_pole & is_summable), lack.clip(-most, most), 0)
    return is_pole.reshape(flat).any(0), (is_pole & ~is_summable).reshape(flat).any(0), lack


def _means(nodes: Nodes, blocks: Blocks, place: _Place, radius: Array, counts: Array) -> Entries:
    """Those of some leaves' polynomials, over the box of this radius on each side of the pole."""
    (u, weights), axes = unit_gauss((DEGREE + 1) // 2), len(place.low)
    low, width = nodes.low[..., None], jnp.where(counts[:, None], nodes.width, 1)[..., None]
    ends = place.centre[None, :, None] - low + radius * np.array([[[-1, 0, 1]]], low.dtype)
    ends = (ends / width).clip(0, 1)
    parts = jnp.diff(ends)[..., None]
    across = ends[..., :2, None] + parts * u.astype(low.dtype)[None, None, None]
    parts = parts * (width / radius)[..., None] * weights.astype(low.dtype)[None, None, None]
    lines = (
        jnp.stack(interpolants.node_lines(place.low[None], place.width[None]), 1) - low
    ) / width

    is_narrow = place.is_narrow[None, :, None]
    points = jnp.where(is_narrow, across.reshape(lines.shape), lines.clip(0, 1))
    has_node = ((lines >= 0) & (lines < 1)).astype(low.dtype)
    factors = jnp.where(is_narrow, parts.reshape(lines.shape), has_node)
    factors = jnp.where(counts[:, None, None], factors * jax.lax.rsqrt(width), 0)
    rows = legendre_products(2 * points[..., None] - 1, 3) * factors[..., None]
    found = einsum(["cip,cpo->io", "cip,cjq,cpqo->ijo"][axes - 1], *rows.swapaxes(0, 1), blocks)
    return _summed(found, place, SIDES[None] == SIDES[:, None])


def _with_mean(block: Array, lack: Entries, place: _Place) -> Array:
    """A leaf's polynomial with what it lacks on all sides. It is level across, where it swung."""
    values = _summed(lack, place, np.full((len(SIDES),) * 2, 2 / len(SIDES)))
    block += interpolants.interpolate(values[None], place.width[None])[0]
    swings = _on_any_axis(place.is_narrow[:, None] & (np.arange(DEGREE + 1) > 0)[None])
    return jnp.where(swings[..., None], 0, block)


def _summed(entries: Entries, place: _Place, weights: np.ndarray) -> Entries:
    """With sums in place of the entries along each narrow axis."""
    weights, same = weights.astype(entries.dtype), np.eye(len(SIDES), dtype=entries.dtype)
    for axis, is_narrow in enumerate(place.is_narrow):
        matrix: Any = jnp.where(is_narrow, weights, same)
        entries = along(matrix, entries, axis)
    return entries


def _on_any_axis(marks: Bool[Array, "axes m"]) -> Bool[Array, "*m"]:
    """The points of a tensor grid that have a marked coordinate."""
    return reduce(lambda first, second: first[:, None] | second[None], marks)
