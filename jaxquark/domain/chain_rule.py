"""The chain rule from derivatives on the unit box to those in the user's variables."""

import itertools
import math
from collections.abc import Sequence
from functools import reduce
from numbers import Integral
from typing import Any

import jax.numpy as jnp
from jaxtyping import Array

from jaxquark.domain.axes import Warp
from jaxquark.domain.points import UnitMap
from jaxquark.frame.atoms import times_power

Orders = tuple[int, ...]  # one partial derivative: how often along each axis

MAX_ORDER = 16  # where a derivative needs all lower ones; compilation grows with its cube


def check_order(orders: Orders) -> None:
    if max(orders) > MAX_ORDER:
        raise ValueError(
            f"On a logarithmic or infinite axis, and in the relative norm, derivatives go up to "
            f"order {MAX_ORDER}; got {max(orders)}. Approximate the derivative itself."
        )


def needed(wanted: tuple[Orders, ...], unit_maps: Sequence[UnitMap]) -> tuple[Orders, ...]:
    """The derivatives on the unit box that the wanted ones are made of."""
    parts = (itertools.product(*map(_orders, orders, unit_maps)) for orders in wanted)
    return tuple(dict.fromkeys(itertools.chain(*parts)))


def derivative(
    found: dict[Orders, Array],
    orders: Orders,
    unit_maps: Sequence[UnitMap],
    t: Sequence[Array],
    moves: Sequence[Array],
) -> Array:
    """Faà di Bruno's formula along each axis. It is zero where a point does not move with x."""
    rates, factors = zip(*map(chain_factors, orders, unit_maps, t))
    terms = (
        math.prod(factor for _, factor in choice) * found[tuple(n for n, _ in choice)]
        for choice in itertools.product(*(own.items() for own in factors))
    )
    values = reduce(jnp.add, terms)
    for order, rate, mask in zip(orders, rates, moves):
        if order:
            values = jnp.where(mask[:, None], times_power(values, rate, order), 0)
    return values


def _orders(order: int, unit_map: UnitMap) -> range:
    if not order or unit_map.warp in (Warp.NONE, Warp.WRAP):
        return range(order, order + 1)
    check_order((order,))
    return range(1, order + 1)


def chain_factors(order: int, unit_map: UnitMap, t: Array) -> tuple[Array, dict[int, Any]]:
    """A rate r, and the c with dᵏ/dxᵏ = rᵏ Σ c[n] dⁿ/dtⁿ, from the powers of t's Taylor series."""
    line = unit_map.line
    if not order or unit_map.warp in (Warp.NONE, Warp.WRAP):
        return 1 / line.width, {order: 1}
    rate, series = unit_map.warp.taylor(line.low + line.width * t[:, None], order)
    series, power, factors = [0, *(c / line.width for c in series)], [1] + [0] * order, {}
    for n in range(1, order + 1):
        power = [sum(power[i] * series[k - i] for i in range(n - 1, k)) for k in range(order + 1)]
        factors[n] = float(math.perm(order, order - n)) * power[order]
    return rate / line.length, factors


def as_orders(orders: tuple, axes: int) -> Orders:
    """Check a user's orders. With one variable, none means the first derivative."""
    orders = (1,) if not orders and axes == 1 else orders
    if len(orders) != axes or not all(isinstance(n, Integral) and int(n) >= 0 for n in orders):
        first = f"derivative(1{', 0' * (axes - 1)}) is ∂/∂x"
        example = "derivative(2) is d²/dx²" if axes == 1 else first
        raise ValueError(
            f"derivative takes one integer from 0 up for each axis; got {orders}. For example, "
            f"{example}."
        )
    return tuple(map(int, orders))
