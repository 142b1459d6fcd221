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


def on_grid_of_breaks(t: np.ndarray) -> np.ndarray:
    return np.round(t * 2.0**BREAK_BITS) / 2.0**BREAK_BITS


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
