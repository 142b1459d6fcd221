"""Coefficients as an array with a dimension for the elements of each axis, then the outputs."""

from typing import Any

import numpy as np
from jaxtyping import Array, Float, Inexact

from jaxquark._util.arrays import scatter
from jaxquark._util.placement import fetched, namespace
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


def on_terms(
    matrix: Float[Any, "rows elements"], space: Space, coefficients: Any, axis: int = 0
) -> Inexact[Any, "rows *other_elements_then_outputs"]:
    """A matrix applied to the elements of one axis, term by term and without that array."""
    matrix, coefficients = fetched(matrix, coefficients)
    xp, others = namespace(matrix, coefficients), [n for n in range(len(space.axes)) if n != axis]
    factors = xp.asarray(matrix, coefficients.real.dtype).T[space.positions[axis]]
    products = (
        xp.expand_dims(factors, tuple(range(2, 1 + coefficients.ndim))) * coefficients[:, None]
    )
    if not others:
        return products.sum(axis=0)
    (other,) = others
    return scatter(products, [space.positions[other]], [len(space.axes[other])]).swapaxes(0, 1)
