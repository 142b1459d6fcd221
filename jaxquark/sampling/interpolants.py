"""Interpolation on dyadic cells, and the error that a cell's own samples suggest.

These kernels take arrays of cells. They run in NumPy where f is called from the host, and under
`jit` where f is traced.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, fields
from functools import cache, cached_property
from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Inexact

from jaxquark._util.arrays import along, module_of, stored
from jaxquark.domain.axes import Domain
from jaxquark.formats.partition import DEGREE, halved, nodes
from jaxquark.frame.parameters import half_of
from jaxquark.poly.quadrature import legendre
from jaxquark.poly.series import CellSeries, Points, Values, grid_points, tensor_cells
from jaxquark.tree.functionals import modified_errors

TAIL = 2  # the top degrees that measure the error: one even and one odd
FEWEST_FLOATS = 16  # across a cell, so that its nodes stay apart

ByAxis = Float[Any, "cells axes"]
Spectra = Float[Any, "cells axes degrees"]
Samples = Float[Array, "cells outputs *m"]
GridLines = Float[Array, "cells outputs axes m others"]
Blocks = Inexact[Any, "cells *nodes_or_degrees outputs"]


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


def spectra_sq(coefficients: Blocks) -> Spectra:
    """The squared norm of the part of each cell that has each degree along each axis."""
    axes = coefficients.ndim - 2
    energies = (abs(coefficients) ** 2).sum(axis=-1).reshape(len(coefficients), -1)
    has_degree = np.indices([DEGREE + 1] * axes).reshape(axes, 1, -1) == np.c_[: DEGREE + 1]
    spectra = along(has_degree.reshape(axes * (DEGREE + 1), -1), energies, 1)
    return spectra.reshape(len(energies), axes, DEGREE + 1)


def tails_sq(spectra: Spectra) -> ByAxis:
    """The squared error that each cell's top degrees suggest."""
    return spectra[..., -TAIL:].sum(axis=-1)


def spacings(domain: Domain, low: ByAxis, high: ByAxis) -> ByAxis:
    """About the widest gaps between floats in each cell, in f's variables or on the unit box."""
    xp = module_of(low)
    origin = np.array([[side.origin for side in domain]], low.dtype)
    largest = xp.maximum(xp.maximum(abs(origin + low), abs(origin + high)), high)
    return largest * (np.finfo(low.dtype).eps / 2)


def rounding_sq(spectra: Spectra, width: ByAxis, spacing: ByAxis) -> ByAxis:
    """The squared noise from rounding the nodes to floats, which no split can lower."""
    return spectra[..., 1] * (spacing / width) ** 2


def can_split(width: ByAxis, spacing: ByAxis, level: Any) -> Bool[Any, "cells axes"]:
    """Whether the halves hold enough floats, and are of at most this level."""
    return (width >= 2 * FEWEST_FLOATS * spacing) & (width >= 2.0 ** (1 - level))


def as_lines(values: Samples) -> GridLines:
    """Each grid once for each axis, which then comes first. One kernel can so serve all axes."""
    turned = [values[..., None]] if values.ndim == 3 else [values, values.mT]
    return stored(jnp.stack(turned, axis=2))


def bends(lines: GridLines, t: Float[Array, "cells axes m"]) -> GridLines:
    """Each inner value minus the chord between its neighbours. NaN counts as no bend."""
    span, before = t[..., 2:] - t[..., :-2], lines[..., :-2, :]
    share = (t[..., 1:-1] - t[..., :-2]) / jnp.where(span == 0, 1, span)
    bend = lines[..., 1:-1, :] - before - share[:, None, ..., None] * (lines[..., 2:, :] - before)
    return jnp.where(jnp.isnan(bend), 0, bend)


def least_between(
    sizes: GridLines, points: Float[Array, "cells axes m"], safety: float
) -> Float[Array, "cells outputs"]:
    """A lower bound of |f| between the points of each grid. At a root it bends, and so gets 0.

    The first and the last point of a line have the bend of the one beside them.
    """
    known, dips = jnp.where(jnp.isnan(sizes), jnp.inf, sizes), jnp.maximum(-bends(sizes, points), 0)
    number = np.arange(dips.shape[3]).reshape(1, 1, 1, -1, 1)
    outer = jnp.where(
        number == 0,
        known[..., :-2, :],
        jnp.where(number == number.max(), known[..., 2:, :], np.inf),
    )
    lowest = jnp.minimum(known[..., 1:-1, :], outer) - safety * dips
    return jnp.where(lowest > 0, lowest, 0).min(axis=(2, 3, 4))


@cache
def _analysis(axis: int) -> np.ndarray:
    return np.linalg.inv(legendre(nodes(axis), DEGREE))


def node_points(low: Points, width: Points) -> Float[np.ndarray, "cells nodes axes"]:
    axes = low.shape[1]
    return grid_points(node_lines(low, width)).reshape(len(low), (DEGREE + 1) ** axes, axes)


def _halves(low: Points, width: Points, axis: int) -> tuple[Points, Points]:
    """Beside a break a cell is not dyadic. Its middle is then rounded, so that edges stay exact."""
    lows, widths = halved(low, width, np.full(len(low), axis))
    step = half_of(low[:, axis], width[:, axis])
    lows[1::2, axis] = low[:, axis] + step
    widths[::2, axis], widths[1::2, axis] = step, width[:, axis] - step
    return lows, widths


@dataclass(frozen=True, eq=False)
class Interpolant(CellSeries):
    """The piecewise polynomial through a function's values at the nodes of each cell."""

    values: Inexact[np.ndarray, "cells nodes outputs"]
    inherited: Float[np.ndarray, " cells"]  # the root of the modified error ẽ of each cell's parent

    @classmethod
    def of(
        cls, f: Callable[[Points], Values], low: Points, width: Points, inherited: Any = np.inf
    ) -> "Interpolant":
        points, axes = node_points(low, width), low.shape[1]
        values = f(points.reshape(-1, axes)).reshape(*points.shape[:2], -1)
        coefficients = interpolate(values.reshape(len(low), *[DEGREE + 1] * axes, -1), width)
        return cls(low, width, coefficients, values, np.broadcast_to(inherited, len(low)))

    @classmethod
    def on_grid(cls, f: Callable[[Points], Values], meshes: Sequence[np.ndarray]) -> "Interpolant":
        """On the cells of a tensor mesh."""
        return cls.of(f, *tensor_cells(meshes))

    def modified_errors(self, errors: Float[np.ndarray, " cells"]) -> Float[np.ndarray, " cells"]:
        """The root of each cell's ẽ, given its error."""
        return modified_errors(errors, self.inherited, depth=-np.log2(self.volume))

    def split(
        self,
        f: Callable[[Points], Values],
        cuts: Bool[np.ndarray, "cells axes"],
        modified: np.ndarray,
    ) -> "Interpolant":
        """Halve cells along each marked axis in turn, and sample the last halves."""
        kept = ~cuts.any(axis=1)
        parent, low, width = np.flatnonzero(~kept), self.low[~kept], self.width[~kept]
        for axis in range(self.axes):
            cut = cuts[parent, axis]
            halves = *_halves(low[cut], width[cut], axis), parent[cut].repeat(2)
            low, width, parent = (
                np.r_[old[~cut], new] for old, new in zip((low, width, parent), halves)
            )
        new = Interpolant.of(f, low, width, modified[parent])
        names = (field.name for field in fields(self))
        return Interpolant(*(np.r_[getattr(self, n)[kept], getattr(new, n)] for n in names))

    @cached_property
    def tails_sq(self) -> ByAxis:
        """The squared error that each cell's top degrees suggest."""
        return tails_sq(self.spectra_sq)

    @cached_property
    def spectra_sq(self) -> Spectra:
        return spectra_sq(self.coefficients)
