"""The error that a pointwise norm allows on a cell, from what has been seen of f so far."""

from collections.abc import Callable
from functools import reduce
from typing import Any

import numpy as np

from jaxquark._util.arrays import tensor_grid
from jaxquark._util.precision import TIGHTEST_TOL
from jaxquark.fitting.settings import Settings
from jaxquark.poly.series import Points, Values
from jaxquark.sampling.check_points import CheckPoints
from jaxquark.sampling.sizes import (
    BLOCKS,
    PER_BLOCK,
    ByOutput,
    LocalSize,
    block_medians,
    heap_of,
    lowest_floor,
    top_of,
)

LAST = 1e-4  # of the aim, on a cell that reaches infinity: an error in its slope has no integral
BULK = 0.9  # share of the box on which a function with poles is below its usual size

Slack = Callable[[Points], np.ndarray]  # an error below which it is of no use to go, at each point


class Tolerance:
    """Sizes have a column for each output, or in the maximum norm one for their length.

    The floor is a share of the `ceiling`. At 1 the local norm asks as much as the maximum norm.
    """

    def __init__(self, settings: Settings, look: CheckPoints, slack: Slack | None = None) -> None:
        budget, self._slack = settings.budget, slack
        self.name = "max" if settings.norm.is_logarithmic else settings.norm.name
        self.tol, self.atol, self.dtype = budget.tol, budget.atol, budget.precision.dtype
        self.has_poles, self._is_infinite = False, np.isinf(settings.domain)
        even = look.take(reduce(np.minimum, look.extents.T) == 1)
        even = even if len(even.points) else look
        farthest = abs(look.values - look.values[0]).argmax(axis=0)
        self._extreme = look.values[farthest, np.arange(len(farthest))]
        self.usual = self.largest = self._spread = self.lengths(even.values).max(axis=0) * 0
        self._longest, self.outputs = 0.0, look.values.shape[1]
        self.see(look.values)
        self._even = self.lengths(even.values)
        self.usual = self._even.max(axis=0)
        self._medians = np.zeros([2 * BLOCKS] * settings.axes + [len(self.usual)])
        self.has_medians = self.name != "local"
        if not self.has_medians:
            self._medians += np.inf  # until they are known, sizes are at the top
            if len(even.points) >= PER_BLOCK * BLOCKS**settings.axes:
                self.set_medians(even.points, even.values)
                self.has_medians = True

    def lengths(self, values: Any) -> ByOutput:
        """The moduli of the outputs, or their Euclidean length."""
        is_joint = self.name == "max" and values.shape[-1] > 1
        return np.hypot.reduce(abs(values), axis=-1, keepdims=True) if is_joint else abs(values)

    def see(self, values: Values) -> None:
        lengths = self.lengths(values)
        self.largest = np.maximum(self.largest, lengths.max(axis=0))
        if self.name == "local":
            self._spread = np.maximum(self._spread, abs(values - self._extreme).max(axis=0))
            if lengths.shape[1] > 1:
                self._longest = max(self._longest, np.hypot.reduce(lengths, axis=1).max())

    def allow_for_poles(self) -> None:
        """The usual size is then one that f exceeds on a part of the box, and not its largest."""
        if not self.has_poles:
            sizes = np.quantile(self._even, BULK, axis=0)
            self.has_poles, self.usual = True, np.where(sizes > 0, sizes, self.usual)

    def set_medians(self, points: Points, values: Values) -> None:
        self._medians = heap_of(block_medians(points, abs(values)))

    @property
    def top(self) -> ByOutput:
        """The most that a size may be. Together the outputs stay within the maximum norm."""
        if self.name != "local":
            return self.largest if self.name == "max" else self.largest + np.inf
        top = top_of(self.largest, self._spread, self.tol, self.dtype)
        return top * min(self._longest / np.hypot.reduce(top), 1) if self._longest else top

    @property
    def ceiling(self) -> ByOutput:
        """The highest floor. A pole makes the top meaningless, so then it is f's usual size."""
        if self.name == "relative":
            return lowest_floor(0 * self.usual, self.tol, self.dtype)
        return np.minimum(self.top, self._usual) if self.has_poles else self.top

    @property
    def lowest(self) -> ByOutput:
        """The floor that sizes keep to in any case."""
        usual = self._usual * (self.name != "relative")
        return np.minimum(lowest_floor(usual, self.tol, self.dtype), self.ceiling)

    def floor(self, share: float, errors: ByOutput) -> ByOutput:
        """That of a result which has aimed at a share of the ceiling, and must allow some errors.

        Below the least median a floor no longer matters.
        """
        median = np.minimum(self._medians[(1,) * (self._medians.ndim - 1)], self.top)
        aimed = np.minimum(np.maximum(share * self.ceiling, errors / self.tol), self.ceiling)
        return np.maximum(np.maximum(aimed, median), np.maximum(self.lowest, self.atol / self.tol))

    @property
    def size(self) -> float:
        """That of f as a whole, away from any pole."""
        return (self._usual if self.has_poles else self.largest).max()

    @property
    def _usual(self) -> ByOutput:
        return np.where(self.usual > 0, self.usual, self.largest)

    def aims(self, boxes: np.ndarray) -> Any:
        """The share of its size that a fit aims at on each cell.

        An even error has no integral to infinity. So toward an infinite end a fit aims lower than
        its norm asks, as dt/dx does.
        """
        if not self._is_infinite.any():
            return 1.0
        reach = BLOCKS if self.name == "local" else 2
        distances = np.where(self._is_infinite, abs(boxes[..., ::-1] - [0, 1]), 1).min(axis=2)
        aims = (np.minimum(reach * distances, 1) ** 2).prod(axis=1, keepdims=True)
        if self.name != "max":
            return aims
        is_last = (self._is_infinite & (boxes == [0, 1])).any(axis=(1, 2))[:, None]
        return np.maximum(aims * LAST**is_last, TIGHTEST_TOL[64] / (self.tol or 1))

    def sizes(self, boxes: np.ndarray, least: ByOutput, is_aim: bool = True) -> ByOutput:
        """A lower bound on each cell, before any floor, and before the top holds it down."""
        aims = self.aims(boxes) if is_aim else 1.0
        if self.name == "max":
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
        least = np.maximum(self.tol * self.lowest, floor * self.highest)
        least = np.maximum(np.maximum(least, self.atol), np.finfo(float).tiny)
        return np.maximum(np.maximum(self.tol * np.minimum(sizes, self.top), slack), least)

    @property
    def highest(self) -> ByOutput:
        """The error that the highest floor allows."""
        return np.maximum(self.tol * self.ceiling, max(self.atol, np.finfo(float).tiny))
