"""Data on a grid, where every sum over the samples splits into one along each axis."""

import math
from typing import Any

import numpy as np
from jaxtyping import Bool, Float
from scipy import sparse
from scipy.interpolate import PchipInterpolator

from jaxquark.data.axis import POLYNOMIALS, Axis
from jaxquark.data.guesses import fill
from jaxquark.data.pursuit import Coefficients, Part, Terms

GUARD_WEIGHT = 0.03  # of all guards in one gap together, where a sample has 1
GUESS_SHARE = 0.001  # of the squared error on the data that the misses of guesses may count for
WIDEST_GAP = 1 / (2 * POLYNOMIALS)  # between guards, so that no polynomial can swing unseen
END_GAP = 1 / 16  # share of a first or last gap that gets its own guards: splines crowd there
GRADING = 3  # most ratio of neighbouring gaps, so that no fine spline can either
FAINT = 1e-3  # least norm by which a gain is divided: an element may all but miss the points
SMALLEST_GROUP = 300  # below it Python's overhead takes over
ROUND_WORK = 4e9  # terms times the squared size of their groups: about a second
DENSE_ENTRIES = 2**21  # a larger matrix of values stays sparse
RUN = 2048  # its points that are made dense at a time, with the few elements that meet them


class Grid:
    """Samples on a grid, with guards between them: points whose values are only guessed.

    Guards and holes have fixed weights, so a change of the fit is never much larger there than on
    the data. Their targets give way to the fit as far as they would stand in the way of the data.
    """

    def __init__(
        self,
        sites: list[np.ndarray],
        values: Float[np.ndarray, "x y channel"],
        holes: Bool[np.ndarray, "x y"],
    ) -> None:
        points = [_with_guards(t) for t in sites]
        self.axes, self.channels = tuple(map(Axis, points, sites)), values.shape[-1]
        self._roots = [np.sqrt(_weights(*pair)) for pair in zip(points, sites)]
        targets = fill(sites, values, holes)
        for n, (t, fine) in enumerate(zip(sites, points)):
            targets = PchipInterpolator(t, targets, n)(fine) if len(t) > 1 else targets
        self._targets = np.moveaxis(targets, -1, 0) * np.outer(*self._roots)
        self._measured = np.zeros(targets.shape[:2], bool)
        self._measured[np.ix_(*map(np.searchsorted, points, sites))] = ~holes
        self._weighted, self._norms = [axis.values for axis in self.axes], [np.zeros(0)] * 2
        self._catch_up()

    @property
    def residual(self) -> Float[np.ndarray, "sample channel"]:
        return self._residual[:, self._measured].T

    def group_size(self, terms: int) -> int:
        return max(SMALLEST_GROUP, math.isqrt(int(ROUND_WORK) // terms))

    def reset(self, terms: Terms, coefficients: Coefficients) -> float:
        x, y = self._weighted
        self._residual = self._targets.copy()
        for residual, column in zip(self._residual, coefficients.T):
            matrix = sparse.csr_array((column, terms.T), (x.shape[1], y.shape[1]))
            residual -= x @ (y @ matrix.T.toarray()).T
        squares = np.einsum("cxy,cxy->xy", self._residual, self._residual)
        error, guessed = squares.sum(where=self._measured), squares.sum(where=~self._measured)
        if guessed > GUESS_SHARE * error and coefficients.any():
            self._residual[:, ~self._measured] *= GUESS_SHARE * error / guessed
        return float(error)

    def misses(self, axis: int) -> np.ndarray:
        return np.einsum("cxy,cxy->" + "xy"[axis], self._residual, self._residual)

    def gains(self) -> np.ndarray:
        self._catch_up()
        x, y = self._weighted
        squares = sum(np.square(x.T @ (y.T @ residual.T).T) for residual in self._residual)
        return squares / np.outer(*self._norms) ** 2

    def part(self, terms: Terms) -> Part:
        (rows, x, i), (columns, y, j) = map(_window, self._weighted, terms.T)
        window = self._residual[:, rows, columns]

        def subtract(change: Coefficients) -> None:
            matrix = np.zeros((x.shape[1], y.shape[1]))
            for residual, matrix[i, j] in zip(window, change.T):
                residual -= x @ (y @ matrix.T).T

        products = np.stack([((x.T @ residual) @ y)[i, j] for residual in window], axis=1)
        return Part(_gram(x, i) * _gram(y, j), products, subtract)

    def _catch_up(self) -> None:
        """Weight the values of the elements that the axes have gained."""
        for n, (axis, roots) in enumerate(zip(self.axes, self._roots)):
            if len(axis) > len(self._norms[n]):
                self._weighted[n] = values = axis.values.copy()
                values.data *= roots[values.indices]
                self._norms[n] = np.maximum(np.sqrt(values.power(2).sum(axis=0)), FAINT)


def _with_guards(sites: np.ndarray) -> np.ndarray:
    """Halve every gap, and go on where one is wide, or much wider than its neighbour."""
    gaps = np.diff(sites)
    points = np.union1d(sites, np.r_[END_GAP * gaps[:1], 1 - END_GAP * gaps[-1:]])
    split = np.ones(len(points) - 1, bool)
    while len(finer := np.union1d(points, (points[:-1] + points[1:])[split] / 2)) > len(points):
        points, gaps = finer, np.diff(finer)
        beside = np.minimum(np.r_[np.inf, gaps[:-1]], np.r_[gaps[1:], np.inf])
        split = gaps > np.minimum(GRADING * beside, WIDEST_GAP)
    return points


def _weights(points: np.ndarray, sites: np.ndarray) -> np.ndarray:
    gap = np.searchsorted(sites, points, "right") - 1
    guards = np.maximum(np.bincount(gap) - 1, 1)
    return np.where(points == sites[gap], 1, GUARD_WEIGHT / np.sqrt(guards[gap]))


def _window(values: sparse.csc_array, elements: np.ndarray) -> tuple[slice, Any, np.ndarray]:
    """The points that some elements meet, the distinct ones' values there, and which is which."""
    distinct, which = np.unique(elements, return_inverse=True)
    chosen = values[:, distinct]
    first, end = chosen.indices.min(), chosen.indices.max() + 1
    entries = chosen.data, chosen.indices - first, chosen.indptr
    window = sparse.csc_array(entries, (end - first, len(distinct)))
    small = math.prod(window.shape) <= DENSE_ENTRIES
    return slice(first, end), window.toarray() if small else window, which


def _gram(values: Any, which: np.ndarray) -> np.ndarray:
    if not sparse.issparse(values):
        return (values.T @ values)[which][:, which]
    gram, by_point = np.zeros((values.shape[1],) * 2), values.tocsr()
    for start in range(0, values.shape[0], RUN):
        run = by_point[start : start + RUN]
        met = np.flatnonzero(np.bincount(run.indices))
        block = run[:, met].toarray()
        gram[np.ix_(met, met)] += block.T @ block
    return gram[which][:, which]
