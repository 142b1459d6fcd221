"""Matérn covariances, and the choice of their parameters by maximum likelihood."""

import itertools
import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
from scipy.linalg import lapack
from scipy.optimize import minimize
from scipy.spatial import KDTree
from scipy.spatial.distance import cdist
from scipy.special import k1

from jaxquark.data.samples import Scatter
from jaxquark.data.spacing import Stretch, stretches
from jaxquark.lowrank.series import Points

# Correlations by smoothness ν, of a distance that is scaled to give them similar widths.
MATERN: dict[float, Callable[[np.ndarray], np.ndarray]] = {
    1.5: lambda r: (1 + r) * np.exp(-r),
    0.5: lambda r: np.exp(-r / 2),
    1.0: lambda r: (s := r / 1.4 + 1e-300) * k1(s),
    2.5: lambda r: (1 + (s := 1.3 * r) + s * s / 3) * np.exp(-s),
    math.inf: lambda r: np.exp(-r * r / 6),
}
TREND = 100  # the variance of a plane, over that of signal and noise: large enough to leave it free
NOISES = (1e-12, 1e3)  # the least and the largest variance of noise, over that of the signal
LONGEST = 10  # length, on the unit box
BLOCKS, BLOCK = 4, 200  # sets of samples whose likelihoods are multiplied, and their size
EVALUATIONS = 60  # of the likelihood, for each smoothness


class Covariance(NamedTuple):
    """That of a plane, plus a stationary process in stretched variables, plus white noise."""

    smoothness: float
    lengths: np.ndarray
    noise: float
    stretches: Sequence[Stretch]
    periodic: tuple[bool, ...]

    def embedded(self, points: Points) -> np.ndarray:
        """Points whose distances are in units of the lengths. A periodic axis becomes a circle."""
        columns = []
        for t, stretch, length, is_periodic in zip(
            points.T, self.stretches, self.lengths, self.periodic
        ):
            on_circle = np.exp(2j * np.pi * t) / (2 * np.pi * length) if is_periodic else None
            columns += (
                [stretch(t) / length] if on_circle is None else [on_circle.real, on_circle.imag]
            )
        return np.stack(columns, axis=1)

    def trend(self, points: Points) -> np.ndarray:
        """The values of a basis of the planes."""
        axes = zip(points.T, self.stretches, self.periodic)
        slopes = (stretch(t) - 0.5 for t, stretch, is_periodic in axes if not is_periodic)
        return np.stack([np.ones(len(points)), *slopes], axis=1)

    def between(self, first: Points, second: Points) -> np.ndarray:
        """The matrix without the noise."""
        matrix = MATERN[self.smoothness](cdist(self.embedded(first), self.embedded(second)))
        matrix += TREND * (1 + self.noise) * self.trend(first) @ self.trend(second).T
        return matrix

    def factor(self, data: Scatter) -> np.ndarray | None:
        """The lower Cholesky factor for the samples, or None if rounding leaves none."""
        matrix = self.between(data.points, data.points)
        matrix.flat[:: len(data) + 1] += self.noise / data.weights + NOISES[0]
        lower, failure = lapack.dpotrf(matrix.T, lower=True, overwrite_a=True)
        return None if failure else lower

    def detrended(self, data: Scatter) -> tuple[Scatter, np.ndarray]:
        """The samples less their least-squares plane, and its coefficients."""
        basis, roots = self.trend(data.points), np.sqrt(data.weights)[:, None]
        plane = np.linalg.lstsq(basis * roots, data.values * roots)[0]
        return data._replace(values=data.values - basis @ plane), plane


def likeliest(data: Scatter) -> list[tuple[float, Covariance]]:
    """For each smoothness the best covariance, with its deviance. The likeliest comes first.

    A search on a grid picks the stretches and the start for the method of Nelder and Mead. Of many
    samples only some blocks count: a random one, which shows long scales, and sets of neighbours.
    """
    axes, spacing = data.points.shape[1], 1 / data.per_side
    starts = []
    for own in itertools.product(*map(stretches, data.points.T, data.periodic)):
        first = Covariance(1.5, np.ones(axes), 0, own, data.periodic)
        if not starts:
            numbers = _blocks(first.embedded(data.points))
        blocks = list(map(first.detrended(data)[0].take, numbers))
        for length, noise in itertools.product(np.geomspace(spacing, 1, 4), (1e-7, 1e-3, 0.3)):
            start = first._replace(lengths=np.full(axes, length), noise=noise)
            starts.append((_deviance(start, blocks), start, blocks))
    _, start, blocks = min(starts, key=lambda entry: entry[0])
    found = [_optimised(start, blocks, spacing / 10)]
    for smoothness in list(MATERN)[1:]:
        found.append(_optimised(found[0][1]._replace(smoothness=smoothness), blocks, spacing / 10))
    return sorted(found, key=lambda pair: pair[0])


def _blocks(points: np.ndarray) -> list[np.ndarray]:
    if len(points) <= 2 * BLOCK:
        return [np.arange(len(points))]
    chosen = np.random.default_rng(0).choice(len(points), BLOCK, replace=False)
    centres = chosen[np.argsort(points[chosen, 0])][
        BLOCK // (2 * BLOCKS - 2) :: BLOCK // (BLOCKS - 1) + 1
    ]
    return [chosen, *KDTree(points, balanced_tree=False).query(points[centres], BLOCK)[1]]


def _optimised(
    start: Covariance, blocks: list[Scatter], shortest: float
) -> tuple[float, Covariance]:
    def at(logarithms: np.ndarray) -> Covariance:
        *lengths, noise = np.exp(logarithms).clip(low, high)
        return start._replace(lengths=np.array(lengths), noise=noise)

    low, high = np.transpose([*[(shortest, LONGEST)] * len(start.lengths), NOISES])
    first = np.log(np.r_[start.lengths, start.noise])
    steps = np.diag(np.r_[np.full(len(start.lengths), -0.7), 2 if first[-1] < 0 else -2])
    options = {"initial_simplex": first + np.r_[0 * steps[:1], steps], "maxfev": EVALUATIONS}
    options |= {"xatol": 1.0, "fatol": 0.05}
    best = minimize(
        lambda p: _deviance(at(p), blocks), first, method="Nelder-Mead", options=options
    )
    return best.fun, at(best.x)


def _deviance(covariance: Covariance, blocks: list[Scatter]) -> float:
    """-2 log(likelihood) at the best overall variance, up to a constant."""
    squares, log_determinant = np.finfo(float).tiny, 0.0
    for block in blocks:
        if (lower := covariance.factor(block)) is None:
            return 1e300
        squares += np.sum(lapack.dtrtrs(lower, block.values, lower=True)[0] ** 2)
        log_determinant += 2 * np.log(np.diag(lower)).sum()
    return blocks[0].values.shape[1] * (sum(map(len, blocks)) * np.log(squares) + log_determinant)
