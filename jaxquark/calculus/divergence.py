"""Whether an integral of hats and bubbles diverges, at a pole or toward infinity.

They are right at every point, so they show how fast the function grows or falls. The integrals over
shells that close in on a place must shrink from one shell to the next.
"""

from collections.abc import Callable, Iterator, Sequence
from functools import lru_cache
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxquark._util.arrays import is_traced
from jaxquark._util.placement import fetched, namespace
from jaxquark.domain.axes import AT_A_POLE, AxisMap, Warp
from jaxquark.domain.points import to_domain
from jaxquark.formats.spaces import Space
from jaxquark.frame.parameters import MAX_LEVEL
from jaxquark.poly.dictionary import CACHED_AXES, Dictionary

SHELLS = 2.0 ** np.array([10, 14, 18])  # their radii, in widths of the cell that may hold a pole
SUMMABLE = 0.97  # the greatest ratio of successive shells, which is that of x^-0.99
TAIL = 2.0 ** np.array([-8, -4])  # the shell that an infinite end is compared with, by its distance
SLOW = 0.1  # share of that shell above which the part of a tail that falls like 1/x is no error
# Of the integral and the function: what diverges more faintly may be the error of a fit.
FAINT_POLE, FAINT_TAIL = 1e-9, 1e-5

Moments = Callable[[AxisMap, Dictionary, AxisMap], np.ndarray]


class Shells(NamedTuple):
    """The moments of an axis's elements that tell divergence at some places."""

    inner: np.ndarray  # a row for each place
    outer: np.ndarray  # times the ratio that the inner one must stay below
    starts: np.ndarray  # a place counts if the limits hold both its start and its end
    ends: np.ndarray
    faintest: np.ndarray


def convergence(
    space: Space,
    limits: dict[int, Any],
    rows: Sequence[Any],
    moments: Moments,
    contract: Callable[[list], Any],
) -> Any:
    """1, or under a trace NaN if the integral between the limits of some axes diverges.

    `rows` integrates the elements of each axis, and `contract` applies such rows to the terms.
    """
    factor: Any = 1.0
    for axis, (low, high) in limits.items():
        if not (shells := _shells(space.domain[axis], space.axes[axis], moments)):
            continue
        own = np.r_[shells.inner, shells.outer]
        parts = [own if n == axis else row for n, row in enumerate(rows)]
        found, total = fetched(*jax.lax.stop_gradient((contract(parts), contract(list(rows)))))
        inner, outer = abs(found).reshape(2, len(shells.inner), -1)
        xp = namespace(inner, total, low, high)
        is_steep = (inner > outer) & (inner > shells.faintest[:, None] * abs(total).reshape(1, -1))
        diverges = xp.any(is_steep, axis=1) & (low <= shells.starts) & (high >= shells.ends)
        if is_traced(diverges):
            factor *= xp.where(diverges.any(), np.nan, 1)
        elif diverges.any():
            place = np.c_[shells.starts, shells.ends][np.argmax(diverges)]
            raise ValueError(_message(place[np.argmax(abs(place))]))
    return factor


def _message(place: float) -> str:
    if np.isinf(place):
        return (
            "The integral diverges toward infinity, or converges too slowly to tell: the function "
            "must fall faster than 1/x. Pass finite limits."
        )
    return (
        f"The integral diverges at {round(place, 9) + 0:g}, or converges too slowly to tell: the "
        f"function must grow more slowly than 1/x at a pole. Pass limits that leave it out."
    )


@lru_cache(CACHED_AXES)
def _shells(side: AxisMap, elements: Dictionary, moments: Moments) -> Shells | None:
    found = [*_at_poles(side, elements, moments), *_at_infinity(side, elements, moments)]
    return Shells(*map(np.array, zip(*found))) if found else None


def _at_poles(side: AxisMap, elements: Dictionary, moments: Moments) -> Iterator[tuple]:
    """Both sides of the narrowest cell of each cluster of very narrow ones."""
    knots, widths = elements.knots, np.diff(elements.knots)
    spacing = np.maximum(abs(side.origin + knots[1:]), knots[1:]) * np.finfo(float).eps / 2
    narrow = np.flatnonzero(widths <= np.maximum(AT_A_POLE * spacing, 2.0 ** (3 - MAX_LEVEL)))
    gaps = np.diff(knots[narrow]) > SHELLS[0] * widths[narrow[1:]]
    for cluster in filter(len, np.split(narrow, np.flatnonzero(gaps) + 1)):
        cell = cluster[widths[cluster].argmin()]
        for sign, edge in (-1, knots[cell]), (1, knots[cell + 1]):
            t = edge + sign * widths[cell] * SHELLS
            is_far = (
                side.warp is Warp.ARCTAN
                and np.isinf(side[round(edge)])
                and min(edge, 1 - edge) < 1e-6
            )
            if 0 < t[-1] < 1 and not is_far:
                x = to_domain(side, np.r_[edge, t])
                pairs = (AxisMap(*sorted(x[n : n + 2].tolist())) for n in (1, 2))
                inner, outer = (moments(side, elements, pair)[0] for pair in pairs)
                yield inner, SUMMABLE * outer, *sorted(x[:2]), FAINT_POLE


def _at_infinity(side: AxisMap, elements: Dictionary, moments: Moments) -> Iterator[tuple]:
    """The rule of an infinite end has a row for the part of its last cell that falls like 1/x."""
    for end in np.flatnonzero(np.isinf(side)).tolist():
        far, near = to_domain(side, abs(end - TAIL)).tolist()
        rest = moments(side, elements, AxisMap(*sorted([far, side[end]])))[-1]
        shell = moments(side, elements, AxisMap(*sorted([near, far])))[0]
        yield rest, SLOW * shell, side[end], side[end], FAINT_TAIL
