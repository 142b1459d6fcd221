"""Quarklets: combinations of the next level's quarks that have vanishing moments."""

from fractions import Fraction
from functools import cache
from math import comb, sqrt

import numpy as np

from jaxquark.frame.splines import Spline, combine, quark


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
