"""The kinds of axis other than a plain interval: logarithmic, periodic and infinite."""

import math
from typing import Any

import numpy as np

from jaxquark._util.arrays import module_of
from jaxquark.axis.map import SIDE_FLOATS, AxisMap, Warp, wrap


class LogAxis(AxisMap):
    """A side on which every decade gets the same room: use it in place of a pair in `domain`.

    `LogAxis(low, high)` is a pair of positive numbers. Calls, derivatives and integrals are
    still in x. Means, as in `norm="L2"`, are over log x.

    Example:
        >>> from jaxquark import approximate
        >>> a = approximate(lambda x: x / (1 + x), LogAxis(1e-6, 1e6), norm="relative")
        >>> f"{a(1e-5):.4e}"
        '9.9999e-06'
    """

    warp = Warp.LOG

    def __repr__(self) -> str:
        return f"LogAxis({self.low!r}, {self.high!r})"

    @property
    def units(self) -> tuple[float, float]:
        return 0.0, math.sqrt(self.low) * math.sqrt(self.high)

    @property
    def origin(self) -> float:
        return 1 + 1 / self.line.width

    def jacobian(self, t: Any) -> Any:
        return self.point(t) * self.line.width

    def _holds_enough(self, ends: np.ndarray) -> bool:
        return super()._holds_enough(ends) and ends[0] >= np.finfo(ends.dtype).tiny

    def point(self, t: Any) -> Any:
        xp, steps = module_of(t), self.line.width
        lower, upper = xp.exp(xp.minimum(t, 0.5) * steps), xp.exp(xp.maximum(t - 1, -0.5) * steps)
        return xp.where(t <= 0.5, self.low * lower, self.high * upper)


class PeriodicAxis(AxisMap):
    """One period of a periodic variable: use it in place of a pair in `domain`.

    `PeriodicAxis(low, high)` is a pair. Queries wrap around, and a fit is as smooth across the
    seam as it is elsewhere.

    Example:
        >>> from jaxquark import approximate
        >>> a = approximate(lambda x: np.exp(np.sin(x)), PeriodicAxis(0, 2 * np.pi), tol=1e-10)
        >>> round(float(a(100)), 8)
        0.60268197
    """

    warp = Warp.WRAP

    def __repr__(self) -> str:
        return f"PeriodicAxis({self.low!r}, {self.high!r})"

    def wrapped(self, x: Any) -> Any:
        return wrap(x, self.low, self.high)


class InfiniteAxis(AxisMap):
    """A half-line or the whole line, whose warp is an arctangent."""

    warp = Warp.ARCTAN

    @property
    def units(self) -> tuple[float, float]:
        centre = next(filter(math.isfinite, self), 0.0)
        return centre, max(abs(centre), 1.0)

    @property
    def origin(self) -> float:
        return 0.0 if self.low == 0 else 1.0

    def jacobian(self, t: Any) -> Any:
        return self.units[1] * self.line.width * (1 + self._tangent(t) ** 2)

    def _holds_enough(self, ends: np.ndarray) -> bool:
        return self.units[1] * SIDE_FLOATS < float(np.finfo(ends.dtype).max)

    def point(self, t: Any) -> Any:
        return self.units[0] + self.units[1] * self._tangent(t)

    def _tangent(self, t: Any) -> Any:
        """z, from the angle to the nearer end. It stays finite at an infinite one."""
        xp, least = module_of(t), float(np.finfo(module_of(t).result_type(t)).eps) / 4
        lower, upper = (xp.tan(self.line.width * xp.minimum(s, 0.5)) for s in (t, 1 - t))
        lower = -1 / xp.maximum(lower, least) if math.isinf(self.low) else lower
        upper = 1 / xp.maximum(upper, least) if math.isinf(self.high) else -upper
        return xp.where(t <= 0.5, lower, upper)
