"""Checks of a user's domain and breaks, and their form in a file."""

import math
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from jaxquark.domain.axes import (
    SIDE_FLOATS,
    AxisMap,
    Domain,
    InfiniteAxis,
    LogAxis,
    PeriodicAxis,
    Warp,
)

KINDS: dict[str, type[AxisMap]] = {
    "linear": AxisMap,
    "log": LogAxis,
    "periodic": PeriodicAxis,
    "infinite": InfiniteAxis,
}
MAX_AXES = 32
MAX_BREAKS = 256  # on one axis; the memory of a fit grows with their square
APART = 64  # margins, between breaks and from the ends, so that each segment can be sampled


def as_domain(domain: Any, most: int = 2) -> Domain:
    """Check a user's `(a, b)` or `[(a, b), (c, d), ...]`, in which a pair may be a kind of axis.

    `most` is the number of axes that the verb can take.
    """
    form = (
        f"domain must be (a, b) or [(a, b), (c, d)] with real numbers; got {domain!r}. Only "
        f"approximate takes limits of y that are functions."
    )
    try:
        given = np.asarray(domain)
        if given.dtype.kind in "cSU":
            raise TypeError
        bounds = np.atleast_2d(given).astype(float)
    except (TypeError, ValueError):
        raise ValueError(form) from None
    if bounds.shape[1:] != (2,) or not len(bounds):
        raise ValueError(form)
    if len(bounds) > MAX_AXES:
        raise ValueError(
            f"The domain has {len(bounds)} sides, and at most {MAX_AXES} variables are supported. "
            f"Fix those that matter least inside f."
        )
    if len(bounds) > most:
        raise ValueError(
            f"The domain has {len(bounds)} sides, but only one or two variables are supported "
            f"here. approximate takes up to {MAX_AXES}."
        )
    sides = [domain] if given.ndim == 1 else domain
    return tuple(_checked(side, *pair) for side, pair in zip(sides, bounds.tolist()))


def as_affine_domain(domain: Any, verb: str) -> Domain:
    """The same, for a verb that needs finite sides with no change of variable."""
    box = as_domain(domain)
    for side in box:
        if not side.is_affine:
            raise ValueError(
                f"The domain of {verb} must be finite, with plain pairs or a PeriodicAxis; got "
                f"the side {side}. Cut it off, or change the variable."
            )
    return box


def _checked(given: Any, low: float, high: float) -> AxisMap:
    kind = type(given) if isinstance(given, LogAxis | PeriodicAxis) else AxisMap
    is_infinite = math.isinf(low) or math.isinf(high)
    side = (InfiniteAxis if is_infinite and kind is AxisMap else kind)(low, high)
    fault = None
    if math.isnan(low) or math.isnan(high):
        fault = "has an end that is NaN. Pass numbers, finite or infinite."
    elif low > high:
        fault = "is reversed. Put the lower end first."
    elif low == high:
        fault = "is empty. Widen it, or fix that variable inside f."
    elif kind is LogAxis and not 0 < low < high < math.inf:
        fault = "must be positive and finite. For an end at 0 or infinity, pass a plain pair."
    elif isinstance(side, InfiniteAxis):
        return side
    elif math.isinf(side.width):
        fault = "must have a finite width. Scale that variable, or make an end of a pair infinite."
    elif side.spacing * SIDE_FLOATS > 1 or side.width < np.finfo(float).tiny * 2**52:
        fault = "holds too few floating-point numbers. Shift or scale that variable."
    if fault:
        raise ValueError(f"The domain's side {side} {fault}")
    return side


def break_lists(breaks: Any, axes: int, convert: Callable[[Any], Any]) -> list[Any]:
    """A user's `breaks` as a vector for each axis. With one axis it may be the array alone."""
    try:
        is_flat = not np.iterable(breaks) or not any(map(np.iterable, breaks))
        if breaks is True:
            raise TypeError
        given = [breaks] if is_flat and axes == 1 else list(breaks)
        lists = [convert([] if places is None else places) for places in given]
        if len(lists) != axes or any(x.ndim > 1 for x in lists):
            raise ValueError
    except (TypeError, ValueError):
        example = "[0.3, 0.6]" if axes == 1 else "[[0.3, 0.6], []]"
        raise ValueError(
            f"breaks must hold one array of numbers for each axis, such as {example}; got "
            f"{breaks!r}."
        ) from None
    return [x.ravel() for x in lists]


def with_given_breaks(domain: Domain, breaks: Any) -> Domain:
    """Check a user's `breaks`, and add them."""
    if breaks is None:
        return domain
    lists = break_lists(breaks, len(domain), partial(np.asarray, dtype=float))
    for side, places in zip(domain, lists):
        inside = (side.wrapped(places) >= side.low) & (side.wrapped(places) <= side.high)
        if not inside.all():
            raise ValueError(
                f"breaks holds {places[~inside].flat[0]}, which is outside the domain's side "
                f"{side}. Leave it out, or widen the domain."
            )
        if len(np.unique(places)) > MAX_BREAKS:
            raise ValueError(f"An axis may have at most {MAX_BREAKS:,} breaks. Split the domain.")
    return tuple(map(with_more_breaks, domain, lists))


def with_more_breaks(side: AxisMap, places: np.ndarray) -> AxisMap:
    """Add the places that are not within rounding of a break or an end. A seam may be a break."""
    breaks, is_periodic = list(side.breaks), side.warp is Warp.WRAP
    knots, gap = side.knots.tolist() + [0, 1] * (not is_periodic), APART * side.margin
    for x in side.wrapped(places):
        t = float(side.to_unit(x))
        x, t = (side.low, 0) if is_periodic and min(t, 1 - t) < gap else (x, t)
        if len(breaks) < MAX_BREAKS and np.all(abs(np.subtract(knots, t)) > gap):
            breaks.append(x)
            knots.append(t)
    return side.with_breaks(breaks)


def to_header(domain: Domain) -> list[Any]:
    """A plain side is a pair. JSON has no infinity, so null stands for it."""
    names = {kind: name for name, kind in KINDS.items()}
    return [
        tuple(side)
        if side.is_plain
        else {
            "kind": names[type(side)],
            "ends": [end if math.isfinite(end) else None for end in side],
            "breaks": side.breaks,
        }
        for side in domain
    ]


def from_header(entries: list[Any], most: int = 2) -> Domain:
    full = [e if isinstance(e, dict) else {"kind": "linear", "ends": e} for e in entries]
    ends = [
        [far if end is None else end for end, far in zip(e["ends"], (-np.inf, np.inf), strict=True)]
        for e in full
    ]
    domain = as_domain([KINDS[entry["kind"]](*pair) for entry, pair in zip(full, ends)], most)
    sides = tuple(side.with_breaks(e.get("breaks", ())) for side, e in zip(domain, full))
    if not all(side.low <= x < side.high for side in sides for x in side.breaks):
        raise ValueError("its breaks are not all inside its domain")
    return sides
