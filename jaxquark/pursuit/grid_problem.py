"""The least-squares problem of values on a tensor grid, whose sums split into one for each axis."""

import math
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Float
from scipy import sparse

from jaxquark.pursuit.pyramid import AxisCandidates, InnerProducts
from jaxquark.pursuit.rounds import Coefficients, NormalEquations, TermIndices

GUESS_SHARE = 0.001  # of the squared error on the data that guesses within their slack may add
BETWEEN = 2  # times the goal, by which guesses may be missed in any case
MIN_NORM = 1e-3  # of an element's height, by which a correlation is divided: it may miss the points
SMALLEST_GROUP = 300  # below it Python's overhead takes over
ROUND_WORK = 1e9  # terms times the squared size of their groups: about a quarter of a second
DENSE = 2500  # elements, beyond which a Gram matrix stays sparse
BLOCK = 2**17  # products that are screened at a time


class GridAxis(NamedTuple):
    points: np.ndarray  # ascending
    weights: np.ndarray  # 1 where there are data, and less between
    sites: np.ndarray  # no element is much finer than their spacing
    is_periodic: bool = False


class GridValues(NamedTuple):
    """What is to be fitted. The error counts where it is `measured`; the others are guesses."""

    axes: Sequence[GridAxis]
    values: Float[np.ndarray, "x y channel"]
    measured: Bool[np.ndarray, "x y"]
    slack: float = 0  # how far the guesses may be off, as a root mean square
    keeps_all: bool = False  # whether the terms are to interpolate, however many that takes


class Grid:
    """The residual of a fit of grid values.

    Guesses count with their weights until the fit is within their slack. From then on their
    residual is scaled down, so they only keep a change of the fit about as small as on the data.
    """

    def __init__(self, given: GridValues, goal: float) -> None:
        self.given, self.channels = given, given.values.shape[-1]
        self.axes = tuple(AxisCandidates(a.points, a.sites, a.is_periodic) for a in given.axes)
        self._products = [InnerProducts(a, own.weights) for a, own in zip(self.axes, given.axes)]
        self._dense_grams = [
            products.gram(np.arange(len(axis))).toarray() if len(axis) <= DENSE else None
            for axis, products in zip(self.axes, self._products)
        ]
        self._weights = np.outer(*(axis.weights for axis in given.axes))
        self.goal_sq = goal**2 * self._weights.sum(where=given.measured)
        guessed = self._weights.sum(where=~given.measured)
        self._slack_sq = given.slack**2 * guessed
        self._allowed_sq = max(given.slack, BETWEEN * goal) ** 2 * guessed
        self._targets = np.moveaxis(given.values, -1, 0)

    def group_size(self, terms: int) -> int:
        return max(SMALLEST_GROUP, math.isqrt(int(ROUND_WORK) // terms))

    def _values(self, terms: TermIndices, coefficients: Coefficients) -> np.ndarray:
        """Those of a fit, with the channels first."""
        (x, y), (used, i) = self.axes, np.unique(terms[:, 0], return_inverse=True)
        values = np.empty(self._targets.shape)
        for channel, column in enumerate(coefficients.T):
            matrix, lines = np.zeros((len(y), len(used))), np.zeros((len(x), len(y.smooth)))
            matrix[terms[:, 1], i] = column
            lines[used] = y.synthesise(matrix).T
            values[channel] = x.synthesise(lines)
        return values

    def reset(self, terms: TermIndices, coefficients: Coefficients) -> float:
        """If guesses are missed by more than is allowed, the goal is missed by that factor."""
        self.residual = self._targets - self._values(terms, coefficients)
        measured = self.given.measured
        squares = np.einsum("cxy,cxy->xy", self.residual, self.residual) * self._weights
        measured_sq = float(np.vdot(squares, measured))
        guessed_sq = float(np.vdot(squares, ~measured))
        weighted = self.residual * self._weights
        is_near = guessed_sq <= self._slack_sq
        if is_near and guessed_sq > GUESS_SHARE * measured_sq and coefficients.any():
            weighted *= np.where(measured, 1, GUESS_SHARE * measured_sq / guessed_sq)
        self._lines = list(map(self.axes[0].analyse, weighted))
        if guessed_sq <= self._allowed_sq:
            return measured_sq
        return max(measured_sq, self.goal_sq * guessed_sq / (self._allowed_sq or guessed_sq))

    def error_reductions(self, term_penalty: float) -> Iterator[tuple[int, np.ndarray]]:
        (x, y), pairs = self.axes, zip(self.axes, self._products)
        down, across = (1 / np.maximum(p.norms_sq, (MIN_NORM * a.heights) ** 2) for a, p in pairs)
        inverse = 1 / self.given.axes[1].weights  # for the Cauchy-Schwarz inequality
        for first in range(0, len(x), step := max(BLOCK // len(y), 16)):
            rows = slice(first, first + step)
            bounds = sum(lines[rows] ** 2 for lines in self._lines) @ inverse * down[rows]
            if not first or np.any(bounds > term_penalty * x.penalty_weights[rows]):
                squares = sum(np.square(y.analyse(lines[rows].T.copy())) for lines in self._lines)
                yield first, squares * across[:, None] * down[rows]

    def _correlations(self, terms: TermIndices) -> Coefficients:
        """The weighted sums of the terms times the residual."""
        used, i = np.unique(terms[:, 0], return_inverse=True)
        return np.stack([self.axes[1].analyse(a[used].T)[terms[:, 1], i] for a in self._lines], 1)

    def _gram(self, axis: int, elements: np.ndarray) -> Any:
        if (whole := self._dense_grams[axis]) is not None:
            return whole[elements].take(elements, axis=1)
        matrix = self._products[axis].gram(elements)
        return matrix.toarray() if len(elements) <= DENSE else matrix

    def equations(self, terms: TermIndices) -> Callable[[np.ndarray], NormalEquations]:
        """The residual stays as it is, and Gram matrices account for the changes since."""
        used, places = zip(*(np.unique(at, return_inverse=True) for at in terms.T))
        grams = list(map(self._gram, range(2), used))
        first = self._correlations(terms)
        changes, is_changed = np.zeros_like(first), np.zeros(len(terms), bool)

        def of(group: np.ndarray) -> NormalEquations:
            (rows, i), (columns, j) = (np.unique(at[group], return_inverse=True) for at in places)
            x, y = _columns(grams[0], rows), _columns(grams[1], columns)
            meets = [(abs(own).sum(axis=1) > 0)[at] for own, at in zip((x, y), places)]
            near = np.flatnonzero(is_changed & meets[0] & meets[1])
            left, right = x[places[0][near]], y[places[1][near]]
            since = [_dense(left.T @ (right * c[:, None]))[i, j] for c in changes[near].T]
            gram = _dense(x[rows])[:, i][i] * _dense(y[columns])[:, j][j]

            def subtract(change: Coefficients) -> None:
                changes[group], is_changed[group] = change, change.any(axis=1)

            return NormalEquations(gram, first[group] - np.transpose(since), subtract)

        return of


def _columns(symmetric: Any, numbers: np.ndarray) -> Any:
    columns = symmetric[numbers].T
    return columns.tocsr() if sparse.issparse(columns) else columns.copy()


def _dense(matrix: Any) -> np.ndarray:
    return matrix.toarray() if sparse.issparse(matrix) else matrix
