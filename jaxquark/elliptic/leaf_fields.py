"""Between the fields on a tensor mesh and polynomials on leaves that are unions of its cells.

A leaf takes the values at its corners, and along each axis the bubbles whose slopes are nearest to
the function's: projection-based interpolation. Both maps run in NumPy and under `jit` alike.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float, Int

from jaxquark._util.arrays import distinct, module_of, runs, scatter, transform
from jaxquark.elliptic.form import Fields, fields, slope, values
from jaxquark.elliptic.modes import POINTS, AxisBasis, analysis
from jaxquark.formats.partition import DEGREE
from jaxquark.formats.synthesis import Shapes
from jaxquark.frame import hats
from jaxquark.poly.quadrature import legendre, legendre_slopes, unit_gauss
from jaxquark.poly.series import Tiling


def on_cells(
    mesh: np.ndarray, cell: np.ndarray, first: np.ndarray, last: np.ndarray
) -> Float[np.ndarray, "n points degrees"]:
    """The orthonormal polynomials between two edges of a mesh, as fields on one cell there."""
    (t, weights), width = unit_gauss(POINTS), mesh[last] - mesh[first]
    start, size = (mesh[cell] - mesh[first]) / width, np.diff(mesh)[cell] / width
    found = legendre(start[:, None] + size[:, None] * t, DEGREE)
    return found * np.sqrt(size[:, None] * weights)[..., None]


class AxisShapes(NamedTuple):
    """The shapes of some intervals, and the functionals that give their coefficients."""

    basis: AxisBasis
    ramps: Float[Any, "shapes points"]  # from values
    bubbles: Float[Any, "shapes points"]  # from slopes
    both: Float[Any, "shapes points"]  # from values alone, which loses digits to an offset

    @classmethod
    def of(cls, mesh: np.ndarray, first: np.ndarray, last: np.ndarray) -> "AxisShapes":
        """The intervals run between these edges of the mesh."""
        (interval, cell), widths, count = runs(last - first, first), np.diff(mesh), len(first)
        own = on_cells(mesh, cell, first[interval], last[interval])
        roots = np.sqrt(mesh[last] - mesh[first])[interval, None, None]
        series = hats.to_legendre(POINTS) / np.sqrt(2 * np.c_[:POINTS] + 1)
        rates = legendre_slopes(DEGREE) @ series
        duals = rates / (rates**2).sum(axis=0) * (np.arange(POINTS) > 1)
        at_ends = analysis().T @ np.pad(
            legendre(np.arange(2.0), DEGREE).T, [(0, 0), (0, DEGREE - 1)]
        )
        is_end = np.c_[cell == first[interval], cell == last[interval] - 1]
        ramps = at_ends * np.pad(is_end, [(0, 0), (0, DEGREE - 1)])[:, None]
        ramps /= np.sqrt(widths)[cell, None, None]
        bubbles = own @ duals * roots
        differences = analysis().T @ legendre_slopes(DEGREE).T @ analysis()
        both = ramps + differences @ bubbles / widths[cell, None, None]

        matrices = np.zeros((5, len(widths), POINTS, count, POINTS))
        parts = own @ series * roots, own @ rates / roots, ramps, bubbles, both
        matrices[:, cell, :, interval] = np.stack(parts, axis=1)
        plain, slopes, *functionals = matrices.reshape(5, len(widths) * POINTS, -1)
        ends = np.zeros((2, count, POINTS))
        ends[0, :, 0], ends[1, :, 1] = first == 0, last == len(widths)
        return cls(AxisBasis(plain, slopes, ends.reshape(2, -1)), *(m.T for m in functionals))


class LeafFields(NamedTuple):
    """The maps for some leaves and some meshes."""

    axes: list[AxisShapes]
    intervals: tuple[Int[Any, " leaves"], ...]  # of each leaf, along each axis

    @classmethod
    def of(cls, leaves: Tiling, meshes: Sequence[np.ndarray]) -> "LeafFields":
        ends = (np.c_[low, high] for low, high in zip(leaves.low.T, leaves.high.T))
        edges, intervals = zip(
            *(distinct(mesh.searchsorted(own)) for mesh, own in zip(meshes, ends))
        )
        return cls([AxisShapes.of(mesh, *own.T) for mesh, own in zip(meshes, edges)], intervals)

    @property
    def bases(self) -> list[AxisBasis]:
        return [axis.basis for axis in self.axes]

    def shapes(self, u: Fields) -> Shapes:
        """The interpolant of a function on each leaf."""
        count = len(self.axes)
        core = transform([axis.ramps for axis in self.axes], u[values(count)])
        for n, axis in enumerate(self.axes):
            before, after = self.axes[:n], self.axes[n + 1 :]
            matrices = [*(a.ramps for a in before), axis.bubbles, *(a.both for a in after)]
            core += transform(matrices, u[slope(n, count)])
        return self.on_leaves(core)

    def fields(self, shapes: Shapes) -> Fields:
        """Those of the function with these polynomials."""
        counts, axes = self._counts, range(len(self.axes))
        core = module_of(shapes).moveaxis(
            scatter(shapes, self.intervals, counts), tuple(axes), [2 * n for n in axes]
        )
        return fields(self.bases, core.reshape(*(POINTS * n for n in counts), -1))

    def on_leaves(self, core: Float[Any, "*shapes functions"]) -> Shapes:
        """Each leaf's block of an array that has an entry for all products of shapes."""
        split = core.reshape(*(size for n in self._counts for size in (n, POINTS)), -1)
        return split[tuple(index for own in self.intervals for index in (own, slice(None)))]

    @property
    def _counts(self) -> list[int]:
        return [len(axis.ramps) // POINTS for axis in self.axes]
