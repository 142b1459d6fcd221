"""The samples on each cell's grid: all of them, or in frugal sampling a few rows and columns.

A function of low rank shows it on the first cells. All cells then share those few lines, and pay
only for coordinates that are new. Otherwise each takes its own, by adaptive cross approximation.
"""

from collections.abc import Callable

import numpy as np
from jaxtyping import Bool, Inexact

from jaxquark.formats.interpolation import SAMPLES, analysis, cell_nodes, sample_lines
from jaxquark.frame import hats
from jaxquark.pointwise.tolerance import Tolerance
from jaxquark.poly.series import Points, Values, grid_points
from jaxquark.sampling.sizes import ByOutput

MOST_SHARED = 7  # lines along each axis; a higher rank on so small a grid is no sign of anything
EXACT = 1e-13  # of the largest value: a smaller residual is rounding
SHARE = 1 / 12  # of the allowed error, for the residual of a cell's own cross
ROUGH = 1 / 4  # of the error of the interpolants on its lines, if that will have the cell halved
CHECKS = 7  # entries on no line of a cell's cross that must agree with it
UNSEEN = 3  # times the largest residual of those: what the other entries may have

Grids = Inexact[np.ndarray, "cells samples samples outputs"]


class SharedCross:
    """f from its values on some lines through pivots, each of which it asks for once."""

    def __init__(self, f: Callable[[Points], Values], pivots: Points, outputs: np.ndarray) -> None:
        self._f, self._pivots, self._outputs = f, pivots, outputs
        self._lines: list[dict[float, np.ndarray]] = [{}, {}]

    @classmethod
    def of(
        cls, f: Callable[[Points], Values], points: Points, values: Values
    ) -> "SharedCross | None":
        """By complete pivoting on a tensor grid in any order. None unless its rank is low."""
        (xs, rows), (ys, columns) = (np.unique(t, return_inverse=True) for t in points.T)
        grid = np.zeros((len(xs), len(ys), values.shape[1]), values.dtype)
        grid[rows, columns] = values
        residual = grid / np.maximum(abs(values).max(axis=0), np.finfo(float).tiny)
        found: list[tuple] = []
        while abs(residual).max() > EXACT:
            if len(found) == MOST_SHARED:
                return None
            i, j, output = np.unravel_index(abs(residual).argmax(), residual.shape)
            residual = residual - np.multiply.outer(
                residual[:, j, output], residual[i] / residual[i, j, output]
            )
            found.append((i, j, output))
        i, j, outputs = np.array(found, int).reshape(-1, 3).T
        cross = cls(f, np.c_[xs[i], ys[j]], outputs)
        cross._lines = [dict(zip(xs, grid[:, j])), dict(zip(ys, grid[i].swapaxes(0, 1)))]
        return cross if found else None

    def __call__(self, points: Points) -> Values:
        """By the elimination that found the pivots, which is stable where the inverse is not."""
        count, own = len(self._pivots), np.arange(len(self._pivots))
        x, y = np.r_[self._pivots, points].T
        columns, rows = self._along(0, x)[:, own, self._outputs], self._along(1, y)
        for k in range(count):
            columns[:, k] /= columns[k, k]
            later = rows[own[k + 1 :], k, self._outputs[k + 1 :]]
            columns[:, k + 1 :] -= np.outer(columns[:, k], later)
            rows[:, k + 1 :] -= columns[k + 1 : count, k, None] * rows[:, k, None]
        return np.einsum("mk,mko->mo", columns[count:], rows[count:])

    def _along(self, axis: int, t: np.ndarray) -> Inexact[np.ndarray, "m pivots outputs"]:
        lines, (distinct, which) = self._lines[axis], np.unique(t, return_inverse=True)
        if new := [s for s in distinct.tolist() if s not in lines]:
            points = np.tile(self._pivots, (len(new), 1))
            points[:, axis] = np.repeat(new, len(self._pivots))
            lines.update(zip(new, self._f(points).reshape(len(new), len(self._pivots), -1)))
        return np.array([lines[s] for s in distinct.tolist()])[which]


class CellCrosses:
    """Adaptive cross approximation on the grids of many cells at once."""

    def __init__(
        self,
        f: Callable[[Points], Values],
        points: Points,
        tolerance: Tolerance,
        random: np.random.Generator,
    ) -> None:
        self._f, self._lengths = f, tolerance.lengths
        self._points = points.reshape(-1, SAMPLES, SAMPLES, 2)
        self._is_known, self._is_on_a_line, corners = np.zeros((3, *self._points.shape[:3]), bool)
        self._values: Grids = np.zeros((*corners.shape, tolerance.outputs))
        corners[:, :: SAMPLES - 1, :: SAMPLES - 1] = True
        self._take(corners)
        self._fit = np.zeros_like(self._values)
        self._tails = 0 * self._lengths(self._values[:, 0, 0])  # of the series on the lines
        self._ranks = random.random(corners.shape)  # the lowest off the lines are the checks
        self._ranks[:, 1 :: SAMPLES - 3, 1 :: SAMPLES - 3] = -1  # they miss most beside a corner

    def completed(self, allowed: Callable[[ByOutput], ByOutput]) -> tuple[Values, ByOutput]:
        """All entries and their errors, once the checks of each cell agree with its cross."""
        is_active = np.ones(len(self._points), bool)
        while True:
            order = np.where(self._is_on_a_line, 2, self._ranks)
            last = np.partition(order.reshape(len(order), -1), CHECKS - 1)[:, CHECKS - 1]
            self._take((order <= last[:, None, None]) & is_active[:, None, None])
            values, is_known = self._values, self._is_known[..., None]
            moduli = self._lengths(values)
            limits = allowed(np.where(is_known, moduli, np.inf).min(axis=(1, 2)) / 2)
            limits = np.where(self._tails > limits / SHARE, ROUGH * self._tails, limits)
            limits = np.maximum(limits, EXACT / 10 * moduli.max(axis=(1, 2)))
            residuals = (values - self._fit) * (is_known & ~self._is_on_a_line[..., None])
            doubts = self._lengths(residuals).max(axis=(1, 2))
            if not (is_active := (doubts > limits).any(axis=1)).any():
                found = np.where(is_known, values, self._fit)
                return found.reshape(-1, values.shape[-1]), UNSEEN * doubts
            at = np.flatnonzero(is_active)
            i = _largest(abs(residuals[at]) / limits[at, None, None])[0]
            self._add_lines(at, i, limits[at])

    def _add_lines(self, at: np.ndarray, i: np.ndarray, limits: ByOutput) -> None:
        """A row of each of some cells, and the column in which its residual is largest."""
        (row, column), each = np.zeros((2, *self._is_known.shape), bool), np.arange(len(at))
        row[at, i] = True
        self._take(row)
        across = (self._values - self._fit)[at, i]
        j, output = _largest(abs(across) / limits[:, None])
        column[at, :, j] = True
        self._take(column)
        down = (self._values - self._fit)[at, :, j, output]
        self._fit = self._fit.astype(self._values.dtype, copy=False)
        self._fit[at] += (down / down[each, i, None])[..., None, None] * across[:, None]
        self._is_on_a_line |= row | column * (across.shape[-1] == 1)
        # The next check lies where both lines have large residuals, far from this pivot.
        sizes, t = (abs(down), abs(across).max(axis=2)), cell_nodes(0)
        self._ranks[at, *((s * abs(t - t[n, None])).argmax(1) for s, n in zip(sizes, (i, j)))] = -1
        for axis, line in enumerate([self._values[at, :, j], self._values[at, i]]):
            top = abs((analysis(axis) * hats.peaks(SAMPLES)[:, None])[-2:] @ line).sum(axis=1)
            self._tails[at] = np.maximum(self._tails[at], self._lengths(top))

    def _take(self, wanted: Bool[np.ndarray, "cells samples samples"]) -> None:
        if (wanted := wanted & ~self._is_known).any():
            found = self._f(self._points[wanted])
            self._values = self._values.astype(np.result_type(self._values, found), copy=False)
            self._values[wanted], self._is_known = found, self._is_known | wanted


def _largest(arrays: np.ndarray) -> tuple[np.ndarray, ...]:
    """The indices of the largest entry of each."""
    return np.unravel_index(arrays.reshape(len(arrays), -1).argmax(axis=1), arrays.shape[1:])


class FullGrids:
    """Gives the samples of cells, and for each how far they may be from f's own."""

    searches = 512  # of rough leaves for the tips of cusps, at a time
    is_refuted = False  # whether samples that it gave have proved wrong

    def __init__(self, f: Callable[[Points], Values], tolerance: Tolerance) -> None:
        self._f, self._tolerance = f, tolerance

    def values(self, points: Points) -> Values:
        """At any points."""
        return self._f(points)

    def first(self, boxes: np.ndarray) -> tuple[Values, ByOutput]:
        """On the cells of a tensor mesh, with which a tree starts."""
        return self._f(cell_points(boxes)), np.zeros((len(boxes), len(self._tolerance.largest)))

    def later(self, boxes: np.ndarray, floor: float) -> tuple[Values, ByOutput]:
        return self.first(boxes)


class FrugalGrids(FullGrids):
    """One entry of each cell checks the shared lines. If it fails, the tree is to start again."""

    searches = 3

    def __init__(self, f: Callable[[Points], Values], tolerance: Tolerance) -> None:
        super().__init__(f, tolerance)
        self._shared: SharedCross | None = None
        self._may_share, self._random = True, np.random.default_rng(0)

    def values(self, points: Points) -> Values:
        return (self._shared or self._f)(points)

    def first(self, boxes: np.ndarray) -> tuple[Values, ByOutput]:
        self._may_share, self.is_refuted = self._may_share and not self.is_refuted, False
        values, doubts = super().first(boxes)
        self._shared = (
            SharedCross.of(self._f, cell_points(boxes), values) if self._may_share else None
        )
        return values, doubts

    def later(self, boxes: np.ndarray, floor: float) -> tuple[Values, ByOutput]:
        points, tolerance = cell_points(boxes), self._tolerance

        def allowed(least: ByOutput) -> ByOutput:
            return SHARE * tolerance.allowed(tolerance.sizes(boxes, least), 0, floor)

        if not self._shared:
            return CellCrosses(self._f, points, tolerance, self._random).completed(allowed)
        values = self._shared(points)
        at = self._random.integers(SAMPLES**2, size=len(boxes)) + SAMPLES**2 * np.arange(len(boxes))
        doubts = tolerance.lengths(values[at] - (true := self._f(points[at])))
        rounding = EXACT * tolerance.lengths(values).reshape(len(boxes), SAMPLES**2, -1).max(axis=1)
        limits = np.maximum(allowed(tolerance.lengths(true)), rounding)
        self.is_refuted |= bool(np.any(doubts > limits))
        return values, doubts * (doubts > rounding)


def cell_points(boxes: np.ndarray) -> Points:
    return grid_points(sample_lines(boxes[..., 0], boxes[..., 1] - boxes[..., 0]))
