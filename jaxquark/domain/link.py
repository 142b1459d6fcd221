"""The link between a sum of terms and a function's values, as in a generalised linear model."""

import itertools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from jaxquark._util.arrays import module_of
from jaxquark._util.placement import fetched, placed
from jaxquark.domain.chain_rule import Orders, check_order


class Link(NamedTuple):
    """The value is offset + scale · exp(g), where g is the sum. Fits in the relative norm use it.

    Each field holds one number for all outputs, or one for each in flattened order.
    """

    scale: tuple[float, ...]
    offset: tuple[float, ...]

    @classmethod
    def of(cls, scale: Any, offset: Any) -> "Link":
        rows = np.stack(np.broadcast_arrays(scale, offset)).astype(float).reshape(2, -1)
        return cls(*map(tuple, (rows[:, :1] if (rows == rows[:, :1]).all() else rows).tolist()))

    @classmethod
    def from_header(cls, header: dict[str, Any], outputs: tuple[int, ...]) -> "Link | None":
        if (entry := header.get("link")) is None:
            return None
        link = cls.of(entry["scale"], entry["offset"])
        if not (np.isfinite(link.shaped(outputs)).all() and all(link.scale)):
            raise ValueError(f"the link {entry} is not valid")
        return link

    def moved(self, factor: float = 1, shift: float = 0) -> "Link":
        """The link that gives factor · values + shift."""
        scale, offset = np.array(self) * factor
        return Link.of(scale, offset + shift)

    def shaped(self, outputs: tuple[int, ...]) -> np.ndarray:
        """The scale and the offset, in a shape that broadcasts against values."""
        if len(self.scale) == 1:
            return np.ravel(self)
        if len(self.scale) != math.prod(outputs):
            raise ValueError(
                f"This fit in the relative norm has {len(self.scale)} outputs, each with its own "
                f"sign or offset, but coefficients for the shape {outputs}. Pick outputs from its "
                f"values instead."
            )
        return np.reshape(self, (2, *outputs))

    def inverse(self, values: Any, outputs: tuple[int, ...]) -> Any:
        """The sums that give these values; not finite where there are none."""
        scale, offset = (_like(values, array) for array in self.shaped(outputs))
        return module_of(values).log((values - offset) / scale)


def linked(
    link: Link | None, sums: Callable[[Orders], Any], outputs: tuple[int, ...], orders: Orders
) -> Any:
    """A derivative of the values, given a function for the derivatives of the sum."""
    if link is None:
        return sums(orders)
    lower = lower_orders(orders)
    return placed(leibniz)(link, outputs, lower, *map(sums, lower))


def lower_orders(orders: Orders) -> list[Orders]:
    """The derivatives of the sum that one of the values is made of."""
    check_order(orders)
    return list(itertools.product(*(range(n + 1) for n in orders)))


def leibniz(link: Link, outputs: tuple[int, ...], lower: list[Orders], *sums: Any) -> Any:
    """The last of the derivatives `lower`, by the Leibniz rule for (eᵍ)′ = g′ eᵍ."""
    g, orders = dict(zip(lower, fetched(*sums))), lower[-1]
    (scale, offset), first = link.shaped(outputs), g[lower[0]]
    growth = module_of(first).exp(first + _like(first, np.log(abs(scale))))
    found = {lower[0]: _like(first, np.sign(scale)) * growth}
    for own in lower[1:]:
        step = np.arange(len(own)) == np.flatnonzero(own)[0]
        before = np.subtract(own, step).tolist()
        found[own] = sum(
            float(math.prod(map(math.comb, before, part)))
            * g[tuple(np.add(part, step).tolist())]
            * found[tuple(np.subtract(before, part).tolist())]
            for part in itertools.product(*(range(n + 1) for n in before))
        )
    values = found[orders] if any(orders) else found[orders] + _like(first, offset)
    return module_of(values).asarray(values)


def _like(values: Any, numbers: Any) -> np.ndarray:
    return np.asarray(numbers, values.dtype).reshape(
        (1,) * (values.ndim - np.ndim(numbers)) + np.shape(numbers)
    )
