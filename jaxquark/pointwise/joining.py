"""The continuous piecewise polynomials on the leaves of a tree, and few of their terms.

Their basis has a product of hats at each vertex that hangs on no edge, products of a hat and
bubbles on each edge that is part of no longer one, and products of bubbles on each leaf. A hat
reaches over the least box around its leaves that no leaf straddles, so it may be lopsided.
"""

from collections.abc import Callable, Sequence
from functools import cache

import numpy as np
from jaxtyping import Bool, Float, Inexact, Int

from jaxquark._util.arrays import first_rows, overlapping, runs, tensor_grid
from jaxquark.domain.axes import Domain, Warp
from jaxquark.formats.interpolation import SAMPLES
from jaxquark.formats.partition import DEGREE
from jaxquark.formats.synthesis import Entities, Shapes, Synthesis
from jaxquark.frame import hats
from jaxquark.frame.boundary import Ends
from jaxquark.poly.series import Tiling

GRID = 36  # Chebyshev points along each axis of a leaf, on which a deviation is measured
BETWEEN = 1.1  # what it may have between them, over that
# The first threshold is a leaf's budget. Where the dropped terms add up to more, it falls by this
# factor, so many times at most.
FALL, ROUNDS = 1.4, 14
# A term's slope is like its peak times its squared degree over its width. So above this degree, and
# across a narrow support up to this aspect, it counts for more than its peak.
STEEP, ASPECT = 6, 3

Lengths = Callable[[np.ndarray], np.ndarray]  # from outputs to the columns of a norm


def basis_on(
    leaves: Tiling, domain: Domain, jumps: Sequence[np.ndarray], pinned: Sequence[Ends]
) -> Synthesis:
    """All terms, but for those that are not zero on a pinned side. None reaches across a jump."""
    # Edges are numbered along each axis. A jump has two numbers, so that its sides do not touch.
    places = [np.sort(np.r_[mesh, own[own > 0]]) for mesh, own in zip(leaves.meshes, jumps)]
    lows = [np.searchsorted(own, t, side="right") - 1 for own, t in zip(places, leaves.low.T)]
    highs = list(map(np.searchsorted, places, leaves.high.T))
    boxes = np.array([lows, highs], np.int32).T
    periods = [
        (len(own) - 1) * (side.warp is Warp.WRAP and 0 not in found)
        for own, side, found in zip(places, domain, jumps)
    ]
    numbers, is_hat = _entities(boxes, periods)
    supports = np.stack(
        [np.r_[own, own[:-1] - 1][n] for own, n in zip(places, numbers.swapaxes(0, 1))], axis=1
    )
    supports[..., 1][~is_hat] = np.nan
    is_free = ~((supports[..., 1:2] == np.arange(2)) & pinned).any(axis=(1, 2))
    supports, counts = supports[is_free], np.where(is_hat[is_free], 1, DEGREE - 1)
    entity, term = runs(counts.prod(axis=1))
    steps = np.stack(np.divmod(term, counts[entity, -1])[-leaves.axes :], axis=1)
    degrees = steps + 1 + (counts > 1).take(entity, 0)
    return Synthesis(Entities(supports, entity, degrees), leaves, DEGREE + 1)


def _entities(
    boxes: Int[np.ndarray, "leaves axes 2"], periods: Sequence[int]
) -> tuple[Int[np.ndarray, "entities axes 3"], Bool[np.ndarray, "entities axes"]]:
    """The start, peak and end of each along each axis, and where it is a hat."""
    axes, around = boxes.shape[1], boxes
    for axis, period in enumerate(periods):  # the leaves before a seam appear below 0 too
        around = (
            np.r_[around, around - period * np.eye(axes, dtype=np.int32)[axis, :, None]]
            if period
            else around
        )
    sides = tensor_grid([np.arange(3)] * axes)[:-1]  # the lower end, the upper end, or the whole
    is_hat = np.tile(sides < 2, (len(boxes), 1))
    ends = np.where(sides == 1, boxes[:, None, :, 1], boxes[:, None, :, 0]).reshape(-1, axes)
    peaks = np.where(is_hat & (ends == periods), 0, ends)
    reach = np.where(
        is_hat[..., None],
        peaks[..., None] + np.array([-1, 1], np.int32),
        boxes.repeat(len(sides), 0),
    )
    first = first_rows(np.c_[reach.reshape(len(reach), -1), is_hat])[0]
    is_hat, peaks, reach = is_hat[first], peaks[first], reach[first]

    entity, leaf = overlapping(reach, around)
    has_peak = (around[leaf] == peaks[entity, :, None]).any(axis=2)
    is_within = np.diff(around[leaf])[..., 0] <= np.diff(reach[entity])[..., 0]
    hangs = np.zeros(len(reach), bool)
    hangs[entity[~np.where(is_hat[entity], has_peak, is_within).all(axis=1)]] = True
    growing = np.arange(len(reach))
    while len(growing):
        firsts = np.searchsorted(entity, np.arange(len(growing)))
        low, high = (
            np.minimum.reduceat(around[leaf, :, 0], firsts),
            np.maximum.reduceat(around[leaf, :, 1], firsts),
        )
        reach[growing], before = np.stack([low, high], axis=-1), reach[growing]
        is_vertex = is_hat[growing].sum(axis=1) > 1  # no leaf straddles the box of an edge
        growing = growing[(reach[growing] != before).any(axis=(1, 2)) & is_vertex & ~hangs[growing]]
        entity, leaf = overlapping(reach[growing], around)
    numbers = np.r_[np.insert(reach, 1, peaks, axis=2)[~hangs], boxes[..., [0, 0, 1]]]
    return numbers, np.r_[is_hat[~hangs], np.zeros(boxes.shape[:2], bool)]


def trimmed(
    basis: Synthesis,
    coefficients: Inexact[np.ndarray, "terms outputs"],
    target: Shapes,
    budgets: Float[np.ndarray, "leaves columns"],
    lengths: Lengths,
) -> tuple[Bool[np.ndarray, " terms"], Float[np.ndarray, "leaves columns"]]:
    """The terms whose peaks matter on a leaf under them, and each leaf's distance from a target.

    All products of hats stay, so that the terms can be given to other functions.
    """
    (supports, entity, degrees), cover = basis.entities, basis.cover
    widths, degrees = np.diff(supports[..., ::2])[..., 0], degrees.T.copy()
    aspects = np.minimum(widths.max(axis=1, keepdims=True) / widths, ASPECT).T[:, entity]
    weights = ((degrees / STEEP) ** 2 * aspects).max(axis=0, initial=1)
    peaks = (
        lengths(coefficients) * (hats.peaks(basis.count)[degrees].prod(axis=0) * weights)[:, None]
    )
    peaks[(degrees < 2).all(axis=0)] = np.inf
    firsts = np.searchsorted(cover.entity, np.arange(len(supports)))
    thresholds, distances = budgets.copy(), np.zeros_like(budgets)
    changed, blocks = np.ones(len(budgets), bool), target[:0]
    for _ in range(ROUNDS):
        least = np.minimum.reduceat(thresholds[cover.leaf], firsts)
        kept = (peaks >= least.take(entity, 0)).any(axis=1)
        before, blocks = blocks, basis(coefficients * kept[:, None])
        if len(before):
            changed = (blocks != before).reshape(len(blocks), -1).any(axis=1)
        distances[changed] = largest(deviations(blocks[changed], target[changed], lengths))
        if not (misses := distances > budgets).any():
            break
        thresholds[misses] /= FALL
    return kept, distances


def deviations(
    blocks: Shapes, target: Shapes, lengths: Lengths
) -> Float[np.ndarray, "leaves *grid columns"]:
    """The distance from a target with more shapes, on a grid of each leaf."""
    difference, values = np.moveaxis(target, -1, 1).copy(), grid_shapes()
    difference[..., *map(slice, blocks.shape[1:-1])] -= np.moveaxis(blocks, -1, 1)
    found = (difference.reshape(-1, SAMPLES) @ values.T).reshape(*difference.shape[:-1], GRID)
    return lengths(np.moveaxis(values @ found if found.ndim == 4 else found, 1, -1))


def bounds(blocks: Shapes, target: Shapes, lengths: Lengths) -> Float[np.ndarray, "leaves columns"]:
    """A quick bound of that distance on each leaf: the sum of its terms' peaks."""
    difference = target.copy()
    difference[:, *map(slice, blocks.shape[1:-1])] -= blocks
    found = np.moveaxis(lengths(difference), -1, 1)
    for _ in blocks.shape[1:-1]:
        found = found @ hats.peaks(SAMPLES)
    return found


def largest(distances: np.ndarray) -> Float[np.ndarray, "leaves columns"]:
    """A bound on each leaf, from its grid."""
    return BETWEEN * distances.max(axis=tuple(range(1, distances.ndim - 1)))


def grid_places() -> np.ndarray:
    return np.sin(np.linspace(0, np.pi / 2, GRID)) ** 2


@cache
def grid_shapes() -> np.ndarray:
    return hats.shapes(grid_places(), SAMPLES)
