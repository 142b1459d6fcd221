"""The error that a pointwise norm allows on a cell, from what has been seen of f so far."""

from collections.abc import Callable
from functools import reduce
from typing import Any

import numpy as np

from jaxquark._util.arrays import lengths, tensor_grid
from jaxquark._util.precision import TIGHTEST_TOL
from jaxquark.fitting.settings import Settings
from jaxquark.poly.series import Points, Values
from jaxquark.sampling.check_points import CheckPoints
from jaxquark.sampling.sizes import (
    BLOCKS,
    PER_BLOCK,
    ByOutput,
    Extremes,
    LocalSize,
    SizeBounds,
    block_medians,
    heap_of,
    tail_aims,
)

LAST = 1e-4  # of the aim, on a cell that reaches infinity: an error in its slope has no integral
BULK = 0.9  # share of the box on which a function with poles is below its usual size

Slack = Callable[[Points], np.ndarray]  # an error below which it is of no use to go, at each point


class Tolerance:
    """Sizes have a column for each output, or in the maximum norm one for their length.

    The floor is a share of the `ceiling`. At 1 the local norm asks as much as the maximum norm.
    """

    def __init__(self, settings: Settings, look: CheckPoints, slack: Slack | None = None) -> None:
        budget, self._slack, self.norm = settings.budget, slack, settings.norm.of_sum
        self.tol, self.atol, self.dtype = budget.tol, budget.atol, budget.precision.dtype
        self.has_poles, self._is_infinite = False, np.isinf(settings.domain)
        even = look.take(reduce(np.minimum, look.extents.T) == 1)
        even = even if len(even.points) else look
        farthest = abs(look.values - look.values[0]).argmax(axis=0)
        self._extreme = look.values[farthest, np.arange(len(farthest))]
        self.lengths, self.outputs = self.norm.lengths, look.values.shape[1]
        self._even = self.lengths(even.values)
        usual = self._even.max(axis=0)
        self._seen = Extremes(0 * usual, 0 * usual, 0.0, usual)
        self.see(look.values)
        self._medians = np.zeros([2 * BLOCKS] * settings.axes + [len(usual)])
        self.has_medians = not (self.norm.has_floor and settings.has_medians)
        if not self.has_medians:
            self._medians += np.inf  # until they are known, sizes are at the top
            if len(even.points) >= PER_BLOCK * BLOCKS**settings.axes:
                self.set_medians(even.points, even.values)
                self.has_medians = True

    def see(self, values: Values) -> None:
        moduli, (largest, spread, longest, usual) = self.lengths(values), self._seen
        if self.norm.has_floor:
            spread = np.maximum(spread, abs(values - self._extreme).max(axis=0))
            longest = max(longest, lengths(moduli).max())
        self._update(Extremes(np.maximum(largest, moduli.max(axis=0)), spread, longest, usual))

    def allow_for_poles(self) -> None:
        """The usual size is then one that f exceeds on a part of the box, and not its largest."""
        if not self.has_poles:
            self.has_poles, sizes = True, np.quantile(self._even, BULK, axis=0)
            self._update(self._seen._replace(usual=np.where(sizes > 0, sizes, self.usual)))

    def set_medians(self, points: Points, values: Values) -> None:
        self._medians = heap_of(block_medians(points, abs(values)))

    def _update(self, seen: Extremes) -> None:
        bounds = SizeBounds.of(self.norm, seen, self.tol, self.dtype)
        bounds = bounds.beside_poles(seen.size) if self.has_poles else bounds
        self._seen, self.largest, self.usual = seen, seen.largest, seen.usual
        self.top, self.ceiling, self._lowest = bounds
        least = max(self.atol, np.finfo(float).tiny)
        self.highest = np.maximum(self.tol * self.ceiling, least)  # the error that it allows
        self._least = np.maximum(self.tol * self._lowest, least)

    def floor(self, share: float, errors: ByOutput) -> ByOutput:
        """That of a result which has aimed at a share of the ceiling, and must allow some errors.

        Below the least median a floor no longer matters.
        """
        median = np.minimum(self._medians[(1,) * (self._medians.ndim - 1)], self.top)
        aimed = np.minimum(np.maximum(share * self.ceiling, errors / self.tol), self.ceiling)
        return np.maximum(np.maximum(aimed, median), np.maximum(self._lowest, self.atol / self.tol))

    @property
    def size(self) -> float:
        """That of f as a whole, away from any pole."""
        return (self._seen.size if self.has_poles else self.largest).max()

    def aims(self, boxes: np.ndarray) -> Any:
        """The share of its size that a fit aims at on each cell."""
        if not self._is_infinite.any():
            return 1.0
        reach = BLOCKS if self.norm.has_floor else 2
        aims = tail_aims(boxes[..., 0], boxes[..., 1], self._is_infinite, reach)
        if not self.norm.is_uniform:
            return aims
        is_last = (self._is_infinite & (boxes == [0, 1])).any(axis=(1, 2))[:, None]
        return np.maximum(aims * LAST**is_last, TIGHTEST_TOL[64] / (self.tol or 1))

    def sizes(self, boxes: np.ndarray, least: ByOutput, is_aim: bool = True) -> ByOutput:
        """A lower bound on each cell, before any floor, and before the top holds it down."""
        aims = self.aims(boxes) if is_aim else 1.0
        if self.norm.is_uniform:
            return np.where(aims < 1, np.maximum(aims * self.top, least), least + np.inf)
        rule = LocalSize(self._medians, self.largest + np.inf)
        return rule.on_cells(boxes[..., 0], boxes[..., 1], least, aims)

    def slack(self, boxes: np.ndarray) -> np.ndarray:
        """The least on each cell, near its corners and in its middle."""
        if self._slack is None:
            return np.zeros((len(boxes), 1))
        places = tensor_grid([np.array([0.01, 0.5, 0.99])] * boxes.shape[1])
        points = boxes[:, None, :, 0] + np.diff(boxes)[:, None, :, 0] * places
        found = self.lengths(self._slack(points.reshape(-1, boxes.shape[1])))
        return found.reshape(len(boxes), len(places), -1).min(axis=1)

    def allowed(self, sizes: ByOutput, slack: Any = 0, floor: float = 0) -> ByOutput:
        """The error, for sizes that are at least this share of the ceiling."""
        least = np.maximum(self._least, floor * self.highest)
        return np.maximum(np.maximum(self.tol * np.minimum(sizes, self.top), slack), least)
