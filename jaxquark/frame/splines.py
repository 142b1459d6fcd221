"""Schoenberg B-splines, quarks and quarklets as piecewise polynomials, in exact arithmetic.

A level with `cells` cells has the variable t = cells * x. On cell c a function is a polynomial in
u = 2 (t - c) - 1, which runs from -1 to 1. Saved approximants depend on these functions, so they
are computed in fractions and come out the same on every machine.
"""

from fractions import Fraction
from functools import cache
from math import comb, sqrt
from typing import NamedTuple

import numpy as np


class Spline(NamedTuple):
    """Row i of `pieces` holds the coefficients of 1, u, u², ... on cell `first + i`."""

    first: int
    pieces: np.ndarray

    def times_line(self, root: Fraction | int, slope: Fraction) -> "Spline":
        """The product with slope * (t - root)."""
        count, width = self.pieces.shape
        middles = np.array([self.first + i + Fraction(1, 2) for i in range(count)], object)
        pieces = np.zeros((count, width + 1), object)
        pieces[:, :-1] += self.pieces * (slope * (middles - root))[:, None]
        pieces[:, 1:] += self.pieces * (slope / 2)
        return Spline(self.first, pieces)

    def mirrored(self, cells: int) -> "Spline":
        """The function at 1 - x."""
        count, width = self.pieces.shape
        return Spline(cells - self.first - count, self.pieces[::-1] * (-1) ** np.arange(width))

    def integral(self) -> Fraction:
        """The integral over t."""
        even = self.pieces.sum(axis=0)[::2]
        return sum((Fraction(c) / (2 * n + 1) for n, c in enumerate(even)), Fraction(0))

    def squared(self) -> "Spline":
        return Spline(self.first, np.array([np.convolve(row, row) for row in self.pieces]))


def combine(weights: list[Fraction], splines: list[Spline]) -> Spline:
    """A linear combination of splines of one degree."""
    first = min(spline.first for spline in splines)
    end = max(spline.first + len(spline.pieces) for spline in splines)
    pieces = np.zeros((end - first, splines[0].pieces.shape[1]), object)
    for weight, spline in zip(weights, splines):
        pieces[spline.first - first :][: len(spline.pieces)] += weight * spline.pieces
    return Spline(first, pieces)


@cache
def bspline(knots: tuple[int, ...]) -> Spline:
    """The B-spline on integer knots, by the recursion of Cox and de Boor."""
    if len(knots) == 2:
        return Spline(knots[0], np.ones((1, 1), object))
    halves = [
        bspline(part).times_line(root, Fraction(1, peak - root))
        for part, root, peak in (
            (knots[:-1], knots[0], knots[-2]),
            (knots[1:], knots[-1], knots[1]),
        )
        if peak != root
    ]
    return combine([Fraction(1)] * len(halves), halves)


@cache
def quark(order: int, degree: int, cells: int, shift: int) -> Spline:
    """The Schoenberg quark φ_{p,j,k} without its factor 2^(j/2); `cells` is 2^j.

    Below 2^j = m a B-spline can touch both ends, which the paper does not foresee. It then counts
    for the nearer end, and the one in the middle is multiplied by powers of 2x - 1.
    """
    last_inner = cells - order
    if shift > last_inner and 2 * shift > last_inner:
        return quark(order, degree, cells, last_inner - shift).mirrored(cells)
    if degree == 0:
        return bspline(tuple(min(max(shift + i, 0), cells) for i in range(order + 1)))
    lower = quark(order, degree - 1, cells, shift)
    if shift >= 0:
        return lower.times_line(shift + order // 2, Fraction(1, (order + 1) // 2))
    if 2 * shift == last_inner:
        return lower.times_line(Fraction(cells, 2), Fraction(2, cells))
    return lower.times_line(0, Fraction(1, min(shift + order, cells)))


def boundary_count(order: int, moments: int) -> int:
    """How many quarklets at each end of a level are boundary quarklets."""
    return (order + moments - 2) // 2


@cache
def cdf_mask(order: int, moments: int) -> list[Fraction]:
    """The wavelet mask of Cohen, Daubechies and Feauveau, with a positive first entry."""
    half = (order + moments) // 2
    sine_squared = np.array([Fraction(n, 4) for n in (-1, 2, -1)])
    series, power = np.zeros(2 * half - 1, object), np.ones(1, object)
    for n in range(half):
        series[half - 1 - n : half + n] += comb(half - 1 + n, n) * power
        power = np.convolve(power, sine_squared)
    cosines = np.array([Fraction(2 * comb(moments, n), 2**moments) for n in range(moments + 1)])
    dual = np.convolve(series, cosines)
    return [tap * (-1) ** (n + half - 1) for n, tap in enumerate(dual)]


def boundary_mask(order: int, moments: int, degree: int, cells: int, shift: int) -> list[Fraction]:
    """The shortest solution of the paper's moment system, with a positive first non-zero entry."""
    shifts = range(shift - order + 1, shift - order + moments + 2)
    system = np.array([_moments(order, degree, cells, k, moments) for k in shifts]).T
    n = 0
    while system[n:, n].any():  # Gauss-Jordan elimination, up to the first dependent quark
        pivot = n + int(np.argmax(system[n:, n] != 0))
        system[[n, pivot]] = system[[pivot, n]]
        row = system[n] / system[n, n]
        system -= np.outer(system[:, n], row)
        system[n] = row
        n += 1
    mask = [*-system[:n, n], Fraction(1)]
    return mask if next(filter(None, mask)) > 0 else [-entry for entry in mask]


@cache
def _moments(order: int, degree: int, cells: int, shift: int, count: int) -> list[Fraction]:
    products = [quark(order, degree, cells, shift)]
    while len(products) < count:
        products.append(products[-1].times_line(0, Fraction(1)))
    return [product.integral() for product in products]


@cache
def quarklet(order: int, moments: int, degree: int, cells: int, shift: int) -> Spline:
    """The quarklet ψ_{p,j,k} divided by 2^((j+1)/2), in floats; `cells` is 2^(j+1).

    Boundary quarklets have unit norm, and those on the right mirror those on the left. On the
    coarsest levels the quarks of a degree above 0 can be dependent; the quarklet is then zero.
    """
    boundary, mirror = boundary_count(order, moments), cells // 2 - 1 - shift
    if mirror < min(boundary, shift):
        return quarklet(order, moments, degree, cells, mirror).mirrored(cells)
    if shift < boundary:
        mask, first = boundary_mask(order, moments, degree, cells, shift), shift - order + 1
    else:
        mask, first = cdf_mask(order, moments), 2 * (shift - boundary)
    spline = combine(mask, [quark(order, degree, cells, first + i) for i in range(len(mask))])
    norm = sqrt(spline.squared().integral() if shift < boundary else 2) or 1
    return Spline(spline.first, spline.pieces.astype(float) / norm)
