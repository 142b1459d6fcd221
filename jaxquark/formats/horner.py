"""The kernel for many points: find the cell, then apply Horner's rule to a table of powers."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import TypeVar

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxquark._util.arrays import einsum, take
from jaxquark.domain.chain_rule import Orders
from jaxquark.formats.direct_sums import dense
from jaxquark.formats.evaluation import Points
from jaxquark.formats.spaces import Space
from jaxquark.poly.mesh import tensor_locator
from jaxquark.poly.pieces import exact_mesh, pieces

SMALL_BLOCK = 64  # floats of a cell; up to here one gather is faster than one for each row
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
        is_few = jax.core.min_dim(FEW_POINTS, t[0].shape[0]) == t[0].shape[0]

        def apart(compute: Callable[[], Result]) -> Result:
            return compute() if adjoint or is_few else _unfused(compute, t[0])

        def located() -> list[tuple[Array, Array, Array | None]]:
            return [
                (cell, u, slope if any(orders[axis] for orders in wanted) else None)
                for axis, (cell, u, slope) in enumerate(self.locator(t))
            ]

        is_shared = len(t) == 1 and len(wanted) > 1  # XLA then searches once, of its own accord
        *first, (cell, u, slope) = located() if is_shared else apart(located)
        cells, powers, outputs = self.table.shape[-3:]
        blocks = self.table.reshape(*self.table.shape[:-2], powers * outputs)
        rows = self.table.reshape(math.prod(self.table.shape[:-2]), powers * outputs)

        def line(order: int) -> Float[Array, "m powers*outputs"]:
            """What is left of each point's polynomial once the first of two variables is set."""
            if not first:
                return take(rows, cell)
            ((strip, v, steepness),), count = first, self.table.shape[1]
            places = [(strip * count + n) * cells + cell for n in range(count)]
            if adjoint:  # the transpose of each gather fills a whole table, so make only one
                block = list(jnp.unstack(take(rows, jnp.stack(places))))
            elif self.footprint <= SMALL_BLOCK:
                block = list(jnp.unstack(take(blocks, (strip, slice(None), cell)), axis=1))
            else:
                block = [take(rows, place) for place in places]
            return _horner(block, v, steepness, order)

        lines = {
            order: apart(partial(line, order)) if first else line(order)
            for order in {orders[0] for orders in wanted}
        }
        return [
            _horner(jnp.split(lines[orders[0]], powers, axis=1), u, slope, orders[-1])
            for orders in wanted
        ]


def _unfused(compute: Callable[[], Result], t: Array) -> Result:
    """`compute()`, in a branch that is always taken, which XLA's CPU backend compiles alone.

    Otherwise it repeats the search in each loop that needs a cell, and copies gathered rows to
    memory float by float rather than reading them into vector registers. Each can triple the time.
    """

    def in_branch() -> Result:
        def never() -> Result:
            return jax.tree.map(jnp.zeros_like, compute())

        return jax.lax.cond(jnp.any(jnp.isnan(t[:1])), never, compute)

    return jax.lax.platform_dependent(cpu=in_branch, default=compute)


def _horner(coefficients: list[Array], u: Array, slope: Array | None, order: int) -> Array:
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
