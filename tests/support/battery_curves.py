"""Functions of two variables that are singular along curves, and their errors away from those."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import scipy.ndimage

import jaxquark as jq
from tests.support.local_rule import BLOCKS, PER_BLOCK

UNIT, CLEAR = [(0, 1), (0, 1)], 1e-6


class CurvedCase(NamedTuple):
    """Each level is zero on a curve, and grows at most about as fast as the distance from it."""

    f: Callable[..., np.ndarray]
    levels: list[Callable[..., np.ndarray]]
    domain: Any = UNIT


def diagonal(x, y):
    return (x - y) / 2**0.5


def circle(x, y):
    return np.hypot(x - 0.5, y - 0.45) - 0.3


def _densities(temperature, pressure):
    """The least and the greatest root of van der Waals' cubic, polished by Newton's method."""
    t, p = np.broadcast_arrays(temperature, pressure)
    low, high = np.zeros(t.shape), np.full(t.shape, 3.0)
    slope = (8 * t + p) / 3
    for _ in range(70):
        low, high = (
            r - (((r - 3) * r + slope) * r - p) / ((3 * r - 6) * r + slope) for r in (low, high)
        )
    return [np.where(abs(((r - 3) * r + slope) * r - p) < 1e-13, r, np.nan) for r in (low, high)]


def _gibbs(r, temperature, pressure):
    return -8 / 3 * temperature * np.log(3 / r - 1) - 3 * r + pressure / r


@np.errstate(all="ignore")
def van_der_waals(temperature, pressure):
    """The reduced density of the stable phase."""
    gas, liquid = _densities(temperature, pressure)
    is_liquid = _gibbs(liquid, temperature, pressure) < _gibbs(gas, temperature, pressure)
    return np.where(is_liquid | np.isnan(gas), liquid, gas)


def saturation(temperature, pressure):
    """From Lekner's parametric solution of Maxwell's rule."""
    s = np.linspace(0.02, 1.6, 20_001)
    f = (s * np.cosh(s) - np.sinh(s)) / (np.sinh(s) * np.cosh(s) - s)
    g = 1 + 2 * f * np.cosh(s) + f * f
    t, p = 27 * f * (f + np.cosh(s)) / (4 * g * g), 27 * f * f * (1 - f * f) / (g * g)
    level = pressure - np.interp(temperature, np.r_[t[::-1], 1], np.r_[p[::-1], 1])
    return np.where(temperature < 1, level / 3.2, np.hypot(temperature / 0.4 - 2.5, level / 1.4))


def _inside_only(f, is_inside):
    return lambda x, y: np.where(is_inside(x, y), f(x, y), np.nan)


def _half_chord(x):
    return np.sqrt(1 - x * x)


CURVED = {
    "kink": CurvedCase(lambda x, y: abs(x - y), [diagonal]),
    "kernel": CurvedCase(lambda x, y: np.exp(-abs(x - y)), [diagonal]),
    "pole": CurvedCase(lambda x, y: np.log(abs(x - y)), [diagonal]),
    "inclusion": CurvedCase(lambda x, y: (1 + x * y) * (circle(x, y) < 0), [circle]),
    "van der Waals": CurvedCase(van_der_waals, [saturation], [(0.8, 1.2), (0.2, 1.6)]),
    "band": CurvedCase(
        lambda x, y: np.where(
            abs(d := y - 0.3 - x * x / 2) < 3e-7, np.nan, np.exp(x) + y * (d > 0)
        ),
        [lambda x, y: (y - 0.3 - x * x / 2) / 1.5],
    ),
    "crossing": CurvedCase(
        lambda x, y: abs(x - y) + np.cos(x) * (circle(x, y) > 0), [diagonal, circle]
    ),
    "root": CurvedCase(lambda x, y: abs(circle(x, y)) ** 0.5 + x, [circle]),
    "triangle": CurvedCase(
        _inside_only(lambda x, y: np.exp(x - 2 * y), lambda x, y: y <= 1 - x),
        [lambda x, y: (x + y - 1) / 2**0.5],
        [(0, 1), (0, lambda x: 1 - x)],
    ),
    "disc": CurvedCase(
        _inside_only(lambda x, y: np.cos(x + 2 * y), lambda x, y: abs(y) <= _half_chord(x)),
        [lambda x, y: (np.hypot(x, y) - 1) / 2],
        [(-1, 1), (lambda x: -_half_chord(x), _half_chord)],
    ),
}


def judged_points(case: CurvedCase, box: Any, count: int = 20_000) -> np.ndarray:
    """Random points and the boundary, and points at all distances from each curve, by bisection."""
    random, (low, high) = np.random.default_rng(0), np.transpose(box)
    even = low + (high - low) * random.uniform(-0.02, 1.02, (count, 2)).clip(0, 1)
    found = [even]
    for level in case.levels:
        first, last = even[::2], even[1::2]
        is_across = level(*first.T) * level(*last.T) < 0
        start, way = first[is_across], (last - first)[is_across]
        below, above = np.zeros((len(way), 1)), np.ones((len(way), 1))
        for _ in range(40):
            middle = (below + above) / 2
            is_before = (level(*(start + middle * way).T) * level(*start.T) > 0)[:, None]
            below, above = np.where(is_before, middle, below), np.where(is_before, above, middle)
        steps = random.choice([-1, 1], below.shape) * 10 ** random.uniform(-6, -1, below.shape)
        found.append((start + (below + steps) * way).clip(low, high))
    points = np.concatenate(found)
    return points[distances(case, points) > CLEAR]


def distances(case: CurvedCase, points: np.ndarray) -> np.ndarray:
    return np.min([abs(level(*points.T)) for level in case.levels], axis=0)


def local_sizes(case: CurvedCase, box: Any, points: np.ndarray) -> np.ndarray:
    """The larger of |f| and the medians of the blocks beside each point, where f is defined."""
    (low, high), t = np.transpose(box), (np.arange(BLOCKS * PER_BLOCK) + 0.4) / BLOCKS / PER_BLOCK
    values = case.f(*np.meshgrid(*(low + (high - low) * np.c_[t, t + 1e-4]).T, indexing="ij"))
    blocks = abs(values).reshape(BLOCKS, PER_BLOCK, BLOCKS, -1).swapaxes(1, 2)
    medians = np.ma.median(np.ma.masked_invalid(blocks.reshape(BLOCKS, BLOCKS, -1)), axis=2)
    medians = scipy.ndimage.maximum_filter(medians.filled(0), 3, mode="nearest")
    at = np.minimum((points - low) / (high - low) * BLOCKS, BLOCKS - 1).astype(int)
    return np.maximum(abs(case.f(*points.T)), medians[*at.T])


@np.errstate(all="ignore")
def local_error(case: CurvedCase, a: jq.Approximant) -> float:
    """The largest one in the default norm, at over 1e-6 from the curves."""
    points = judged_points(case, a.domain)
    points = points[np.isfinite(case.f(*points.T))]
    sizes = np.maximum(local_sizes(case, a.domain, points), a.floor)
    return float(np.max(abs(np.asarray(a(*points.T)) - case.f(*points.T)) / sizes))


@np.errstate(all="ignore")
def slope_error(case: CurvedCase, a: jq.Approximant) -> float:
    """By central differences, times the distance from the curves and over the largest |f|."""
    points, (low, high) = judged_points(case, a.domain), np.transpose(a.domain)
    scales, errors = distances(case, points), []
    for axis, steps in enumerate(np.diag(high - low)[:, None] * scales[:, None] * 1e-3):
        after, before = (case.f(*(points + sign * steps).T) for sign in (1, -1))
        found = np.asarray(a.derivative(1 - axis, axis)(*points.T)) * steps[:, axis]
        errors.append(1e3 * abs(found - (after - before) / 2)[np.isfinite(after + before)].max())
    return float(max(errors) / np.nanmax(abs(case.f(*points.T))))
