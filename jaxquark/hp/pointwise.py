"""Errors in a pointwise norm: lengths, and bounds on a cell.

Channels form groups, each of which has one length and one tolerance. In the maximum norm all are
one group. In the other two each output is its own.
"""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxquark._util.arrays import along
from jaxquark.formats.cells import DEGREE
from jaxquark.hp.grids import Grids
from jaxquark.hp.problem import TracedProblem
from jaxquark.sampling.cells import Blocks, ByAxis

# Up to so many roundings of f, an error falls only as the range of f on the cell does.
ROUNDINGS = 64

ByGroup = Float[Array, "cells groups"]
ByGroupAndAxis = Float[Array, "cells groups axes"]


def lengths(problem: TracedProblem, array: Array, axis: int = 1) -> Array:
    """The Euclidean length of each group, in place of the channels along a dimension."""
    parts = abs(array).reshape(*array.shape[:axis], -1, problem.groups, *array.shape[axis + 1 :])
    if parts.shape[axis] == 1:
        return parts.squeeze(axis)
    top = parts.max(axis=axis)
    scale = jnp.expand_dims(jnp.where(top > 0, top, 1), axis)
    return top * jnp.sqrt(((parts / scale) ** 2).sum(axis=axis))


def largest(sizes: Grids) -> ByGroup:
    """The maximum on each grid, without NaN."""
    return jnp.where(jnp.isnan(sizes), 0, sizes).reshape(*sizes.shape[:2], -1).max(axis=2)


def peaks(problem: TracedProblem, blocks: Blocks, volume: Array) -> Float[Array, "cells groups n"]:
    """The largest length of each term on its cell. Their sum bounds the polynomial."""
    axes = blocks.ndim - 2
    heights = np.sqrt(2 * np.indices([DEGREE + 1] * axes) + 1).prod(axis=0).reshape(1, 1, -1)
    terms = lengths(problem, blocks.reshape(len(blocks), -1, blocks.shape[-1]).swapaxes(1, 2))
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
