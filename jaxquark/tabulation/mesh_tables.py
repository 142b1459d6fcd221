"""Tables on a mesh: by projection in a mean square, and by interpolation in the maximum norm.

Its squared error is at most ‖a - Px a‖² + ‖a - Py a‖², so each axis finds its mesh alone, within
its share of the tolerance. The same holds for slopes, which are taken within the cells.

Where a cell of the table overlaps a polynomial piece of the expansion, the error is a polynomial,
and the sum of the moduli of its Chebyshev coefficients bounds it at every point. That bound is
tight, as the error is mostly one Chebyshev polynomial.
"""

import math
from functools import cache
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int
from numpy.polynomial.chebyshev import chebpts1, chebvander
from numpy.polynomial.legendre import leg2poly
from numpy.polynomial.polynomial import polyvander
from scipy.sparse import bsr_array

from jaxquark._util.arrays import along, norms_sq, transform
from jaxquark._util.precision import working_dtype
from jaxquark.fitting.norm import Norm
from jaxquark.formats.host_forms import GRID_FLOATS, HostExpansion, on_lines
from jaxquark.linalg.least_squares import r_factor
from jaxquark.poly.design_matrix import r_factor_of
from jaxquark.poly.mesh import Mesh, Meshes
from jaxquark.poly.pieces import (
    as_piecewise,
    chebyshev_analysis,
    exact_mesh,
    from_chebyshev,
    pieces,
)
from jaxquark.poly.series import CellSeries, overlaps, project

NOISE = 16 * np.finfo(float).eps  # what the search can still measure, relative to the terms

# Functions of one variable, for their values and for their slopes, that err under a projection as
# the expansion does along one axis.
Profile = list[CellSeries]

LINE_STRIDE = 5  # about two points to a piece, at which the size of the terms is taken


class TableProjection:
    """Finds the meshes and the entries of a table. Errors are in units of the expansion's scale."""

    def __init__(self, expansion: HostExpansion, norm: Norm, max_cells: int) -> None:
        self.expansion, self.max_cells = expansion, max_cells
        self.elements = list(map(as_piecewise, expansion.axes))
        self.profiles = [_profile(expansion, n, e, norm) for n, e in enumerate(self.elements)]
        self.size, l2_size = norm.of(expansion), expansion.norm()
        least = max(NOISE * expansion.magnitude(), float(np.finfo(working_dtype()).eps) * l2_size)
        self.floor = least * np.sqrt(norm.values)  # slopes have theirs on each cell
        self.tightest = least / (l2_size or 1)

    def propose(self, axis: int, mesh: Mesh, allowed: float) -> Mesh | None:
        """Split the worst cells until the axis keeps its share. None if the limits come first."""
        allowed_sq = allowed**2 / len(self.profiles)
        errors_sq, fresh = np.zeros(mesh.cells), np.ones(mesh.cells, bool)
        while mesh.cells <= self.max_cells:
            cells = mesh.breaks[:-1][fresh], 2 * mesh.radii[fresh]
            errors_sq[fresh] = _errors_sq(self.profiles[axis], *cells, mesh.powers)
            if errors_sq.sum() <= allowed_sq:
                return mesh
            ascending = np.sort(errors_sq)
            too_many = ascending[np.searchsorted(np.cumsum(ascending)[:-1], allowed_sq, "right")]
            worst = errors_sq >= max(too_many, errors_sq.mean() / 2)
            if not mesh.can_split(worst):
                break
            mesh = mesh.split_dyadically(worst)
            errors_sq, fresh = np.repeat(errors_sq, 1 + worst), np.repeat(worst, 1 + worst)
        return None

    def verified(self, meshes: Meshes, allowed: float) -> Meshes | None:
        """The proposed meshes, since the errors along the axes bound that of the table."""
        return meshes

    def entries(self, meshes: Meshes) -> Float[np.ndarray, "*sizes channels"]:
        """The coefficients of the powers of each cell's own variables."""
        return transform(list(map(_projected, self.elements, meshes)), self.expansion.dense)


def _profile(expansion: HostExpansion, axis: int, elements: CellSeries, norm: Norm) -> Profile:
    slices: dict[int, list[np.ndarray]] = {}
    for weight, measures in norm.parts(len(expansion.axes)):
        factors = list(map(r_factor_of, expansion.axes, measures))
        factors[axis] = np.sqrt(weight) * np.eye(len(factors[axis]))
        lines = np.moveaxis(transform(factors, expansion.dense), axis, -1)
        lines = lines.reshape(math.prod(lines.shape[:-1]), lines.shape[-1])
        slices.setdefault(measures[axis].derivative, []).append(lines)
    mixings = [r_factor(np.vstack(lines)).T for lines in slices.values()]
    return [elements.with_coefficients(elements.matrix @ mixing) for mixing in mixings]


def _errors_sq(profile: Profile, low: np.ndarray, width: np.ndarray, powers: int) -> np.ndarray:
    """On some cells. Errors in the slopes count beyond what rounding the values makes them."""
    total = np.zeros(len(low))
    for derivative, f in enumerate(profile):
        fits, errors_sq = project(f.meshes[0], f.coefficients, low, width, powers - 1, derivative)
        noise_sq = derivative * (NOISE * powers**2 / width) ** 2 * norms_sq(fits)
        total += np.maximum(errors_sq - noise_sq, 0)
    return total


def _projected(elements: CellSeries, mesh: Mesh) -> Float[np.ndarray, "size elements"]:
    """The projection of each element on a mesh, in powers of each cell's own variable."""
    cells = mesh.breaks[:-1], 2 * mesh.radii, mesh.powers - 1
    series, _ = project(elements.meshes[0], elements.coefficients, *cells)
    series = _to_powers(mesh.powers) @ series / np.sqrt(2 * mesh.radii)[:, None, None]
    return series.reshape(mesh.size, series.shape[-1])


@cache
def _to_powers(powers: int) -> np.ndarray:
    """Column n holds the coefficients in u of the n-th orthonormal Legendre polynomial."""
    matrix = np.zeros((powers, powers))
    for n in range(powers):
        matrix[: n + 1, n] = leg2poly([0] * n + [np.sqrt(2 * n + 1)])
    return matrix


class Overlaps(NamedTuple):
    """Chebyshev coefficients of some errors, where cells overlap the functions' pieces."""

    residual: Float[np.ndarray, "overlaps rows functions"]  # with further rows for rounding
    firsts: Int[np.ndarray, " cells"]  # the first overlap of each cell


class PowerPieces(NamedTuple):
    """Functions of one variable, as power series on the cells of a mesh."""

    mesh: Mesh
    series: Float[np.ndarray, "cells powers functions"]

    def at(self, cell: np.ndarray, origin: np.ndarray, steps: np.ndarray) -> np.ndarray:
        """Some pieces at origin + steps. That sum is never formed, as it would be rounded."""
        u = (origin - self.mesh.centres[cell] + steps) / self.mesh.radii[cell]
        blocks = polyvander(u.ravel(), self.mesh.powers - 1)[:, None]
        rows = blocks, np.broadcast_to(cell, u.shape).ravel(), np.arange(u.size + 1)
        matrix = self.series.reshape(self.mesh.size, self.series.shape[-1])
        values = bsr_array(rows, (u.size, self.mesh.size)) @ matrix
        return values.reshape(*u.shape, matrix.shape[1])

    def interpolated(self, mesh: Mesh, cells: np.ndarray | slice) -> np.ndarray:
        """The Chebyshev coefficients of the interpolants on some cells of another mesh."""
        centres, steps = mesh.centres[cells, None], mesh.radii[cells, None] * chebpts1(mesh.powers)
        low, high = mesh.breaks[:-1][cells, None], mesh.breaks[1:][cells, None]
        piece = self.mesh.find(np.clip(centres + steps, low, np.nextafter(high, 0)))
        return chebyshev_analysis(mesh.powers) @ self.at(piece, centres, steps)

    def compared(self, mesh: Mesh, cells: np.ndarray) -> Overlaps:
        """The functions beside their interpolants on some cells of another mesh."""
        low, high = mesh.breaks[cells], mesh.breaks[cells + 1]
        which, piece = overlaps(self.mesh.breaks, low, high - low)
        start = np.maximum(low[which], self.mesh.breaks[piece])[:, None]
        size = np.minimum(high[which], self.mesh.breaks[piece + 1])[:, None] - start
        count, cell = max(self.mesh.powers, mesh.powers), cells[which, None]
        exact = chebyshev_analysis(count) @ self.at(
            piece[:, None], start, size * (chebpts1(count) + 1) / 2
        )
        u = start - mesh.centres[cell] + size * (chebpts1(mesh.powers) + 1) / 2
        fits = self.interpolated(mesh, cells)[which]
        fitted = (
            chebyshev_analysis(mesh.powers)
            @ chebvander(u / mesh.radii[cell], mesh.powers - 1)
            @ fits
        )
        # Horner's rule loses a rounding error of each power. The constant's is set aside at once.
        rounding = float(np.finfo(working_dtype()).eps) * from_chebyshev(mesh.powers)[1:] @ fits
        residual = np.concatenate([exact, rounding], axis=1)
        residual[:, : mesh.powers] -= fitted
        return Overlaps(residual, np.searchsorted(which, np.arange(len(cells))))


class TableInterpolation:
    """Finds the meshes and the entries of a table. Errors are in units of the expansion's scale."""

    def __init__(self, expansion: HostExpansion, max_cells: int) -> None:
        self.expansion, self.max_cells, self.size = expansion, max_cells, expansion.largest()
        self.elements = [PowerPieces(exact_mesh(axis), pieces(axis)) for axis in expansion.axes]
        samples = [a.sample(t[::LINE_STRIDE]) for a, t in zip(expansion.axes, expansion.lines())]
        moduli = on_lines(list(map(abs, samples)), abs(expansion.dense))
        magnitude = max(float(np.linalg.norm(part, axis=-1).max()) for part in moduli)
        self.rounding = float(np.finfo(working_dtype()).eps) * self.size
        self.floor = max(NOISE * magnitude, 2 * self.rounding)
        self.tightest = self.floor / (self.size or 1)

    def propose(self, axis: int, mesh: Mesh, allowed: float) -> Mesh | None:
        """Split cells until the bound holds on the lines. None if the limits come first."""
        fresh = np.ones(mesh.cells, bool)
        while mesh.cells <= self.max_cells:
            fails = fresh.copy()
            fails[fresh] = (
                self._on_lines(axis, mesh, np.flatnonzero(fresh)) > allowed - self.rounding
            )
            if not fails.any():
                return mesh
            if not mesh.can_split(fails):
                break
            mesh, fresh = mesh.split_dyadically(fails), np.repeat(fails, 1 + fails)
        return None

    def verified(self, meshes: Meshes, allowed: float) -> Meshes | None:
        """With one axis a proposal has been checked everywhere."""
        return meshes

    def entries(self, meshes: Meshes) -> Float[np.ndarray, "*sizes channels"]:
        """The coefficients of the powers of each cell's own variables."""
        fits = (f.interpolated(mesh, slice(None)) for f, mesh in zip(self.elements, meshes))
        matrices = [fit.reshape(mesh.size, fit.shape[-1]) for fit, mesh in zip(fits, meshes)]
        table = transform(matrices, self.expansion.dense)
        blocks = table.reshape(*(n for m in meshes for n in (m.cells, m.powers)), table.shape[-1])
        for axis, mesh in enumerate(meshes):  # last, since single elements would cancel in powers
            blocks = along(from_chebyshev(mesh.powers), blocks, 2 * axis + 1)
        return blocks.reshape(table.shape)

    def _on_lines(self, axis: int, mesh: Mesh, cells: np.ndarray) -> Float[np.ndarray, " cells"]:
        functions, lines, bounds = self.elements[axis], self.expansion.dense[:, None], []
        step = max(GRID_FLOATS // (functions.mesh.powers * max(len(lines), 1)), 1)
        for start in range(0, len(cells), step):
            found = functions.compared(mesh, cells[start : start + step])
            squares = sum(
                _sums(found.residual, line[:, :, None]) ** 2 for line in lines.transpose(2, 0, 1)
            )
            bounds.append(np.maximum.reduceat(np.sqrt(squares).max(axis=1), found.firsts))
        return np.concatenate(bounds)


def _sums(
    left: Float[np.ndarray, "m rows inner"], right: Float[np.ndarray, "inner n columns"]
) -> Float[np.ndarray, "m n"]:
    """The sum of the moduli in each block of a matrix product, which is never formed whole."""
    (count, rows, inner), (_, others, columns) = left.shape, right.shape
    matrix, sums = right.reshape(inner, others * columns), np.empty((count, others))
    step = max(GRID_FLOATS // (rows * others * columns), 1)
    for start in range(0, count, step):
        part = left[start : start + step]
        product = part.reshape(len(part) * rows, inner) @ matrix
        by_rows = np.abs(product, out=product).reshape(len(part), rows, others, columns).sum(axis=1)
        sums[start : start + step] = by_rows.sum(axis=-1)
    return sums
