"""Interpolation along one axis of a grid, by the splines that predict held-out samples best."""

import math
from typing import NamedTuple

import numpy as np
from jaxtyping import Float
from scipy.interpolate import PchipInterpolator, make_interp_spline

from jaxquark.data.likelihood import mix, stack
from jaxquark.data.spacing import Stretch, stretches
from jaxquark.pursuit.grid_problem import GridAxis

Lines = Float[np.ndarray, "site line"]

MONOTONE = 0  # stands for the cubic of Fritsch and Butland, which never overshoots
DEGREES = (3, MONOTONE, 5, 7)
FOLDS = 4
TRIED = 2**14  # values in the lines that choose the method, unless one line has more
EVEN = 3  # the most ratio of gaps at which sites that are too few to choose by get the cubic
WRAPPED = 32  # sites that are repeated beyond each end of a period


class AxisInterpolant(NamedTuple):
    """A mean of interpolating splines of several degrees, in a stretched variable."""

    axis: GridAxis
    stretch: Stretch
    shares: np.ndarray  # of the `DEGREES`
    doubt: float  # the root mean square distance to a rival method, or the held-out error

    @classmethod
    def of(cls, axis: GridAxis, values: Lines) -> "AxisInterpolant":
        """Choose by the jackknife: how much the interpolant changes as sites are left out.

        At those sites the change is the held-out error, and in wide gaps it shows wild swings.
        """
        values = values[:, :: math.ceil(values.size / TRIED)]
        tried = (cls._with(axis, s, values) for s in stretches(_sites(axis), axis.is_periodic))
        return min(tried, key=lambda pair: pair[0])[1]

    @classmethod
    def _with(
        cls, axis: GridAxis, stretch: Stretch, values: Lines
    ) -> tuple[float, "AxisInterpolant"]:
        count, roots = len(values), np.sqrt(axis.weights)[:, None]
        fold = np.arange(count) % FOLDS
        fold[[0, -1]] = -1
        folds = range(min(FOLDS, math.ceil(FOLDS * 4 * TRIED / values.size)))
        fits = [_spline(degree, axis, stretch, values) for degree in DEGREES]
        changes = []
        for degree, fit in zip(DEGREES, fits):
            if degree < count / 2 or degree in DEGREES[:2]:
                others = (_spline(degree, axis, stretch, values, fold != n) for n in folds)
                changes.append(np.array([(other - fit) * roots for other in others]))
        shares = np.zeros(len(DEGREES))
        gaps = np.diff(_sites(axis))
        is_plain = count <= 2 * DEGREES[0] and gaps.max() <= EVEN * gaps.min()
        own = np.eye(len(changes))[0] if is_plain else stack(changes)
        shares[: len(own)] = own
        error = np.linalg.norm(mix(own, changes))
        mean, between = mix(shares, fits), axis.weights * (axis.weights < 1)
        distances_sq = sorted(between @ np.mean((fit - mean) ** 2, axis=1) for fit in fits)
        doubt = min(math.sqrt(distances_sq[1] / between.sum()), error / math.sqrt(values.size))
        return float(error), cls(axis, stretch, shares, doubt)

    def __call__(self, values: Lines) -> Float[np.ndarray, "point line"]:
        degrees = np.compress(self.shares, DEGREES).tolist()
        fits = (_spline(degree, self.axis, self.stretch, values) for degree in degrees)
        return mix(filter(None, self.shares), fits)


def _sites(axis: GridAxis) -> np.ndarray:
    return axis.points[axis.weights == 1]


def _spline(
    degree: int,
    axis: GridAxis,
    stretch: Stretch,
    values: Lines,
    used: np.ndarray | slice = np.s_[:],
) -> np.ndarray:
    """At the points of the axis. More than one gap beyond the sites it is constant."""
    u, values = stretch(_sites(axis)[used]), values[used]
    if axis.is_periodic:
        count = len(u) - (u[-1] - u[0] >= 1)
        turns, numbers = np.divmod(np.arange(-WRAPPED, count + WRAPPED), count)
        u, values = u[numbers] + turns, values[numbers]
    at = stretch(axis.points).clip(2 * u[0] - u[1], 2 * u[-1] - u[-2])
    if degree == MONOTONE:
        with np.errstate(over="ignore"):
            return PchipInterpolator(u, values)(at)
    degree = max(k for k in (1, 2, *DEGREES) if k <= min(degree, len(u) - 1))
    return make_interp_spline(u, values, degree, check_finite=False)(at)
