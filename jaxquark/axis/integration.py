"""Gauss rules for integrals in the user's variable, on any kind of axis."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from jaxquark.axis.map import AxisMap, Warp
from jaxquark.axis.quadrature import gauss, legendre, legendre_slopes, unit_gauss

EXTRA = 12  # points on each panel for a smooth factor that is no polynomial
E_FOLDS = 4  # of dx/dt on one panel of a logarithmic axis
NARROW = 2.0**-8  # on a last cell below this width, dx/dt is a pole and little else

Degrees = Callable[[np.ndarray], np.ndarray]  # of the integrand on each cell of a mesh


class IntegralRule(NamedTuple):
    """The first row of weights gives the integral over `length`.

    The others, for an infinite end, give terms that are zero if the integral converges.
    """

    points: Float[np.ndarray, " m"]  # ascending, on the unit interval
    weights: Float[np.ndarray, "rows m"]
    length: float


def integral_rule(
    side: AxisMap, limits: tuple[float, float], knots: np.ndarray, degrees: Degrees
) -> IntegralRule:
    """The rule between two limits, for a function that is smooth between the knots."""
    length = side.width if side.is_affine else side.units[1]
    spans = _spans(side, *limits)
    is_open = [math.isinf(x) and bool(spans) and limits[0] < limits[1] for x in limits]
    ends = np.reshape([span[:2] for span in spans], -1)
    mesh = np.unique(np.r_[knots, ends, _panels(side, np.r_[knots, ends])])
    counts = degrees(mesh) + 1 + EXTRA * (not side.is_affine)
    for end in np.flatnonzero(is_open):
        counts[-end] -= EXTRA * (np.diff(mesh)[-end] < NARROW)
    points, weights = gauss(mesh, counts)
    lows = mesh[:-1].repeat(counts)
    weights = weights * sum(times * ((lows >= a) & (lows < b)) for a, b, times in spans)
    rows = [weights if side.is_affine else weights * side.jacobian(points) / length]
    for end in np.flatnonzero(is_open):
        last = slice(-counts[-1], None) if end else slice(counts[0])
        found = _finite_part(side, np.diff(mesh)[-end], counts[-end], degrees(mesh)[-end])
        rows += [0 * weights, 0 * weights]
        rows[0][last], rows[-2][last], rows[-1][last] = found[:, :: 1 - 2 * end]
    return IntegralRule(points, np.array(rows), length)


def _spans(side: AxisMap, low: float, high: float) -> list[tuple[float, float, float]]:
    """Parts of the unit interval, and how often each counts."""
    if side.warp is not Warp.WRAP:
        a, b = np.clip(side.to_unit(np.array([low, high])), 0, 1)
        return [(a, b, 1)]
    (first, last), (a, b) = np.divmod((np.array([low, high]) - side.low) / side.width, 1)
    return [(0, 1, last - first), (0, b, 1), (0, a, -1)] if last > first else [(a, b, 1)]


def _panels(side: AxisMap, marks: np.ndarray) -> np.ndarray:
    """Breaks between which dx/dt is smooth: even ones, or graded ones as far as the marks reach."""
    if side.warp is Warp.LOG:
        return np.linspace(0, 1, math.ceil(side.line.width / E_FOLDS) + 1)
    panels, graded = [np.zeros(0)], 2.0 ** -np.arange(1, 54)
    for end in np.flatnonzero(np.isinf(side)):
        distances = abs(marks - end)
        panels.append(abs(end - graded[graded >= distances[distances > 0].min(initial=0.5)]))
    return np.concatenate(panels)


def _finite_part(side: AxisMap, width: float, count: int, degree: int) -> np.ndarray:
    """Three rows of weights on the cell at an infinite end, by the distance s from that end.

    There dx/ds is like 1/s². The first row is Hadamard's finite part: it leaves out the value and
    the slope at the end, which are only error if the integral converges. The others measure those.
    """
    u, w = unit_gauss(count)
    series, at_end = legendre(u, degree).T * w, legendre(np.zeros(1), degree)[0]
    value, slope = at_end @ series, at_end @ legendre_slopes(degree) @ series
    angle = side.line.width
    weights = width * w * angle / np.sin(angle * width * u) ** 2
    regular = weights - weights.sum() * value - (weights @ u) * slope
    return np.array([regular, value / (width * angle), slope / (width * angle)])
