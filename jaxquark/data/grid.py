"""The least-squares problem of data on a grid, whose sums split into one along each axis."""

import math
from typing import Any

import numpy as np
from jaxtyping import Bool, Float
from scipy import sparse
from scipy.interpolate import PchipInterpolator

from jaxquark.data.axis import POLYNOMIALS, AxisCandidates
from jaxquark.data.guesses import fill
from jaxquark.data.pursuit import Coefficients, NormalEquations, TermIndices

REGULARISATION_WEIGHT = 0.03  # of all such points in one gap together, where a sample has 1
GUESS_SHARE = 0.001  # of the squared error on the data that guessed values may add
WIDEST_GAP = 1 / (2 * POLYNOMIALS)  # between points, so that no polynomial oscillates unseen
END_GAP = 1 / 16  # share of a first or last gap that gets its own points: splines cluster there
GRADING = 3  # most ratio of neighbouring gaps, so that no fine spline can either
MIN_NORM = 1e-3  # by which a correlation is divided: an element may all but miss the points
SMALLEST_GROUP = 300  # below it Python's overhead takes over
ROUND_WORK = 4e9  # terms times the squared size of their groups: about a second
DENSE_ENTRIES = 2**21  # a larger matrix of values stays sparse
BLOCK_ROWS = 2048  # of it that are made dense at a time, with the few elements that meet them


class Grid:
    """Samples on a grid, with regularisation points between them whose values are interpolated.

    These points and the holes have fixed weights, so a change of the fit is never much larger there
    than on the data. Their residual is scaled down where it would compete with that of the data.
    """

    def __init__(
        self,
        sites: list[np.ndarray],
        values: Float[np.ndarray, "x y channel"],
        holes: Bool[np.ndarray, "x y"],
    ) -> None:
        points = [_with_regularisation_points(t) for t in sites]
        self.axes, self.channels = tuple(map(AxisCandidates, points, sites)), values.shape[-1]
        self._roots = [np.sqrt(_weights(*pair)) for pair in zip(points, sites)]
        targets = fill(sites, values, holes)
        for n, (t, fine) in enumerate(zip(sites, points)):
            targets = PchipInterpolator(t, targets, n)(fine) if len(t) > 1 else targets
        self._targets = np.moveaxis(targets, -1, 0) * np.outer(*self._roots)
        self._measured = np.zeros(targets.shape[:2], bool)
        self._measured[np.ix_(*map(np.searchsorted, points, sites))] = ~holes
        self._weighted, self._norms = [axis.values for axis in self.axes], [np.zeros(0)] * 2
        self._weight_new_elements()

    @property
    def residual(self) -> Float[np.ndarray, "sample channel"]:
        return self._residual[:, self._measured].T

    def group_size(self, terms: int) -> int:
        return max(SMALLEST_GROUP, math.isqrt(int(ROUND_WORK) // terms))

    def reset(self, terms: TermIndices, coefficients: Coefficients) -> float:
        x, y = self._weighted
        self._residual = self._targets.copy()
        for residual, column in zip(self._residual, coefficients.T):
            matrix = sparse.csr_array((column, terms.T), (x.shape[1], y.shape[1]))
            residual -= x @ (y @ matrix.T.toarray()).T
        squares = np.einsum("cxy,cxy->xy", self._residual, self._residual)
        error_sq = squares.sum(where=self._measured)
        guessed_sq = squares.sum(where=~self._measured)
        if guessed_sq > GUESS_SHARE * error_sq and coefficients.any():
            self._residual[:, ~self._measured] *= GUESS_SHARE * error_sq / guessed_sq
        return float(error_sq)

    def residual_sq(self, axis: int) -> np.ndarray:
        return np.einsum("cxy,cxy->" + "xy"[axis], self._residual, self._residual)

    def error_reductions(self) -> np.ndarray:
        self._weight_new_elements()
        x, y = self._weighted
        squares = sum(np.square(x.T @ (y.T @ residual.T).T) for residual in self._residual)
        return squares / np.outer(*self._norms) ** 2

    def normal_equations(self, terms: TermIndices) -> NormalEquations:
        (rows, x, i), (columns, y, j) = map(_window, self._weighted, terms.T)
        window = self._residual[:, rows, columns]

        def subtract(change: Coefficients) -> None:
            matrix = np.zeros((x.shape[1], y.shape[1]))
            for residual, matrix[i, j] in zip(window, change.T):
                residual -= x @ (y @ matrix.T).T

        products = np.stack([((x.T @ residual) @ y)[i, j] for residual in window], axis=1)
        return NormalEquations(_gram(x, i) * _gram(y, j), products, subtract)

    def _weight_new_elements(self) -> None:
        """Weight the values of the elements that the axes have gained."""
        for n, (axis, roots) in enumerate(zip(self.axes, self._roots)):
            if len(axis) > len(self._norms[n]):
                self._weighted[n] = values = axis.values.copy()
                values.data *= roots[values.indices]
                self._norms[n] = np.maximum(np.sqrt(values.power(2).sum(axis=0)), MIN_NORM)


def _with_regularisation_points(sites: np.ndarray) -> np.ndarray:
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
    extra = np.maximum(np.bincount(gap) - 1, 1)
    return np.where(points == sites[gap], 1, REGULARISATION_WEIGHT / np.sqrt(extra[gap]))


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
    for start in range(0, values.shape[0], BLOCK_ROWS):
        run = by_point[start : start + BLOCK_ROWS]
        met = np.flatnonzero(np.bincount(run.indices))
        block = run[:, met].toarray()
        gram[np.ix_(met, met)] += block.T @ block
    return gram[which][:, which]
