"""Integrals in x of the Legendre polynomials of cells, between two limits on one axis.

Limits are points t of the unit interval, which on a periodic axis may lie in any period. On an
infinite axis they are z = (x - centre) / length, as t holds few digits of a large x.
"""

import math
from collections.abc import Callable
from functools import cache
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float
from numpy.polynomial import Legendre

from jaxquark._util.arrays import einsum, matmul
from jaxquark.axis.map import AxisMap, Warp
from jaxquark.axis.quadrature import unit_gauss
from jaxquark.formats.cells import DEGREE, legendre_terms

# Gauss points that are exact to rounding for a polynomial times dx/dt: over so many e-folds on a
# logarithmic axis, and on a cell that is its own width away from an infinite end.
CURVED_POINTS, E_FOLDS = 18, 6

Column = Float[Array, " cells"]
Moments = Float[Array, "cells degrees"]


class Tail(NamedTuple):
    """What an integral leaves out at an infinite end."""

    end: int  # of the unit interval
    cells: Bool[Array, " cells"]  # that reach the end, if a limit does
    jet: Float[np.ndarray, "2 degrees"]  # the polynomials' values and slopes there, on (0, 1)


def moments(side: AxisMap, low: Column, width: Column, limits: Array) -> tuple[Moments, list[Tail]]:
    """The integrals of the polynomials that are orthonormal on each cell of the unit interval."""
    if side.warp is Warp.ARCTAN:
        (lower, first), (upper, last) = (_on_half(side, n, low, width, limits) for n in (0, 1))
        return lower + upper, first + last

    def between(*limits: Any) -> Moments:
        start, end = (_share((t - low) / width, low + width == 1) for t in limits)
        if side.is_affine:
            return _gauss(start, end, width, DEGREE // 2 + 1, 1, jnp.ones_like) * side.width
        panels = math.ceil(side.line.width / E_FOLDS)
        return _gauss(
            start,
            end,
            width,
            CURVED_POINTS,
            panels,
            lambda u: side.jacobian(low[:, None] + width[:, None] * u),
        )

    if side.warp is not Warp.WRAP:
        return between(*limits), []
    (first, last), (start, end) = jnp.floor(limits), limits - jnp.floor(limits)
    wraps = last > first
    parts = between(start, jnp.where(wraps, 1, end)) + between(0, jnp.where(wraps, end, 0))
    return parts + jnp.maximum(last - first - 1, 0) * between(0, 1), []


def _on_half(
    side: AxisMap, upper: int, low: Column, width: Column, z: Array
) -> tuple[Moments, list[Tail]]:
    """The part on one half of an infinite axis, in the distance s from that half's end.

    At an infinite end dx/ds grows like 1/s². So in the last cell a polynomial is split into its
    value and slope at the end, which have closed forms, and s² times a remainder. Up to an infinite
    limit only the remainder counts: that is Hadamard's finite part.
    """
    sign, angle, length = 2 * upper - 1, side.line.width, side.units[1]
    is_infinite, near = math.isinf(side[upper]), 1 - (low + width) if upper else low
    s = (jnp.arctan2(jnp.ones_like(z), sign * z) if is_infinite else jnp.arctan(-sign * z)) / angle
    s -= jax.lax.stop_gradient(jnp.maximum(s - 0.5, 0))
    middle = math.isinf(side.high) - math.isinf(side.low)
    s = jnp.where((z >= middle) == bool(upper), s, 0.5)[::-sign]
    start, end = (
        jnp.where(near < 0.5, _share((t - near) / width, near + width >= 0.5), 0) for t in s
    )
    is_last = (near == 0)[:, None] & is_infinite

    def jacobian(u: Array) -> Array:
        """Times u² in the last cell."""
        s = near[:, None] + width[:, None] * u
        if not is_infinite:
            return length * angle / jnp.cos(angle * s) ** 2
        divisor = jnp.where(is_last, width[:, None], s) * jnp.sinc(angle / math.pi * s)
        return length / angle / divisor**2

    found = _gauss(start, end, width, CURVED_POINTS, 1, jacobian)
    mirror = ((-sign) ** np.arange(DEGREE + 1)).astype(low.dtype)[None]
    if not is_infinite:
        return found * mirror, []
    jet, remainders = (array.astype(low.dtype) for array in _split_at_zero())
    is_bounded = is_last[:, 0] & (start > 0)
    y = angle * width[None] * jnp.where(is_bounded[None], jnp.stack([start, end]), 0.5)
    primitives = [-1 / jnp.tan(y), (jnp.log(jnp.sin(y)) - y / jnp.tan(y)) / (angle * width[None])]
    ends = (
        jnp.stack([p[1] - p[0] for p in primitives], axis=1) * (length / jnp.sqrt(width))[:, None]
    )
    last = matmul(found, remainders) + matmul(jnp.where(is_bounded[:, None], ends, 0), jet)
    tail = Tail(upper, is_last[:, 0] & (start == 0) & (end > 0), jet * mirror)
    return jnp.where(is_last, last, found) * mirror, [tail]


@cache
def _split_at_zero() -> tuple[Float[np.ndarray, "2 degrees"], Float[np.ndarray, "degrees degrees"]]:
    """With p(u) = a + bu + u²q(u) for each polynomial: rows a and b, and columns of q's terms."""
    scales, u = np.sqrt(2 * np.arange(DEGREE + 1) + 1), Legendre.identity(domain=(0, 1))
    jet, remainders = np.zeros((2, DEGREE + 1)), np.zeros((DEGREE + 1, DEGREE + 1))
    for n, scale in enumerate(scales):
        jet[:, n] = (-1) ** n * scale * np.array([1, -n * (n + 1)])
        terms = (Legendre.basis(n, domain=(0, 1)) // u**2).coef
        remainders[: len(terms), n] = scale * terms / scales[: len(terms)]
    return jet, remainders


def _gauss(
    start: Column,
    end: Column,
    width: Column,
    count: int,
    panels: int,
    weight: Callable[[Array], Array],
) -> Moments:
    """A composite rule between two points of each cell, which are in the cell's own coordinate."""
    points, weights = unit_gauss(count)
    points = ((np.arange(panels)[:, None] + points) / panels).reshape(1, -1).astype(width.dtype)
    weights = np.tile(weights / panels, (1, panels)).astype(width.dtype)
    u = start[:, None] + (end - start)[:, None] * points
    factors = ((end - start) * jnp.sqrt(width))[:, None] * weights * weight(u)
    return einsum("ncq,cq->cn", jnp.stack(legendre_terms(u, DEGREE + 1)), factors)


def _share(u: Array, is_last: Array) -> Array:
    """u clipped to [0, 1], with a slope in exactly one of two cells that share an edge."""
    return jnp.where((u >= 0) & ((u < 1) | (is_last & (u == 1))), u, (u > 0).astype(u.dtype))
