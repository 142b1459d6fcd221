"""A function of several variables along one line, for the samplers of one variable."""

from collections.abc import Callable

import numpy as np

from jaxquark._util.arrays import norms_sq
from jaxquark.lowrank.series import Points, Values
from jaxquark.sampling.function import Function
from jaxquark.sampling.memo import Memo

STEP, SHIFT = 2.0**-20, 2.0**-10  # of a difference across a break, and to a parallel line
ALIKE = 100  # the most that the square of such a difference falls from one line to the other


class FunctionOnLine(Function):
    """`values` on the line through `anchor`. It counts the points that it is asked for."""

    def __init__(
        self, memo: Memo, values: Callable[[Points], Values], axis: int, anchor: np.ndarray
    ) -> None:
        self._memo, self._values, self.axis, self.anchor = memo, values, axis, anchor
        self.domain, self.samples = (memo.function.domain[axis],), 0

    def __call__(self, t: Points) -> Values:
        self.samples += len(t)
        return self._values(on_line(self.anchor, self.axis, t[:, 0]))

    def at(self, x: Points) -> Values:
        self._memo.check(len(x))
        whole = self._memo.function
        return whole.at(on_line(whole.on_box(self.anchor[None])[0], self.axis, x[:, 0]))

    def shares_breaks(self, knots: np.ndarray) -> bool:
        """Whether a parallel line has them too, judged by fourth differences across them."""
        t = (knots[:, None] + max(STEP, self.domain[0].margin) * np.r_[-3:6:2]).ravel() % 1
        steps = SHIFT * np.sign(0.51 - self.anchor) / np.arange(1, len(self.anchor) + 1)
        points = np.r_[
            on_line(self.anchor, self.axis, t), on_line(self.anchor + steps, self.axis, t)
        ]
        differences = np.diff(self._values(points).reshape(2 * len(knots), 5, -1), 4, axis=1)
        own, beside = norms_sq(differences).reshape(2, -1)
        return bool(np.all(ALIKE * beside >= own))


def on_line(point: np.ndarray, axis: int, t: np.ndarray) -> Points:
    """Copies of a point, with the coordinates t on one axis."""
    points = np.tile(point, (len(t), 1))
    points[:, axis] = t
    return points
