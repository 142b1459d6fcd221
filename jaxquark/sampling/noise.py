"""The size of the noise in a function's values, by Moré and Wild's method of differences."""

import math
from collections.abc import Callable

import numpy as np

from jaxquark._util.arrays import norms_sq
from jaxquark.axis.quadrature import lattice
from jaxquark.lowrank.series import Points, Values

PLACES, ORDER, STEP = 24, 6, 1e-3
MEDIAN = 0.6745  # of the size of a standard normal variable


def noise_level(f: Callable[[Points], Values], axes: int) -> float:
    """The standard deviation of noise that fills most of the unit box.

    High differences with a small step leave only noise. Their median over the box ignores
    singularities, and rounding errors that are large in a small part.
    """
    starts = STEP + (1 - (ORDER + 2) * STEP) * lattice(PLACES, axes)
    points = starts + STEP * np.arange(ORDER + 1)[:, None, None]
    values = f(points.reshape(-1, axes)).reshape(ORDER + 1, PLACES, -1)
    (differences,) = np.diff(values, ORDER, axis=0)
    return math.sqrt(np.median(norms_sq(differences)) / math.comb(2 * ORDER, ORDER)) / MEDIAN
