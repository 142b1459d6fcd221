"""The few check points of a cross approximation: its first look, and fresh ones on its meshes."""

from collections.abc import Sequence

import numpy as np

from jaxquark._util.arrays import cell_of
from jaxquark.domain.axes import Domain
from jaxquark.poly.quadrature import lattice
from jaxquark.poly.series import Points
from jaxquark.sampling.check_points import GRADED_LEVELS, graded_offsets

TOUCHING = 2.0**-GRADED_LEVELS  # the distance, and the extent, of a point on the boundary
PER_FACE, MOST_CORNERS, NEAR_A_PLACE = 6, 256, 12  # points of the first look
NEAR_AN_END = np.array([1 / 64, 1 / 8])  # fresh points treat these parts of an end cell as cells
# A cell's share of the fresh points goes like each of these powers of its width in turn. The first
# is the uniform density, and the last crowds toward the finest cells of all axes at once.
POWERS = np.array([1, 0.5, 0, -0.5])
REACH = 2  # cells to each side of a pivot, among which one more fresh point lies
# Where errors are compared, a mesh has at least these edges. Polynomials err most near the ends.
BREAKS = np.union1d(np.arange(17) / 16, [2.0**-8, 2.0**-6, 1 - 2.0**-6, 1 - 2.0**-8])


def ends(domain: Domain, innermost: float | None) -> Points:
    """The lowest and the highest point at which a cross samples.

    With `innermost` they are as near to the boundary as floats allow, and that near to an end at 0.
    """
    gaps = np.maximum(0 if innermost else TOUCHING, [side.margin for side in domain])
    is_dense = [bool(innermost) and side.origin == 0 for side in domain]
    return np.stack([np.where(is_dense, innermost or 0, gaps), 1 - gaps])


def widths(mesh: np.ndarray, t: np.ndarray) -> np.ndarray:
    """Those of the cells that hold the coordinates."""
    return np.diff(mesh)[cell_of(mesh, t)]


def small_look(count: int, places: Points, bounds: Points) -> tuple[Points, Points]:
    """Points and extents: a lattice, points on the faces and in the corners, and near `places`.

    A layer on the boundary shows there however thin it is, so these points need no grading.
    """
    axes, random = places.shape[1], np.random.default_rng(0)
    corners = random.choice(2**axes, (min(2**axes, MOST_CORNERS), 1), False) >> np.arange(axes) & 1
    spread = lattice(PER_FACE, axes - 1)
    faces = [np.insert(spread, axis, end, axis=1) for axis, end in np.ndindex(axes, 2)]
    # Each coordinate is at an end or inside by chance, which reaches faces of any dimension.
    on_edges = 4 * PER_FACE * axes * np.clip(axes - 2, 0, 8)
    edges = (2 * random.random((on_edges, axes)) - 0.5).clip(0, 1)
    boundary = np.unique(np.concatenate([corners, *faces, edges]), axis=0)

    offsets = np.r_[np.zeros((1, axes)), graded_offsets(NEAR_A_PLACE, axes)[0]]
    near = (places[:, None] + offsets).reshape(-1, axes)
    points = np.r_[lattice(count, axes), boundary, near].clip(*bounds)
    extents = (
        np.ones((count, axes)),
        np.where(boundary % 1, 1, TOUCHING),
        np.tile(np.maximum(abs(offsets), TOUCHING), (len(places), 1)),
    )
    return points, np.concatenate(extents)


def importance_rule(
    meshes: Sequence[np.ndarray], pivots: Points, count: int, seed: int
) -> tuple[Points, Points, np.ndarray]:
    """Points, extents and quadrature weights, by importance sampling from a mixture of densities.

    About `count` points follow the meshes, as randomly shifted lattices. One more lies near each
    pivot, since the residual is often largest at the fringe of a feature that the cross has met.
    """
    random, each = np.random.default_rng(seed), -(-count // len(POWERS))
    reach = REACH * np.stack(list(map(widths, meshes, pivots.T)), axis=1)
    low, high = (pivots - reach).clip(0, 1), (pivots + reach).clip(0, 1)
    near = low + (high - low) * random.random(low.shape)
    uniform = (lattice(each, len(meshes)) + random.random((len(POWERS), 1, len(meshes)))) % 1

    lines, extents, densities = [], [], np.ones(1)
    for mesh, numbers, last in zip(meshes, np.moveaxis(uniform, -1, 0), near.T):
        mesh = np.unique(np.r_[mesh, mesh[1] * NEAR_AN_END, 1 - (1 - mesh[-2]) * NEAR_AN_END])
        shares = np.diff(mesh) ** POWERS[:, None]
        totals = shares.sum(axis=1, keepdims=True)
        sums = np.pad(shares.cumsum(axis=1) / totals, [(0, 0), (1, 0)])
        lines.append(np.r_[*(np.interp(u, own, mesh) for u, own in zip(numbers, sums)), last])
        extents.append(widths(mesh, lines[-1]))
        densities = densities * extents[-1] ** (POWERS[:, None] - 1) / totals
    points = np.stack(lines, axis=1)
    is_near = ((points[:, None] >= low) & (points[:, None] <= high)).all(axis=2)
    density = each * densities.sum(axis=0) + is_near @ (1 / (high - low).prod(axis=1))
    return points, np.stack(extents, axis=1), 1 / density
