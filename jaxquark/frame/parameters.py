"""The numbers that define a frame, and which of them go together."""

import math
from dataclasses import dataclass
from numbers import Integral, Real

import numpy as np

ORDERS = range(2, 7)
MAX_MOMENTS = 12
MAX_COARSEST_LEVEL = 8  # all 2^j0 quarks are candidates of every fit
MAX_LEVEL = 50  # a cell of this level is eight floats wide near x = 1
# Breaks are multiples of the spacing of floats below 1, so that all their differences are exact.
BREAK_BITS = 53
# Floats are dense near 0. There hats and bubbles go on to this level, which x^0.22 needs.
NEAR_ZERO, DEEP_LEVEL = 2.0**-44, 100


def on_grid_of_breaks(t: np.ndarray) -> np.ndarray:
    return np.round(t * 2.0**BREAK_BITS) / 2.0**BREAK_BITS


def half_of(low: np.ndarray, width: np.ndarray) -> np.ndarray:
    """About half the width of each cell, such that the edges of its halves are exact."""
    return np.where(low + width > NEAR_ZERO, on_grid_of_breaks(width / 2), width / 2)


def finest_level(high: np.ndarray, level: float) -> np.ndarray:
    """That of cells which end at `high`, if those near 0 may have this one."""
    return np.where(high > NEAR_ZERO, min(level, MAX_LEVEL), level)


def with_deep_cells(level: int) -> int:
    """The level near 0, given `max_level`."""
    return DEEP_LEVEL if level == MAX_LEVEL else level


def as_places(entries: np.ndarray) -> np.ndarray:
    """Points of the unit interval, from the integers that stand for them in hats and bubbles."""
    return np.where(entries > 2**BREAK_BITS, entries.view(float), entries / 2.0**BREAK_BITS)


def as_entries(places: np.ndarray) -> np.ndarray:
    """Multiples of 2^-BREAK_BITS. Any other place is given by the bits of its float."""
    counts = places * 2.0**BREAK_BITS
    return np.where(counts % 1 == 0, counts.astype(np.int64), places.view(np.int64))


@dataclass(frozen=True, init=False)
class FrameParameters:
    """The validated fields of `Frame`."""

    order: int
    vanishing_moments: int
    coarsest_level: int
    delta: float
    enriched: bool

    def __init__(
        self,
        order: int = 3,
        vanishing_moments: int | None = None,
        coarsest_level: int | None = None,
        delta: float = 2.0,
        enriched: bool = False,
    ) -> None:
        order = _choose("order", order, ORDERS)
        moments = _choose(
            f"vanishing_moments for order {order}",
            order if vanishing_moments is None else vanishing_moments,
            range(order, MAX_MOMENTS + 1, 2),
        )
        lowest = _lowest_level(order, moments)
        level = _choose(
            f"coarsest_level for order {order} with {moments} vanishing moments",
            lowest if coarsest_level is None else coarsest_level,
            range(lowest, MAX_COARSEST_LEVEL + 1),
        )
        if not (isinstance(delta, Real) and 1 < float(delta) < math.inf):
            raise ValueError(
                f"delta must be a finite number above 1, or the weighted system is no frame; "
                f"got {delta!r}. The default is 2."
            )
        if enriched not in (True, False):
            raise ValueError(f"enriched must be True or False; got {enriched!r}.")
        vars(self).update(
            order=order,
            vanishing_moments=moments,
            coarsest_level=level,
            delta=float(delta),
            enriched=bool(enriched),
        )


def _choose(name: str, value: object, allowed: range) -> int:
    if not isinstance(value, Integral) or int(value) not in allowed:
        choices = ", ".join(map(str, allowed))
        raise ValueError(f"{name} must be one of the integers {choices}; got {value!r}.")
    return int(value)


def _lowest_level(order: int, moments: int) -> int:
    """The first level j with room for 2^j independent wavelets: 2^j > m̃ - m."""
    return max((moments - order).bit_length(), int(order == 2))  # on level 0, order 2 has none
