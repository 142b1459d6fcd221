"""The kinds of axis, and the map between the user's box and the unit box.

Each side is a change of variable u(x), its warp, followed by an affine map of u to (0, 1).
"""

import math
from collections.abc import Iterable
from enum import Enum
from functools import cached_property
from typing import Any, ClassVar, NamedTuple, Self

import numpy as np

from jaxquark._util.arrays import cell_of, module_of
from jaxquark._util.precision import rounded_up
from jaxquark.frame.parameters import on_grid_of_breaks

SIDE_FLOATS = 2**12  # the fewest floats along a side
AT_A_POLE = 2**16  # floats, within which the finest cells around a pole lie
MARGIN = 16  # floats between a sample and a break, within which rounding in f decides the side
CLEARANCE = 4  # the same for a traced f, in the floats of the caller's mode


class Warp(Enum):
    """The change of variable u(z), where z = (x - centre) / length."""

    NONE, LOG, ARCTAN, WRAP = range(4)

    def __call__(self, z: Any) -> Any:
        """u, where z is in reach. The logarithm is -∞ from zero down, with no NaN in its slope."""
        xp = module_of(z)
        if self is Warp.LOG:
            return xp.where(z <= 0, -np.inf, xp.log(xp.where(z <= 0, 1, z)))
        return xp.arctan(z) if self is Warp.ARCTAN else z

    def taylor(self, u: Any, count: int) -> tuple[Any, list[Any]]:
        """A rate r, and the c with u(z + h) - u(z) = c₁ r h + c₂ (r h)² + ..."""
        xp, orders = module_of(u), range(1, count + 1)
        if self is Warp.LOG:
            return xp.exp(-u), [(-1) ** (n - 1) / n for n in orders]
        return xp.cos(u), [xp.sin(n * (u + np.pi / 2)) / n for n in orders]


class _Ends(NamedTuple):
    low: float
    high: float


class AxisMap(_Ends):
    """One side of a box: a pair (low, high), with the places at which a function may jump."""

    warp: ClassVar[Warp] = Warp.NONE
    breaks: tuple[float, ...] = ()  # ascending; a break belongs to the segment on its right

    def __repr__(self) -> str:
        return repr(tuple(self))

    def __eq__(self, other: object) -> bool:
        """A side equals the pair that gives it. Sides that differ must not share compiled code."""
        of_pair = Warp.ARCTAN if self.warp is Warp.ARCTAN else Warp.NONE
        theirs = getattr(other, "warp", of_pair), getattr(other, "breaks", ())
        return (self.warp, self.breaks) == theirs and tuple.__eq__(self, other) is True

    def __ne__(self, other: object) -> bool:
        return not self == other

    __hash__ = tuple.__hash__

    def with_breaks(self, places: Iterable[float]) -> Self:
        side = type(self)(*self)
        if breaks := tuple(sorted(set(map(float, places)))):
            side.breaks = breaks
        return side

    @property
    def width(self) -> float:
        return self.high - self.low

    @property
    def is_plain(self) -> bool:
        return self.warp is Warp.NONE and not self.breaks

    @property
    def is_affine(self) -> bool:
        return self.warp in (Warp.NONE, Warp.WRAP)

    @property
    def units(self) -> tuple[float, float]:
        """The centre and the length in the warp's variable z."""
        return 0.0, 1.0

    @cached_property
    def line(self) -> "AxisMap":
        """The interval of u."""
        return AxisMap(*self._warped(np.array(self, float)).tolist())

    @property
    def origin(self) -> float:
        """Rounding x moves a point t of the unit interval as far as rounding t + origin does."""
        return self.low / self.width

    @property
    def spacing(self) -> float:
        """The widest gap between neighbouring floats in the interval, on the unit interval."""
        if self.is_affine:
            return math.ulp(max(abs(self.low), abs(self.high))) / self.width
        return math.ulp(1) * (1 + self.origin)

    @property
    def margin(self) -> float:
        """How near to a break f is sampled, on the unit interval."""
        return MARGIN * max(self.spacing, math.ulp(0.5))

    @cached_property
    def knots(self) -> np.ndarray:
        """The breaks on the unit interval."""
        return on_grid_of_breaks(self._to_unit(np.array(self.breaks, float)))

    @cached_property
    def edges(self) -> np.ndarray:
        """The ends of the segments on the unit interval."""
        return np.union1d(self.knots, [0.0, 1.0])

    def is_clear(self, t: np.ndarray) -> np.ndarray:
        """Whether points are so far from the breaks that rounding cannot change their side."""
        return np.equal(*np.searchsorted(self.knots, [t - self.margin, t + self.margin]))

    def segments(self, dtype: Any = float) -> np.ndarray:
        """Rows of the first x, the first t and the last t that this type has in each segment."""
        x, t = (rounded_up(np.array(a, float), dtype) for a in (self.breaks, self.knots))
        below = np.minimum(np.nextafter(t, -np.inf), t - np.finfo(dtype).tiny)
        return np.array([np.r_[-np.inf, x], np.r_[-np.inf, t], np.r_[below, np.inf]], dtype)

    def wrapped(self, x: Any) -> Any:
        """The point that a query at x stands for."""
        return x

    def to_unit(self, x: Any, dtype: Any = float) -> Any:
        """With breaks, x must be on the host. It stays in its segment if t is rounded to dtype."""
        t = self._to_unit(x)
        if not self.breaks:
            return t
        _, first, last = self.segments(dtype)[:, np.searchsorted(self.breaks, x, side="right")]
        return np.clip(t, first, last)

    def from_unit(self, t: Any) -> Any:
        """Points of the unit interval map strictly inside their segments, despite rounding."""
        if self.breaks:
            ends, at = np.r_[-np.inf, self.knots, np.inf], np.searchsorted(self.knots, t, "right")
            t = np.clip(t, ends[at] + self.margin, ends[at + 1] - self.margin)
        x = self.point(t)
        return x.clip(*(self._inside_float64 if x.dtype == float else self.inside(x.dtype)))

    def representable(self, t: np.ndarray, dtype: np.dtype) -> np.ndarray:
        """The nearest points of this type at which a traced f is clearly inside their segments."""
        low, high = clear_ends(np.array(self.breaks, dtype))
        at = cell_of(self.edges, t)
        return self.from_unit(t).clip(low[at], high[at]).astype(dtype).clip(*self.inside(dtype))

    def jacobian(self, t: Any) -> Any:
        """dx/dt."""
        return 0 * t + self.width

    def inside(self, dtype: np.dtype) -> np.ndarray:
        """The least and the greatest number of this type that lie strictly inside."""
        with np.errstate(over="ignore", invalid="ignore"):
            ends = np.array(self, dtype)
            if not self._holds_enough(ends):
                raise ValueError(
                    f"The domain's side {self} holds too few {dtype} numbers to sample a traced "
                    f"function on. Shift or scale that variable, or switch on JAX's 64-bit mode."
                )
        return np.nextafter(ends, ends[::-1])

    @cached_property
    def _inside_float64(self) -> list[float]:
        return self.inside(np.dtype(float)).tolist()

    def _holds_enough(self, ends: np.ndarray) -> bool:
        gap = max(np.spacing(max(*abs(ends), np.ptp(ends))), np.finfo(ends.dtype).tiny)
        return float(gap) * SIDE_FLOATS <= self.width

    def _warped(self, x: Any) -> Any:
        centre, length = self.units
        return x if self.is_affine else self.warp((x - centre) / length)

    def _to_unit(self, x: Any) -> Any:
        return (self._warped(x) - self.line.low) / self.line.width

    def point(self, t: Any) -> Any:
        """The inverse of `to_unit`, up to rounding."""
        lower, upper = self.low + t * self.width, self.high - (1 - t) * self.width
        return module_of(t).where(t <= 0.5, lower, upper)


Domain = tuple[AxisMap, ...]


def wrap(x: Any, low: Any, high: Any) -> Any:
    """x modulo the period. It is unchanged within [low, high), and NaN if it is infinite."""
    xp = module_of(x)
    return xp.where((x >= low) & (x < high), x, low + (x - low) % (high - low))


def clear_ends(breaks: Any) -> tuple[Any, Any]:
    """The ends of the segments, without the floats at which rounding in f may decide the side."""
    xp, limits = module_of(breaks), np.finfo(breaks.dtype)
    gaps = CLEARANCE * xp.maximum(limits.eps / 2 * abs(breaks), limits.tiny)
    low = xp.pad(breaks + gaps, (1, 0), constant_values=-np.inf)
    return low, xp.pad(breaks - gaps, (0, 1), constant_values=np.inf)


def without_breaks(domain: Domain) -> Domain:
    return tuple(side.with_breaks(()) if side.breaks else side for side in domain)


def unit_domain(domain: Domain) -> Domain:
    """The unit box, with the same breaks."""
    return tuple(AxisMap(0.0, 1.0).with_breaks(side.edges[1:-1]) for side in domain)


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
