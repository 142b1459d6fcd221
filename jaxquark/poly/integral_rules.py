"""Gauss rules for integrals in the user's variable, between fixed or varying limits."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import scipy
from jaxtyping import Float, Int

from jaxquark._util.arrays import cell_of, module_of
from jaxquark.domain.axes import AxisMap, Warp
from jaxquark.poly.quadrature import gauss, legendre, legendre_slopes, unit_gauss

EXTRA = 12  # points on each panel for an integrand that is no polynomial in x
NARROW = 2.0**-8  # on a last cell below this width, dx/dt is a pole and little else

Degrees = Callable[[np.ndarray], np.ndarray]  # of the integrand on each cell of a mesh

FAR = 2.0**64  # lengths from the centre: panels reach so far along an infinite axis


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
    if not side.is_affine:
        return _warped_rule(side, limits, knots, degrees)
    spans = _spans(side, *limits)
    mesh = np.union1d(knots, [span[:2] for span in spans])
    points, weights = gauss(mesh, counts := degrees(mesh) + 1)
    lows = mesh[:-1].repeat(counts)
    weights = weights * sum(times * ((lows >= a) & (lows < b)) for a, b, times in spans)
    return IntegralRule(points, weights[None], side.width)


def _spans(side: AxisMap, low: float, high: float) -> list[tuple[float, float, float]]:
    """Parts of the unit interval, and how often each counts."""
    if side.warp is not Warp.WRAP:
        a, b = np.clip(side.to_unit(np.array([low, high])), 0, 1)
        return [(a, b, 1)]
    (first, last), (a, b) = np.divmod((np.array([low, high]) - side.low) / side.width, 1)
    return [(0, 1, last - first), (0, b, 1), (0, a, -1)] if last > first else [(a, b, 1)]


def panel_edges(side: AxisMap, limits: tuple[float, float], knots: np.ndarray) -> np.ndarray:
    """Finite edges in x on a warped side. Panels double with their distance from the centre."""
    (centre, length), inner = side.units, side.point(knots[(knots > 0) & (knots < 1)])
    marks = np.r_[inner, limits, centre + length * np.array([-1, 1]) * (side.warp is Warp.ARCTAN)]
    marks = marks.clip(*np.clip(limits, *side))
    if not len(marks := marks[np.isfinite(marks)]) or limits[0] == limits[1]:
        return marks[:0]
    with np.errstate(over="ignore"):
        steps = length * 2.0 ** np.arange(-1022 * (side.warp is Warp.LOG), 1023)
    edges = np.union1d(marks, np.clip(centre + np.r_[-steps, 0, steps], marks.min(), marks.max()))
    return edges if len(edges) > 1 else edges.repeat(2)


def _warped_rule(
    side: AxisMap, limits: tuple[float, float], knots: np.ndarray, degrees: Degrees
) -> IntegralRule:
    """Gauss points in x itself, as far limits lose their digits on the unit interval.

    Beyond the panels, one last cell reaches to infinity.
    """
    (centre, length), edges = side.units, panel_edges(side, limits, knots)
    if not len(edges):
        return IntegralRule(np.full(1, 0.5), np.zeros((1, 1)), length)
    x, weights = gauss(edges, degrees(side.to_unit(edges).clip(0, 1)) + 1 + EXTRA)
    points, rows = side.to_unit(x).clip(0, 1), weights[None] / length
    for end in np.flatnonzero(np.isinf(limits)):
        width = math.atan2(length, abs(edges[-end] - centre)) / side.line.width
        degree = degrees(abs(end - np.sort([0, width])[:: 1 - 2 * end]))[0]
        count = degree + 1 + EXTRA * (width >= NARROW)
        tail, last = (
            abs(end - width * unit_gauss(count).points),
            _finite_part(side, width, count, degree),
        )
        rows = scipy.linalg.block_diag(rows, last[1:])
        points, rows[0, -count:] = np.r_[points, tail], last[0]
    order = np.argsort(points, kind="stable")
    return IntegralRule(points[order], rows[:, order], length)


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


class RunningRule(NamedTuple):
    """Edges and weights are in z, which is t on an affine side, and x itself on a warped one."""

    side: AxisMap
    edges: Float[np.ndarray, " panels+1"]
    points: Float[np.ndarray, " m"]  # on the unit interval
    weights: Float[np.ndarray, " m"]
    panels: Int[np.ndarray, " m"]
    order: int  # the number of points on a part of a panel
    # For each infinite end, 0 or 1: the outermost knot in x, and the rule from there on.
    tails: dict[int, tuple[float, IntegralRule]]

    @classmethod
    def of(cls, side: AxisMap, knots: np.ndarray, degrees: Degrees) -> "RunningRule":
        edges, tails, (centre, length) = knots, {}, side.units
        if not side.is_affine:
            with np.errstate(over="ignore"):
                far = np.clip(centre + length * np.array([-FAR, FAR]), -1e308, 1e308)
            edges = panel_edges(side, tuple(np.where(np.isinf(side), far, side)), knots)
            outermost = panel_edges(side, side, knots)[[0, -1]].tolist()
            for end in np.flatnonzero(np.isinf(side)).tolist():
                limits = (outermost[1], math.inf) if end else (-math.inf, outermost[0])
                tails[end] = outermost[end], integral_rule(side, limits, knots, degrees)
        on_unit = edges if side.is_affine else side.to_unit(edges).clip(0, 1)
        counts = degrees(on_unit) // 2 + 1 + EXTRA * (not side.is_affine)
        z, weights = gauss(edges, counts)
        points = z if side.is_affine else side.to_unit(z).clip(0, 1)
        panels = np.arange(len(counts)).repeat(counts)
        return cls(side, edges, points, weights, panels, int(counts.max()), tails)

    @property
    def length(self) -> float:
        """dx/dz."""
        return self.side.width if self.side.is_affine else 1.0

    def up_to(self, z: Any) -> tuple[Any, Float[Any, "n order"], Float[Any, "n order"]]:
        """The number of whole panels below each limit, and the points and weights of the rest."""
        xp = module_of(z)
        with np.errstate(over="ignore"):
            edges, u, w = (np.asarray(a, z.dtype) for a in (self.edges, *unit_gauss(self.order)))
        whole = cell_of(edges, z)
        start = xp.asarray(edges)[whole][:, None]
        return whole, start + (z[:, None] - start) * u[None], (z[:, None] - start) * w[None]
