"""Points of the unit square that leave the smallest empty discs."""

import math
from functools import cache

import numpy as np

from jaxquark.lowrank.series import Points

# Points over the square of the resolution. At 128 a hexagonal lattice needs 0.94 to put one in
# every disc of diameter 1/100, and a square grid 1.22.
DENSITY = 0.95
MOST_TRIED = 2**14  # generators


def covering(resolution: int) -> Points:
    """A nearly hexagonal rank-1 lattice. No points share a coordinate, and none is dyadic.

    So they also find any strip along an axis that is wider than one over their number.
    """
    count = math.ceil(DENSITY * resolution**2)
    n = np.arange(count)
    return (np.c_[n, n * _generator(count) % count] + np.array([[1 / np.e, 1 / np.pi]])) / count


@cache
def _generator(count: int) -> int:
    """The z for which the lattice of the points (n, nz mod count) has the least covering radius."""
    z = np.arange(1, min(count, MOST_TRIED))
    z = z[np.gcd(z, count) == 1]
    u, v = 1 + 1j * z, np.full(len(z), 1j * count)
    while True:  # Lagrange's reduction of the basis u, v
        v -= (v / u).real.round() * u
        if not (is_shorter := abs(v) < abs(u)).any():
            break
        u, v = np.where(is_shorter, v, u), np.where(is_shorter, u, v)
    # The triangles all have the same area, so their circumradii go with the product of their sides.
    return int(z[np.argmin(abs(u * v) * np.minimum(abs(u - v), abs(u + v)))])
