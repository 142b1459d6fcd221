"""The piecewise-polynomial form of a sum of terms, built for one call on many points."""

import math

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxquark._util.arrays import einsum
from jaxquark.formats.dense import dense
from jaxquark.formats.horner import HornerKernel
from jaxquark.formats.mesh import tensor_locator
from jaxquark.formats.pieces import exact_mesh, pieces
from jaxquark.formats.space import Space

MIN_POINTS = 2**14  # fewer do not repay the compilation, which approximants cannot share here
MAX_FLOATS = 2**25  # 256 MB for a table, and for the matrices that make it
# Rough costs on one core, in multiply-adds of a matrix product.
ELEMENT_COST = 400  # one element at one point
STORE_COST = 40  # writing one float of a table to fresh memory
LOOKUP_COST = 10  # reading one float of a table, and Horner's step on it


def table_pays(space: Space, count: int, outputs: int) -> bool:
    """Whether to build and read the exact table is cheaper than to sum the terms.

    A symbolic count may turn out to be one, so it never pays for a table.
    """
    if jax.export.is_symbolic_dim(count) or count < MIN_POINTS:
        return False
    meshes, elements = [exact_mesh(axis) for axis in space.axes], list(map(len, space.axes))
    table = math.prod(mesh.size for mesh in meshes) * outputs
    matrices = sum(mesh.size * n for mesh, n in zip(meshes, elements))
    build = table * (elements[-1] + STORE_COST) + matrices * STORE_COST
    lookup = math.prod(mesh.powers for mesh in meshes) * outputs * LOOKUP_COST
    direct = sum(elements) * ELEMENT_COST + math.prod(elements) * outputs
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
