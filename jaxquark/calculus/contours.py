"""Level curves: marching squares on a resolving grid, and then points on the function itself."""

from collections.abc import Iterator
from typing import cast

import numpy as np

from jaxquark._util.arrays import cell_of
from jaxquark._util.host import on_host
from jaxquark.calculus.formula import Operand
from jaxquark.calculus.roots import false_position
from jaxquark.calculus.surface import (
    Surface,
    cell_widths,
    on_domain,
    on_side,
    resolving_grid,
    warn_near,
)
from jaxquark.domain.axes import Warp
from jaxquark.poly.series import Points

SAG = 1e-6  # of a curve's extent: how far a chord may stay from it. A circle gets 2,000 points
NEAR = 1 / 16  # of the error: a chord whose midpoint is so near to the level is as good as the fit
HALVINGS = 16  # of a chord; each quarters its distance from a smooth curve
REACH = np.array([-1, -1 / 8, -1 / 64, 0, 1 / 64, 1 / 8, 1])  # chords to the side of a midpoint


@on_host()
def contours(part: Operand, level: float) -> list[Points]:
    """Polylines in the user's variables. A closed one ends on its first point."""
    import contourpy

    f = Surface(part, level, "contours")
    lines, (values,), _ = resolving_grid([f], f.domain)
    inner = _without_noise_on_sides(f, lines, values)
    tracer = contourpy.contour_generator(z=inner.T, line_type="ChunkCombinedOffset")
    (indices,), (offsets,) = cast(tuple[list, list], tracer.lines(0))
    sides = list(_sides_at_the_level(f, lines, values))
    if indices is None or offsets is None:
        return sides
    t, is_jump = _on_edges(f, lines, inner, inner != values, np.asarray(indices))
    if (is_flat := f.is_flat(t) & ~is_jump).any():
        warn_near(f.domain, t[is_flat][0], "the function cannot be told from the level")
    pairs = zip(np.split(t, offsets[1:-1]), np.split(is_jump | is_flat, offsets[1:-1]))
    curves = [piece for curve, is_lost in pairs for piece in _pieces(curve, is_lost)]
    inside = _refined(f, lines, curves) if curves else []
    return [on_domain(f.domain, curve) for curve in inside] + sides


def _sides_at_the_level(
    f: Surface, lines: list[np.ndarray], values: np.ndarray
) -> Iterator[Points]:
    """Their parts between breaks, unless f stays there beside them too. A seam counts once."""
    for axis, end in np.ndindex(2, 2):
        side, along = f.domain[axis], f.domain[1 - axis]
        if np.isinf(side[end]) or end and side.warp is Warp.WRAP and side.low not in side.breaks:
            continue
        t = on_side(lines, axis, end)
        is_level = abs(values.take(-end, axis)) <= f.errors(t)
        segments = cell_of(along.edges, lines[1 - axis])
        is_lost = np.isin(segments, segments[~is_level])
        for piece in _pieces(t, is_lost):
            if not f.is_flat(piece[len(piece) // 2 :][:1]).all():
                yield on_domain(f.domain, piece)


def _without_noise_on_sides(f: Surface, lines: list[np.ndarray], values: np.ndarray) -> np.ndarray:
    """A side that is at the level takes the values beside it, as its own signs are chance."""
    values = values.copy()
    for axis, end in np.ndindex(2, 2):
        rows = np.moveaxis(values, axis, 0)[:: 1 - 2 * end]
        errors = f.errors(on_side(lines, axis, end))
        is_noise = abs(rows) <= errors
        if (count := np.argmin(is_noise.all(axis=1))) > 0:
            rows[:count] = rows[count]
    return values


def _on_edges(
    f: Surface, lines: list[np.ndarray], values: np.ndarray, is_copy: np.ndarray, indices: Points
) -> tuple[Points, np.ndarray]:
    """The root on each edge of the grid that a curve crosses, and whether it is only a jump."""
    nearest = np.round(indices)
    indices = np.where(abs(indices - nearest) < 1e-9, nearest, indices)
    ends = np.floor(indices).astype(int), np.ceil(indices).astype(int)
    low, high = (np.c_[lines[0][at[:, 0]], lines[1][at[:, 1]]] for at in ends)
    shares, own = (indices - ends[0]).max(axis=1), np.flatnonzero(~is_copy[tuple(ends[0].T)])
    first, last = (values[tuple(at[own].T)] for at in ends)
    shares[own] = _crossings(f, low[own], high[own], first, last)
    t = low + shares[:, None] * (high - low)
    is_across = [
        np.isin(b, side.knots) & (a < b) & (a == np.nextafter(b, 0))
        for a, b, side in zip(low.T, high.T, f.domain)
    ]
    is_jump = np.any(is_across, axis=0)
    is_jump[is_jump] = abs(f(t[is_jump])) > f.errors(t[is_jump])
    return t, is_jump | f.is_no_root(t)


def _crossings(
    f: Surface, low: Points, high: Points, first: np.ndarray, last: np.ndarray
) -> np.ndarray:
    """The share of the way between pairs of points at which f is zero, given its values at both."""

    def between(shares: np.ndarray, at: np.ndarray) -> np.ndarray:
        return f(low[at] + (shares[:, None] - 1) * (high[at] - low[at]))

    # From 1 to 2, where floats are evenly spaced.
    ones, enough = np.ones(len(low)), 1e-13 * np.maximum(abs(first), abs(last))
    return false_position(between, (ones, 2 * ones), (first, last), enough) - 1


def _pieces(curve: Points, is_lost: np.ndarray) -> list[Points]:
    """The runs of points that are not lost, without repeats."""
    if is_lost.any() and np.array_equal(curve[0], curve[-1]):
        curve, is_lost = (np.roll(own[:-1], -is_lost.argmax(), axis=0) for own in (curve, is_lost))
    edges = np.flatnonzero(np.diff(np.r_[True, is_lost, True]))
    runs = (curve[first:last] for first, last in edges.reshape(-1, 2))
    distinct = (run[np.r_[True, np.diff(run, axis=0).any(axis=1)]] for run in runs)
    return [run for run in distinct if len(run) > 1]


def _refined(f: Surface, lines: list[np.ndarray], curves: list[Points]) -> list[Points]:
    """Halve chords, at the root beside their midpoints, until they are near the curve."""
    t, labels = np.concatenate(curves), np.arange(len(curves)).repeat(list(map(len, curves)))
    extents = np.array([np.ptp(curve, axis=0).max() for curve in curves])
    active = np.flatnonzero(np.diff(labels) == 0)
    for _ in range(HALVINGS):
        x = (on_domain(f.domain, t[active]) + on_domain(f.domain, t[active + 1])) / 2
        middles = np.stack([side.to_unit(own) for side, own in zip(f.domain, x.T)], axis=1)
        is_off = abs(f(middles := middles.clip(0, 1))) > NEAR * f.errors(middles)
        if not len(active := active[is_off]):
            break
        new = _beside(f, lines, middles := middles[is_off], t[active + 1] - t[active])
        is_far = np.hypot(*(new - middles).T) > SAG * extents[labels[active]]
        if not len(active := active[is_far]):
            break
        t, labels = (
            np.insert(t, active + 1, new[is_far], axis=0),
            np.insert(labels, active + 1, labels[active]),
        )
        active = (active + np.arange(len(active)) + np.c_[[0, 1]]).T.ravel()
    return np.split(t, np.flatnonzero(np.diff(labels)) + 1)


def _beside(f: Surface, lines: list[np.ndarray], middles: Points, chords: Points) -> Points:
    """The nearest root across each chord, in the proportions of its cell, or else its midpoint."""
    widths = cell_widths(lines, middles)
    normals = (chords / widths)[:, ::-1] * [1, -1] * widths
    tried = middles[:, None] + REACH[:, None] * normals[:, None]
    for axis, side in enumerate(f.domain):  # no search leaves its segment
        at = cell_of(side.edges, middles[:, axis, None])
        tried[..., axis] = tried[..., axis].clip(
            side.edges[at], np.nextafter(side.edges[at + 1], 0)
        )
    values = f(tried.reshape(-1, 2)).reshape(len(middles), -1)
    crosses = np.sign(values[:, 1:]) != np.sign(values[:, :-1])
    rows = np.flatnonzero(crosses.any(axis=1))
    at = np.where(crosses[rows], abs(REACH[1:] + REACH[:-1]), np.inf).argmin(axis=1)
    low, high, found = tried[rows, at], tried[rows, at + 1], middles.copy()
    shares = _crossings(f, low, high, values[rows, at], values[rows, at + 1])
    found[rows] = low + shares[:, None] * (high - low)
    return found
