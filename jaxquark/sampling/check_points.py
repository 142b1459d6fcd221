"""Check points: evidence against an interpolant that its own nodes do not give.

A cell can look smooth although f has a narrow peak between its nodes, or a jump between its last
node and its edge. Values of f from elsewhere expose the first, and its neighbour the second.
"""

import math
from collections.abc import Sequence
from functools import cache
from typing import NamedTuple

import numpy as np

from jaxquark._util.arrays import norms_sq, tensor_grid
from jaxquark.domain.axes import AxisMap, Domain
from jaxquark.formats.partition import nodes
from jaxquark.poly.quadrature import lattice
from jaxquark.poly.series import CellSeries, Points, Values
from jaxquark.sampling.interpolants import ByAxis, Interpolant

# Points over the square of the resolution. At 128 a hexagonal lattice needs 0.94 to put one in
# every disc of diameter 1/100, and a square grid 1.22.
DENSITY = 0.95
MOST_TRIED = 2**14  # generators

EXPECTED = 100  # a squared residual counts where it exceeds the cell's own estimate so many times
GRADED_LEVELS = 44  # how near to the boundary, or to a named point, the first look goes
NEAR_A_POINT = 4 * GRADED_LEVELS  # points of the first look, and as many near each side
CLOSER = 16  # times the points of a first look that has shown nothing
FAR = 0.75  # share of those that are spread over the decades of an infinite axis
NEAR_A_NUMBER = 8  # points around each round number, at distances down to the finest
PLACES_ON_A_FACE = np.array([0.03, 0.5, 0.97])
PER_CELL = {1: 12, 2: 40}  # fresh points, by the number of axes
IN_ALL = (256, 60_000)  # bounds on their total, which come before the number for each cell
BY_ERROR = 256  # further ones, which go to the cells in proportion to their errors


def covering(resolution: int) -> Points:
    """A nearly hexagonal rank-1 lattice. No points share a coordinate, and none is dyadic.

    So they also find any strip along an axis that is wider than one over their number.
    """
    count = math.ceil(DENSITY * resolution**2)
    n = np.arange(count)
    return (np.c_[n, n * _generator(count) % count] + np.array([[1 / np.e, 1 / np.pi]])) / count


@cache
def _generator(count: int) -> int:
    """The z for which the lattice of the points (n, nz mod count) has the least covering radius."""
    z = np.arange(1, min(count, MOST_TRIED))
    z = z[np.gcd(z, count) == 1]
    u, v = 1 + 1j * z, np.full(len(z), 1j * count)
    while True:  # Lagrange's reduction of the basis u, v
        v -= (v / u).real.round() * u
        if not (is_shorter := abs(v) < abs(u)).any():
            break
        u, v = np.where(is_shorter, v, u), np.where(is_shorter, u, v)
    # The triangles all have the same area, so their circumradii go with the product of their sides.
    return int(z[np.argmin(abs(u * v) * np.minimum(abs(u - v), abs(u + v)))])


class CheckPoints(NamedTuple):
    """Values of f, each with the sides of the box that it stands for."""

    points: Points
    extents: Points
    values: Values

    def join(self, other: "CheckPoints") -> "CheckPoints":
        return CheckPoints(*map(np.concatenate, zip(self, other)))

    def take(self, selection: np.ndarray) -> "CheckPoints":
        at = np.flatnonzero(selection) if selection.dtype == bool else selection
        return CheckPoints(*(field.take(at, 0) for field in self))

    def clear_of_breaks(self, domain: Domain) -> "CheckPoints":
        """Without those that rounding may have put on the wrong side of one."""
        return self.take(np.all([s.is_clear(t) for s, t in zip(domain, self.points.T)], axis=0))


def first_look(resolution: int, places: Points) -> tuple[Points, Points]:
    """Points and extents: a lattice, and points graded toward the boundary and `places`."""
    axes = places.shape[1]
    points = [covering(resolution) if axes == 2 else lattice(resolution**axes, axes)]
    extents, (offsets, spread) = [np.ones_like(points[0])], graded_offsets(NEAR_A_POINT, axes)
    # A centre is NaN along the axes over which its points spread evenly.
    faces = np.stack(np.meshgrid(*[[np.nan, 0, 1]] * axes), axis=-1).reshape(-1, axes)[1:]
    for centre in [*faces, *places]:
        even = np.isnan(centre)
        signs = np.select([centre == 0, centre == 1], [1, -1], np.sign(offsets))
        graded = np.where(even, spread, centre + signs * abs(offsets))
        inside = ((graded > 0) & (graded < 1)).all(axis=1)
        points.append(graded[inside])
        extents.append(np.where(even, 1, abs(offsets))[inside])
    return np.concatenate(points), np.concatenate(extents)


def closer_look(count: int, domain: Domain) -> tuple[Points, Points]:
    """Points and extents, after a lattice of `count` points has shown nothing.

    They are a finer lattice, on which an infinite axis has every decade alike, and points that
    close in on round numbers, where users put features.
    """
    axes, spread = len(domain), lattice(CLOSER * count, len(domain))
    fine, gap = spread.copy(), len(spread) ** (-1 / axes)
    is_far = np.isinf(domain).any(axis=1) & (np.random.default_rng(0).random(fine.shape) < FAR)
    extents = np.full_like(fine, gap)
    for axis, side in enumerate(domain):
        if np.isinf(side).any():
            far, ends = is_far[:, axis], np.flatnonzero(np.isinf(side))
            which, share = np.divmod(fine[far, axis] * len(ends), 1)
            distances = 2.0 ** (-1 - GRADED_LEVELS * share)
            fine[far, axis] = abs(ends[which.astype(int)] - distances)
            extents[far, axis] *= distances * GRADED_LEVELS

    numbers = list(map(_round_numbers, domain))
    depth = max(int((count / NEAR_A_NUMBER) ** (1 / axes)), 2 if axes > 2 else 4)
    places = tensor_grid([own[:depth] for own in numbers])
    offsets = graded_offsets(NEAR_A_NUMBER, axes)[0][:, :1] * (1 + np.arange(axes) / np.e)
    near = (places[:, None] + offsets).reshape(-1, axes)
    inside = ((near > 0) & (near < 1)).all(axis=1)
    return np.r_[fine, near[inside]], np.r_[
        extents, np.tile(abs(offsets), (len(places), 1))[inside]
    ]


def _round_numbers(side: AxisMap) -> np.ndarray:
    """On the unit interval: 0, the centre, and numbers of one digit and then of two."""
    top = np.log10(min(max(map(abs, side)), 2.0**GRADED_LEVELS)).astype(int)
    decades = top - np.arange(GRADED_LEVELS // 3)
    digits = np.arange(1, 10), np.setdiff1d(np.arange(11, 100), np.arange(10) * 10) / 10
    x = np.concatenate([np.outer(10.0**decades, own).ravel() for own in digits])
    x = np.r_[0, np.c_[x, -x].ravel()]
    t = side.to_unit(x[(x > side.low) & (x < side.high)])
    return np.insert(t, int(side.low < 0 < side.high), 0.5)


def graded_offsets(count: int, axes: int) -> tuple[Points, np.ndarray]:
    """Steps in all directions that shrink geometrically, and a column of evenly spread numbers."""
    spread = lattice(count, axes)
    depth = spread[:, :1] * GRADED_LEVELS + spread[:, -1:] * np.arange(axes)
    signs = np.where(np.arange(count)[:, None] >> np.arange(axes) & 1, 1, -1)
    return signs * 2.0**-depth, spread[:, -1:]


def fresh_points(f: Interpolant, available: int, seed: int) -> tuple[Points, Points]:
    """Points and extents: a randomly shifted lattice on each cell, denser at its edges."""
    errors = np.sqrt(f.tails_sq.sum(axis=1))
    counts = _allocation(errors, PER_CELL[f.axes], min(available, IN_ALL[1]))
    cell = np.repeat(np.arange(len(f)), counts)
    lattices = {count: lattice(count, f.axes) for count in set(counts)}
    shifts = np.random.default_rng(seed).random((len(f), f.axes))
    angles = np.pi * ((np.concatenate([lattices[count] for count in counts]) + shifts[cell]) % 1)
    points = f.low[cell] + f.width[cell] * np.sin(angles / 2) ** 2
    return points, f.width[cell] * np.sin(angles) * np.pi / 2 / counts[cell, None] ** (1 / f.axes)


def _allocation(errors: np.ndarray, per_cell: int, available: int) -> np.ndarray:
    """The points of each cell: as many for all, and then more by its error (Neyman's rule)."""
    even = (available - min(BY_ERROR, available // 2)) // len(errors)
    each = int(np.clip(even, 1, max(per_cell, IN_ALL[0] // len(errors))))
    rest = np.clip(available - each * len(errors), 0, BY_ERROR)
    shares = errors / errors.sum() if errors.any() else np.full(len(errors), 1 / len(errors))
    return each + (rest * shares).astype(int)


def residuals_sq(f: Interpolant, checks: CheckPoints, volumes: np.ndarray | None) -> ByAxis:
    """The squared error that each cell's worst check point suggests, under the axis to be cut.

    A point counts for the volume that is given for its cell, or else for its own extents.
    """
    cells = f.locate(checks.points)
    squares, width = norms_sq(f(checks.points, cells) - checks.values), f.width[cells]
    shares = np.minimum(checks.extents, width).prod(axis=1) if volumes is None else volumes[cells]
    return _unexpected(f, cells, np.argmax(width / checks.extents, axis=1), squares, shares)


def face_points(
    f: CellSeries, normal: int, side: int, edges: np.ndarray
) -> tuple[Points, np.ndarray, np.ndarray]:
    """Points on one face of each cell, unless it ends a segment; their cells, and those across."""
    places = PLACES_ON_A_FACE if f.axes > 1 else np.zeros(1)
    local = np.where(np.arange(f.axes) == normal, side, places[:, None])
    points = (f.low[:, None] + f.width[:, None] * local).reshape(-1, f.axes)
    inner = np.flatnonzero(~np.isin(points[:, normal], edges))
    points = points[inner]
    return points, inner // len(places), f.locate(points if side else np.nextafter(points, 0))


def jumps_sq(f: Interpolant, edges: Sequence[np.ndarray], volumes: np.ndarray | None) -> ByAxis:
    """The same from jumps between neighbours, which can hide in the margin beyond the nodes."""
    errors_sq, axes = np.zeros_like(f.width), np.arange(f.axes)
    for normal, side in np.ndindex(f.axes, 2):
        points, own, other = face_points(f, normal, side, edges[normal])
        squares = norms_sq(f(points, own) - f(points, other)) - _expected(f)[own]
        margins = np.minimum(f.width[own], f.width[other]).prod(axis=1) * nodes(0)[0]
        shares = margins if volumes is None else volumes[other]
        # Narrowing the neighbour along the face first lets a thin ridge be followed quickly.
        excess = np.where(axes == normal, 1.5, f.width[other] / f.width[own])
        errors_sq += _unexpected(f, other, np.argmax(excess, axis=1), squares, shares)
    return errors_sq


def _expected(f: Interpolant) -> np.ndarray:
    """The squared residual at a point that each cell's tails can explain."""
    return EXPECTED * f.tails_sq.sum(axis=1) / f.volume


def _unexpected(
    f: Interpolant, cells: np.ndarray, axes: np.ndarray, squares: np.ndarray, volumes: np.ndarray
) -> ByAxis:
    errors_sq = np.zeros_like(f.width)
    np.maximum.at(errors_sq, (cells, axes), (squares - _expected(f)[cells]) * volumes)
    return errors_sq
