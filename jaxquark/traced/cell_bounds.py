"""The polynomials of cells on small tensor grids, and their bounds in a pointwise norm.

The grids take forms that XLA compiles well for a CPU.

Channels form groups, each of which has one length and one tolerance. In the maximum norm all are
one group. In the other two each output is its own.
"""

import math
from functools import cache, reduce

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxquark._util.arrays import along, lengths, matmul, stored
from jaxquark.formats.partition import DEGREE
from jaxquark.sampling.interpolants import Blocks, ByAxis
from jaxquark.traced.problem import TracedProblem

Lines = Float[Array, "grids axes points"]
Grids = Float[Array, "grids channels *points"]

# Up to so many roundings of f, an error falls only as the range of f on the cell does.
ROUNDINGS = 64

ByGroup = Float[Array, "cells groups"]
ByGroupAndAxis = Float[Array, "cells groups axes"]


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


def group_lengths(problem: TracedProblem, array: Array, axis: int = 1) -> Array:
    """The Euclidean length of each group, in place of the channels along a dimension."""
    shape = *array.shape[:axis], -1, problem.groups, *array.shape[axis + 1 :]
    return lengths(array.reshape(shape), axis)


def largest(sizes: Grids) -> ByGroup:
    """The maximum on each grid, without NaN."""
    return jnp.where(jnp.isnan(sizes), 0, sizes).reshape(*sizes.shape[:2], -1).max(axis=2)


def peaks(problem: TracedProblem, blocks: Blocks, volume: Array) -> Float[Array, "cells groups n"]:
    """The largest length of each term on its cell. Their sum bounds the polynomial."""
    axes = blocks.ndim - 2
    heights = np.sqrt(2 * np.indices([DEGREE + 1] * axes) + 1).prod(axis=0).reshape(1, 1, -1)
    terms = group_lengths(problem, blocks.reshape(len(blocks), -1, blocks.shape[-1]).swapaxes(1, 2))
    return terms / jnp.sqrt(volume)[:, None, None] * heights.astype(terms.dtype)


def by_axis(
    problem: TracedProblem,
    errors: ByGroup,
    roughness: ByGroupAndAxis,
    blocks: Blocks,
    width: ByAxis,
) -> ByGroupAndAxis:
    """Errors divided between the axes as splits would help. The roughest has them in full.

    Splits also lower rounding errors, along the axis on which f varies most.
    """
    axes, limits = width.shape[1], jnp.finfo(width.dtype)
    if axes == 1:
        return errors[..., None]
    varies = np.indices([DEGREE + 1] * axes).reshape(axes, -1) > 0
    rounding = ROUNDINGS * limits.eps * peaks(problem, blocks, width.prod(axis=1))
    ranges = jnp.where((errors < rounding.sum(axis=2))[..., None], along(varies, rounding, 2), 0)
    roughness = jnp.maximum(roughness + ranges, limits.tiny)
    return errors[..., None] * jnp.maximum(roughness / over_axes(roughness)[..., None], limits.tiny)


def over_axes(errors: ByGroupAndAxis) -> ByGroup:
    """The error that `by_axis` has divided."""
    return jnp.maximum(errors[..., 0], errors[..., -1])
