"""Errors in the maximum norm and in the relative norm: lengths, weights, and bounds on a cell.

Channels form groups, each of which has one length. In the maximum norm all are one group. In the
relative norm each output is its own, and its error is divided by the error allowed there.
"""

from functools import reduce

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxquark.formats.cells import DEGREE
from jaxquark.hp.grids import Grids
from jaxquark.hp.problem import TracedProblem
from jaxquark.sampling.cells import Blocks, ByAxis

# Up to so many roundings of f, an error falls only as the range of f on the cell does.
ROUNDINGS = 64

ByGroup = Float[Array, "cells groups"]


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


def units(problem: TracedProblem, least: ByGroup) -> ByGroup:
    """What errors are divided by, where |f| is at least so large."""
    if not problem.is_relative:
        return jnp.ones_like(least)
    return jnp.maximum(problem.aim.allowed(least), jnp.finfo(least.dtype).tiny)


def unbounded(dtype: np.dtype) -> float:
    """The cap on a weighted error, as at a root. Infinity would mean that f is undefined."""
    return float(jnp.finfo(dtype).eps) ** -2


def weighted(
    problem: TracedProblem, errors: Float[Array, "cells groups *n"], least: ByGroup
) -> Array:
    """The error of the worst group."""
    if not problem.is_relative:
        return errors[:, 0]
    unit = units(problem, least).reshape(least.shape + (1,) * (errors.ndim - 2))
    return jnp.minimum(errors / unit, unbounded(errors.dtype)).max(axis=1)


def peaks(problem: TracedProblem, blocks: Blocks, volume: Array) -> Float[Array, "cells groups n"]:
    """The largest length of each term on its cell. Their sum bounds the polynomial."""
    axes = blocks.ndim - 2
    heights = np.sqrt(2 * np.indices([DEGREE + 1] * axes) + 1).prod(axis=0).reshape(1, 1, -1)
    terms = lengths(problem, blocks.reshape(len(blocks), -1, blocks.shape[-1]).swapaxes(1, 2))
    return terms / jnp.sqrt(volume)[:, None, None] * heights.astype(terms.dtype)


def roughness(
    problem: TracedProblem,
    errors: Float[Array, "cells groups axes"],
    least: ByGroup,
    blocks: Blocks,
    width: ByAxis,
) -> ByAxis:
    """How much splits along each axis would help, given the part of the errors that each causes.

    In the relative norm they also lower rounding errors, along the axis on which f varies most.
    """
    if not problem.is_relative:
        return errors[:, 0]
    varies = np.indices([DEGREE + 1] * width.shape[1]).reshape(1, 1, width.shape[1], -1) > 0
    ranges = jnp.where(varies, peaks(problem, blocks, width.prod(axis=1))[:, :, None], 0).sum(
        axis=3
    )
    errors += ROUNDINGS * jnp.finfo(width.dtype).eps * ranges
    total = errors.max(axis=2, keepdims=True)
    cap = unbounded(width.dtype)  # applies to the total, so that the axes still differ
    weights = jnp.minimum(total / units(problem, least)[..., None], cap)
    return (weights * (errors / jnp.where(total > 0, total, 1))).max(axis=1)


def by_axis(errors: Float[Array, " cells"], roughness: ByAxis) -> ByAxis:
    """Errors divided between the axes, so that the root sum of their squares is kept."""
    tiny = jnp.finfo(errors.dtype).tiny
    roughness = jnp.maximum(roughness, tiny)
    return errors[:, None] * jnp.maximum(roughness / reduce(jnp.hypot, roughness.T)[:, None], tiny)
