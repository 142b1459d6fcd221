"""The choice of a cheap piecewise polynomial that is close to an expansion.

The table is the orthogonal projection Px ⊗ Py on a tensor mesh. Its squared error is at most
‖a - Px a‖² + ‖a - Py a‖², so each axis finds its mesh alone, within its share of the tolerance.
The same holds for slopes, which are taken within the cells.
"""

import math
from functools import cache
from numbers import Real

import jax
import numpy as np
from jaxtyping import Float, Inexact
from numpy.polynomial.legendre import leg2poly

from jaxquark._util.arrays import norms_sq, transform
from jaxquark._util.precision import in_working_precision, working_dtype
from jaxquark.axis.cells import project
from jaxquark.axis.system import r_factor_of
from jaxquark.fitting.norm import Norm
from jaxquark.formats.exact import MAX_FLOATS
from jaxquark.formats.host import HostExpansion
from jaxquark.formats.mesh import Mesh
from jaxquark.formats.pieces import as_piecewise
from jaxquark.formats.terms import TermsPlan
from jaxquark.linalg.least_squares import r_factor
from jaxquark.lowrank.series import CellSeries
from jaxquark.results.table import Table, TablePlan

POWERS = (4, 5, 6, 8, 16)  # the lowest is the fastest, as long as its table stays in the cache
CACHED_FLOATS = 2**19  # 4 MB; beyond it, cache misses cost more than another degree
MAX_CELLS = 2**13  # along one axis; it bounds the memory of the search
SMALLEST_RADIUS = 2.0**-53  # the centre of a smaller cell near 1 is no float
ERROR_SHARE = 0.1  # in quadrature, this raises the approximant's error by half a percent
UNKNOWN_ERROR_TOL = 1e-10  # below the error of most fits, and still a table of modest size
NOISE = 16 * np.finfo(float).eps  # what the search can still measure, relative to the terms

# Functions of one variable, for their values and for their slopes, that err under a projection as
# the expansion does along one axis.
Profile = list[CellSeries]


def tabulate(
    terms: TermsPlan,
    coefficients: Inexact[np.ndarray, "terms *outputs"],
    tol: float | None,
    error: float | None,
    norm: Norm,
) -> Table:
    """A table within `tol` of the expansion, whose own relative error is `error`, in one norm."""
    expansion = HostExpansion.of(terms.space, coefficients)
    elements = list(map(as_piecewise, expansion.axes))
    profiles = [_profile(expansion, axis, e, norm) for axis, e in enumerate(elements)]
    allowed = _allowed_error(expansion, norm, tol, error)
    meshes = _choose_meshes(profiles, allowed, columns=expansion.dense.shape[-1])
    table = transform(list(map(_projected, elements, meshes)), expansion.dense)
    entries = expansion.channels.restore(table.reshape(-1, table.shape[-1]))
    return Table(
        in_working_precision(entries),
        TablePlan(terms.domain, terms.outside, meshes, terms.space.link),
    )


def _allowed_error(
    expansion: HostExpansion, norm: Norm, tol: float | None, error: float | None
) -> float:
    size, l2_size = norm.of(expansion), expansion.norm()
    least = max(NOISE * expansion.magnitude(), float(np.finfo(working_dtype()).eps) * l2_size)
    floor = least * np.sqrt(norm.values)  # slopes have theirs on each cell
    if tol is None:
        return max(floor, size * (UNKNOWN_ERROR_TOL if error is None else ERROR_SHARE * error))
    if not (isinstance(tol, Real | np.ndarray | jax.Array) and 0 < float(tol) < math.inf):
        raise ValueError(f"tol must be a positive number, or None; got {tol!r}.")
    if float(tol) * l2_size < least:
        raise ValueError(
            f"tol={tol:g} is below the rounding errors of this approximant in {working_dtype()}. "
            f"Pass a larger one, or None; in float32, turning on jax_enable_x64 helps too."
        )
    return max(floor, float(tol) * size)


def _choose_meshes(profiles: list[Profile], allowed: float, columns: int) -> tuple[Mesh, ...]:
    """The lowest degree whose table fits the cache, or else the one with the least traffic."""
    candidates = []
    for powers in POWERS:
        found = [_refine(profile, powers, allowed**2 / len(profiles)) for profile in profiles]
        meshes = tuple(mesh for mesh in found if mesh is not None)
        if len(meshes) == len(found) and columns * math.prod(m.size for m in meshes) <= MAX_FLOATS:
            if columns * _busy_size(meshes) <= CACHED_FLOATS:
                return meshes
            candidates.append(meshes)
    if not candidates:
        raise ValueError(
            f"A table of this accuracy would need more than {MAX_FLOATS:,} numbers, or "
            f"{MAX_CELLS:,} cells along an axis. Pass a larger tol, or call the approximant itself."
        )
    return min(candidates, key=lambda meshes: _busy_size(meshes) * meshes[0].powers ** len(meshes))


def _busy_size(meshes: tuple[Mesh, ...]) -> float:
    """The size of a table without its tiny cells, which random points seldom visit."""
    return math.prod(m.powers * math.exp(-2 * m.radii @ np.log(2 * m.radii)) for m in meshes)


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


def _refine(profile: Profile, powers: int, allowed_sq: float) -> Mesh | None:
    """Halve the worst cells until the squared error is allowed. None if the limits come first."""
    mesh, errors_sq, fresh = Mesh(np.array([0.0, 1.0]), powers), np.zeros(1), np.ones(1, bool)
    while mesh.cells <= MAX_CELLS:
        errors_sq[fresh] = _errors_sq(
            profile, mesh.breaks[:-1][fresh], 2 * mesh.radii[fresh], powers
        )
        if errors_sq.sum() <= allowed_sq:
            return mesh
        ascending = np.sort(errors_sq)
        first_too_many = ascending[np.searchsorted(np.cumsum(ascending)[:-1], allowed_sq, "right")]
        halved = errors_sq >= max(first_too_many, errors_sq.mean() / 2)
        if mesh.radii[halved].min() <= SMALLEST_RADIUS:
            break
        mesh = mesh.split(halved)
        errors_sq, fresh = np.repeat(errors_sq, 1 + halved), np.repeat(halved, 1 + halved)
    return None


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
