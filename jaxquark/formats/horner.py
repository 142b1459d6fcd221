"""The kernel for many points: find the cell, then apply Horner's rule."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxquark.formats.evaluation import Orders, Points
from jaxquark.formats.mesh import Locator, take

VECTOR_FLOATS = 8  # rows of this length and more are read with vector instructions


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class HornerKernel:
    """Polynomials in the cells' own variables u, with a cell and a power for each axis."""

    table: Float[Array, "*cells_and_powers outputs"]
    locators: tuple[Locator, ...]

    @property
    def footprint(self) -> int:
        return math.prod(self.table.shape[1::2]) * self.table.shape[-1]

    def __call__(self, t: Points, wanted: tuple[Orders, ...], adjoint: bool) -> list[Array]:
        *first, (cell, u, slope) = (locate(x) for locate, x in zip(self.locators, t))
        cells, powers, outputs = self.table.shape[-3:]
        rows = self.table.reshape(math.prod(self.table.shape[:-2]), powers * outputs)

        def line(order: int) -> Float[Array, "m powers*outputs"]:
            """What is left of each point's polynomial once the first of two variables is set."""
            if not first:
                return take(rows, cell)
            ((strip, v, steepness),), count = first, self.table.shape[1]
            places = [(strip * count + n) * cells + cell for n in range(count)]
            if adjoint:  # the transpose of each gather fills a whole table, so make only one
                block = list(jnp.unstack(take(rows, jnp.stack(places))))
            else:
                block = [take(rows, place) for place in places]
            return _horner(block, v, steepness, order)

        apart = bool(first) and not adjoint and rows.shape[1] >= VECTOR_FLOATS
        lines = {
            order: _unfused(partial(line, order), cell) if apart else line(order)
            for order in {orders[0] for orders in wanted}
        }
        return [
            _horner(jnp.split(lines[orders[0]], powers, axis=1), u, slope, orders[-1])
            for orders in wanted
        ]


def _unfused(compute: Callable[[], Array], cell: Array) -> Array:
    """`compute()`, in a branch that is always taken, which XLA's CPU backend compiles alone.

    Otherwise it shares the gathers among several loops, and copies them to memory float by float
    rather than reading them into vector registers. That takes three times as long.
    """

    def in_branch() -> Array:
        return jax.lax.cond(jnp.all(cell[:1] >= 0), compute, lambda: jnp.zeros_like(compute()))

    return jax.lax.platform_dependent(cpu=in_branch, default=compute)


def _horner(coefficients: list[Array], u: Array, slope: Array, order: int) -> Array:
    """A derivative in t of the polynomials whose n-th coefficients are `coefficients[n]`."""
    if order >= len(coefficients):
        return 0 * coefficients[0]
    scaled = [float(math.perm(n, order)) * c for n, c in enumerate(coefficients)][order:]
    value = scaled.pop()
    while scaled:
        value = value * u[:, None] + scaled.pop()
    for _ in range(order):  # one at a time, since the power of a tiny cell's slope can overflow
        value = value * slope[:, None]
    return value
