"""Whether a cache belongs to a function: a few of its points are evaluated again."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from jaxquark.axis.map import Domain
from jaxquark.lowrank.series import Points, Values
from jaxquark.sampling.cache import Cache, Quantity
from jaxquark.sampling.calls import written

CHECKED = 8  # points; they reach the four corners of a rectangle, and its middle
# Rounding may change a value by this share of the tolerance, within these bounds.
ROUNDING_SHARE, ROUNDING = 0.01, (1e-13, 1e-9)
NOISE = 10  # times the largest difference between two calls of f: what its noise can explain
REMEDY = "Pass another path, or delete the file if f has changed."


class Agreement(NamedTuple):
    """When two values count as the same: by the fit's tolerance, and whether that is pointwise."""

    tol: float = 0
    is_relative: bool = False

    def slack(self, values: Values) -> np.ndarray:
        sizes = np.where(np.isfinite(values), abs(values), 0)
        typical = 0 if self.is_relative else np.median(sizes, axis=0)[None]
        return np.clip(ROUNDING_SHARE * self.tol, *ROUNDING) * (sizes + typical)


def claim(
    cache: Cache,
    quantity: Quantity,
    f: Callable[[Points], Values],
    domain: Domain,
    known: tuple[Points, Values],
    agreement: Agreement,
) -> None:
    """Add the known values of f to the cache, or refuse it unchanged if it is not that of f."""
    if (theirs := cache.register(quantity, *known)) is None:
        return
    if theirs != quantity:
        raise cache.refusal(
            f"belongs to another function: one of {_described(theirs)}, where f is one of "
            f"{_described(quantity)}",
            REMEDY,
        )
    points, values = cache.everything(quantity)
    inside = np.all([(x > side.low) & (x < side.high) for side, x in zip(domain, points.T)], axis=0)
    if not inside.any():
        raise cache.refusal("holds no point of this domain, so it may belong to another function")
    points = points[inside][_spread(points[inside], values[inside], domain)]
    now = f(points)
    if not len(cache.missing(quantity, known[0])):
        points, now = np.r_[points, known[0]], np.r_[now, known[1]]
    stored = cache.values(quantity, points)
    excess = _distances(now, stored) - agreement.slack(stored)
    if (excess > 0).any():
        noise = _distances(now[:CHECKED], f(points[:CHECKED]))
        excess -= NOISE * np.where(np.isfinite(noise), noise, 0).max(axis=0, keepdims=True)
    if (excess > 0).any():
        row, output = np.unravel_index(excess.argmax(), excess.shape)
        raise cache.refusal(
            f"belongs to another function: it has {stored[row, output]} for "
            f"{written(points[row])}, which is now {now[row, output]}",
            REMEDY,
        )
    cache.store(quantity, *known, flush=True)


def _described(quantity: Quantity) -> str:
    return f"{quantity.variables} variable(s) with values of the shape {quantity.shape}"


def _spread(points: Points, values: Values, domain: Domain) -> list[int]:
    """The index of the largest value, and then always that of the farthest point."""
    t = np.stack([side.to_unit(x) for side, x in zip(domain, points.T)], axis=1)
    chosen = [int(np.where(np.isfinite(values), abs(values), 0).max(axis=1).argmax())]
    gaps = np.full(len(t), np.inf)
    while len(chosen) < min(CHECKED, len(t)):
        gaps = np.minimum(gaps, np.linalg.norm(t - t[chosen[-1]], axis=1))
        chosen.append(int(gaps.argmax()))
    return chosen


def _distances(a: Values, b: Values) -> np.ndarray:
    """Values that are not finite are equal to each other, and infinitely far from the rest."""
    finite = np.isfinite(a), np.isfinite(b)
    with np.errstate(all="ignore"):
        return np.select([finite[0] & finite[1], finite[0] | finite[1]], [abs(a - b), np.inf], 0)
