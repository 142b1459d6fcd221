"""The elements that start or end at breaks, as splines."""

from functools import cache

import numpy as np
from numpy.polynomial.legendre import leg2poly

from jaxquark.frame.indices import BREAK_DEGREE, Kind
from jaxquark.frame.parameters import BREAK_BITS
from jaxquark.frame.splines import bspline

POWERS = BREAK_DEGREE + 1  # and the most pieces


def element(degree: int, j: int, k: int, kind: int) -> tuple[float, float, float, np.ndarray]:
    """The start and end of a row's spline, its cells for each unit of length, and its pieces."""
    place, pieces = k / 2**BREAK_BITS, _pieces(degree, kind)
    if kind in (Kind.SEGMENT, Kind.RISE):
        return j / 2**BREAK_BITS, place, 2**BREAK_BITS / (k - j), pieces
    length = len(pieces) / 2**j
    start = place if kind == Kind.AFTER else place - length
    return start, start + length, 2.0**j, pieces


@cache
def _pieces(degree: int, kind: int) -> np.ndarray:
    if kind == Kind.RISE:
        return np.array([[0.5, 0.5]])
    if kind == Kind.SEGMENT:  # the Legendre polynomials agree at the ends with those two below
        series = np.eye(degree + 1)[degree] - np.eye(degree + 1, k=-2)[degree]
        return leg2poly(series)[None]
    spline = bspline((0,) * (POWERS - degree) + tuple(range(1, degree + 2)))
    return (spline if kind == Kind.AFTER else spline.mirrored(0)).pieces.astype(float)
