"""Coefficients as an array with a dimension for the elements of each axis, then the outputs."""

import numpy as np
from jaxtyping import Array, Inexact

from jaxquark._util.arrays import scatter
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
