"""The choice of a cheap piecewise polynomial that is close to an expansion.

This module sets the distance and the degree. The cells and their entries come from halving and
merging a result's own cells. Meshes come from projection, one axis at a time.
"""

import math
from numbers import Real
from typing import NamedTuple

import jax
import numpy as np

from jaxquark._util.precision import working_dtype
from jaxquark.calculus.uncertainty import local_size
from jaxquark.domain.axes import Domain
from jaxquark.domain.norm import Norm
from jaxquark.fitting.outcome import Outcome
from jaxquark.formats.format import Format
from jaxquark.formats.horner import MAX_FLOATS, staircase
from jaxquark.formats.host_forms import HostCells, HostExpansion, host_terms
from jaxquark.formats.host_function import HostFunction
from jaxquark.formats.spaces import Space
from jaxquark.formats.tables import CellTable, MeshTable
from jaxquark.formats.terms import TermsFormat
from jaxquark.poly.mesh import Mesh, Meshes
from jaxquark.poly.pieces import exact_mesh
from jaxquark.poly.series import CellSeries
from jaxquark.tabulation.cell_tables import Allowed, Criterion, LeafPowers, of_low_degree
from jaxquark.tabulation.mesh_tables import TableProjection

POWERS = (4, 5, 6, 8, 16)  # the lowest is the fastest, as long as its table stays in the cache
CACHED_FLOATS = 2**19  # 4 MB; beyond it, cache misses cost more than another degree
# Of a table on a tree. Lower degrees are little faster, and worse in their slopes.
CELL_POWERS = (6, 8, 12, 16)
# A higher degree is slower, so it must shrink such a table by this factor, from over 128 KB.
WORTH, SMALL_FLOATS = 3, 2**14
# A sum of so many, such as a spline through a grid of data, has a smaller table on a tensor mesh.
MANY_PIECES = 2**14
MAX_CELLS = 2**13  # along one axis; it bounds the memory of the search
ERROR_SHARE = 0.1  # this raises the approximant's error by a tenth, or in quadrature by 0.5 %
LEFT_SHARE = 0.9  # of what a fit left of its tolerance; its search may have missed a little
LEAST_SHARE = 1e-3  # of a fit's error, which is not known to more digits than that
UNKNOWN_ERROR_TOL = 1e-10  # below the error of most fits, and still a table of modest size
TOO_LARGE = (
    f"A table of this accuracy would need more than {MAX_FLOATS:,} numbers, or {MAX_CELLS:,} cells "
    f"along an axis. Pass a larger tol, or call the approximant itself."
)


def table_of_terms(
    terms: TermsFormat, coefficients: np.ndarray, tol: float | None, outcome: Outcome, norm: Norm
) -> tuple[np.ndarray, Format]:
    """The entries and the format of a table within `tol`, in the norm that `outcome` holds in."""
    if norm.is_pointwise or not _has_many_pieces(terms.space):
        distance = Distance.of(HostFunction(terms.space, coefficients), tol, outcome, norm)
        cells, series = distance.table(on_mesh=False)
        places = staircase(cells.axes, series.shape[1])
        rows = series[:, places >= 0][:, np.argsort(places[places >= 0])]
        entries = distance.form.channels.restore(rows.reshape(-1, series.shape[-1]))
        layout = cells.low, cells.width, series.shape[1], terms.link
        return entries, CellTable(terms.domain, terms.outside, *layout)
    expansion = HostExpansion.of(terms.space, coefficients)
    method = TableProjection(expansion, norm, MAX_CELLS)
    allowed = allowed_error(method, method.size, norm, tol, outcome)
    table = method.entries(meshes := choose_meshes(method, terms.domain, allowed))
    entries = expansion.channels.restore(table.reshape(-1, table.shape[-1]))
    return entries, MeshTable(terms.domain, terms.outside, meshes, terms.link)


def _has_many_pieces(space: Space) -> bool:
    pieces = 1 if space.has_leaves else math.prod(exact_mesh(axis).cells for axis in space.axes)
    return pieces >= MANY_PIECES


def outcome_of_table(outcome: Outcome, tol: float | None) -> Outcome:
    """The diagnostics of the function, with the table's distance added to its error."""
    if outcome.error is None or outcome.norm is None:
        return Outcome(samples=outcome.samples)
    distance = _default_distance(outcome, Norm(outcome.norm.name), 1) if tol is None else float(tol)
    tolerance, error = outcome.tolerance, outcome.norm.total(outcome.error, distance)
    return Outcome(
        error,
        None,
        outcome.converged,
        outcome.samples,
        outcome.norm,
        tolerance,
        floor=outcome.floor,
    )


class Distance(NamedTuple):
    """What a table on a tree may keep from a sum, in units of its scale."""

    form: HostCells | HostExpansion
    on_cells: Allowed
    domain: Domain
    norm: Norm

    @classmethod
    def of(
        cls, function: HostFunction, tol: float | None, outcome: Outcome, norm: Norm
    ) -> "Distance":
        assert isinstance(function.space, Space)
        form = host_terms(function.space, function.coefficients)
        size = 1.0 if norm.has_floor else norm.of(form) * form.scale
        least = 2 * float(np.finfo(working_dtype()).eps) * size
        distance = checked_distance(norm, size, tol, outcome, least) / form.scale
        sizes = local_size(function) if norm.has_floor else None
        floor = np.ravel(0 if outcome.floor is None else outcome.floor)

        def on_cells(low: np.ndarray, high: np.ndarray, moduli: np.ndarray) -> np.ndarray:
            if not norm.is_pointwise:
                shares = map(_share, function.meshes, low.T, high.T)
                return distance * np.sqrt(math.prod(shares))[:, None]
            if sizes:
                return distance * np.maximum(sizes(low, high, moduli * form.scale), floor)
            if norm.unit and not norm.is_logarithmic:
                return distance * np.maximum(moduli * form.scale / norm.unit, 1)
            return np.full((len(low), 1), distance)

        return cls(form, on_cells, function.space.domain, norm)

    def table(self, on_mesh: bool) -> LeafPowers:
        parts = 1 + self.form.channels.is_complex
        criterion = Criterion(self.on_cells, [side.edges for side in self.domain], self.norm, parts)
        return choose_cells(self.form.as_cells(), criterion, on_mesh)


def _share(mesh: np.ndarray, low: np.ndarray, high: np.ndarray) -> np.ndarray:
    """That of intervals in a squared distance: half by their length, and half by a mesh's cells."""
    edges = np.interp([low, high], mesh, np.linspace(0, 1, len(mesh)))
    return (high - low + edges[1] - edges[0]) / 2


def choose_cells(f: CellSeries, criterion: Criterion, on_mesh: bool = False) -> LeafPowers:
    """The lowest degree whose table fits the cache, unless the next is worth its time.

    The last resort is the function's own. A table that is to lie `on_mesh` has all products.
    """
    own, best, least = max(f.coefficients.shape[1:-1]), None, math.inf
    exact = own if on_mesh or f.axes == 1 else 4 * ((own - 1) // 2) + 2
    for powers in [*(n for n in CELL_POWERS if n < exact), exact]:
        kept = (staircase(f.axes, powers) >= 0) | on_mesh
        size = int(kept.sum()) * f.coefficients.shape[-1]
        most = MAX_FLOATS if powers == exact else max(CACHED_FLOATS, 2 * len(f) * size)
        most = min(most, MAX_FLOATS, least / WORTH)
        found = of_low_degree(f, kept, criterion, most)
        if (
            found
            and (floats := size * (found.cells.owners.size if on_mesh else len(found.cells)))
            <= most
        ):
            best, least = found, floats
        if best and (best is not found or least <= SMALL_FLOATS):
            break
    if best is None:
        raise ValueError(TOO_LARGE)
    return best


def allowed_error(
    method: TableProjection, size: float, norm: Norm, tol: float | None, outcome: Outcome
) -> float:
    """The table's distance from a function of this norm, both in units of the expansion's scale."""
    scale = method.expansion.scale
    tightest = method.tightest * method.size * scale
    return max(method.floor, checked_distance(norm, size * scale, tol, outcome, tightest) / scale)


def checked_distance(
    norm: Norm, size: float, tol: float | None, outcome: Outcome, least: float
) -> float:
    """Check a user's `tol`, and give the distance from a function of this size."""
    if tol is None:
        return _default_distance(outcome, norm, size)
    if not (isinstance(tol, Real | np.ndarray | jax.Array) and 0 < float(tol) < math.inf):
        raise ValueError(f"tol must be a positive number, or None; got {tol!r}.")
    if (allowed := norm.absolute(float(tol), size)) < least:
        raise ValueError(
            f"tol={tol:g} is below the rounding errors of this approximant in {working_dtype()}. "
            f"Pass a larger one, or None; in float32, turning on jax_enable_x64 helps too."
        )
    return allowed


def _default_distance(outcome: Outcome, norm: Norm, size: float) -> float:
    """What a pointwise fit left of its tolerance, or else a share of what is known of its error."""
    if outcome.error is not None and math.isfinite(outcome.error):
        error = norm.absolute(outcome.error, size)
        if norm.is_pointwise and outcome.converged and outcome.tolerance:
            left = norm.absolute(outcome.tolerance, size) - error
            return max(LEFT_SHARE * left, LEAST_SHARE * error)
        return ERROR_SHARE * error
    # A root makes the relative error infinite, but the fit is as good as asked for away from it.
    if outcome.tolerance:
        return ERROR_SHARE * norm.absolute(outcome.tolerance, size)
    return norm.absolute(UNKNOWN_ERROR_TOL, size)


def choose_meshes(method: TableProjection, domain: Domain, allowed: float) -> Meshes:
    """The lowest degree whose table fits the cache, or else the one with the least traffic."""
    columns, large = method.expansion.dense.shape[-1], []
    for powers in POWERS:
        found = [method.propose(n, Mesh(s.edges, powers), allowed) for n, s in enumerate(domain)]
        meshes = tuple(filter(None, found))
        if None not in found and columns * math.prod(mesh.size for mesh in meshes) <= MAX_FLOATS:
            if columns * _busy_size(meshes) <= CACHED_FLOATS:
                return meshes
            large.append(meshes)
    if not large:
        raise ValueError(TOO_LARGE)
    return min(large, key=lambda meshes: _busy_size(meshes) * meshes[0].powers ** len(meshes))


def _busy_size(meshes: Meshes) -> float:
    """The size of a table without its tiny cells, which random points seldom visit."""
    return math.prod(m.powers * math.exp(-2 * m.radii @ np.log(2 * m.radii)) for m in meshes)
