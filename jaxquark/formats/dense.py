"""Coefficients as an array with a dimension for the elements of each axis, then the outputs."""

from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Inexact

from jaxquark._util.placement import suits_host
from jaxquark.formats.space import Space


def dense(
    space: Space,
    coefficients: Inexact[Array, "terms *outputs"],
    first: int = 0,
    shape: tuple[int, ...] | None = None,
) -> Array | np.ndarray:
    """The array with the axis `first` in front, padded with zeros to `shape` along the axes."""
    order = sorted(range(len(space.axes)), key=lambda axis: axis != first)
    positions = tuple(space.positions[axis] for axis in order)
    shape = tuple(shape[axis] if shape else len(space.axes[axis]) for axis in order)
    return scatter(coefficients, positions, shape)


def scatter(coefficients: Any, positions: tuple, shape: tuple[int, ...]) -> Any:
    """Add the rows of coefficients to zeros of a shape, at their positions. In NumPy if it can."""
    if not suits_host(coefficients):
        return _scatter(coefficients, positions, shape)
    array = np.zeros(shape + coefficients.shape[1:], coefficients.dtype)
    np.add.at(array, positions, np.asarray(coefficients))
    return array


@partial(jax.jit, static_argnames="shape")
def _scatter(coefficients: Array, positions: tuple, shape: tuple[int, ...]) -> Array:
    positions = jax.lax.optimization_barrier(positions)  # folding constants is very slow
    array = jnp.zeros(shape + coefficients.shape[1:], coefficients.dtype)
    return array.at[positions].add(coefficients)
