"""The derivatives of elements as elements of their own, for integrals and searches on the host.

A derivative is a sum of these with the same coefficients, so what is exact for an expansion is
exact for its derivatives too. The evaluation kernels do not take such spaces.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property, lru_cache, reduce
from operator import add
from typing import Any

import numpy as np
from jaxtyping import Array, Float

from jaxquark.axis.dictionary import Dictionary
from jaxquark.axis.map import AxisMap
from jaxquark.axis.quadrature import wave_degrees
from jaxquark.formats.chain import Orders, chain_factors
from jaxquark.formats.direct import CACHED_AXES
from jaxquark.formats.points import Reading
from jaxquark.formats.space import Space
from jaxquark.formats.train_space import TrainSpace
from jaxquark.frame.atoms import MAX_POLYNOMIAL_DEGREE
from jaxquark.frame.indices import BREAK_DEGREE
from jaxquark.linalg.least_squares import Block


@dataclass(frozen=True, eq=False)
class DerivedDictionary(Dictionary):
    """One derivative of each element in the user's variable, as a function on the unit interval."""

    side: AxisMap
    order: int

    def smooth_degrees(self, breaks: np.ndarray, at_least: int = 0) -> np.ndarray:
        """A warp multiplies all elements by an exponential or by waves."""
        degrees = super().smooth_degrees(breaks, at_least)
        if self.side.is_affine:
            return degrees
        turns = self.order * self.side.line.width * np.diff(breaks)
        return np.maximum(degrees, BREAK_DEGREE + 1) + wave_degrees(turns)

    def evaluate(self, t: Float[Array, " m"], derivative: int = 0) -> Float[Array, "m n"]:
        assert not derivative
        factors = self._factors(t, t.dtype).items()
        return reduce(add, (factor * Dictionary.evaluate(self, t, n) for n, factor in factors))

    def blocks(self, t: np.ndarray, derivative: int = 0) -> Iterator[Block]:
        assert not derivative
        factors = self._factors(t, np.dtype(float))
        for parts in zip(*(Dictionary.blocks(self, t, n) for n in factors)):
            rows, columns, _ = parts[0]
            terms = (own[rows] * part.values for own, part in zip(factors.values(), parts))
            yield Block(rows, columns, reduce(add, terms))

    def _factors(self, t: Any, dtype: np.dtype) -> dict[int, Any]:
        """The column that multiplies each derivative on the unit interval."""
        rate, factors = chain_factors(self.order, Reading(self.side, dtype, 0, False).ruler, t)
        return {n: (0 * t[:, None] + own) * rate**self.order for n, own in factors.items()}


@dataclass(frozen=True, eq=False)
class DerivedSpace(Space):
    """The terms of a space, each replaced by one of its partial derivatives."""

    orders: Orders = ()

    def __reduce__(self) -> tuple:
        return DerivedSpace, (self.frame, self.domain, self.rows, None, self.orders)

    @cached_property
    def _key(self) -> tuple:
        return self.frame, self.domain, self.rows.tobytes(), self.orders

    @cached_property
    def has_leaves(self) -> bool:
        """Along a warped axis a derivative is no polynomial on them."""
        is_warped = any(n and not side.is_affine for n, side in zip(self.orders, self.domain))
        return super().has_leaves and not is_warped

    @cached_property
    def axes(self) -> tuple[Dictionary, ...]:
        return tuple(
            DerivedDictionary(axis.frame, axis.rows, side, order) if order else axis
            for (axis, _), side, order in zip(self._factors, self.domain, self.orders)
        )


@lru_cache(CACHED_AXES)
def derived(space: Space | TrainSpace, orders: Orders) -> Any:
    """The space on which the same coefficients give a derivative of the sum, before any link."""
    if not isinstance(space, Space):
        orders = orders or (0,) * len(space.lines)
        lines = tuple(derived(line, (order,)) for line, order in zip(space.lines, orders))
        return replace(space, lines=lines, link=None)
    if not any(orders):
        return replace(space, link=None) if space.link else space
    orders = tuple(min(n, MAX_POLYNOMIAL_DEGREE + 1) for n in orders)
    return DerivedSpace(space.frame, space.domain, space.rows, None, orders)
