"""Tables on a tensor mesh, by projection in a mean square: for grids of data, trains and SciPy.

The squared error is at most ‖a - Px a‖² + ‖a - Py a‖², so each axis finds its mesh alone, within
its share of the tolerance. The same holds for slopes, which are taken within the cells.
"""

import math

import numpy as np
from jaxtyping import Float

from jaxquark._util.arrays import norms_sq, transform
from jaxquark._util.precision import working_dtype
from jaxquark.domain.norm import Norm
from jaxquark.formats.host_forms import HostExpansion
from jaxquark.linalg.least_squares import r_factor
from jaxquark.poly.design_matrix import r_factor_of
from jaxquark.poly.mesh import Mesh, Meshes
from jaxquark.poly.pieces import (
    as_piecewise,
    from_legendre,
)
from jaxquark.poly.series import CellSeries, project

NOISE = 16 * np.finfo(float).eps  # what the search can still measure, relative to the terms

# Functions of one variable, for their values and for their slopes, that err under a projection as
# the expansion does along one axis.
Profile = list[CellSeries]


class TableProjection:
    """Finds the meshes and the entries of a table. Errors are in units of the expansion's scale."""

    def __init__(self, expansion: HostExpansion, norm: Norm, max_cells: int) -> None:
        self.expansion, self.max_cells = expansion, max_cells
        self.elements = list(map(as_piecewise, expansion.axes))
        self.profiles = [_profile(expansion, n, e, norm) for n, e in enumerate(self.elements)]
        self.size, l2_size = norm.of(expansion), expansion.norm()
        terms = max(expansion.magnitude(), 2 * l2_size)  # terms that overlap may add up to more
        least = max(NOISE * terms, float(np.finfo(working_dtype()).eps) * l2_size)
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

    def entries(self, meshes: Meshes) -> Float[np.ndarray, "*sizes channels"]:
        """The coefficients of the powers of each cell's own variables."""
        return transform(list(map(projected, self.elements, meshes)), self.expansion.dense)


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


def projected(elements: CellSeries, mesh: Mesh) -> Float[np.ndarray, "size elements"]:
    """The projection of each element on a mesh, in powers of each cell's own variable."""
    cells = mesh.breaks[:-1], 2 * mesh.radii, mesh.powers - 1
    series, _ = project(elements.meshes[0], elements.coefficients, *cells)
    series = from_legendre(mesh.powers) @ series / np.sqrt(2 * mesh.radii)[:, None, None]
    return series.reshape(mesh.size, series.shape[-1])
