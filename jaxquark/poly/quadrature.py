"""Quadrature on the unit interval: Gauss rules, a lattice, and Legendre polynomials."""

from functools import cache
from typing import NamedTuple

import numpy as np
from jaxtyping import Float
from scipy.special import eval_legendre, gammaln, roots_jacobi, roots_legendre

DENSE_GAUSS = 1024  # points; NumPy finds them from a dense matrix, which takes the cube of that
# Their roots are the steps of a lattice. That of 5 is taken, and that of 17 is too near to 33/8.
PRIMES = [n for n in range(2, 140) if all(n % k for k in range(2, n)) and n not in (5, 17)]


class Rule(NamedTuple):
    """Ascending points, and weights that sum to the length of the interval."""

    points: Float[np.ndarray, " m"]
    weights: Float[np.ndarray, " m"]


@cache
def unit_gauss(count: int) -> Rule:
    rule = np.polynomial.legendre.leggauss if count <= DENSE_GAUSS else roots_legendre
    points, weights = rule(count)
    return Rule((points + 1) / 2, weights / 2)


def unit_lobatto(count: int) -> Rule:
    """The Gauss-Lobatto rule, whose points include both ends."""
    x = np.r_[-1, roots_jacobi(count - 2, 1, 1)[0], 1]
    return Rule((x + 1) / 2, 1 / (count * (count - 1) * eval_legendre(count - 1, x) ** 2))


def gauss(breaks: np.ndarray, counts: np.ndarray | int) -> Rule:
    """The rule with `counts` points on each cell between the breaks."""
    widths = np.diff(breaks)
    counts = np.broadcast_to(counts, widths.shape)
    points, weights = map(np.concatenate, zip(*map(unit_gauss, counts.tolist())))
    widths = np.repeat(widths, counts)
    return Rule(np.repeat(breaks[:-1], counts) + widths * points, widths * weights)


def lattice(count: int, axes: int) -> Float[np.ndarray, "count axes"]:
    """A Fibonacci lattice, continued on further axes as a Kronecker sequence.

    No points share a coordinate, and none is dyadic.
    """
    n = np.arange(count) + 1 / np.e
    further = np.outer(n, np.sqrt(PRIMES[: max(axes - 2, 0)])) % 1
    return np.c_[n / count, n * (np.sqrt(5) - 1) / 2 % 1, further][:, np.arange(axes)]


def legendre(t: np.ndarray, degree: int) -> Float[np.ndarray, "*t degree+1"]:
    """The orthonormal Legendre polynomials of the unit interval, by the monic recurrence in 4t - 2.

    It works in place, and takes a third of the time of NumPy's `legvander`.
    """
    u, values = 4 * t - 2, np.ones((degree + 1, *np.shape(t), 1))
    values[1:2, ..., 0], (steps, scales) = u, _recurrence(degree)
    for n, step in enumerate(steps, 1):
        np.multiply(values[1], values[n], out=values[n + 1])
        values[n + 1] -= step * values[n - 1]
    return values.swapaxes(0, -1)[0] * scales


@cache
def _recurrence(degree: int) -> tuple[list[float], np.ndarray]:
    """Its coefficients, and the factors that give each polynomial the norm 1."""
    steps = 1 / (1 - 0.25 / np.arange(1, degree + 1) ** 2)
    return steps[:-1].tolist(), np.r_[1, np.cumprod(steps**-0.5)]


def legendre_slopes(degree: int) -> Float[np.ndarray, "degree+1 degree+1"]:
    """From the coefficients of those polynomials to the coefficients of the derivative."""
    n = np.arange(degree + 1)
    roots = np.sqrt(2 * n + 1)
    return 2 * np.triu(np.outer(roots, roots) * ((n[:, None] + n) % 2))


def local_degrees(breaks: np.ndarray, degree: int) -> np.ndarray:
    """The degree that each cell needs to hold a Legendre polynomial of `degree` to rounding.

    In the angle θ with x = sin²(θ/2) the polynomial is a wave.
    """
    turns = (degree + 0.5) * np.diff(np.arcsin(np.sqrt(breaks)))
    return np.minimum(wave_degrees(turns), degree)


def wave_degrees(turns: np.ndarray) -> np.ndarray:
    """The same for a wave whose phase grows by 2ω on each cell, given ω.

    Its n-th coefficient is about (ω/2)ⁿ/n!. The 0.6 in place of ½ allows for a varying frequency.
    """
    n = np.arange(1, int(2 * turns.max(initial=0)) + 64)
    return np.searchsorted(np.exp((gammaln(n + 1) + np.log(1e-15)) / n) / 0.6, turns)
