"""Singular points on lines along an axis: jumps, kinks, powers, poles and thin bands of NaN.

A bracket shrinks to the points with the largest fourth difference. That falls like the fourth power
of the spacing where f is smooth, and more slowly at a singular point.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from jaxquark.poly.series import Points, Values

POINTS, ORDER = 16, 4
SHRINK = (POINTS - 1) / (ORDER + 1)  # a bracket keeps the points of a difference, and a margin
SMOOTH = 3.3  # the power of the spacing, from which differences are those of a smooth function
JUMP = 100
ROUNDINGS = 200  # of the values, below which a difference shows nothing
FINEST = 2.0**-50  # of a bracket
EDGE = 2.0**-40  # a point so near to the boundary belongs to that
WIDEST_BAND = 2.0**-14

Sample = Callable[[Points], Values]  # whose values need not be finite
ByLine = Float[np.ndarray, " lines"]


class Located(NamedTuple):
    places: ByLine  # NaN where there is no singular point
    errors: ByLine
    is_sharp: Bool[np.ndarray, " lines"]  # whether f changes by more than rounding within those
    bands: ByLine  # half the width of the NaN around it


def located(f: Sample, centres: Points, axis: int, radii: ByLine) -> Located:
    """The strongest singular point on each line through a centre, within a radius of that."""
    ends = (centres[:, axis, None] + np.outer(radii, [-1, 1])).clip(0, 1)
    errors, bands = np.full(len(ends), np.nan), np.zeros(len(ends))
    history, is_sharp = np.full((len(ends), 3), np.nan), np.zeros(len(ends), bool)
    active, scales = np.flatnonzero(ends[:, 0] < ends[:, 1]), None
    while len(active):
        t, values = _on_lines(f, centres[active], axis, ends[active])
        is_finite, widths = np.isfinite(values).all(axis=2), np.diff(ends[active])[:, 0]
        values = np.where(np.isfinite(values), values, 0)
        if scales is None:
            scales = np.maximum(abs(values).max(axis=(0, 1)), np.finfo(float).tiny)
        values = values / scales
        differences = abs(np.diff(values, ORDER, axis=1)).max(axis=2)
        slopes = np.median(abs(np.diff(values, axis=1)), axis=1) * POINTS / widths[:, None]
        noise = np.finfo(float).eps * (ROUNDINGS * abs(values).max(axis=1) + 16 * slopes).max(
            axis=1
        )
        is_seen, has_nan = differences.max(axis=1) > noise, ~is_finite.all(axis=1)
        history[active] = np.c_[history[active, 1:], np.maximum(differences.max(axis=1), noise)]
        powers = np.log(history[active, 0] / history[active, 2]) / np.log(SHRINK**2)
        is_last = ~is_seen | (widths <= SHRINK * FINEST) | has_nan
        errors[active] = np.where(is_last & (powers < SMOOTH), widths / 2, np.nan)
        is_sharp[active] = is_seen & (widths <= SHRINK * FINEST) | has_nan
        if has_nan.any():
            at, nans = active[has_nan], t[has_nan, is_finite[has_nan].argmin(axis=1)]
            ends[at] = np.transpose([_edge(f, centres[at], axis, nans, end) for end in ends[at].T])
            bands[at] = np.diff(ends[at])[:, 0] / 2
            errors[at] = np.where(bands[at] < WIDEST_BAND, FINEST, np.nan)
        steps = _brackets(values, differences).clip(0, POINTS - 1) / (POINTS - 1) * widths[:, None]
        active = active[~is_last]
        ends[active] = ends[active, :1] + steps[~is_last]
    places = ends.mean(axis=1)
    is_found = np.isfinite(errors) & (np.minimum(places, 1 - places) > np.maximum(errors, EDGE))
    return Located(np.where(is_found, places, np.nan), errors, is_sharp, bands)


def _brackets(values: Values, differences: np.ndarray) -> Float[np.ndarray, "lines 2"]:
    """In steps between the points. One step that is far larger than all others holds a jump."""
    steps = abs(np.diff(values, axis=1)).max(axis=2)
    second, largest = np.sort(steps, axis=1)[:, -2:].T
    return np.where(
        (largest > JUMP * second)[:, None],
        steps.argmax(axis=1)[:, None] + [-0.05, 1.05],
        differences.argmax(axis=1)[:, None] + [-0.5, ORDER + 0.5],
    )


def _on_lines(f: Sample, centres: Points, axis: int, ends: np.ndarray) -> tuple[np.ndarray, Values]:
    t, points = ends[:, :1] + np.diff(ends) * np.linspace(0, 1, POINTS), centres.repeat(POINTS, 0)
    points[:, axis] = t.ravel()
    return t, f(points).reshape(*t.shape, -1)


def _edge(f: Sample, centres: Points, axis: int, inside: ByLine, outside: ByLine) -> ByLine:
    """Where the NaN at some places ends, on the way to others. NaN if it does not."""
    ends, rows = np.c_[inside, outside], np.arange(len(inside))
    is_closed = None
    while is_closed is None or abs(np.diff(ends)).max() > FINEST:
        t, values = _on_lines(f, centres, axis, ends)
        is_finite = np.isfinite(values).all(axis=2)
        is_closed = is_finite.any(axis=1) if is_closed is None else is_closed
        first = np.where(is_finite.any(axis=1), is_finite.argmax(axis=1), POINTS - 1).clip(1)
        ends = np.c_[t[rows, first - 1], t[rows, first]]
    return np.where(is_closed, ends[:, 1], np.nan)
