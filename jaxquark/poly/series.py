"""Legendre series on the cells of a mesh or of a tiling, and their projection on other cells.

Coefficients belong to the Legendre polynomials that are orthonormal on each cell. Points within a
cell are never formed on the unit interval, where rounding would move them near its upper end.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import scipy.sparse
from jaxtyping import Float, Inexact, Int
from scipy.special import eval_legendre

from jaxquark._util.arrays import along, cell_of, runs, tensor_grid
from jaxquark.poly.quadrature import legendre, legendre_slopes, unit_gauss

Series = Float[np.ndarray, "cells degrees functions"]

Points = Float[np.ndarray, "m axes"]
Values = Inexact[np.ndarray, "m outputs"]

CHUNK = 2**12  # points whose basis functions are formed at a time
FEW_POINTS = 64  # up to here, setting up a sparse product costs more than it saves


def overlaps(
    breaks: np.ndarray, low: np.ndarray, width: np.ndarray
) -> tuple[Int[np.ndarray, " pairs"], Int[np.ndarray, " pairs"]]:
    """Each pair of an interval and a cell of the mesh that overlap, by interval."""
    first = np.searchsorted(breaks, low, side="right") - 1
    return runs(np.searchsorted(breaks, low + width) - first, first)


def restriction(
    low: np.ndarray, width: np.ndarray, degree: int
) -> Float[np.ndarray, "parts fine coarse"]:
    """From a polynomial's coefficients on the unit interval to those on parts of it."""
    t, w = unit_gauss(degree + 1)
    coarse = legendre(low[:, None] + width[:, None] * t, degree) * np.sqrt(width)[:, None, None]
    return (legendre(t, degree).T * w) @ coarse


def project(
    breaks: np.ndarray,
    series: Series,
    low: np.ndarray,
    width: np.ndarray,
    degree: int,
    derivative: int = 0,
    density: np.ndarray | None = None,
) -> tuple[Series, Float[np.ndarray, " intervals"]]:
    """The L2 projections on polynomials of a degree on some intervals, which may overlap.

    Also returns the squared L2 norm of the error on each interval, or that of its derivative.
    A `density` on the cells weights those norms, but not the projections.
    """
    interval, cell = overlaps(breaks, low, width)
    start = np.maximum(low[interval], breaks[cell])
    size = np.minimum((low + width)[interval], breaks[cell + 1]) - start
    t, w = unit_gauss(max(series.shape[1], degree + 1))

    def weighted_basis(low: np.ndarray, width: np.ndarray, degree: int) -> np.ndarray:
        """At the Gauss points of each overlap, times the roots of their weights."""
        local = ((start - low) / width)[:, None] + (size / width)[:, None] * t
        return legendre(local, degree) * np.sqrt(np.outer(size / width, w))[..., None]

    own = weighted_basis(breaks[cell], np.diff(breaks)[cell], series.shape[1] - 1)
    basis = weighted_basis(low[interval], width[interval], degree)
    firsts, values = np.searchsorted(interval, np.arange(len(low))), own @ series[cell]
    fits = found = np.add.reduceat(basis.swapaxes(1, 2) @ values, firsts)
    if derivative:
        slopes = legendre_slopes(series.shape[1] - 1) @ series[cell]
        values = own @ slopes / np.diff(breaks)[cell, None, None]
        found = legendre_slopes(degree) @ fits / width[:, None, None]
    values -= basis @ found[interval]
    errors_sq = np.einsum("pqn,pqn->p", values, values) * (1 if density is None else density[cell])
    return fits, np.add.reduceat(errors_sq, firsts)


def tensor_cells(meshes: Sequence[np.ndarray]) -> tuple[Points, Points]:
    """The lower corners and the widths of the cells of a tensor mesh."""
    return tensor_grid([mesh[:-1] for mesh in meshes]), tensor_grid(list(map(np.diff, meshes)))


def grid_points(lines: Sequence[Float[np.ndarray, "grids m"]]) -> Points:
    """The points of some tensor grids, one grid after the other. The last axis changes fastest."""
    points = np.empty((len(lines[0]), *(line.shape[1] for line in lines), len(lines)))
    for axis, line in enumerate(lines):
        points[..., axis] = np.expand_dims(line, [1 + n for n in range(len(lines)) if n != axis])
    return points.reshape(-1, len(lines))


@dataclass(frozen=True, eq=False)
class Tiling:
    """Cells that fill the unit box."""

    low: Points
    width: Points

    def __len__(self) -> int:
        return len(self.low)

    @property
    def axes(self) -> int:
        return self.low.shape[1]

    @property
    def high(self) -> Points:
        return self.low + self.width

    @cached_property
    def volume(self) -> np.ndarray:
        return self.width.prod(axis=1)

    @cached_property
    def meshes(self) -> list[np.ndarray]:
        """The edges of all cells along each axis, in ascending order."""
        return [np.append(np.unique(edges), 1) for edges in self.low.T]

    def locate(self, t: Points) -> Int[np.ndarray, " m"]:
        """The cell that holds each point. An edge belongs to the cell above it."""
        places = map(cell_of, self.meshes, t.T)
        return self.owners[tuple(places)]

    def links(self, bits: Sequence[int]) -> Int[np.ndarray, "*grid"]:
        """The cell at the lower corner of each cell of a uniform grid of these levels."""
        lows = (cell_of(mesh, np.arange(2**n) / 2**n) for mesh, n in zip(self.meshes, bits))
        return self.owners[np.ix_(*lows)]

    @cached_property
    def owners(self) -> Int[np.ndarray, "*intervals"]:
        """The cell that holds each cell of the tensor mesh."""
        cells, keys = np.arange(len(self), dtype=np.int32), np.zeros(len(self), int)
        shape = [len(mesh) - 1 for mesh in self.meshes]
        for axis, (mesh, following) in enumerate(zip(self.meshes, shape[1:])):
            which, strip = overlaps(mesh, self.low[cells, axis], self.width[cells, axis])
            cells, keys = cells[which], (keys[which] + strip) * following
        keys = keys + np.searchsorted(self.meshes[-1], self.low[cells, -1])
        order = np.argsort(keys)
        return cells[order].repeat(np.diff(keys[order], append=math.prod(shape))).reshape(shape)


@dataclass(frozen=True, eq=False)
class CellSeries(Tiling):
    """A polynomial on each cell, in the Legendre basis that is orthonormal on that cell.

    Tables and the search for extrema convert to powers and to Bernstein form, as Horner's rule and
    branch and bound need those.
    """

    coefficients: Inexact[np.ndarray, "cells *degrees outputs"]

    @classmethod
    def on_meshes(cls, meshes: Sequence[np.ndarray], coordinates: np.ndarray) -> "CellSeries":
        """On a tensor mesh. `coordinates` has a dimension for each axis, by cell and degree."""
        axes, (low, width) = len(meshes), tensor_cells(meshes)
        split = [
            n
            for m, size in zip(meshes, coordinates.shape)
            for n in (len(m) - 1, size // (len(m) - 1))
        ]
        blocks = coordinates.reshape(*split, coordinates.shape[-1])
        blocks = blocks.transpose(*range(0, 2 * axes, 2), *range(1, 2 * axes, 2), 2 * axes)
        return cls(low, width, blocks.reshape(len(low), *blocks.shape[axes:]))

    @cached_property
    def norm(self) -> float:
        return float(np.linalg.norm(self.coefficients))

    @property
    def matrix(self) -> Inexact[np.ndarray, "coordinates outputs"]:
        """The coefficients with a column for each output."""
        *leading, outputs = self.coefficients.shape
        return self.coefficients.reshape(math.prod(leading), outputs)

    def with_coefficients(self, coefficients: np.ndarray) -> "CellSeries":
        """Other functions on the same cells, from coefficients or from their `matrix`."""
        shape = *self.coefficients.shape[:-1], coefficients.shape[-1]
        return CellSeries(self.low, self.width, coefficients.reshape(shape))

    def scaled(self, factors: Float[np.ndarray, " cells"]) -> "CellSeries":
        """The product with a function that is constant on each cell."""
        return self.with_coefficients((self.coefficients.T * factors).T)

    def derivative(self, axis: int) -> "CellSeries":
        """The derivative within each cell."""
        slopes = along(legendre_slopes(self._degree(axis)), self.coefficients, axis + 1)
        return self.with_coefficients((slopes.T / self.width[:, axis]).T)

    def __call__(self, t: Points, cells: np.ndarray | None = None) -> Values:
        """The values at points, from the cells that hold them or else from the given ones."""
        cells, parts = self.locate(t) if cells is None else cells, []
        count, degrees, *rest = self.coefficients.shape
        if self.axes == 1 and len(t) <= FEW_POINTS:
            width, orders = self.width[cells], np.arange(degrees)
            shapes = eval_legendre(orders, 2 * (t - self.low[cells]) / width - 1)
            return (
                (shapes * np.sqrt((2 * orders + 1) / width))[:, None] @ self.coefficients[cells]
            )[:, 0]
        lines = self.coefficients.reshape(count * degrees, math.prod(rest))
        for start in range(0, max(len(t), 1), CHUNK):
            at = cells[start : start + CHUNK]
            local = (t[start : start + CHUNK] - self.low.take(at, 0)) / self.width.take(at, 0)
            is_new = np.ones(len(at), bool)  # on a grid, many points in a row share the first sum
            is_new[1:] = (local[1:, 0] != local[:-1, 0]) | (at[1:] != at[:-1])
            first = legendre(local[:, 0][is_new], degrees - 1)[:, None]
            rows = first, at[is_new], np.arange(len(first) + 1)
            values = scipy.sparse.bsr_array(rows, (len(first), len(lines))) @ lines
            values = values if is_new.all() else values.take(np.cumsum(is_new) - 1, 0)
            values = values.reshape(len(at), *rest)
            for axis, s in enumerate(local.T[1:], 1):
                values = np.einsum("mi,mi...->m...", legendre(s, self._degree(axis)), values)
            parts.append((values.T / np.sqrt(self.volume[at])).T)
        return np.concatenate(parts)

    def to_mesh(self, axis: int, mesh: np.ndarray) -> scipy.sparse.sparray:
        """The map from the cells' coefficients along an axis to those on a finer mesh."""
        low, width, degree = self.low[:, axis], self.width[:, axis], self._degree(axis)
        cell, fine = overlaps(mesh, low, width)
        parts = np.stack([mesh[fine] - low[cell], np.diff(mesh)[fine]]) / width[cell]
        distinct, which = np.unique(parts, axis=1, return_inverse=True)
        blocks = restriction(distinct[0], distinct[1], degree).swapaxes(1, 2)[which]
        starts = np.searchsorted(cell, np.arange(len(self) + 1))
        size = (degree + 1) * len(self), (degree + 1) * (len(mesh) - 1)
        return scipy.sparse.bsr_array((blocks, fine, starts), size).T

    def on_mesh(self, mesh: np.ndarray) -> "CellSeries":
        """The same functions of one variable, on a finer mesh."""
        if len(mesh) == len(self) + 1 and np.array_equal(mesh[:-1], self.low[:, 0]):
            return self
        return CellSeries.on_meshes([mesh], self.to_mesh(0, mesh) @ self.matrix)

    def _degree(self, axis: int) -> int:
        return self.coefficients.shape[axis + 1] - 1
