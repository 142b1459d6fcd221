"""The jitted kernel of the tree: each cell's interpolant, and its error functionals."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Inexact

from jaxquark._util.arrays import along, module_of, pad
from jaxquark._util.host import eager_float64
from jaxquark.formats.interpolation import SAMPLES, analysis, cell_nodes, interpolants
from jaxquark.formats.partition import DEGREE
from jaxquark.formats.synthesis import Shapes, in_basis
from jaxquark.frame import hats
from jaxquark.sampling.interpolants import as_lines, least_between

ROWS = {1: 128, 2: 16}  # of a launch, by the number of axes: one for each cell and output
# The top pair of degrees can vanish by chance at a cusp, so the pair below counts too, over this.
DECAY = 8
ROUGH = 1 / 4  # a series that falls less than this near its top may have a cusp between its samples
SLOW = 0.05  # of two middle degrees; a kink leaves about 0.25 in the top ones
DIP = 4  # bends by which |f| may fall between samples: 1 at a simple root, and 3 at a square root
ZERO = 1e-13  # of the values on a cell: a smaller one may be a root that rounding has moved


class Estimates(NamedTuple):
    """For each cell and output. The first four have an entry for each axis before the outputs."""

    error: Float[Any, "cells axes outputs"]
    rough: Float[Any, "cells axes outputs"]  # the same, if the series hints at a cusp
    slow: Float[
        Any, "cells axes outputs"
    ]  # the peak of the top pair, if it hints at a jump or a kink
    rise: Float[Any, "cells axes outputs"]  # about the slope, times the width
    least: Float[Any, "cells outputs"]  # a lower bound of |f|
    powers: Float[Any, "cells outputs"]  # the sum of the power series' moduli, which sets rounding


def estimates(values: Inexact[Any, "cells *samples outputs"]) -> tuple[Shapes, Estimates]:
    """The interpolants and their errors, in NumPy or in JAX."""
    xp, (count, *block, outputs) = module_of(values), values.shape
    rows = xp.moveaxis(values, -1, 1).reshape(-1, *block)
    shapes, numbers = _in_launches(rows) if xp is np else _kernel(rows)
    numbers = numbers.reshape(count, outputs, -1).swapaxes(1, 2)
    by_axis = numbers[:, 2:].reshape(count, -1, len(block), outputs).swapaxes(0, 1)
    shapes = xp.moveaxis(shapes.reshape(count, outputs, *block), 1, -1)
    return shapes, Estimates._make([*by_axis, numbers[:, 0], numbers[:, 1]])


def _in_launches(rows: np.ndarray) -> list[np.ndarray]:
    """All calls with as many axes share one compilation."""
    size = ROWS[rows.ndim - 1]
    with eager_float64():
        found = [_kernel(pad(rows[n : n + size], size)) for n in range(0, len(rows), size)]
    return [np.concatenate(parts)[: len(rows)] for parts in zip(*found)]


@jax.jit
def _kernel(values: Inexact[Array, "rows *samples"]) -> tuple[Array, Float[Array, "rows numbers"]]:
    with jax.numpy_dtype_promotion("standard"), jax.numpy_rank_promotion("allow"):
        axes = range(values.ndim - 1)
        offset = abs(values).reshape(len(values), -1).argmin(axis=1, keepdims=True)
        offset = jnp.take_along_axis(values.reshape(len(values), -1), offset, 1)
        values -= (offset := offset.reshape(-1, *[1] * len(axes)))  # so it adds no rounding
        is_ramp = np.indices(values.shape[1:]).max(axis=0) < 2
        shapes = interpolants(values[..., None]) + jnp.where(is_ramp, offset, 0)[..., None]
        by_axis = _by_axis(values)
        kept = shapes[:, *[slice(DEGREE + 1)] * len(axes)]
        powers = (
            abs(in_basis(hats.to_powers(DEGREE + 1), kept)).reshape(len(values), -1).sum(axis=1)
        )
        closed = np.r_[0, cell_nodes(0)[1:-1], 1]
        moduli = abs(in_basis(hats.shapes(closed, SAMPLES), shapes)).reshape(values[:, None].shape)
        least = least_between(as_lines(moduli), jnp.tile(closed, (1, len(axes), 1)), DIP)[:, 0]
        least = jnp.where(least > ZERO * powers, least, 0)
        return shapes[..., 0], jnp.column_stack([least, powers, by_axis.reshape(len(values), -1)])


def _by_axis(values: Array) -> Float[Array, "rows 4 axes"]:
    """The first four estimates, as the largest on any line of samples along each axis."""
    lines = (along(analysis(n - 1), values, n).swapaxes(1, n) for n in range(1, values.ndim))
    series = jnp.stack(list(lines), axis=1).reshape(
        len(values), values.ndim - 1, SAMPLES // 2, 2, -1
    )
    series *= hats.peaks(SAMPLES).reshape(-1, 2, 1).astype(values.real.dtype)
    first, second = series[..., 0, :], series[..., 1, :]
    ramp = abs(second - first)[:, :, :1]
    pairs = jnp.concatenate([ramp, (abs(first) + abs(second))[:, :, 1:]], axis=2).max(axis=3)
    top, lower, middle = pairs[..., -1], pairs[..., -2], pairs[..., SAMPLES // 4]
    error, rise = jnp.maximum(top, lower / DECAY), pairs[..., 0] + 4 * pairs[..., 1]
    is_rough = (top > ROUGH * lower) | (lower > ROUGH**2 * middle)
    return jnp.stack([error, error * is_rough, top * (top > SLOW * middle), rise], axis=1)
