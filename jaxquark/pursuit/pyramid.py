"""The candidate elements of one axis, and the pyramid algorithm for their sums and products.

No matrix of their values is formed. Each element is a few B-splines of its level, each of those a
few of the next, and a point takes its value from the finest level that reaches it. So work and
memory grow like the number of points.
"""

from collections.abc import Iterator
from functools import cached_property
from itertools import pairwise
from typing import Any

import numpy as np
from jaxtyping import Float
from scipy import sparse

from jaxquark._util.arrays import runs
from jaxquark.frame.indices import Kind, Rows
from jaxquark.frame.parameters import MAX_LEVEL
from jaxquark.poly.candidates import polynomials
from jaxquark.poly.dictionary import Dictionary
from jaxquark.pursuit import masks
from jaxquark.pursuit.masks import DEGREE, FRAME, REACH

BASE_PENALTY_WEIGHT = 0.25  # that of the constant
SPLINE_PENALTY_WEIGHT = 2  # added: a spline chosen too early for smooth data takes many to undo
GAP_MARGIN = 0.99  # a gap that equals a cell, up to rounding, must not bring a further level
POLYNOMIALS = 32  # beyond this degree the splines do as well, and they are cheaper to evaluate
DENSE_VALUES = 2**22  # of the polynomials; a long axis has fewer of them
LAST_QUARKLETS = 17  # their level; finer ones would take most of the memory, and seldom enter
MOST_HALVED = 2**20  # cells, on all levels together
CHUNK = 2**16  # elements whose norms are computed at a time


class AxisCandidates:
    """Polynomials, and the quarks and quarklets of degree 0 that the sites can determine.

    Args:
        points: Where values are needed, in any order.
        sites: Where the data are, in ascending order. No element is much finer than their spacing.
        is_periodic: Whether the elements must join smoothly at the ends.
    """

    def __init__(self, points: np.ndarray, sites: np.ndarray, is_periodic: bool = False) -> None:
        rows = [smooth_rows(points, sites, is_periodic)]
        self.smooth = Dictionary(FRAME, rows[0]).sample(points)
        self.refinements, own, kept = [], [], [np.arange(FRAME.order)]
        levels = np.zeros(len(points), int)
        for level, halved in enumerate(halved_cells(sites, MOST_HALVED), 1):
            ends = np.array([0, 2**level - 2] if is_periodic else [], int)
            region = _widened(np.union1d(2 * halved, ends), REACH, REACH + 1, 2**level)
            near = np.flatnonzero(levels == level - 1)
            cells = np.minimum(points[near] * 2.0**level, 2**level - 1).astype(np.int64)
            levels[near] += _places(region, cells)[1]
            kept.append(_widened(region, 0, DEGREE, 2**level + DEGREE))
            self.refinements.append(_on(kept[-1], masks.refinement(level, kept[-2])))
            quarks = quarks_on(level, halved)
            new, columns = masks.elements(
                level, quarks, halved if level <= LAST_QUARKLETS else halved[:0], is_periodic
            )
            rows.append(new)
            own.append(_on(kept[-1], columns))
        self.rows = np.concatenate(rows)
        del rows
        self.is_smooth = np.arange(len(self.rows)) < self.smooth.shape[1]
        self._ends = np.cumsum([0, *map(len, kept)])
        self._masks = _diagonal_blocks([sparse.csc_array((FRAME.order, 0)), *own])
        del own
        self.bsplines = self._at(points, levels, kept)

    def __len__(self) -> int:
        return len(self.rows)

    @cached_property
    def penalty_weights(self) -> Float[np.ndarray, " element"]:
        """The weights of the penalty: a term costs `term_penalty` times the sum of its two.

        A weight grows like the logarithm of the number of elements that are no finer. So does the
        largest reduction of the squared error that one of them achieves on pure noise.
        """
        degree, level = self.rows[:, :2].T
        splines = SPLINE_PENALTY_WEIGHT + np.log(2.0**level + DEGREE)
        return BASE_PENALTY_WEIGHT + np.where(level > 0, splines, np.log1p(degree))

    @cached_property
    def heights(self) -> Float[np.ndarray, " element"]:
        """About the largest value of each spline, and the root mean square of each polynomial."""
        largest = np.maximum.reduceat(np.r_[abs(self._masks.data), 0], self._masks.indptr)[:-1]
        return np.r_[1 / (1 + self.rows[: self.smooth.shape[1], 0]), largest / 2]

    def supports(self, elements: np.ndarray) -> Float[np.ndarray, "n 2"]:
        _, level, shift, kind = self.rows[elements].T
        ends = np.c_[shift, shift + FRAME.order] + np.outer(kind == Kind.PAPER, [-DEGREE, 0])
        return (ends / 2.0 ** level[:, None]).clip(0, 1)

    def synthesise(self, coefficients: Float[np.ndarray, "element n"]) -> np.ndarray:
        """The values of sums of elements at the points."""
        smooth, local = np.split(coefficients, [self.smooth.shape[1]])
        on_levels = self._masks @ local
        for (coarse, fine), refinement in zip(pairwise(self._levels), self.refinements):
            on_levels[fine] += refinement @ on_levels[coarse]
        values = self.bsplines @ on_levels
        values += self.smooth @ smooth
        return values

    def analyse(self, values: Float[np.ndarray, "point n"]) -> np.ndarray:
        """The sums over the points of each element times the values: the transpose of that."""
        return self.from_products(self.smooth.T @ values, self.bsplines.T @ values)

    def from_products(self, smooth: np.ndarray, on_levels: np.ndarray) -> np.ndarray:
        """The same, from those sums for the polynomials and for `bsplines`, which it overwrites."""
        for (coarse, fine), refinement in [*zip(pairwise(self._levels), self.refinements)][::-1]:
            on_levels[coarse] += refinement.T @ on_levels[fine]
        return np.concatenate([smooth, self._masks.T @ on_levels])

    def values(self, elements: np.ndarray) -> sparse.csc_array:
        """The matrix for ascending elements. It has 17 entries in a row for each whole level."""
        count = self.smooth.shape[1]
        own, bsplines = self._masks[:, elements[elements >= count] - count], self.bsplines.tocsc()
        level, columns = bsplines[:, self._levels[-1]], []
        for n, numbers in [*enumerate(self._levels)][::-1]:
            if n < len(self.refinements):
                level = bsplines[:, numbers] + level @ self.refinements[n]
            columns.append(level @ (here := own[numbers])[:, np.diff(here.indptr) > 0])
            if numbers.start <= own.indices.min(initial=numbers.start):
                break
        smooth = sparse.csc_array(self.smooth[:, elements[elements < count]])
        return sparse.hstack([smooth, *columns[::-1]], "csc")

    @property
    def _levels(self) -> list[slice]:
        return [slice(*ends) for ends in pairwise(self._ends)]

    def _at(self, points: np.ndarray, levels: np.ndarray, kept: list[np.ndarray]) -> Any:
        values, first = np.zeros((len(points), FRAME.order)), np.zeros(len(points), np.int32)
        for level in np.flatnonzero(np.bincount(levels)).tolist():
            own = levels == level
            values[own], numbers = masks.bsplines(level, points[own])
            first[own] = self._ends[level] + np.searchsorted(kept[level], numbers)
        indices = first[:, None] + np.arange(FRAME.order, dtype=np.int32)
        starts = FRAME.order * np.arange(len(points) + 1, dtype=np.int32)
        shape = len(points), self._ends[-1]
        return sparse.csr_array((values.ravel(), indices.ravel(), starts), shape)


class InnerProducts:
    """Those of an axis's elements, as sums over its points with weights."""

    def __init__(self, axis: AxisCandidates, weights: np.ndarray) -> None:
        self._masks, self._count = axis._masks, axis.smooth.shape[1]
        self._smooth = axis.analyse(weights[:, None] * axis.smooth)
        direct = (axis.bsplines.T @ (sparse.diags_array(weights) @ axis.bsplines)).tocsc()
        masses = [direct[level, level] for level in axis._levels]
        del direct
        for n, refinement in [*enumerate(axis.refinements)][::-1]:
            masses[n] = (masses[n] + refinement.T @ (masses[n + 1] @ refinement)).tocsc()
        self._mass = _diagonal_blocks(masses)
        first, last = (masses[0].shape[0], 0), (0, masses[-1].shape[0])
        steps = [sparse.csc_array(first), *axis.refinements, sparse.csc_array(last)]
        self._refinement = _diagonal_blocks(steps).tocsr()  # from each level to the next

    @cached_property
    def norms_sq(self) -> Float[np.ndarray, " element"]:
        chunks = (self._masks[:, n : n + CHUNK] for n in range(0, self._masks.shape[1], CHUNK))
        local = (chunk.multiply(self._mass @ chunk).sum(axis=0) for chunk in chunks)
        return np.concatenate([np.diag(self._smooth), *local])

    def gram(self, elements: np.ndarray) -> sparse.csr_array:
        """The matrix for ascending elements. Each pair meets on the level of the coarser one."""
        smooth, local = np.split(elements, [np.searchsorted(elements, self._count)])
        own = self._masks[:, local - self._count]
        moments = (self._mass @ own).T.tocsr()
        gram, coarser = moments @ own, []
        while (moments := moments @ self._refinement).nnz:
            coarser.append(moments)
        if coarser:
            across = sum(coarser[1:], coarser[0]) @ own
            gram = gram + across + across.T
        corner, side = (sparse.csr_array(self._smooth[at][:, smooth]) for at in (smooth, local))
        blocks = [[corner, side.T.tocsr()], [side, gram.tocsr()]]
        return sparse.block_array(blocks, format="csr")


def smooth_rows(points: np.ndarray, sites: np.ndarray, is_periodic: bool) -> Rows:
    """The polynomials or the waves that the sites can determine."""
    count = min(len(sites), POLYNOMIALS, max(DENSE_VALUES // len(points), 2))
    return polynomials(count, is_periodic=is_periodic)


def quarks_on(level: int, halved: np.ndarray) -> np.ndarray:
    """The shifts of those that meet some cells of the level before."""
    return _widened(2 * halved + DEGREE, DEGREE, 1, 2**level + DEGREE) - DEGREE


def halved_cells(sites: np.ndarray, most: int) -> Iterator[np.ndarray]:
    """For each level, the cells that meet a gap between sites that is shorter than they are."""
    low, high, total = sites[:-1], sites[1:], 0
    for level in range(MAX_LEVEL):
        is_short = high - low < GAP_MARGIN / 2**level
        low, high = low[is_short], high[is_short]
        cells = np.minimum(np.c_[low, high].ravel() * 2.0**level, 2**level - 1).astype(np.int64)
        cells = cells[np.diff(cells, prepend=-1) > 0]
        if not len(cells) or (total := total + len(cells)) > most:
            return
        yield cells


def _widened(numbers: np.ndarray, below: int, above: int, end: int) -> np.ndarray:
    """All numbers from 0 up to `end` that are so near to one of some ascending ones."""
    stops = np.minimum(numbers + above + 1, end)
    starts = np.maximum(numbers - below, np.r_[0, stops[:-1]])
    return runs(stops - starts, starts)[1]


def _places(ascending: np.ndarray, numbers: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Where the numbers are among others, and whether they are there at all."""
    places = np.searchsorted(ascending[:-1], numbers)
    return places, ascending[places] == numbers


def _on(kept: np.ndarray, columns: sparse.csc_array) -> sparse.csc_array:
    """Only the kept rows."""
    places, is_kept = _places(kept, columns.indices)
    arrays = columns.data * is_kept, places.astype(np.int32), columns.indptr.astype(np.int32)
    matrix = sparse.csc_array(arrays, (len(kept), columns.shape[1]))
    matrix.eliminate_zeros()
    return matrix


def _diagonal_blocks(blocks: list[sparse.csc_array]) -> sparse.csc_array:
    """SciPy's `block_diag` takes several times the memory."""
    rows, columns = np.cumsum([(0, 0), *(block.shape for block in blocks)], 0, np.int32).T
    counts = np.concatenate([[0], *(np.diff(block.indptr) for block in blocks)])
    indices = np.concatenate([block.indices + first for block, first in zip(blocks, rows)])
    data = np.concatenate([block.data for block in blocks])
    return sparse.csc_array((data, indices, counts.cumsum(dtype=np.int32)), (rows[-1], columns[-1]))
