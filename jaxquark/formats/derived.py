"""The derivatives of elements as elements of their own, for integrals and searches on the host.

A derivative is a sum of these with the same coefficients, so what is exact for an expansion is
exact for its derivatives too. The evaluation kernels do not take such spaces.
"""

from dataclasses import dataclass, replace
from functools import cached_property, lru_cache
from typing import Any

from jaxquark.axis.dictionary import CACHED_AXES, DerivedDictionary, Dictionary
from jaxquark.formats.chain import Orders
from jaxquark.formats.space import Space
from jaxquark.formats.train_space import TrainSpace
from jaxquark.frame.atoms import MAX_POLYNOMIAL_DEGREE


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
