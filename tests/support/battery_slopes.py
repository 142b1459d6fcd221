"""Functions on which values, slopes and curvatures are judged, and the rule for that."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy import special as traced_special
from scipy import special


class Case(NamedTuple):
    f: Callable[..., Any]  # f(x, y, xp), where xp is numpy or jax.numpy
    rough: tuple[
        tuple[float, ...], ...
    ]  # for each axis, the places toward which the grid is graded
    scale: Callable[
        ..., Any
    ]  # the length over which f changes near a point: its distance from a singularity


def _call(x, t, xp):
    ndtr = special.ndtr if xp is np else traced_special.ndtr
    spot, spread = 0.5 + 1.5 * x, 0.2 * xp.sqrt(t)
    d = (xp.log(spot) + 0.05 * t) / spread + spread / 2
    return spot * ndtr(d) - xp.exp(-0.05 * t) * ndtr(d - spread)


SLOPES = {
    "corner": Case(lambda x, y, xp: (x * x + y * y) ** 0.25, ((0,), (0,)), np.hypot),
    "sum": Case(lambda x, y, xp: xp.sqrt(x + y), ((0,), (0,)), np.hypot),
    "lshape": Case(
        lambda x, y, xp: (x * x + y * y) ** (1 / 3) * xp.sin(xp.arctan2(y, x) * 2 / 3),
        ((0,), (0,)),
        np.hypot,
    ),
    "edge_y": Case(lambda x, y, xp: y**0.75 * (1 + x), ((), (0,)), lambda x, y: y),
    "cone": Case(
        lambda x, y, xp: xp.sqrt((x - 0.4) ** 2 + (y - 0.55) ** 2),
        ((0.4,), (0.55,)),
        lambda x, y: np.hypot(x - 0.4, y - 0.55),
    ),
    "peak": Case(
        lambda x, y, xp: 1 / (1 + 1e4 * ((x - 1 / 3) ** 2 + (y - 0.6) ** 2)),
        ((1 / 3,), (0.6,)),
        lambda x, y: 0.01 + np.hypot(x - 1 / 3, y - 0.6),
    ),
    "option": Case(_call, ((1 / 3,), (0,)), lambda x, t: np.maximum(t, (x - 1 / 3) ** 2)),
    "smooth": Case(
        lambda x, y, xp: xp.exp(x * y) * xp.cos(7 * x - 3 * y), ((), ()), lambda x, y: 0.3 + 0 * x
    ),
}


def grid(case: Case) -> tuple[np.ndarray, np.ndarray]:
    """Even points, and points that close in on the rough places along whole lines through them."""
    offsets = 3.1 ** -np.arange(1.0, 27)
    axes = [
        np.r_[
            0,
            np.arange(0.5, 47) / 47,
            1,
            rough,
            [p + s * d for p in rough for s in (-1, 1) for d in offsets],
        ]
        for rough in case.rough
    ]
    return tuple(
        v.ravel()
        for v in np.meshgrid(
            *(np.unique(np.clip(v, 1e-15, 1 - 1e-15)) for v in axes), indexing="ij"
        )
    )


def errors(case: Case, derivative: Callable[..., Any]) -> list[float]:
    """The largest errors of derivative(x, y, orders) for total orders 0, 1 and 2, in 64-bit mode.

    Each is multiplied by that power of the local scale, and divided by the largest |f|.
    """
    x, y = grid(case)
    scale, worst = np.minimum(case.scale(x, y), 1), [0.0] * 3
    size = np.abs(case.f(x, y, np)).max()
    for orders in (0, 0), (1, 0), (0, 1), (2, 0), (1, 1), (0, 2):
        exact, n = lambda x, y: case.f(x, y, jnp), sum(orders)
        for axis in np.repeat([0, 1], orders):
            exact = jax.grad(exact, int(axis))
        miss = np.abs(
            np.asarray(derivative(x, y, orders)) - np.asarray(jax.jit(jax.vmap(exact))(x, y))
        )
        worst[n] = max(worst[n], float(np.max((miss * scale**n)[scale**n > 1e-9**n / 2]) / size))
    return worst
