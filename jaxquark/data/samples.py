"""Weighted samples at scattered points, and what a model of them provides."""

from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Float
from scipy import sparse

from jaxquark._util.arrays import norms_sq
from jaxquark.poly.series import Points, Values


class Scatter(NamedTuple):
    """Points of the unit box, and real channels of moderate size."""

    points: Points
    values: Values
    weights: Float[np.ndarray, " point"]  # positive, with a mean of 1
    periodic: tuple[bool, ...]  # for each axis

    @property
    def size(self) -> int:
        return len(self.points)

    @property
    def per_side(self) -> float:
        """The samples along an axis, if they were on a grid."""
        return self.size ** (1 / self.points.shape[1])

    def take(self, numbers: np.ndarray) -> "Scatter":
        return Scatter(
            self.points[numbers], self.values[numbers], self.weights[numbers], self.periodic
        )

    def rms(self, values: Values) -> float:
        """The weighted root mean square."""
        return float(np.sqrt(np.average(norms_sq(values), weights=self.weights)))

    def merged(self, bins: np.ndarray) -> "Scatter":
        """The means of the samples that have equal numbers in `bins`."""
        sums = sparse.csr_array((self.weights, (bins, np.arange(self.size))))
        masses = sums.sum(axis=1)
        points, values = (sums @ array / masses[:, None] for array in (self.points, self.values))
        return Scatter(points.clip(0, 1), values, masses / masses.mean(), self.periodic)


class Model(NamedTuple):
    """A function of the unit box that was fitted to samples."""

    on_grid: Callable[[Sequence[np.ndarray]], np.ndarray]  # from ascending lines; channels last
    fitted: Values  # at the samples
    held_out: Values  # there, from fits that did not see them
    error: float  # its likely distance from the function behind the noise
    resolution: float  # the samples along an axis that it was fitted to


class Box(NamedTuple):
    corners: Float[np.ndarray, "2 axes"]
    members: np.ndarray


def boxes(points: Points, most: int, scales: np.ndarray) -> Iterator[Box]:
    """The leaves of a k-d tree on the unit box. It cuts the side that is longest over its scale."""
    pending = [Box(np.outer([0.0, 1], np.ones(points.shape[1])), np.arange(len(points)))]
    while pending:
        corners, members = box = pending.pop()
        if len(members) <= most:
            yield box
            continue
        axis = np.argmax(np.ptp(own := points[members], axis=0) / scales)
        order, half = np.argsort(own[:, axis], kind="stable"), len(members) // 2
        lower, upper = corners.copy(), corners.copy()
        lower[1, axis] = upper[0, axis] = own[order[half - 1 : half + 1], axis].mean()
        pending += [Box(upper, members[order[half:]]), Box(lower, members[order[:half]])]
