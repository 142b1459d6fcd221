"""The weighted least-squares problem of samples at scattered points."""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np
from scipy import sparse

from jaxquark._util.arrays import norms_sq
from jaxquark.poly.series import Values
from jaxquark.pursuit.pyramid import AxisCandidates
from jaxquark.pursuit.rounds import Coefficients, NormalEquations, TermIndices

GUESS_WEIGHT = 3000  # of all guesses in holes, in samples, if the fit explains nothing
MIN_SUPPORT = 0.5  # samples at its usual height that a term must meet, or it would be free to grow
GROUP_SIZE = 400  # terms; their Gram matrix costs the square of this at each point
CHUNK_ENTRIES = 2**19  # of a dense block of values, which then stays in the cache


class Sites(NamedTuple):
    """The elements at the samples, and then at points that have only guesses."""

    axes: tuple[AxisCandidates, ...]
    values: list[sparse.csc_array]
    shares: np.ndarray  # of `GUESS_WEIGHT`, for each guess
    norms_sq: np.ndarray  # of all products on the samples, y by x; infinite if they meet too few

    @classmethod
    def of(
        cls, axes: tuple[AxisCandidates, ...], weights: np.ndarray, shares: np.ndarray
    ) -> "Sites":
        values = [axis.values(np.arange(len(axis))) for axis in axes]
        x, y = (own[: len(weights)].astype(np.float32).power(2).tocsr() for own in values)
        sums = _weighted_products(y, x, weights)
        least = MIN_SUPPORT * np.outer(axes[1].heights, axes[0].heights) ** 2
        return cls(axes, values, shares, np.where(sums > least, sums, np.inf))


class Cloud:
    """Weighted samples, and guesses that keep a fit from oscillating where there are none.

    A guess may be off by the variance of the data, and a sample by the error of the fit. Their
    weights have the inverse ratio, so a noisy fit is regularised and an accurate one left alone.
    A sample of weight 0 is held out.
    """

    def __init__(self, sites: Sites, values: Values, weights: np.ndarray, guesses: Values) -> None:
        self._sites, self.axes = sites, sites.axes
        self._count, self.channels = values.shape
        self._targets, self._weights = np.r_[values, guesses], np.r_[weights, 0 * sites.shares]
        self._spread_sq = weights @ norms_sq(values - np.average(values, 0, weights))

    @property
    def residual(self) -> Values:
        """Of all samples, held out or not."""
        return self._residual[: self._count]

    def group_size(self, terms: int) -> int:
        return GROUP_SIZE

    def reset(self, terms: TermIndices, coefficients: Coefficients) -> float:
        self._residual = self._targets.copy()
        _Columns.of(self._sites, terms).subtract(self._residual, coefficients)
        error_sq = float(self._weights[: self._count] @ norms_sq(self.residual))
        unexplained = min(error_sq / self._spread_sq, 1) if self._spread_sq else 0
        self._weights[self._count :] = unexplained * GUESS_WEIGHT * self._sites.shares
        return error_sq

    def error_reductions(self, term_penalty: float) -> Iterator[tuple[int, np.ndarray]]:
        squares = sum(self._correlations(self._weights * r) ** 2 for r in self._residual.T)
        yield 0, squares / self._sites.norms_sq

    def _correlations(self, values: np.ndarray) -> np.ndarray:
        """The sums of all products times the values, by the pyramid algorithm on each axis."""
        x, y = self.axes
        smooth, local = values[:, None] * y.smooth, sparse.diags_array(values) @ y.bsplines
        with_local = x.from_products((local.T @ x.smooth).T, (x.bsplines.T @ local).toarray())
        return y.from_products(x.analyse(smooth).T, with_local.T.copy())

    def equations(self, terms: TermIndices) -> Callable[[np.ndarray], NormalEquations]:
        return lambda group: self._equations(terms[group])

    def _equations(self, terms: TermIndices) -> NormalEquations:
        columns = _Columns.of(self._sites, terms)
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
    def of(cls, sites: Sites, terms: TermIndices) -> "_Columns":
        distinct, places = zip(*(np.unique(at, return_inverse=True) for at in terms.T))
        x, y = (values[:, at].tocsr() for values, at in zip(sites.values, distinct))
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
    if x.shape[1] == 1:
        return (x.toarray().T * weights) @ y
    products = np.zeros((x.shape[1], y.shape[1]))
    step, weights = CHUNK_ENTRIES // max(products.shape) + 1, weights.astype(np.float32)
    for chunk in (slice(start, start + step) for start in range(0, len(weights), step)):
        products += x[chunk].toarray().T @ (y[chunk].toarray() * weights[chunk, None])
    return products
