"""True errors of approximations to x₁^α on the unit square, in L2 and in the seminorm ‖∂/∂x₁‖.

Gauss rules serve on all cells but the one at 0. There the power is split, in closed form, into its
projection onto polynomials and an orthogonal remainder. No step subtracts squared norms, and all
errors are relative.
"""

from typing import NamedTuple

import numpy as np
from numpy.polynomial.legendre import legval

import jaxquark as jq
from jaxquark.frame.atoms import pack
from jaxquark.frame.indices import as_rows
from jaxquark.poly.quadrature import gauss

MIN_POINTS = 20  # on a cell [a, 2a] they interpolate the power to about 5.8⁻²⁰ = 5e-16
BLOCK = 4096  # points evaluated at once, which bounds the memory


class Target(NamedTuple):
    """The function x₁^power, measured in L2 (`derivative` 0) or the seminorm (`derivative` 1)."""

    power: float
    derivative: int

    @property
    def exponent(self) -> float:
        return self.power - self.derivative

    @property
    def norm(self) -> float:
        return self.power**self.derivative / np.sqrt(2 * self.exponent + 1)


def distance(exponent: float, count: int, width: float) -> float:
    """The L2(0, width) distance of x^exponent from the polynomials of degree below `count`.

    This is Müntz's formula, divided by the power's norm on (0, 1).
    """
    n = np.arange(count)
    return float(width ** (exponent + 0.5) * np.prod(abs(exponent - n) / (exponent + n + 1)))


def lower_bound(target: Target, frame: jq.Frame, level: int, degree: int) -> float:
    """The error that all elements up to this level and degree leave on the cell at 0."""
    return distance(target.exponent, degree + frame.order - target.derivative, 0.5 ** (level + 1))


def knots(frame: jq.Frame, rows: np.ndarray) -> np.ndarray:
    """The ends of the interval, and all points where one of these elements changes its piece."""
    atoms = pack(frame, as_rows(frame, rows))
    steps = np.minimum(np.arange(atoms.length.max() + 1)[:, None], atoms.length)
    return np.union1d(atoms.start + steps / atoms.cells, [0, 1])


def sampled(target: Target, breaks: np.ndarray, count: int) -> tuple[np.ndarray, ...]:
    """Points x, weights w and values v of the target, with `count` points between two breaks.

    On the first cell v is the projection onto the polynomials of degree below `count`.
    """
    x, w = gauss(breaks, count)
    exponent, width, n = target.exponent, breaks[1], np.arange(count)
    legendre = (2 * n + 1) * np.cumprod(np.where(n, exponent - n + 1, 1) / (exponent + n + 1))
    values = x**exponent
    values[:count] = width**exponent * legval(2 * x[:count] / width - 1, legendre)
    return x, w, target.power**target.derivative * values


def true_error(
    target: Target, frame: jq.Frame, indices: np.ndarray, coefficients: np.ndarray
) -> float:
    """The error of a sum of weighted frame elements, whose indices have the shape (n, 2, 3)."""
    (rows, row), (columns, column) = (
        np.unique(indices[:, axis], axis=0, return_inverse=True) for axis in (0, 1)
    )
    table = np.zeros((len(rows), len(columns)))
    table[row, column] = coefficients / np.prod(indices[:, :, 0] + 1, axis=1) ** (frame.delta / 2)
    y, v = gauss(knots(frame, columns), columns[:, 0].max() + frame.order)
    table = table @ np.asarray(frame.evaluate(columns, y)).T

    # Breaks at the powers of 2 keep each later cell within some [a, 2a].
    breaks = knots(frame, rows)
    breaks = np.union1d(breaks, 2.0 ** np.arange(np.floor(np.log2(breaks[1])) - 1, 0))
    count = max(rows[:, 0].max() + frame.order, MIN_POINTS)
    x, w, values = sampled(target, breaks, count)
    blocks = np.split(x, range(BLOCK, len(x), BLOCK))
    sums = np.vstack(
        [np.asarray(frame.evaluate(rows, b, target.derivative)) @ table for b in blocks]
    )
    inside = np.sqrt(w @ (sums - values[:, None]) ** 2 @ v) / target.norm
    return float(np.hypot(inside, distance(target.exponent, count, breaks[1])))


def h1_error(power: float, a: jq.Approximant) -> float:
    """The same in H1, if a does not vary along x₂."""
    targets = Target(power, 0), Target(power, 1)
    errors = [true_error(t, a.frame, a.indices, np.asarray(a.coefficients)) for t in targets]
    norms = np.array([target.norm for target in targets])
    return float(np.linalg.norm(errors * norms) / np.linalg.norm(norms))
