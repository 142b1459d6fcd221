"""The finest cells around a pole, in a traced build. `pointwise/poles.py` is the host's part.

The means of f on shells that shrink toward a power of the distance, or toward its logarithm, rise
by steps that form a geometric series. Its ratio tells a pole from a bounded tip, and whether the
integral exists. Its sum is the mean inside the shells.

Along an axis on which a cell is narrow, arrays have an entry for each side of the pole. Along a
line of poles they have one for each of the cell's nodes.
"""

import math
from functools import reduce
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from jaxquark._util.arrays import along, einsum
from jaxquark._util.lockstep import repeat_while
from jaxquark.axis.quadrature import unit_gauss
from jaxquark.formats.cells import DEGREE
from jaxquark.frame.parameters import MAX_LEVEL
from jaxquark.hp.grids import legendre_products, stored
from jaxquark.hp.losses import MARGIN
from jaxquark.hp.misses import shares
from jaxquark.hp.nodes import CellTree, Nodes
from jaxquark.hp.pointwise import lengths, over_axes
from jaxquark.hp.problem import TracedProblem
from jaxquark.hp.scales import Groups, SizeBounds
from jaxquark.pointwise.poles import SUMMABLE, UNBOUNDED
from jaxquark.sampling import cells
from jaxquark.sampling.cells import Blocks, ByAxis
from jaxquark.sampling.sizes import BLOCKS

FINEST = (
    8  # a cell that is at most so many times as wide as the finest may hold a pole, or touch one
)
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
    """What the poles change in a tree."""

    coefficients: Blocks
    holds: Flags  # the finest cells around a pole, where no error counts
    is_near: Flags  # where that of rounding does not count
    diverges: Bool[Array, " nodes"]
    waits: Bool[Array, " nodes"]  # whether it may hold a pole, and is still to be looked at


class _Place(NamedTuple):
    """A leaf that may hold a pole."""

    low: Float[Array, " axes"]
    width: Float[Array, " axes"]
    is_narrow: Bool[Array, " axes"]
    centre: Float[Array, " axes"]  # of the pole, along the narrow axes
    peak: Groups  # by how much f there exceeds its range at a distance of one width

    @property
    def finest(self) -> Array:
        return jnp.where(self.is_narrow, self.width, 0).max()

    @property
    def room(self) -> Float[Array, "axes 2"]:
        """To each end of the box."""
        room = jnp.stack([self.centre, 1 - self.centre], axis=1)
        return jnp.where(self.is_narrow[:, None], room, np.inf)

    @property
    def radius(self) -> Array:
        """That of the box inside the shells. They stay within the domain if they can."""
        inner = self.room * RATIO**-3.0
        inner = jnp.where(inner >= CLEAR * self.finest, inner, np.inf).min()
        return jnp.minimum(REACH * RATIO**-3.0 * jnp.sqrt(self.finest), inner)

    def gaps(self, nodes: Nodes) -> ByAxis:
        """How far each node is from the pole. Along a line that is negative if they overlap."""
        first = jnp.where(self.is_narrow, self.centre, self.low)[None]
        last = jnp.where(self.is_narrow, self.centre, self.low + self.width)[None]
        return jnp.maximum(nodes.low - last, first - nodes.low - nodes.width)


def with_poles(
    problem: TracedProblem, tree: CellTree, is_wanted: Array
) -> tuple[CellTree, Flags, Array]:
    """The tree with the means of its poles, and without the errors that these excuse.

    Also the cells that hold a pole, and those on which the integral diverges.
    """
    tree = tree._replace(bounds=SizeBounds.of(problem, tree.seen, tree.misses().total.max(axis=0)))
    nodes, misses, bounds = tree.nodes(), tree.misses(), tree.bounds
    domain, high = problem.capacity.domain, nodes.low + nodes.width
    is_narrow = ~cells.can_split(
        nodes.width / FINEST, cells.spacings(domain, nodes.low, high), MAX_LEVEL
    )
    # Along a line of poles a cell is longer than the shells are wide.
    finest = jnp.where(is_narrow, nodes.width, 0).max(axis=1, keepdims=True)
    is_narrow |= nodes.width < REACH * jnp.sqrt(finest)
    ends = jnp.stack([nodes.low, 1 - high], axis=-1) < FINEST * nodes.width[..., None]
    is_far = (ends & is_narrow[..., None] & np.isinf(domain)[None]).any(axis=(1, 2))
    excess = shares(MARGIN * misses.total, bounds.allowed(misses.least))
    fails = (excess > 1) & (is_narrow.any(axis=1) & ~is_far & is_wanted)[:, None]
    errors = jnp.where(fails, misses.total, 0)

    def step(found: PoleCells) -> PoleCells:
        worst = jnp.where(found.waits[:, None], errors, 0).argmax()
        leaf, group = jnp.divmod(worst, problem.groups)
        place = _placed(problem, nodes.low[leaf], nodes.width[leaf], is_narrow[leaf], group)
        is_pole, diverges, lack = _extrapolated(
            problem, tree._replace(coefficients=found.coefficients), bounds, place
        )
        is_pole &= fails[leaf] & found.waits[leaf]

        gaps = place.gaps(nodes)

        def within(reach: Array | float) -> Array:
            return (gaps < jnp.where(place.is_narrow[None], reach, 0)).all(axis=1)

        holds = fails & is_pole[None] & within(FINEST * nodes.width)[:, None]
        # A finest cell that is far from the pole has a feature of its own.
        is_near = (gaps < 1 / BLOCKS).all(axis=1) & ~is_narrow.any(axis=1)
        is_near |= within(RATIO**3 * place.radius)
        block = _with_mean(found.coefficients[leaf], lack, place)
        changes = jnp.resize(is_pole, (1,) * (block.ndim - 1) + block.shape[-1:])
        is_alike = (is_narrow == place.is_narrow[None]).all(axis=1)
        return PoleCells(
            found.coefficients.at[leaf].set(jnp.where(changes, block, found.coefficients[leaf])),
            found.holds | holds,
            found.is_near | is_near[:, None] & is_pole[None],
            found.diverges | (holds & diverges[None]).any(axis=1),
            found.waits.at[leaf].set(False) & ~(is_alike & within(RATIO**3 * place.radius)),
        )

    none = jnp.zeros_like(fails)
    start = PoleCells(tree.coefficients, none, none, none[:, 0], fails.any(axis=1))
    found = repeat_while(lambda found: found.waits.any(), step, start)
    is_rounding = found.is_near & (misses.total <= over_axes(misses.noise))
    errors = jnp.where((found.holds | is_rounding)[..., None], 0, misses.errors)
    tree = tree._replace(
        coefficients=found.coefficients, miss_table=misses._replace(errors=errors).table
    )
    return tree, found.holds, found.diverges


def _placed(
    problem: TracedProblem, low: Array, width: Array, is_narrow: Array, group: Array
) -> _Place:
    """Where one group of f is farthest beyond its range on the rim of a grid around a leaf."""
    axes, count = len(low), 3 * STEPS + 1
    across = np.linspace(-1, 2, count, dtype=low.dtype)[None]
    inner = np.linspace(0.01, 0.99, count, dtype=low.dtype)[None]
    t = low[:, None] + width[:, None] * jnp.where(is_narrow[:, None], across, inner)
    values = stored(problem.sample(list(t.clip(0, 1)[:, None]))).reshape(-1, count**axes)
    is_rim = _on_any_axis(is_narrow[:, None] & (abs(across - 0.5) > 1.499)).ravel()
    counts = ~_on_any_axis((t < 0) | (t > 1)).reshape(1, -1) & ~jnp.isnan(values)
    both = jnp.stack([-values, values])
    rim = jnp.where((counts & is_rim[None])[None], both, -np.inf).max(axis=2, keepdims=True)
    beyond = jnp.where(counts & jnp.isfinite(rim[0]), (both - rim).max(axis=0).clip(0), 0)
    beyond = lengths(problem, beyond, 0)
    at = jnp.stack(jnp.divmod(beyond[group].argmax(), count)[-axes:])
    centre = jnp.take_along_axis(t, at[:, None], axis=1)[:, 0]
    is_at_an_end = abs(centre - centre.round()) < width / FINEST
    centre = jnp.where(is_at_an_end, centre.round(), centre)
    return _Place(low, width, is_narrow, centre, beyond.max(axis=1))


def _extrapolated(
    problem: TracedProblem, tree: CellTree, bounds: SizeBounds, place: _Place
) -> tuple[Array, Array, Entries]:
    """Which groups have a pole, which of those diverge, and what the inner box's means lack."""
    nodes, blocks, axes, radius = tree.nodes(), tree.coefficients, len(place.low), place.radius
    # The cells inside the shells are left out of them, as their values may drown the others.
    is_outer = (place.is_narrow[None] & (place.gaps(nodes) + nodes.width > radius)).any(axis=1)
    radii = radius * np.array([1, 1, RATIO, RATIO**2, RATIO**3], radius.dtype)
    counts = tree.is_leaf[None] & (is_outer[None] | (np.arange(5) == 0)[:, None])
    means = jax.lax.map(lambda box: _means(nodes, blocks, place, *box), (radii, counts))
    share = RATIO ** -place.is_narrow.sum().astype(radius.dtype)  # of a box, that the next one has
    shells = (means[2:] - share * means[1:-1]) / (1 - share)

    steps, size = jnp.split(
        lengths(problem, jnp.r_[jnp.diff(shells, axis=0), shells[2:]], axes + 1), [2]
    )
    is_inside = ~_on_any_axis((place.room < radii[-1]).repeat(len(SIDES) // 2, axis=1))[..., None]
    flat, unit = (-1, problem.groups), (1,) * axes + (-1,)
    allowed = bounds.allowed(jnp.where(is_inside, size[0], 0).reshape(flat).max(0, keepdims=True))
    ratio = steps[0] / steps[1]
    is_pole = is_inside & (steps[1] > allowed.reshape(unit)) & (ratio >= UNBOUNDED)
    # A peak that is narrower than the shells has their steps too, but stops rising inside them.
    last_step = steps[0] * ratio ** (jnp.log(RATIO * radius / place.finest) / math.log(RATIO))
    is_pole &= (place.peak.reshape(unit) >= last_step) & (radius >= CLEAR * place.finest)
    is_summable = ratio * share < SUMMABLE

    def by_channel(array: Array) -> Array:
        return jnp.tile(array, blocks.shape[-1] // problem.groups)

    mean = shells[0] + (shells[0] - shells[1]) * by_channel(ratio / (1 - ratio * share))
    lack = jnp.where(by_channel(is_pole & is_summable), mean - means[0], 0)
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
    lines = (jnp.stack(cells.node_lines(place.low[None], place.width[None]), 1) - low) / width

    is_narrow = place.is_narrow[None, :, None]
    points = jnp.where(is_narrow, across.reshape(lines.shape), lines.clip(0, 1))
    factors = jnp.where(
        is_narrow, parts.reshape(lines.shape), ((lines >= 0) & (lines < 1)).astype(low.dtype)
    )
    factors = jnp.where(counts[:, None, None], factors * jax.lax.rsqrt(width), 0)
    rows = legendre_products(2 * points[..., None] - 1, 3) * factors[..., None]
    found = einsum(["cip,cpo->io", "cip,cjq,cpqo->ijo"][axes - 1], *rows.swapaxes(0, 1), blocks)
    return _across(found, place, np.tile(SIDES[None] == SIDES[:, None], (axes, 1, 1)))


def _with_mean(block: Array, lack: Entries, place: _Place) -> Array:
    """A leaf's polynomial with what the box lacks. It is level across, where it swung wildly."""
    weights = place.radius / place.width / (len(SIDES) // 2)
    values = _across(lack, place, jnp.tile(weights[:, None, None], (1, len(SIDES), len(SIDES))))
    block += cells.interpolate(values[None], place.width[None])[0]
    swings = _on_any_axis(place.is_narrow[:, None] & (np.arange(DEGREE + 1) > 0)[None])
    return jnp.where(swings[..., None], 0, block)


def _across(entries: Entries, place: _Place, matrices: Any) -> Entries:
    """Apply a matrix along each narrow axis."""
    same = np.eye(len(SIDES), dtype=entries.dtype)
    for axis, matrix in enumerate(matrices.astype(entries.dtype)):
        entries = along(jnp.where(place.is_narrow[axis], matrix, same), entries, axis)
    return entries


def _on_any_axis(marks: Bool[Array, "axes m"]) -> Bool[Array, "*m"]:
    """The points of a tensor grid that have a marked coordinate."""
    return reduce(lambda first, second: first[:, None] | second[None], marks)
