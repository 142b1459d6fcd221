"""The kernel for many points: find the cell, then apply Horner's rule to a table of powers."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cache, partial
from typing import TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from jaxquark._util.arrays import einsum, take
from jaxquark.domain.chain_rule import Orders
from jaxquark.formats.direct_sums import dense
from jaxquark.formats.evaluation import Points
from jaxquark.formats.spaces import Space
from jaxquark.poly.mesh import tensor_locator
from jaxquark.poly.pieces import exact_mesh, pieces

FEW_POINTS = 16  # up to here, a branch costs more than it saves

Result = TypeVar("Result")

MIN_POINTS = 2**14  # fewer do not repay the compilation, which approximants cannot share here
MAX_FLOATS = 2**25  # 256 MB for a table, and for the matrices that make it
# Rough costs on one core, in multiply-adds of a matrix product.
STORE_COST = 40  # writing one float of a table to fresh memory
LOOKUP_COST = 10  # reading one float of a table, and Horner's step on it


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class HornerKernel:
    """Polynomials in the cells' own variables u, with a cell and a power for each axis.

    The locator is a pytree that gives each point's cell, u and du/dt along each axis.
    """

    table: Float[Array, "*cells_and_powers outputs"]
    locator: Callable[[Points], list[tuple[Array, Array, Array]]]

    @property
    def footprint(self) -> int:
        return math.prod(self.table.shape[1::2]) * self.table.shape[-1]

    def __call__(self, t: Points, wanted: tuple[Orders, ...], adjoint: bool) -> list[Array]:
        *first, (cell, u, slope) = _located(self.locator, t, wanted, adjoint)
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

        lines = {
            order: _unfused(partial(line, order), t[0], adjoint) if first else line(order)
            for order in {orders[0] for orders in wanted}
        }
        return [
            _horner(jnp.split(lines[orders[0]], powers, axis=1), u, slope, orders[-1])
            for orders in wanted
        ]


@cache
def staircase(axes: int, powers: int) -> Int[np.ndarray, "*powers"]:
    """The place of each product of powers among those that a table keeps, or else -1.

    They are about those of a total degree below `powers`, which at the same error take half the
    numbers that a square of as many would. They come in blocks of two powers along each axis.
    """
    pairs, is_odd = np.divmod(np.indices([powers] * axes).reshape(axes, -1), 2)
    order = np.lexsort([*is_odd[::-1], *pairs[::-1]])
    order = order[pairs.sum(axis=0)[order] <= (powers - 1) // 2]
    places = np.full(powers**axes, -1)
    places[order] = np.arange(len(order))
    return places.reshape([powers] * axes)


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class StaircaseKernel:
    """Polynomials of two variables on leaves, with the terms of a `staircase` of even length."""

    table: Float[Array, "leaves terms outputs"]
    locator: Callable[[Points], list[tuple[Array, Array, Array]]]
    powers: int = field(metadata={"static": True})

    @property
    def footprint(self) -> int:
        return math.prod(self.table.shape[1:]) // 2  # values alone need far fewer

    def __call__(self, t: Points, wanted: tuple[Orders, ...], adjoint: bool) -> list[Array]:
        (leaf, u, steepness), (_, v, slope) = _located(self.locator, t, wanted, adjoint)
        if wanted == ((0, 0),):
            return [self._values(leaf, u, v, adjoint)]
        rows = _rows(take(self.table, leaf), staircase(2, self.powers))
        return [
            _horner([_horner(row, v, slope, second) for row in rows], u, steepness, first)
            for first, second in wanted
        ]

    def _values(self, leaf: Array, u: Array, v: Array, adjoint: bool) -> Array:
        """Horner's rule in u² and v² on whole blocks, which XLA reads without a copy."""
        leaves, terms, outputs = self.table.shape

        def sums() -> Float[Array, "m 4*outputs"]:
            blocks = take(self.table.reshape(leaves, terms // 4, 4 * outputs), leaf)
            rows = _rows(blocks, staircase(2, self.powers)[::2, ::2] // 4)
            return _horner([_horner(row, v * v) for row in rows], u * u)

        parts = jnp.split(_unfused(sums, u, adjoint), 4, axis=1)
        return _horner([_horner(parts[:2], v), _horner(parts[2:], v)], u)


def _rows(terms: Float[Array, "m terms n"], places: np.ndarray) -> list[list[Array]]:
    each = jnp.unstack(terms, axis=1)
    return [[each[place] for place in row if place >= 0] for row in places]


def _located(locator: Callable, t: Points, wanted: tuple[Orders, ...], adjoint: bool) -> list:
    """The cell, u and any slope that is needed, along each axis."""

    def located() -> list[tuple[Array, Array, Array | None]]:
        return [
            (cell, u, slope if any(orders[axis] for orders in wanted) else None)
            for axis, (cell, u, slope) in enumerate(locator(t))
        ]

    is_shared = len(t) == 1 and len(wanted) > 1  # XLA then searches once, of its own accord
    return located() if is_shared else _unfused(located, t[0], adjoint)


def _unfused(compute: Callable[[], Result], t: Array, adjoint: bool) -> Result:
    """`compute()`, in a branch that is always taken, which XLA's CPU backend compiles alone.

    Otherwise it repeats the search in each loop that needs a cell, and copies gathered rows to
    memory float by float rather than reading them into vector registers. Each can triple the time.
    """

    if adjoint or jax.core.min_dim(FEW_POINTS, t.shape[0]) == t.shape[0]:
        return compute()

    def in_branch() -> Result:
        def never() -> Result:
            return jax.tree.map(jnp.zeros_like, compute())

        return jax.lax.cond(jnp.any(jnp.isnan(t[:1])), never, compute)

    return jax.lax.platform_dependent(cpu=in_branch, default=compute)


def _horner(
    coefficients: list[Array], u: Array, slope: Array | None = None, order: int = 0
) -> Array:
    """A derivative in t of the polynomials whose n-th coefficients are `coefficients[n]`."""
    if order >= len(coefficients):
        return 0 * coefficients[0]
    scaled = [float(math.perm(n, order)) * c for n, c in enumerate(coefficients)][order:]
    value = scaled.pop()
    while scaled:
        value = value * u[:, None] + scaled.pop()
    for _ in range(order):  # one at a time, since the power of a tiny cell's slope can overflow
        assert slope is not None
        value = value * slope[:, None]
    return value


def table_pays(space: Space, count: int, outputs: int, direct: float) -> bool:
    """Whether to build and read the exact table is cheaper than sums that cost so much.

    A symbolic count may turn out to be one, so it never pays for a table.
    """
    if jax.export.is_symbolic_dim(count) or count < MIN_POINTS:
        return False
    meshes, elements = [exact_mesh(axis) for axis in space.axes], list(map(len, space.axes))
    table = math.prod(mesh.size for mesh in meshes) * outputs
    matrices = sum(mesh.size * n for mesh, n in zip(meshes, elements))
    build = table * (elements[-1] + STORE_COST) + matrices * STORE_COST
    lookup = math.prod(mesh.powers for mesh in meshes) * outputs * LOOKUP_COST
    return max(table, matrices) <= MAX_FLOATS and build + count * lookup < count * direct


def exact_table(space: Space, coefficients: Float[Array, "terms outputs"]) -> HornerKernel:
    """The table is linear in the coefficients, so they may be traced."""
    matrices = [pieces(axis).astype(coefficients.dtype, copy=False) for axis in space.axes]
    locator = tensor_locator(map(exact_mesh, space.axes), coefficients.dtype)
    return HornerKernel(_convert(matrices, dense(space, coefficients)), locator)


@jax.jit
def _convert(matrices: list[Array], values: Array) -> Array:
    first, *others = jax.lax.optimization_barrier(matrices)  # folding constants is very slow
    table = jnp.tensordot(first, values, 1, precision="highest")
    for second in others:
        table = einsum("apjo,bqj->apbqo", table, second)
    return table
