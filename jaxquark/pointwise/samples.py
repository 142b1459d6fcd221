"""The samples on each cell's grid: all of them, or in frugal sampling a few rows and columns.

A function of low rank shows it on the first cells. All cells then share those few lines, and pay
only for coordinates that are new. Otherwise each takes its own, by adaptive cross approximation.
"""

from collections.abc import Callable

import numpy as np
from jaxtyping import Bool, Float, Inexact

from jaxquark.formats.interpolation import SAMPLES, analysis, cell_nodes, sample_lines
from jaxquark.frame import hats
from jaxquark.lowrank.series import Points, Values, grid_points
from jaxquark.pointwise.allowed import Tolerance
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
        residual, found = grid / np.maximum(abs(values).max(axis=0), np.finfo(float).tiny), []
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
            grids, doubts = self._crossed(points.reshape(len(boxes), SAMPLES, SAMPLES, 2), allowed)
            return grids.reshape(len(points), -1), doubts
        values = self._shared(points)
        at = self._random.integers(SAMPLES**2, size=len(boxes)) + SAMPLES**2 * np.arange(len(boxes))
        doubts = tolerance.lengths(values[at] - (true := self._f(points[at])))
        rounding = EXACT * tolerance.lengths(values).reshape(len(boxes), SAMPLES**2, -1).max(axis=1)
        limits = np.maximum(allowed(tolerance.lengths(true)), rounding)
        self.is_refuted |= bool(np.any(doubts > limits))
        return values, doubts * (doubts > rounding)

    def _crossed(
        self, points: Float[np.ndarray, "cells samples samples 2"], allowed: Callable
    ) -> tuple[Grids, ByOutput]:
        """Each step adds the row and the column of the known entry with the largest residual."""
        lengths, cells = self._tolerance.lengths, np.arange(len(points))
        is_known = np.zeros(points.shape[:3], bool)
        values = np.zeros(points.shape[:3] + (self._tolerance.outputs,))

        def take(wanted: Bool[np.ndarray, "cells samples samples"]) -> None:
            nonlocal values, is_known
            if (wanted := wanted & ~is_known).any():
                found = self._f(points[wanted])
                values = values.astype(np.result_type(values, found), copy=False)
                values[wanted], is_known = found, is_known | wanted

        corners = np.zeros_like(is_known)
        corners[:, :: SAMPLES - 1, :: SAMPLES - 1] = True
        take(corners)
        ranks = self._random.random(is_known.shape)  # the lowest off the lines are the checks
        ranks[:, 1 :: SAMPLES - 3, 1 :: SAMPLES - 3] = -1  # beside a singular corner they miss most
        fit, is_on_a_line = np.zeros_like(values), np.zeros_like(is_known)
        is_active, lines = np.ones(len(points), bool), 0 * lengths(values[:, 0, 0])
        while True:
            order = np.where(is_on_a_line, 2, ranks)
            limit = np.partition(order.reshape(len(cells), -1), CHECKS - 1)[:, CHECKS - 1]
            take((order <= limit[:, None, None]) & is_active[:, None, None])
            moduli = np.where(is_known[..., None], lengths(values), np.inf).min(axis=(1, 2))
            limits = allowed(moduli / 2)
            limits = np.where(lines > limits / SHARE, ROUGH * lines, limits)
            limits = np.maximum(limits, EXACT / 10 * lengths(values).max(axis=(1, 2)))
            residuals = (values - fit) * (is_known & ~is_on_a_line)[..., None]
            shares = abs(residuals) / limits[:, None, None]
            doubts = lengths(residuals).max(axis=(1, 2))
            if not (is_active := (doubts > limits).any(axis=1)).any():
                return np.where(is_known[..., None], values, fit), UNSEEN * doubts
            at = np.flatnonzero(is_active)
            i, j, output = np.unravel_index(
                shares[at].reshape(len(at), -1).argmax(axis=1), shares.shape[1:]
            )
            row, column = np.zeros((2, *is_known.shape), bool)
            row[at, i] = True
            take(row)
            j, output = np.unravel_index(
                (abs(values - fit) / limits[:, None, None])[at, i]
                .reshape(len(at), -1)
                .argmax(axis=1),
                shares.shape[2:],
            )
            column[at, :, j] = True
            take(column)
            rest = (values - fit)[at]
            own, across = rest[cells[: len(at)], :, j, output], rest[cells[: len(at)], i]
            fit = fit.astype(values.dtype, copy=False)
            fit[at] += (own / own[cells[: len(at)], i, None])[..., None, None] * across[:, None]
            gaps = abs(cell_nodes(0) - cell_nodes(0)[np.c_[i, j]][..., None]).swapaxes(0, 1)
            likely = (
                (abs(own) * gaps[0]).argmax(axis=1),
                (abs(across).max(axis=2) * gaps[1]).argmax(axis=1),
            )
            ranks[at, *likely] = -1
            is_on_a_line |= row | column * (values.shape[-1] == 1)
            for axis, line in enumerate([values[at, :, j], values[at, i]]):
                top = abs((analysis(axis) * hats.peaks(SAMPLES)[:, None])[-2:] @ line).sum(axis=1)
                lines[at] = np.maximum(lines[at], lengths(top))


def cell_points(boxes: np.ndarray) -> Points:
    return grid_points(sample_lines(boxes[..., 0], boxes[..., 1] - boxes[..., 0]))
