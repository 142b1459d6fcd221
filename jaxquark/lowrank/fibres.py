"""The largest entries of a tensor train, by block coordinate ascent along its fibres.

A step costs two small products for a whole line of the grid, so the search sees far more of the
grid than samples would. It is a local search all the same, and can miss an isolated peak.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from jaxquark.lowrank.cores import Core, Samples, advance

STARTS, SWEEPS = 256, 3
CHUNK_FLOATS = 2**21  # of the fibres that are formed at a time

Indices = Int[np.ndarray, "starts axes"]
# From an axis, points of the grid and the fibres through them, to what is to be large on those.
Score = Callable[[int, Indices, Float[np.ndarray, "starts line channels"]], np.ndarray]


class Ascent(NamedTuple):
    """The distinct points at which the search ended, the best first, and what it saw."""

    indices: Indices
    scores: Float[np.ndarray, " starts"]
    profiles: list[np.ndarray]  # for each axis, the highest score at each of its points


def lengths(axis: int, at: Indices, fibres: np.ndarray) -> np.ndarray:
    """The score of a search for the largest modulus."""
    return np.linalg.norm(fibres, axis=2)


def ascend(tables: Sequence[Samples], cores: Sequence[Core], score: Score) -> Ascent:
    """From random points of the tables' grid, move to the best point of one fibre after another."""
    counts = list(map(len, tables))
    indices = np.random.default_rng(0).integers(counts, size=(STARTS, len(counts)))
    profiles, best = [np.full(n, -np.inf) for n in counts], []
    widest = max(*counts, *(core[..., 0].size for core in cores))
    step = max(CHUNK_FLOATS // (widest * cores[-1].shape[2]), 1)
    for at in np.split(indices, range(step, STARTS, step)):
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
