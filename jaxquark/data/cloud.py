"""The weighted least-squares problem of data at scattered points."""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from jaxtyping import Float
from scipy import sparse
from scipy.spatial import KDTree

from jaxquark.axis.quadrature import lattice
from jaxquark.data.axis import AxisCandidates
from jaxquark.data.guesses import Points, Values, thin_plate
from jaxquark.data.pursuit import Coefficients, NormalEquations, TermIndices

REGULARISATION_POINTS = 2048  # denser toward the boundary, where polynomials oscillate most
REGULARISATION_WEIGHT = 3000  # of all those in holes, in samples, if the fit explains nothing
HOLE_RADIUS = 1.5  # mean spacings from the nearest sample at which such a point has full weight
MIN_SUPPORT = 0.5  # samples at its usual height that a term must meet, or it would be free to grow
MIN_ROWS = 6  # of points in the narrowest strip that is searched though its parent is unused
GROUP_SIZE = 400  # terms; their Gram matrix costs the square of this at each point
CHUNK_ENTRIES = 2**19  # of a dense block of values, which then stays in the cache


class Sites(NamedTuple):
    """The points of the data, followed by the regularisation points, and the elements on both."""

    points: Points
    shares: Float[np.ndarray, " extra"]  # of `REGULARISATION_WEIGHT`; near 0 beside a sample
    axes: tuple[AxisCandidates, ...]

    @classmethod
    def of(cls, points: Points, variables: int) -> "Sites":
        extra = np.zeros((REGULARISATION_POINTS, 2))
        extra[:, :variables] = np.sin(np.pi / 2 * lattice(REGULARISATION_POINTS, variables)) ** 2
        both, per_side = np.r_[points, extra], len(points) ** (1 / variables)
        distances = KDTree(points).query(extra)[0]
        shares = np.minimum(distances * per_side / HOLE_RADIUS, 1) ** 4 / REGULARISATION_POINTS
        min_sites = MIN_ROWS * len(points) / per_side
        return cls(
            both, shares, tuple(AxisCandidates(t, at, min_sites) for t, at in zip(both.T, points.T))
        )


class Cloud:
    """Weighted samples, and regularisation points with values from a thin-plate spline.

    Such a value may be off by the variance of the data, and a sample by the error of the fit. Their
    weights have the inverse ratio, so a noisy fit is regularised and an accurate one left alone.
    A sample of weight 0 is held out.
    """

    def __init__(
        self, sites: Sites, values: Values, weights: np.ndarray, noise_sq: float = 0
    ) -> None:
        """`noise_sq` is a squared error that the values have beyond their residual."""
        self.axes, self._shares, self._noise_sq = sites.axes, sites.shares, noise_sq
        used = weights > 0
        self._count, self.channels = values.shape
        points, extra = np.split(sites.points, [self._count])
        guesses = thin_plate(points[used], values[used], weights[used], extra)
        self._targets, self._weights = np.r_[values, guesses], np.r_[weights, 0 * extra[:, 0]]
        self._spread_sq = weights @ np.sum((values - np.average(values, 0, weights)) ** 2, axis=1)
        self._norms_sq = np.zeros((0, 0))

    @property
    def residual(self) -> Values:
        """Of all samples, held out or not."""
        return self._residual[: self._count]

    def group_size(self, terms: int) -> int:
        return GROUP_SIZE

    def reset(self, terms: TermIndices, coefficients: Coefficients) -> float:
        self._residual = self._targets.copy()
        _Columns.of(self.axes, terms).subtract(self._residual, coefficients)
        weights = self._weights[: self._count]
        error_sq = float(weights @ np.sum(self.residual**2, axis=1))
        unexplained = (
            min((error_sq + self._noise_sq) / self._spread_sq, 1) if self._spread_sq else 0
        )
        self._weights[self._count :] = unexplained * REGULARISATION_WEIGHT * self._shares
        return error_sq

    def residual_sq(self, axis: int) -> np.ndarray:
        return self._weights * np.sum(self._residual**2, axis=1)

    def error_reductions(self) -> np.ndarray:
        x, y = (axis.by_point for axis in self.axes)
        if self._norms_sq.shape != (x.shape[1], y.shape[1]):
            weights = self._weights * (np.arange(len(self._weights)) < self._count)
            self._norms_sq = _weighted_products(x.power(2), y.power(2), weights)
        squares = sum(_weighted_products(x, y, self._weights * r) ** 2 for r in self._residual.T)
        least_sq = MIN_SUPPORT * np.outer(*(1 / (2 * axis.rows[:, 0] + 1) for axis in self.axes))
        return squares / np.where(self._norms_sq > least_sq, self._norms_sq, np.inf)

    def normal_equations(self, terms: TermIndices) -> NormalEquations:
        columns = _Columns.of(self.axes, terms)
        gram, products = np.zeros((len(terms),) * 2), np.zeros((len(terms), self.channels))
        for points, x, y in columns.chunks(self._weights[columns.points] > 0):
            roots = np.sqrt(self._weights[points])
            block = (x * roots)[columns.places[0]]
            block *= y[columns.places[1]]
            gram += block @ block.T
            products += block @ (roots[:, None] * self._residual[points])
        return NormalEquations(
            gram, products, lambda change: columns.subtract(self._residual, change)
        )


class _Columns(NamedTuple):
    """Some terms on the points that they meet."""

    points: np.ndarray
    values: list[sparse.csr_array]  # of the distinct elements of each axis
    places: list[np.ndarray]  # of each term's elements among those

    @classmethod
    def of(cls, axes: tuple[AxisCandidates, ...], terms: TermIndices) -> "_Columns":
        distinct, places = zip(*(np.unique(at, return_inverse=True) for at in terms.T))
        x, y = (axis.values[:, at].tocsr() for axis, at in zip(axes, distinct))
        points = np.flatnonzero((np.diff(x.indptr) > 0) & (np.diff(y.indptr) > 0))
        return cls(points, [x[points], y[points]], list(places))

    def chunks(self, wanted: np.ndarray) -> Iterator[tuple[np.ndarray, ...]]:
        rows = np.flatnonzero(wanted)
        for chunk in np.array_split(rows, len(rows) * len(self.places[0]) // CHUNK_ENTRIES + 1):
            yield self.points[chunk], *(v[chunk].toarray().T.copy() for v in self.values)

    def subtract(self, residual: Values, coefficients: Coefficients) -> None:
        x, y = self.values
        matrix = np.zeros((x.shape[1], y.shape[1]))
        for channel, column in enumerate(coefficients.T):
            matrix[tuple(self.places)] = column
            residual[self.points, channel] -= y.multiply(x @ matrix).sum(axis=1)


def _weighted_products(x: sparse.csr_array, y: sparse.csr_array, weights: np.ndarray) -> np.ndarray:
    """The matrix xᵀ diag(weights) y, in single precision: it only ranks the candidates."""
    if y.shape[1] == 1:
        return x.T @ (y.toarray() * weights[:, None])
    products = np.zeros((x.shape[1], y.shape[1]))
    step, weights = math.ceil(CHUNK_ENTRIES / max(products.shape)), weights.astype(np.float32)
    for chunk in (slice(start, start + step) for start in range(0, len(weights), step)):
        products += x[chunk].toarray().T @ (y[chunk].toarray() * weights[chunk, None])
    return products
