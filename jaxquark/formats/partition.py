"""Legendre series on the leaves of a binary tree of cells, in arrays that may all be traced."""

import math
import operator
from dataclasses import dataclass
from functools import cache, reduce
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from jaxquark._util.arrays import module_of
from jaxquark._util.transforms import repeat_while, varying_like
from jaxquark.domain.chain_rule import Orders
from jaxquark.formats.evaluation import Points
from jaxquark.frame.atoms import times_power
from jaxquark.frame.parameters import MAX_LEVEL
from jaxquark.poly.quadrature import unit_gauss

DEGREE = 11  # higher saves samples on smooth functions, and wastes them at singularities
MAX_CELLS = 2**16  # of one function; each step of a build looks at all of them
NORMS = ("local", "max", "relative", "L2")

# The columns of a split. LOWER and UPPER are links: the row of a later split, or -1 - a cell's row.
AXIS, POSITION, LOWER, UPPER = range(4)


class Partition(NamedTuple):
    """Dyadic cells of the unit box, and the splits that lead to them from the first one.

    Whole numbers are stored as floats, since `jax.grad` refuses a pytree with integer leaves. Rows
    that are not in use come last, and have the degree -1. A single cell is both links of a split.
    """

    low: Float[Any, "cells axes"]
    width: Float[Any, "cells axes"]
    degrees: Float[Any, "cells axes"]
    splits: Float[Any, "cells 4"]
    diverges: Float[Any, " cells"]  # 1 at a pole that has no integral, and else 0

    @property
    def is_intact(self) -> Bool[Any, ""]:
        """False after arithmetic on all leaves of the pytree, such as a mean of two results."""
        whole = self.low / self.width, self.degrees, self.splits[..., [AXIS, LOWER, UPPER]]
        are_whole = ((array == array.round()).all() for array in whole)
        return reduce(operator.and_, are_whole, self.starts_in_the_middle)

    @property
    def starts_in_the_middle(self) -> Bool[Any, ""]:
        return (self.splits[..., :1, POSITION] == 0.5).all()

    def locate(self, t: Points, first: Array | int = 0) -> Int[Array, " m"]:
        """The row of each point's cell, in the tree that starts at the row `first`."""
        splits, t = jax.lax.stop_gradient((self.splits, t))

        def descend(link: Array) -> Array:
            row = splits[first + jnp.maximum(link, 0)]
            x = t[0] if len(t) == 1 else jnp.where(row[:, AXIS] == 0, *t)
            child = jnp.where(x < row[:, POSITION], row[:, LOWER], row[:, UPPER])
            return jnp.where(link < 0, link, child.astype(link.dtype))

        root = varying_like(jnp.zeros_like(t[0], jnp.int32), (splits, t, first))
        levels = jax.core.min_dim(len(t) * MAX_LEVEL, splits.shape[0])
        return first - 1 - repeat_while(lambda link: (link >= 0).any(), descend, root, levels)


# What fills the rows that are not in use.
UNUSED = Partition(low=0, width=1, degrees=-1, splits=-1, diverges=0)


def halved(low: Float[Any, "cells axes"], width: Any, axis: Int[Any, " cells"]) -> tuple[Any, Any]:
    """Halve each cell along its axis. Cell n gives the rows 2n and 2n + 1."""
    xp = module_of(low)
    step = xp.where(axis[:, None] == xp.arange(low.shape[1], dtype=axis.dtype)[None], width / 2, 0)
    lows = xp.stack([low, low + step], axis=1).reshape(-1, low.shape[1])
    return lows, (width - step).repeat(2, axis=0)


@cache
def nodes(axis: int) -> np.ndarray:
    """Gauss points, stretched a little on later axes so that none lies on a diagonal."""
    return 0.5 + (unit_gauss(DEGREE + 1).points - 0.5) * (1 + axis / 271)


def legendre_terms(u: Array, count: int, order: int = 0) -> list[Array]:
    """A derivative of the orthonormal Legendre polynomials of (0, 1), by their recurrence."""
    x, terms = 2 * u - 1, [jnp.zeros_like(u)] * (order + 1)
    terms.append(terms[0] + float(math.prod(range(1, 2 * order, 2)) * 2**order))
    for n in range(order, count - 1):
        step = n - order + 1
        terms.append((2 * n + 1) / step * x * terms[-1] - (n + order) / step * terms[-2])
    return [math.sqrt(2 * n + 1) * term for n, term in enumerate(terms[1 : count + 1])]


def sum_series(
    blocks: Float[Array, "m *degrees outputs"], low: Array, width: Array, t: Points, orders: Orders
) -> Float[Array, "m outputs"]:
    """A derivative of each point's own series, on the cell with this lower corner and width."""
    count = blocks.shape[1]
    for x, start, length, order in zip(t, low.T, width.T, orders):
        shape, order = (x.shape[0],) + (1,) * (blocks.ndim - 2), min(order, count)
        u, slope = ((x - start) / length).reshape(shape), (1 / length).reshape(shape)
        terms = legendre_terms(u, count, order)
        blocks = reduce(jnp.add, (term * blocks[:, n] for n, term in enumerate(terms)))
        blocks = times_power(blocks * jnp.sqrt(slope), slope, order)
    return blocks


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class LegendreKernel:
    """Finds each point's cell, and sums that cell's series one axis after the other."""

    coefficients: Float[Array, "cells *degrees outputs"]
    partition: Partition

    @property
    def footprint(self) -> int:
        return math.prod(self.coefficients.shape[1:])

    def __call__(self, t: Points, wanted: tuple[Orders, ...], adjoint: bool) -> list[Array]:
        if not len(self.coefficients):  # an empty batch
            return [jnp.zeros_like(t[0], shape=(0, self.coefficients.shape[-1]))] * len(wanted)
        partition, axes = jax.lax.stop_gradient(self.partition), len(wanted[0])
        cell = partition.locate(t[:axes], *t[axes:])
        blocks, low, width = self.coefficients[cell], partition.low[cell], partition.width[cell]
        # The part of `is_intact` that costs nothing. In float32 the lower ends may be rounded.
        distance = abs(jnp.stack(t[:axes], axis=1).clip(0, 1) - low - width / 2)
        is_own = (distance <= width / 2 + 2 * jnp.finfo(low.dtype).eps) & (low / width % 1 == 0)
        factor = jnp.where(partition.starts_in_the_middle & is_own.all(axis=1), 1, jnp.nan)
        return [factor[:, None] * sum_series(blocks, low, width, t, orders) for orders in wanted]
