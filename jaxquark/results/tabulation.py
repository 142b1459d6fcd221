"""The choice of a cheap piecewise polynomial that is close to an expansion.

The table is the orthogonal projection Px ⊗ Py on a tensor mesh. Its squared error is at most
‖a - Px a‖² + ‖a - Py a‖², so each axis finds its mesh alone, within its share of the tolerance.
"""

import math
from numbers import Real

import jax
import numpy as np
from jaxtyping import Float, Inexact

from jaxquark._util.precision import in_working_precision, working_dtype
from jaxquark.axis.dictionary import Dictionary
from jaxquark.formats.exact import MAX_FLOATS
from jaxquark.formats.host import HostExpansion
from jaxquark.formats.integrals import r_factor
from jaxquark.formats.mesh import Mesh
from jaxquark.formats.pieces import exact_mesh, pieces
from jaxquark.formats.remesh import project
from jaxquark.formats.terms import TermsPlan
from jaxquark.results.table import Table, TablePlan

POWERS = (4, 5, 6, 8, 16)  # the lowest is the fastest, as long as its table stays in the cache
CACHED_FLOATS = 2**19  # 4 MB; beyond it, cache misses cost more than another degree
MAX_CELLS = 2**13  # along one axis; it bounds the memory of the search
SMALLEST_RADIUS = 2.0**-53  # the centre of a smaller cell near 1 is no float
ERROR_SHARE = 0.1  # in quadrature, this raises the approximant's error by half a percent
UNKNOWN_ERROR_TOL = 1e-10  # below the error of most fits, and still a table of modest size
NOISE = 16 * np.finfo(float).eps  # what the search can still measure, relative to the terms


def tabulate(
    terms: TermsPlan,
    coefficients: Inexact[np.ndarray, "terms *outputs"],
    tol: float | None,
    error: float | None,
) -> Table:
    """A table within `tol` of the expansion, whose own relative error is `error`."""
    unit = HostExpansion.of(terms.space, coefficients)
    meshes = _choose_meshes(unit, _allowed_error(unit, tol, error))
    table = unit.mapped(list(map(_projected_elements, unit.axes, meshes))) * unit.scale
    entries = np.ascontiguousarray(table).view(np.result_type(coefficients, float))
    entries = entries.reshape(math.prod(table.shape[:-1]), *coefficients.shape[1:])
    return Table(in_working_precision(entries), TablePlan(terms.domain, terms.outside, meshes))


def _allowed_error(unit: HostExpansion, tol: float | None, error: float | None) -> float:
    norm = unit.norm()
    least = max(NOISE * unit.magnitude(), float(np.finfo(working_dtype()).eps) * norm)
    if tol is None:
        return max(least, norm * (UNKNOWN_ERROR_TOL if error is None else ERROR_SHARE * error))
    if not (isinstance(tol, Real | np.ndarray | jax.Array) and 0 < float(tol) < math.inf):
        raise ValueError(f"tol must be a positive number, or None; got {tol!r}.")
    if float(tol) * norm < least:
        raise ValueError(
            f"tol={tol:g} is below the rounding errors of this approximant in {working_dtype()}. "
            f"Pass a larger one, or None; in float32, turning on jax_enable_x64 helps too."
        )
    return float(tol) * norm


def _choose_meshes(unit: HostExpansion, allowed: float) -> tuple[Mesh, ...]:
    """The lowest degree whose table fits the cache, or else the one with the least traffic."""
    profiles = [_profile(unit, axis) for axis in range(len(unit.axes))]
    share, columns, candidates = allowed**2 / len(profiles), unit.dense.shape[-1], []
    for powers in POWERS:
        found = [_refine(p, exact_mesh(a), powers, share) for p, a in zip(profiles, unit.axes)]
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


def _profile(unit: HostExpansion, axis: int) -> Float[np.ndarray, "cells powers rank"]:
    """The pieces of a vector function of one variable that errs in norm as the expansion does."""
    factors = [np.eye(len(a)) if n == axis else r_factor(a) for n, a in enumerate(unit.axes)]
    values = np.moveaxis(unit.mapped(factors), axis, -1)
    rows = values.reshape(math.prod(values.shape[:-1]), values.shape[-1])
    return pieces(unit.axes[axis]) @ np.asarray(np.linalg.qr(rows, mode="r")).T


def _refine(profile: np.ndarray, exact: Mesh, powers: int, allowed: float) -> Mesh | None:
    """Halve the worst cells until the squared error is allowed. None if the limits come first."""
    mesh, errors, fresh = Mesh(np.array([0.0, 1.0]), powers), np.zeros(1), np.ones(1, bool)
    while mesh.cells <= MAX_CELLS:
        errors[fresh] = project(profile, exact, mesh, np.flatnonzero(fresh))[1]
        if errors.sum() <= allowed:
            return mesh
        ascending = np.sort(errors)
        first_too_many = ascending[np.searchsorted(np.cumsum(ascending)[:-1], allowed, "right")]
        halved = errors >= max(first_too_many, errors.mean() / 2)
        if mesh.radii[halved].min() <= SMALLEST_RADIUS:
            break
        mesh = mesh.split(halved)
        errors, fresh = np.repeat(errors, 1 + halved), np.repeat(halved, 1 + halved)
    return None


def _projected_elements(axis: Dictionary, mesh: Mesh) -> Float[np.ndarray, "size elements"]:
    series, _ = project(pieces(axis), exact_mesh(axis), mesh, np.arange(mesh.cells))
    return series.reshape(mesh.size, len(axis))
