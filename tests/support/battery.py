"""The functions that size, accuracy and speed are judged on, and an independent error rule."""

from collections.abc import Callable
from functools import reduce
from typing import NamedTuple

import jax.numpy as jnp
import jax.scipy.special
import numpy as np
import scipy.special


class Case(NamedTuple):
    f: Callable[..., np.ndarray]
    rough: tuple[tuple[float, ...], ...]  # for each axis, where the error rule must be graded

    @property
    def domain(self) -> list[tuple[float, float]]:
        return [(0.0, 1.0)] * len(self.rough)


def battery(xp, special) -> dict[str, Case]:
    """The functions, written with NumPy and SciPy or with their counterparts in JAX."""

    def layer(t):
        return 1 - xp.exp(-t / 1e-3) - xp.exp(-(1 - t) / 1e-3)

    def franke(x, y):
        x, y = 9 * x, 9 * y
        return (
            0.75 * xp.exp(-((x - 2) ** 2 + (y - 2) ** 2) / 4)
            + 0.75 * xp.exp(-((x + 1) ** 2) / 49 - (y + 1) / 10)
            + 0.5 * xp.exp(-((x - 7) ** 2 + (y - 3) ** 2) / 4)
            - 0.2 * xp.exp(-((x - 4) ** 2) - (y - 7) ** 2)
        )

    def kepler(x, e):
        """Eccentric anomaly at mean anomaly pi x and eccentricity e."""
        mean = xp.pi * x
        anomaly = xp.minimum(xp.pi, xp.minimum(mean + e, xp.cbrt(12 * mean)))
        for _ in range(30):
            slope = xp.maximum(1 - e * xp.cos(anomaly), 1e-300)
            anomaly = anomaly - (anomaly - e * xp.sin(anomaly) - mean) / slope
        return anomaly

    def option(x, expiry):
        """Black-Scholes call: spot 0.5 + 1.5 x, strike 1, rate 5 %, volatility 20 %."""
        spot, spread = 0.5 + 1.5 * x, 0.2 * xp.sqrt(expiry)
        d = (xp.log(spot) + 0.05 * expiry) / spread + spread / 2
        return spot * special.ndtr(d) - xp.exp(-0.05 * expiry) * special.ndtr(d - spread)

    return {
        "edge": Case(lambda x, y: x**0.75 + 0 * y, ((0,), ())),
        "edge_y": Case(lambda x, y: y**0.75 * (1 + x), ((), (0,))),
        "corner": Case(lambda x, y: (x * x + y * y) ** 0.25, ((0,), (0,))),
        "lshape": Case(
            lambda x, y: xp.hypot(x, y) ** (2 / 3) * xp.sin(xp.arctan2(y, x) * 2 / 3), ((0,), (0,))
        ),
        "kink": Case(lambda x, y: abs(x - 1 / 3) ** 1.5 * xp.cos(2 * y), ((1 / 3,), ())),
        "cone": Case(lambda x, y: xp.hypot(x - 0.4, y - 0.55), ((0.4,), (0.55,))),
        "layers": Case(lambda x, y: layer(x) * layer(y), ((0, 1), (0, 1))),
        "peak": Case(
            lambda x, y: 1 / (1 + 1e4 * ((x - 1 / 3) ** 2 + (y - 0.6) ** 2)), ((1 / 3,), (0.6,))
        ),
        "franke": Case(franke, ((), ())),
        "ridge": Case(lambda x, y: xp.tanh(30 * (x + y - 1)), ((), ())),
        "kepler": Case(kepler, ((0,), (1,))),
        "option": Case(option, ((1 / 3,), (0,))),
        "voigt": Case(lambda x, y: special.wofz(12 * x + 4j * y).real, ((), ())),
        "root": Case(lambda x: x**0.75, ((0,),)),
        "spike": Case(lambda x: x * (1 - x) / (1 + 1e4 * (x - 1 / 3) ** 2), ((1 / 3,),)),
        "cusp": Case(lambda x: abs(x - 1 / 3) ** 0.5, ((1 / 3,),)),
        "wave": Case(lambda x: xp.exp(x) * xp.sin(20 * x), ((),)),
    }


BATTERY, TRACEABLE = battery(np, scipy.special), battery(jnp, jax.scipy.special)


def graded_rule(
    rough: tuple[float, ...], panels: int, order: int = 4, levels: int = 34, edges=()
) -> tuple[np.ndarray, np.ndarray]:
    """Composite Gauss rule on (0, 1). A prime number of panels keeps it off dyadic knots."""
    distances = 1.9 ** -np.arange(float(levels)) / panels
    graded = [point + side * distances for point in rough for side in (-1, 0, 1)]
    breaks = np.unique(
        np.clip(np.concatenate([np.linspace(0, 1, panels + 1), *graded, edges]), 0, 1)
    )
    nodes, weights = np.polynomial.legendre.leggauss(order)
    half = np.diff(breaks)[:, None] / 2
    return (breaks[:-1, None] + half * (nodes + 1)).ravel(), (half * weights).ravel()


def relative_error(case: Case, approximant: Callable[..., np.ndarray], order: int = 4) -> float:
    """Relative L2 error of approximant(x, ...) on the unit box, with `order` points a panel."""
    rules = [graded_rule(rough, 61 if len(case.rough) > 1 else 997, order) for rough in case.rough]
    points = np.meshgrid(*[x for x, _ in rules], indexing="ij")
    weights = np.prod(np.meshgrid(*[w for _, w in rules], indexing="ij"), axis=0)
    exact = case.f(*points)
    residual = np.asarray(approximant(*points)) - exact
    return float(np.sqrt(np.sum(weights * residual**2) / np.sum(weights * exact**2)))


def true_error(case: Case, approximant, order: int = 4) -> float:
    """The same for anything with an `on_grid` method, which is faster."""

    def on_grid(x, y=None):
        return approximant(x) if y is None else approximant.on_grid(x[:, 0], y[0])

    return relative_error(case, on_grid, order)


def largest_error(case: Case, approximant: Callable[..., np.ndarray]) -> float:
    """Largest error on the unit box over the largest value, down to 1e-11 from the rough places."""
    panels = 61 if len(case.rough) > 1 else 997
    axes = [np.r_[1e-15, graded_rule(rough, panels)[0], 1 - 1e-15] for rough in case.rough]
    points = np.meshgrid(*axes, indexing="ij")
    exact = case.f(*points)
    return float(np.abs(np.asarray(approximant(*points)) - exact).max() / np.abs(exact).max())


def error_on_cells(case: Case, c, panels: int, order: int, levels: int) -> float:
    """The same for a `Piecewise`, with breaks where its error jumps: at the edges of its cells."""
    points, weights = [], []
    for rough, edges in zip(case.rough, np.asarray(c.cells, float).swapaxes(0, 1)):
        t, w = graded_rule(rough, panels, order, levels, edges.ravel())
        is_regular = ~np.isin(t, rough)  # a node may round onto a jump or a pole
        points.append(t[is_regular])
        weights.append(w[is_regular])
    exact = case.f(*np.meshgrid(*points, indexing="ij", sparse=True))
    residual, weight = np.asarray(c.on_grid(*points)) - exact, reduce(np.multiply.outer, weights)
    return float(np.sqrt(np.sum(weight * residual**2) / np.sum(weight * exact**2)))


def largest_error_on_cells(case: Case, c, floor: float | None = None) -> float:
    """The maximum norm of a `Piecewise`'s error, or given a floor under |f| the relative norm.

    The grid has the ends, the rough places, and both sides of each edge of a cell. It is graded
    toward the first two, and has points between any two edges.
    """
    lines, is_line = [], len(case.rough) == 1
    for rough, edges in zip(case.rough, np.asarray(c.cells, float).swapaxes(0, 1)):
        edges, steps = np.unique(edges), (1.1 if is_line else 1.9) ** -np.arange(500.0)
        shares = np.sin(np.linspace(0, np.pi / 2, 100 if is_line else 7)[:-1]) ** 2
        between = edges[:-1, None] + np.diff(edges)[:, None] * shares
        steps = steps[steps > 1e-17]
        graded = [place + side * steps for place in (0, 1, *rough) for side in (-1, 0, 1)]
        uniform = np.linspace(0, 1, 20_011 if is_line else 211)
        parts = between.ravel(), np.nextafter(edges, 0), uniform, *graded
        lines.append(np.unique(np.concatenate(parts).clip(0, 1)))
    with np.errstate(all="ignore"):
        exact = case.f(*np.meshgrid(*lines, indexing="ij", sparse=True))
        misses, sizes = abs(np.asarray(c.on_grid(*lines)) - exact), abs(exact)
        unit = np.nanmax(sizes) if floor is None else np.maximum(sizes, floor)
        return float(np.max(misses / unit, where=(misses != 0) & np.isfinite(exact), initial=0))
