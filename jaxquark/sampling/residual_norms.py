"""What the residual of a cross approximation at a point counts for, in each norm."""

import math
from collections.abc import Callable, Sequence
from functools import reduce
from typing import NamedTuple

import numpy as np

from jaxquark._util.arrays import cell_of, norms_sq
from jaxquark._util.status import GAVE_UP, Status
from jaxquark.domain.axes import Domain
from jaxquark.lowrank.decompositions import Train
from jaxquark.poly.series import Points, Values
from jaxquark.sampling import probes
from jaxquark.sampling.check_points import CheckPoints
from jaxquark.sampling.fibres import FibreSpan
from jaxquark.sampling.h1_sampler import SampledSlopes
from jaxquark.sampling.max_sampler import LineFactors, PointwiseSampler
from jaxquark.sampling.patch_search import PatchSearch
from jaxquark.sampling.sampler import Sampler

STEEP = 10  # the slope of an error of interpolation, times the gap between nodes, over its size
EXCUSED = 3  # times the error of fibres that cannot be refined, which no pivot can lower


class ToleranceFactors(NamedTuple):
    """A multiple of the tolerance for each cell of a mesh along one axis."""

    mesh: np.ndarray
    factors: np.ndarray

    def at(self, t: np.ndarray) -> np.ndarray:
        return self.factors[cell_of(self.mesh, t)]

    def on_cells(self, mesh: np.ndarray) -> np.ndarray:
        """The lesser of those at the ends of each cell of another mesh."""
        return np.minimum(self.at(mesh[:-1]), self.at(np.nextafter(mesh[1:], 0)))


class MeanSquare:
    """In L2 a point stands for the cell around it, in the tensor mesh of the fibres."""

    sampler: type[Sampler] = Sampler
    share = 1 / 5  # of the tolerance, for the whole cross
    point_share = 1 / 16  # of its cell, for one check point
    limiting: tuple[Status, ...] = tuple(Status)  # a fibre that ends so limits the whole cross

    def __init__(self, domain: Domain) -> None:
        self.domain = domain
        self.spans: list[FibreSpan] = []
        self.holes = np.zeros((0, len(domain), 2))  # boxes on whose faces the values may jump

    def widths(self, points: Points, axes: Sequence[int]) -> Points:
        """The sides of the cells around points, which have coordinates on these axes only."""
        widths = [probes.widths(self.spans[n].mesh, t) for n, t in zip(axes, points.T)]
        return np.reshape(widths, points.T.shape).T

    def weights(self, points: Points, axes: Sequence[int], parts: Points | float = 1) -> np.ndarray:
        """Those of squared errors on the cells around points, or on parts of their sides."""
        volumes = (self.widths(points, axes) * parts).prod(axis=1)
        return volumes * (1 + self.steepness_sq(points, axes))

    def steepness_sq(self, points: Points, axes: Sequence[int]) -> np.ndarray:
        """The squared slope along these axes that the norm counts, for each unit of error."""
        return np.zeros(len(points))

    def squares(self, residuals: Values, values: Values) -> np.ndarray:
        """What is judged of the residuals at points where f has these values."""
        return norms_sq(residuals)

    def along(self, axis: int, point: np.ndarray) -> LineFactors | None:
        """Multiples of the tolerance on a line, if they vary."""
        return None

    def size(self, train: Train, known: CheckPoints) -> float:
        """The norm of the function."""
        even = known.values[(known.extents == 1).all(axis=1)]
        return train.root_mean_square() or math.sqrt(norms_sq(even).sum() / max(len(even), 1))

    def error(self, points: Points, misses_sq: np.ndarray, rule: np.ndarray) -> float:
        """The norm of the residual, given the points' weights in a quadrature rule."""
        return math.sqrt(
            rule @ (misses_sq * (1 + self.steepness_sq(points, range(points.shape[1]))))
        )

    def excuse(self, goal: float) -> None:
        """Take note of the fibres, and of the cells on which they have missed the goal."""


class WithSlopes(MeanSquare):
    """H1 from values alone: an error vanishes at the nodes, so their gaps tell its slope."""

    sampler = SampledSlopes

    def steepness_sq(self, points: Points, axes: Sequence[int]) -> np.ndarray:
        total = np.zeros(len(points))
        for n, t in zip(axes, points.T):
            gaps = probes.widths(np.union1d(self.spans[n].nodes, self.domain[n].edges), t)
            total += (STEEP / gaps / self.domain[n].width) ** 2
        return total

    def size(self, train: Train, known: CheckPoints) -> float:
        slopes = (
            train.derivative(n).root_mean_square() / side.width
            for n, side in enumerate(self.domain)
        )
        return math.hypot(super().size(train, known), *slopes)


class Largest(MeanSquare):
    """In a pointwise norm all points count alike, with two exceptions.

    Beside a side with a pole an error may be larger by some `factors`. And so it may on cells where
    fibres cannot be resolved.
    """

    sampler = PointwiseSampler
    share, point_share, limiting = 1 / 8, 1, GAVE_UP
    _excuses: Sequence[ToleranceFactors] = ()

    def __init__(
        self,
        patches: PatchSearch,
        shares: Callable[[Values, Values], np.ndarray],
        factors: Sequence[ToleranceFactors] = (),
    ) -> None:
        """`shares` gives what residuals count for, where f has some values."""
        super().__init__(patches.domain)
        self._patches, self._shares, self.factors = patches, shares, factors
        self.holes = np.reshape([hole.box for hole in patches.holes], (-1, len(self.domain), 2))

    def squares(self, residuals: Values, values: Values) -> np.ndarray:
        return self._shares(residuals, values) ** 2

    def weights(self, points: Points, axes: Sequence[int], parts: Points | float = 1) -> np.ndarray:
        weights = np.ones(len(points))
        for n, t in zip(axes, points.T) if self._excuses else ():
            weights = np.minimum(weights, self._excuses[n].at(t) ** -2)
        for n, t in zip(axes, points.T) if self.factors else ():
            weights = weights / self.factors[n].at(t) ** 2
        return weights

    def along(self, axis: int, point: np.ndarray) -> LineFactors | None:
        others = (own.at(t) for n, (own, t) in enumerate(zip(self.factors, point)) if n != axis)
        across = math.prod(others)
        return (lambda t: across * self.factors[axis].at(t)) if self.factors else None

    def size(self, train: Train, known: CheckPoints) -> float:
        """Of the values that are large beyond what the weights allow for, as it sets rounding."""
        weights = self.weights(known.points, range(len(self.domain)))
        return math.sqrt(np.max(weights * norms_sq(known.values)))

    def error(self, points: Points, misses_sq: np.ndarray, rule: np.ndarray) -> float:
        return math.sqrt(np.max(self.weights(points, range(points.shape[1])) * misses_sq))

    def excuse(self, goal: float) -> None:
        self._patches.inspect([fibre for span in self.spans for fibre in span.fibres])
        self._excuses = [
            ToleranceFactors(span.mesh, np.maximum(EXCUSED * errors / (goal or 1), 1))
            for span, errors in zip(self.spans, self.profiles())
        ]

    def profiles(self) -> list[np.ndarray]:
        """On each cell of each axis, the largest error of the fibres that are stuck."""
        skipped = None, *GAVE_UP
        return [
            reduce(
                np.maximum,
                (f.profile(span.mesh) for f in span.fibres if f.resolved.status not in skipped),
                np.zeros(len(span.mesh) - 1),
            )
            for span in self.spans
        ]
