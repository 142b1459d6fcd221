"""The user's box, and the map between it and the unit box."""

import math
from typing import Any, NamedTuple

import numpy as np

from jaxquark._util.arrays import module_of

SIDE_FLOATS = 2**12  # the fewest floats along a side


class AxisMap(NamedTuple):
    """One side of a box."""

    low: float
    high: float

    def __repr__(self) -> str:
        return repr(tuple(self))

    @property
    def width(self) -> float:
        return self.high - self.low

    @property
    def spacing(self) -> float:
        """The widest gap between neighbouring floats in the interval, as a share of its width."""
        return math.ulp(max(abs(self.low), abs(self.high))) / self.width

    def to_unit(self, x: Any) -> Any:
        return (x - self.low) / self.width

    def from_unit(self, t: Any) -> Any:
        """Points of the open unit interval map to points strictly inside, despite rounding."""
        x = module_of(t).where(
            t <= 0.5, self.low + t * self.width, self.high - (1 - t) * self.width
        )
        return x.clip(*self.inside(x.dtype))

    def inside(self, dtype: np.dtype) -> np.ndarray:
        """The least and the greatest number of this type that lie strictly inside."""
        with np.errstate(over="ignore", invalid="ignore"):
            ends = np.array(self, dtype)
            gap = max(np.spacing(max(*abs(ends), np.ptp(ends))), np.finfo(dtype).tiny)
        if not float(gap) * SIDE_FLOATS <= self.width:
            raise ValueError(
                f"The domain's side {self} holds too few {dtype} numbers to sample a traced "
                f"function on. Shift or scale that variable, or switch on JAX's 64-bit mode."
            )
        return np.nextafter(ends, ends[::-1])


Domain = tuple[AxisMap, ...]


def as_domain(domain: Any) -> Domain:
    """Check a user's `(a, b)` or `[(a, b), (c, d)]`."""
    form = f"domain must be (a, b) or [(a, b), (c, d)] with real numbers; got {domain!r}."
    try:
        bounds = np.atleast_2d(np.asarray(domain))
        if bounds.dtype.kind in "cSU":
            raise TypeError
        bounds = bounds.astype(float)
    except (TypeError, ValueError):
        raise ValueError(form) from None
    if bounds.shape not in ((1, 2), (2, 2)):
        raise ValueError(f"{form} Only one or two variables are supported.")
    intervals = tuple(AxisMap(*pair) for pair in bounds.tolist())
    for interval in intervals:
        if not math.isfinite(interval.width):
            raise ValueError(
                f"The domain must be finite; got the side {interval}. Cut it off, or map it to a "
                f"finite interval by a change of variable."
            )
        if interval.width < 0:
            raise ValueError(f"The domain's side {interval} is reversed. Put the lower end first.")
        if interval.width == 0:
            raise ValueError(
                f"The domain's side {interval} is empty. Widen it, or fix that variable inside f."
            )
        if interval.spacing * SIDE_FLOATS > 1 or interval.width < np.finfo(float).tiny * 2**52:
            raise ValueError(
                f"The domain's side {interval} holds too few floating-point numbers. Shift or "
                f"scale that variable."
            )
    return intervals
