"""The covariance of a Gaussian process: a plane, a Matérn process, a season and noise."""

import math
from collections.abc import Callable, Sequence
from functools import cache
from typing import NamedTuple

import numpy as np
from scipy.linalg import lapack
from scipy.spatial.distance import cdist
from scipy.special import k1

from jaxquark.data.samples import Scatter
from jaxquark.data.spacing import Stretch
from jaxquark.poly.series import Points

# Correlations by smoothness ν, of a distance that is scaled to give them similar widths.
MATERN: dict[float, Callable[[np.ndarray], np.ndarray]] = {
    1.5: lambda r: (1 + r) * np.exp(-r),
    0.5: lambda r: np.exp(-r / 2),
    1.0: lambda r: _whittle(r / 1.4),
    2.5: lambda r: (1 + (s := 1.3 * r) + s * s / 3) * np.exp(-s),
    math.inf: lambda r: np.exp(-r * r / 6),
}
TREND = 10  # the variance of a plane, over that of signal and noise: large enough to leave it free
TABLE, STEP = 2**16, 1e-4  # the entries of the table for ν = 1, and their step in √r
JITTER = 1e-12  # the least variance of noise, over that of the signal


class Season(NamedTuple):
    """A periodic process in one variable, whose shape changes slowly."""

    variance: float
    period: float
    length: float  # within a period
    memory: float  # the length over which the shape changes

    def between(self, first: np.ndarray, second: np.ndarray) -> np.ndarray:
        circles = (_on_circle(t / self.period) * self.period / self.length for t in (first, second))
        change = MATERN[1.5](abs(first[:, None] - second) / self.memory)
        return self.variance * MATERN[2.5](cdist(*circles)) * change


class Covariance(NamedTuple):
    """Variances are in units of the Matérn process's. It is stationary in stretched variables."""

    smoothness: float
    lengths: np.ndarray
    noise: float
    stretches: Sequence[Stretch]
    periodic: tuple[bool, ...]
    season: Season | None = None

    def embedded(self, points: Points) -> np.ndarray:
        """Points whose distances are in units of the lengths. A periodic axis becomes a circle."""
        axes = zip(points.T, self.stretches, self.periodic)
        columns = (_on_circle(t) if wraps else stretch(t) for t, stretch, wraps in axes)
        return np.column_stack(list(map(np.divide, columns, self.lengths)))

    def trend(self, points: Points) -> np.ndarray:
        """The values of a basis of the planes."""
        axes = zip(points.T, self.stretches, self.periodic)
        slopes = (stretch(t) - 0.5 for t, stretch, is_periodic in axes if not is_periodic)
        return np.stack([np.ones(len(points)), *slopes], axis=1)

    def between(self, first: Points, second: Points) -> np.ndarray:
        """The matrix without the noise."""
        matrix = MATERN[self.smoothness](cdist(self.embedded(first), self.embedded(second)))
        matrix += TREND * (1 + self.noise) * self.trend(first) @ self.trend(second).T
        if self.season:
            matrix += self.season.between(first[:, 0], second[:, 0])
        return matrix

    def factor(self, data: Scatter) -> np.ndarray | None:
        """The lower Cholesky factor for the samples, or None if rounding leaves none."""
        matrix = self.between(data.points, data.points)
        matrix.flat[:: data.size + 1] += self.noise / data.weights + JITTER
        lower, failure = lapack.dpotrf(matrix.T, lower=True, overwrite_a=True)
        return None if failure else lower

    def detrended(self, data: Scatter) -> tuple[Scatter, np.ndarray]:
        """The samples less their least-squares plane, and its coefficients."""
        basis, roots = self.trend(data.points), np.sqrt(data.weights)[:, None]
        plane = np.linalg.lstsq(basis * roots, data.values * roots)[0]
        return data._replace(values=data.values - basis @ plane), plane


def _whittle(r: np.ndarray) -> np.ndarray:
    """r K₁(r), by linear interpolation in √r. That is ten times as fast, and good to 1e-8."""
    places = np.minimum(np.sqrt(r) / STEP, TABLE - 2)
    (values, slopes), below = _whittle_table(), places.astype(np.intp)
    return values.take(below) + slopes.take(below) * (places - below)


@cache
def _whittle_table() -> tuple[np.ndarray, np.ndarray]:
    r = (STEP * np.arange(1, TABLE)) ** 2
    values = np.r_[1, r * k1(r)]
    return values, np.diff(values)


def _on_circle(t: np.ndarray) -> np.ndarray:
    """Points of a circle whose circumference is 1."""
    return np.c_[np.cos(2 * np.pi * t), np.sin(2 * np.pi * t)] / (2 * np.pi)
