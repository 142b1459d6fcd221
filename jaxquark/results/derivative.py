"""The callable that `derivative` returns."""

from dataclasses import dataclass, field
from functools import partial
from numbers import Integral

import jax
from jax.typing import ArrayLike
from jaxtyping import Array, Inexact

from jaxquark._util.precision import in_working_precision
from jaxquark.formats.evaluation import Orders
from jaxquark.formats.single import at_one_point
from jaxquark.formats.terms import TermsPlan
from jaxquark.formats.train import TrainPlan
from jaxquark.results.export import exportable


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


@exportable
@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False, repr=False)
class Derivative:
    """A partial derivative of an approximant or a train, as a pytree with the same coefficients."""

    coefficients: Inexact[Array, "terms *outputs"]
    _terms: TermsPlan | TrainPlan = field(metadata={"static": True})
    _orders: Orders = field(metadata={"static": True})

    def __repr__(self) -> str:
        kind = "terms" if isinstance(self._terms, TermsPlan) else "numbers"
        return f"Derivative(orders {self._orders} of {len(self._terms.space)} {kind})"

    def __call__(self, *points: ArrayLike) -> Array:
        """The values at points that broadcast against each other. Outputs trail."""
        rounded = partial(in_working_precision, self.coefficients)
        value = at_one_point(self._terms, self.coefficients, points, rounded, self._orders)
        return self._terms.values(rounded(), points, self._orders) if value is None else value

    def on_grid(self, *axes: ArrayLike) -> Array:
        """The values on a tensor grid: entry [i, j] belongs to (xs[i], ys[j])."""
        return self._terms.values(in_working_precision(self.coefficients), axes, self._orders, True)
