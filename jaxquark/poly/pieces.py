"""The elements of a dictionary as polynomials on the cells of one mesh, exact to rounding.

Coefficients come from shifting power series, never from values. On a cell of width h the n-th
then has a relative, not an absolute, rounding error, and derivatives stay accurate for tiny h.
"""

from collections.abc import Callable
from functools import cache, lru_cache

import numpy as np
from jaxtyping import Float
from numpy.polynomial.chebyshev import cheb2poly, chebpts1, chebvander, poly2cheb
from numpy.polynomial.legendre import leg2poly
from numpy.polynomial.polynomial import polyvander
from scipy.special import factorial

from jaxquark._util.arrays import pad
from jaxquark.frame.atoms import Atoms, sines
from jaxquark.poly.dictionary import CACHED_AXES, DerivedDictionary, Dictionary
from jaxquark.poly.mesh import Mesh
from jaxquark.poly.quadrature import legendre, unit_gauss
from jaxquark.poly.series import CellSeries

# Legendre polynomials below this degree are kept whole. Higher ones would cancel in powers of u.
WHOLE_POWERS = 8
# Those are cut into pieces of 16 powers, or of 32 if that would take more than this many cuts:
# then the table outgrows the cache. Rows of both lengths fill a CPU's vector registers.
PIECE_POWERS, MAX_CUTS = (16, 32), 100


@lru_cache(CACHED_AXES)
def exact_mesh(axis: Dictionary) -> Mesh:
    """The knots, and the further breaks that the polynomials and waves need."""
    degree, spline_powers = axis.atoms.legendre.max(initial=0), axis.atoms.pieces.shape[2]
    is_warped = isinstance(axis, DerivedDictionary) and not axis.side.is_affine
    if degree < WHOLE_POWERS and not axis.atoms.wave.any() and not is_warped:
        return Mesh(axis.knots, max(spline_powers, WHOLE_POWERS))
    for powers in PIECE_POWERS:
        mesh = Mesh(axis.knots, max(spline_powers, powers))
        while np.any(wide := axis.smooth_degrees(mesh.breaks, powers) >= powers):
            mesh = mesh.split(wide)
        if len(mesh.breaks) - len(axis.knots) <= max(MAX_CUTS, len(axis.knots)):
            break
    return mesh


@lru_cache(4)  # these can be large
def pieces(axis: Dictionary) -> Float[np.ndarray, "cells powers elements"]:
    """The coefficients of 1, u, u², ... of each weighted element on each cell of `exact_mesh`."""
    mesh, degrees = exact_mesh(axis), axis.atoms.legendre
    if isinstance(axis, DerivedDictionary):
        return _interpolated(axis, mesh)
    result = np.zeros((mesh.cells, mesh.powers, len(axis)))
    cell, element, series = _spline_series(axis.atoms, mesh)
    result[cell, : series.shape[1], element] = series
    result[..., degrees >= 0] += axis.atoms.blended(_legendre_series(degrees.max(initial=0), mesh))
    result[:, 0] += (mesh.breaks[:-1, None] >= axis.atoms.end) * axis.atoms.beyond
    result[..., axis.atoms.wave > 0] = _wave_series(axis.atoms.take(axis.atoms.wave > 0), mesh)
    return result / axis.weights


def as_piecewise(axis: Dictionary) -> CellSeries:
    """The same pieces in Legendre polynomials, with an output for each element."""
    mesh, (t, w) = exact_mesh(axis), unit_gauss(exact_mesh(axis).powers)
    to_legendre = np.triu(
        (legendre(t, mesh.powers - 1).T * w) @ polyvander(2 * t - 1, mesh.powers - 1)
    )
    series = to_legendre @ pieces(axis) * np.sqrt(2 * mesh.radii)[:, None, None]
    return CellSeries.on_meshes([mesh.breaks], series.reshape(mesh.size, len(axis)))


def _interpolated(axis: Dictionary, mesh: Mesh) -> Float[np.ndarray, "cells powers elements"]:
    """Derivatives come from their values, as the series above are cut off for values alone."""
    counts = np.minimum(axis.degrees(mesh.breaks) + 1, mesh.powers)
    result = np.zeros((mesh.cells, mesh.powers, len(axis)))
    for count in np.unique(counts).tolist():
        cells = np.flatnonzero(counts == count)
        t = mesh.centres[cells, None] + mesh.radii[cells, None] * chebpts1(count)
        t = np.minimum(t, np.nextafter(mesh.breaks[cells + 1, None], 0))
        values = axis.sample(t.ravel()).reshape(*t.shape, len(axis))
        result[cells, :count] = from_chebyshev(count) @ (chebyshev_analysis(count) @ values)
    return result


def _spline_series(atoms: Atoms, mesh: Mesh) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Each pair of a cell and a spline that lives on it, and the spline's series there."""
    low = mesh.breaks[:-1, None]  # unlike the centre of a cell, this is exact
    is_wrapped = (atoms.start < 0) & (low >= atoms.end)
    holds = np.where(is_wrapped, low >= atoms.start + 1, (low >= atoms.start) & (low < atoms.end))
    cell, element = np.nonzero(holds & (atoms.length > 0))
    start, radius = low[cell, 0] - is_wrapped[cell, element], mesh.radii[cell]
    is_later = start >= atoms.knee[element]
    rate = np.where(is_later, atoms.later_cells[element], atoms.cells[element])
    position = (
        start - np.where(is_later, atoms.knee[element], atoms.start[element]) + radius
    ) * rate
    piece = np.minimum(position // 1, atoms.length[element] - 1)
    centre, radius = 2 * (position - piece) - 1, 2 * radius * rate
    original = atoms.pieces[element, piece.astype(int) + is_later]
    series = np.zeros_like(original)
    for coefficient in original.T[::-1]:
        series = _times_line(series, centre, radius)
        series[:, 0] += coefficient
    return cell, element, series


def _legendre_series(degree: int, mesh: Mesh) -> Float[np.ndarray, "cells powers degree+1"]:
    """Taylor series of twice the length, by the three-term recurrence, then economised."""
    result = np.zeros((mesh.cells, mesh.powers, degree + 1))
    lower, current = np.zeros((2, mesh.cells, 2 * mesh.powers))
    current[:, 0] = 1
    centre, radius, shorten = 2 * mesh.centres - 1, 2 * mesh.radii, _economiser(mesh.powers)
    for n in range(degree + 1):
        result[..., n] = np.sqrt(2 * n + 1) * (current @ shorten)
        higher = ((2 * n + 1) * _times_line(current, centre, radius) - n * lower) / (n + 1)
        lower, current = current, higher
    return result


def _wave_series(waves: Atoms, mesh: Mesh) -> Float[np.ndarray, "cells powers waves"]:
    """The same for the waves, whose Taylor series are known."""
    orders = np.arange(2 * mesh.powers)
    turns = 2 * np.pi * mesh.radii[:, None, None] * waves.frequencies
    values = [
        sines(mesh.centres, waves.frequencies, waves.phases + n * np.pi / 2) for n in range(4)
    ]
    series = np.stack(values, axis=1)[:, orders % 4] * turns ** orders[:, None]
    return (_economiser(mesh.powers).T / factorial(orders)) @ series


def _times_line(series: np.ndarray, centre: np.ndarray, radius: np.ndarray) -> np.ndarray:
    """Each row's product with centre + radius * u, cut off at the same length."""
    product = series * centre[:, None]
    product[:, 1:] += series[:, :-1] * radius[:, None]
    return product


@cache
def _economiser(powers: int) -> Float[np.ndarray, "2*powers powers"]:
    """Row n holds the near-best polynomial of `powers` coefficients for uⁿ on [-1, 1]."""
    matrix = np.eye(2 * powers, powers)
    for n in range(powers, 2 * powers):
        shorter = cheb2poly(poly2cheb([0] * n + [1])[:powers])
        matrix[n, : len(shorter)] = shorter
    return matrix


@cache
def chebyshev_analysis(count: int) -> np.ndarray:
    """From the values at the Chebyshev points to the Chebyshev coefficients."""
    return np.linalg.inv(chebvander(chebpts1(count), count - 1))


@cache
def from_chebyshev(powers: int) -> np.ndarray:
    """Column n holds the coefficients in u of the n-th Chebyshev polynomial."""
    return _in_powers(cheb2poly, np.eye(powers))


@cache
def from_legendre(powers: int) -> np.ndarray:
    """The same for the Legendre polynomials that are orthonormal on the unit interval."""
    return _in_powers(leg2poly, np.diag(np.sqrt(2 * np.arange(powers) + 1)))


def _in_powers(convert: Callable[[np.ndarray], np.ndarray], series: np.ndarray) -> np.ndarray:
    """A column of powers for each row of a series."""
    return np.stack([pad(convert(row), len(row)) for row in series], axis=1)
