"""Interpolation on dyadic cells, and the error that a cell's own samples suggest.

These kernels take arrays of cells. They run in NumPy where f is called from the host, and under
`jit` where f is traced.
"""

from functools import cache
from typing import Any

import numpy as np
from jaxtyping import Bool, Float, Inexact, Int

from jaxquark._util.arrays import along, module_of, norms_sq
from jaxquark.axis.map import Domain
from jaxquark.axis.quadrature import legendre, unit_gauss

DEGREE = 11  # higher saves samples on smooth functions, and wastes them at singularities
TAIL = 2  # the top degrees that measure the error: one even and one odd
FEWEST_FLOATS = 16  # across a cell, so that its nodes stay apart

ByAxis = Float[Any, "cells axes"]
Blocks = Inexact[Any, "cells *nodes_or_degrees outputs"]


@cache
def nodes(axis: int) -> np.ndarray:
    """Gauss points, stretched a little on later axes so that none lies on a diagonal."""
    return 0.5 + (unit_gauss(DEGREE + 1).points - 0.5) * (1 + axis / 271)


def node_lines(low: ByAxis, width: ByAxis) -> list[Float[Any, "cells nodes"]]:
    """For each axis, the coordinates of each cell's tensor grid of nodes."""
    lines = (nodes(axis).astype(low.dtype)[None] for axis in range(low.shape[1]))
    return [low[:, n, None] + width[:, n, None] * line for n, line in enumerate(lines)]


def interpolate(values: Blocks, width: ByAxis) -> Blocks:
    """From values at the nodes to coefficients in the Legendre basis that is orthonormal there."""
    for axis in range(width.shape[1]):
        values = along(_analysis(axis), values, axis + 1)
    return values * by_cell(module_of(width).sqrt(width).prod(axis=1), values)


def by_cell(numbers: Float[Any, " cells"], blocks: Blocks) -> Any:
    """One number for each cell, in a shape that broadcasts against the blocks."""
    return numbers.reshape(-1, *[1] * (blocks.ndim - 1))


def degrees_sq(coefficients: Blocks, degrees: slice) -> ByAxis:
    """The squared norm of the part of each cell that has these degrees along each axis."""
    axes = range(1, coefficients.ndim - 1)
    parts = [norms_sq(coefficients[(slice(None),) * axis + (degrees,)]) for axis in axes]
    return module_of(coefficients).stack(parts, axis=1)


def tails_sq(coefficients: Blocks) -> ByAxis:
    """The squared error that each cell's top degrees suggest."""
    return degrees_sq(coefficients, slice(-TAIL, None))


def spacings(domain: Domain, low: ByAxis, width: ByAxis) -> ByAxis:
    """The widest gaps between floats in each cell, on the unit box."""
    ends = zip(domain, low.T, (low + width).T)
    return module_of(low).stack([side.spacing_between(a, b) for side, a, b in ends], axis=1)


def rounding_sq(coefficients: Blocks, width: ByAxis, spacing: ByAxis) -> ByAxis:
    """The squared noise from rounding the nodes to floats, which no split can lower."""
    return degrees_sq(coefficients, slice(1, 2)) * (spacing / width) ** 2


def can_split(width: ByAxis, spacing: ByAxis, level: int) -> Bool[Any, "cells axes"]:
    """Whether the halves hold enough floats, and are of at most this level."""
    return (width >= 2 * FEWEST_FLOATS * spacing) & (width >= 2.0 ** (1 - level))


def halves(low: ByAxis, width: ByAxis, axis: Int[Any, " cells"]) -> tuple[ByAxis, ByAxis]:
    """Halve each cell along its axis. Cell n gives the rows 2n and 2n + 1."""
    xp = module_of(low)
    step = xp.where(axis[:, None] == xp.arange(low.shape[1], dtype=axis.dtype)[None], width / 2, 0)
    lows = xp.stack([low, low + step], axis=1).reshape(-1, low.shape[1])
    return lows, (width - step).repeat(2, axis=0)


@cache
def _analysis(axis: int) -> np.ndarray:
    return np.linalg.inv(legendre(nodes(axis), DEGREE))
