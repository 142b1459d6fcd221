"""The kernel for many points: find the cell, then apply Horner's rule."""

import math
from dataclasses import dataclass

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxquark.approximant.evaluation import Orders, Points
from jaxquark.approximant.mesh import Locator, take


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Piecewise:
    """Polynomials in the cells' own variables u, with a cell and a power for each axis."""

    table: Float[Array, "*cells_and_powers outputs"]
    locators: tuple[Locator, ...]

    @property
    def footprint(self) -> int:
        return math.prod(self.table.shape[1::2]) * self.table.shape[-1]

    def __call__(self, t: Points, wanted: tuple[Orders, ...]) -> list[Array]:
        *first, (cell, u, slope) = (locate(x) for locate, x in zip(self.locators, t))
        cells, powers, outputs = self.table.shape[-3:]
        rows = self.table.reshape(math.prod(self.table.shape[:-2]), powers * outputs)
        if first:  # reduce to a polynomial in the last variable, a contiguous row at a time
            ((strip, *position),) = first
            count = self.table.shape[1]
            block = [take(rows, (strip * count + n) * cells + cell) for n in range(count)]
            lines = [_horner(block, *position, orders[0]) for orders in wanted]
        else:
            lines = [take(rows, cell)] * len(wanted)
        return [
            _horner(jnp.split(line, powers, axis=1), u, slope, orders[-1])
            for line, orders in zip(lines, wanted)
        ]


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
