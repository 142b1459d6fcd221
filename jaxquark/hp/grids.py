"""The polynomials of cells on small tensor grids, in forms that XLA compiles well for a CPU."""

import math
from functools import cache, reduce

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxquark._util.arrays import matmul
from jaxquark.formats.cells import DEGREE
from jaxquark.sampling.cells import Blocks, ByAxis

Lines = Float[Array, "grids axes points"]
Grids = Float[Array, "grids channels *points"]


def series(blocks: Blocks, low: ByAxis, width: ByAxis, points: Lines) -> Grids:
    """Each cell's polynomial on its own grid of the unit box."""
    x = 2 * (points - low[..., None]) / width[..., None] - 1
    blocks, factors = jnp.moveaxis(blocks, -1, 1), jax.lax.rsqrt(width).prod(axis=1)[:, None, None]
    if width.shape[1] == 1:
        return _clenshaw(blocks * factors, x)
    first, second = (
        legendre_products(x[:, 0, :, None], 2),
        legendre_products(x[:, 1, None], 1) * factors,
    )
    return jnp.stack([matmul(first, matmul(c, second)) for c in blocks.swapaxes(0, 1)], axis=1)


def stored(array: Array) -> Array:
    """The same array, which XLA computes once.

    It repeats cheap operations in every loop that uses their result, even across an optimisation
    barrier, but never a division.
    """
    return array / jnp.where(jnp.isnan(array), array, 1)


def _clenshaw(blocks: Float[Array, "grids channels degrees"], x: Lines) -> Grids:
    """Clenshaw's sum over the monic polynomials, which takes only two products for a term."""
    leading = [math.sqrt(2 * n + 1) * math.comb(2 * n, n) / 2**n for n in range(DEGREE + 1)]
    blocks = stored(blocks * np.array([[leading]], x.dtype))
    last, before = blocks[..., DEGREE, None], jnp.zeros((), x.dtype)
    for n in range(DEGREE, 0, -1):
        last, before = blocks[..., n - 1, None] - n**2 / (4 * n**2 - 1) * before + x * last, last
    return last


def legendre_products(x: Array, dimension: int) -> Array:
    """The orthonormal polynomials as products over their roots, with degrees along a dimension.

    That is one loop over all degrees, where XLA would start a recurrence anew for each.
    """
    shape = [DEGREE + 1 if n == dimension else 1 for n in range(x.ndim)]
    (slope, offset), *factors = _factors().astype(x.dtype).reshape(-1, 2, *shape)
    return reduce(jnp.multiply, (a * x**2 + b for a, b in factors), slope * x + offset)


@cache
def _factors() -> Float[np.ndarray, "factors 2 degrees"]:
    """The a and b of a factor ax + b, and then those of a factor ax² + b for each pair of roots."""
    factors = np.zeros((1 + DEGREE // 2, 2, DEGREE + 1))
    factors[:, 1] = 1
    for n in range(1, DEGREE + 1):
        squares = np.polynomial.legendre.leggauss(n)[0][: n // 2] ** 2
        factors[0, :, n] = np.sqrt(2 * n + 1) * np.array([n % 2, 1 - n % 2])
        factors[1 : 1 + n // 2, :, n] = np.c_[1 / (1 - squares), -squares / (1 - squares)]
    return factors
