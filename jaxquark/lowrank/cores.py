"""The cores of a tensor train as plain arrays: contraction, sums, norms and largest entries.

A core has the shape (rank before, functions, rank after). The first rank is 1, and the last is the
number of channels. A table holds the values of an axis's functions, with a row for each point.

A step costs two small products for a whole line of the grid, so the search sees far more of the
grid than samples would. It is a local search all the same, and can miss an isolated peak.
"""

from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float, Int

from jaxquark._util.arrays import along, module_of
from jaxquark._util.placement import namespace

Core = Float[np.ndarray, "before functions after"]
Samples = Float[np.ndarray, "m functions"]

STARTS, SWEEPS = 256, 3
DIRECTIONS = 64  # of each kind, along which extreme points are kept after each axis
CHUNK_FLOATS = 2**21  # of the fibres that are formed at a time

Indices = Int[np.ndarray, "starts axes"]
# From an axis, points of the grid and the fibres through them, to what is to be large on those.
Score = Callable[[int, Indices, Float[np.ndarray, "starts line channels"]], np.ndarray]


def advance(state: Float[np.ndarray, "m before"], table: Samples, core: Core) -> np.ndarray:
    """Each point's row vector times its matrix Σ table[i] core[:, i]."""
    if len(core) == 1:
        return state * (table @ core[0])
    return (table[:, None] @ np.tensordot(state, core, 1))[:, 0]


def stacked(*trains: Sequence[Any]) -> list[Any]:
    """The cores of a sum, whose functions are those of one train after the other.

    The arrays may be NumPy's or JAX's.
    """
    xp, found = namespace(*(core for cores in trains for core in cores)), []
    for axis, cores in enumerate(zip(*trains)):
        grows = [axis > 0, False, axis < len(trains[0]) - 1]
        shapes = np.array([core.shape for core in cores]) * grows
        ends = shapes.cumsum(axis=0)
        margins = np.stack([ends - shapes, ends[-1] - ends], axis=-1).tolist()
        found.append(xp.concatenate(list(map(xp.pad, cores, margins)), axis=1))
    return found


def difference(first: Sequence[Core], second: Sequence[Core]) -> list[Core]:
    return stacked(first, [*second[:-1], -second[-1]])


def right_orthogonal(cores: Sequence[Core]) -> list[Core]:
    """The same train with orthonormal rows in all cores but the first, which has its norm."""
    cores = list(cores)
    for axis in range(len(cores) - 1, 0, -1):
        q, r = np.linalg.qr(cores[axis].reshape(len(cores[axis]), -1).T)
        cores[axis], cores[axis - 1] = (
            q.T.reshape(-1, *cores[axis].shape[1:]),
            cores[axis - 1] @ r.T,
        )
    return cores


def triangular_factors(cores: Sequence[Any]) -> list[Any]:
    """For each count of cores from none to all, the R factor of the product of the first so many.

    The arrays may be NumPy's or JAX's.
    """
    xp = module_of(cores[0])
    found = [xp.ones((1, 1), cores[0].dtype)]
    for core in cores:
        found.append(xp.linalg.qr(along(found[-1], core, 0).reshape(-1, core.shape[2]), mode="r"))
    return found


def frobenius(cores: Sequence[Any]) -> Any:
    """The norm of all entries. Unlike Gram matrices, QR keeps the digits of a small difference."""
    return module_of(cores[0]).linalg.norm(triangular_factors(cores)[-1])


class Ascent(NamedTuple):
    """The distinct points at which the search ended, the best first, and what it saw."""

    indices: Indices
    scores: Float[np.ndarray, " starts"]
    profiles: list[np.ndarray]  # for each axis, the highest score at each of its points


def by_length(axis: int, at: Indices, fibres: np.ndarray) -> np.ndarray:
    """The score of a search for the largest modulus."""
    return np.linalg.norm(fibres, axis=2)


def ascend(
    tables: Sequence[Samples], cores: Sequence[Core], score: Score, starts: Indices | None = None
) -> Ascent:
    """From points of the tables' grid, move to the best point of one fibre after another.

    The points are random, beside any that are given.
    """
    counts = list(map(len, tables))
    indices = np.random.default_rng(0).integers(counts, size=(STARTS, len(counts)))
    indices = indices if starts is None else np.r_[starts, indices]
    profiles, best = [np.full(n, -np.inf) for n in counts], []
    widest = max(*counts, *(core[..., 0].size for core in cores))
    step = max(CHUNK_FLOATS // (widest * cores[-1].shape[2]), 1)
    for at in np.split(indices, range(step, len(indices), step)):
        for _ in range(SWEEPS):
            left = np.ones((len(at), 1))
            for axis, right in enumerate(right_products(tables, cores, at)):
                fibres = tables[axis] @ (np.tensordot(left, cores[axis], 1) @ right)
                scores = score(axis, at, fibres)
                at[:, axis] = scores.argmax(axis=1)
                profiles[axis] = np.maximum(profiles[axis], scores.max(axis=0))
                left = advance(left, tables[axis][at[:, axis]], cores[axis])
        best.append(scores.max(axis=1))
    _, first = np.unique(indices, axis=0, return_index=True)
    order = first[np.argsort(-np.concatenate(best)[first], kind="stable")]
    return Ascent(indices[order], np.concatenate(best)[order], profiles)


def right_products(tables: Sequence[Samples], cores: Sequence[Core], at: Indices) -> list:
    """For each axis, the product of the matrices of the axes after it."""
    products = [np.eye(cores[-1].shape[2])]
    for axis in range(len(cores) - 1, 0, -1):
        products.append(np.tensordot(tables[axis][at[:, axis]], cores[axis], (1, 1)) @ products[-1])
    return products[::-1]


def slices(tables: Sequence[Samples], cores: Sequence[Core], at: Indices) -> Iterator[np.ndarray]:
    """For each axis, what multiplies its functions on the lines through points of the grid."""
    left = np.ones((len(at), 1))
    for axis, right in enumerate(right_products(tables, cores, at)):
        yield np.tensordot(left, cores[axis], 1) @ right
        left = advance(left, tables[axis][at[:, axis]], cores[axis])


def extreme_points(tables: Sequence[Samples], cores: Sequence[Core]) -> Indices:
    """Points of the grid among which a train of one channel is likely to be largest.

    The train is linear in the product of its first matrices, so only vertices of the convex hull of
    those products can give the maximum. A sweep keeps the vertices in some directions: the products
    of the other matrices from the sweep before, and random ones, which find isolated features.
    """
    random, found = np.random.default_rng(0), []
    others = [np.zeros((0, core.shape[2])) for core in cores]
    for sweep in range(SWEEPS):
        products, at = [np.ones((1, 1))], np.zeros((1, 0), int)
        for table, core, directions in zip(tables, cores, others):
            candidates = table @ np.tensordot(products[-1], core, 1)
            before, node = np.divmod(_vertices(candidates, directions, random), len(table))
            products.append(candidates[before, node])
            at = np.c_[at[before], node]
        found.append(at[:, :: (-1) ** sweep])
        tables, cores, others = tables[::-1], [core.T for core in cores[::-1]], products[-2::-1]
    return np.concatenate(found)


def _vertices(points: np.ndarray, directions: np.ndarray, random: np.random.Generator) -> Any:
    """The points that lie farthest along some directions, and along random ones after whitening."""
    points = points.reshape(-1, points.shape[-1])
    centred = points - points.mean(axis=0)
    variances, axes = np.linalg.eigh(centred.T @ centred)
    least = np.finfo(float).eps * variances[-1] + np.finfo(float).tiny
    drawn = random.normal(size=(DIRECTIONS, len(axes))) / np.sqrt(np.maximum(variances, least))
    chosen = random.permutation(directions)[: 2 * DIRECTIONS]
    chunks = np.array_split(np.r_[chosen, drawn @ axes.T], 3 * DIRECTIONS // 16)
    return np.unique(np.concatenate([(chunk @ centred.T).argmax(axis=1) for chunk in chunks]))
