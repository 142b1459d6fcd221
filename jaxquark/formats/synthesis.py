"""From the coefficients of hats and bubbles to a polynomial on each leaf of a tree of cells.

The terms on one vertex, edge or face have one support, and form an *entity*. It is a polynomial on
each of up to four boxes. The leaves need not be stored, as splitting the unit box at the ends of
those boxes finds them again, and finds those of a sum of two results too.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property, lru_cache
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Inexact, Int
from scipy.sparse import csr_array

from jaxquark._util.arrays import along, distinct, first_rows, overlapping, runs
from jaxquark._util.placement import suits_host
from jaxquark.formats.partition import DEGREE
from jaxquark.formats.spaces import Space
from jaxquark.frame import hats
from jaxquark.frame.indices import degrees
from jaxquark.poly.dictionary import CACHED_AXES
from jaxquark.poly.series import CellSeries, Tiling, tensor_cells

Shapes = Inexact[Any, "leaves *shapes outputs"]  # coefficients of the shapes of each leaf


class Entities(NamedTuple):
    """Supports, and the terms on them. Here a hat has the degree 1."""

    supports: Float[np.ndarray, "entities axes 3"]
    entity: Int[np.ndarray, " terms"]
    degrees: Int[np.ndarray, "terms axes"]

    @classmethod
    def of(cls, space: Space) -> "Entities":
        supports = hats.supports(space.rows)
        first, entity = first_rows(np.nan_to_num(supports, nan=-1))
        return cls(supports[first], entity, np.maximum(degrees(space.rows), 1))

    def rows(self, terms: np.ndarray) -> np.ndarray:
        return hats.rows_of(self.supports[self.entity[terms]], self.degrees[terms])

    def pieces(self) -> tuple[Int[np.ndarray, " n"], Float[np.ndarray, "n axes 3"]]:
        """The entities with their hats cut into ramps, and the entity of each piece, ascending."""
        entity, supports = np.arange(len(self.supports)), self.supports
        for axis in range(supports.shape[1]):
            start, peak, end = supports[:, axis].T
            which, side = np.nonzero(np.c_[start < peak, peak != end])
            entity, supports = entity[which], supports[which]
            own, is_rising = supports[:, axis], side == 0
            own[:, 0] = np.where(is_rising, own[:, 0], np.fmax(own[:, 0], own[:, 1]))
            own[:, 2] = np.where(is_rising, own[:, 1], own[:, 2])
            own += own[:, :1] < 0
        return entity, supports


class Cover(NamedTuple):
    """Each pair of an entity and a leaf under it, by entity, and the entity's piece there."""

    entity: Int[np.ndarray, " pairs"]
    leaf: Int[np.ndarray, " pairs"]
    supports: Float[np.ndarray, "pairs axes 3"]

    @classmethod
    def of(cls, entities: Entities, leaves: Tiling) -> "Cover":
        entity, supports = entities.pieces()
        piece, leaf = overlapping(supports[..., ::2], np.stack([leaves.low, leaves.high], axis=-1))
        return cls(entity[piece], leaf, supports[piece])


def synthesis_matrix(entities: Entities, cover: Cover, leaves: Tiling, count: int) -> csr_array:
    """The map from the terms to `count` shapes along each axis of each leaf."""
    firsts = np.searchsorted(cover.entity, np.arange(len(entities.supports) + 1))
    terms, pairs = runs(np.diff(firsts)[entities.entity], firsts[entities.entity])
    rows, weights = cover.leaf[pairs], np.ones(len(pairs))
    for axis in range(leaves.axes):
        parts = np.c_[cover.supports[:, axis], leaves.low[cover.leaf, axis]]
        parts = np.c_[parts, leaves.high[cover.leaf, axis]]
        first, part = first_rows(np.nan_to_num(parts, nan=-1))
        factors = hats.on_parts(parts[first, :3], parts[first, 3], parts[first, 4], count)
        factors = factors.swapaxes(1, 2).ravel()
        columns, shapes = np.divmod(at := np.flatnonzero(factors != 0), count)
        starts = np.searchsorted(columns, np.arange(len(first) * count + 1))
        column = part[pairs] * count + entities.degrees[:, axis][terms]
        old, entry = runs(np.diff(starts)[column], starts[column])
        terms, pairs = terms[old], pairs[old]
        rows, weights = rows[old] * count + shapes[entry], weights[old] * factors[at][entry]
    size = len(leaves) * count**leaves.axes, len(entities.entity)
    return csr_array((weights, (rows, terms)), size)


def subdivision(boxes: Float[np.ndarray, "n axes 2"], meshes: Sequence[np.ndarray]) -> Tiling:
    """Split the cells of a tensor mesh until no box ends inside one.

    A cell is split at the end that is nearest to its middle. A box that crosses it from side to
    side decides the axis, as no leaf of the tree that the boxes came from can lie across that box.
    """
    low, width = tensor_cells(meshes)
    cells, done = np.stack([low, low + width], axis=-1), []
    box, cell = overlapping(boxes := distinct(boxes)[0], cells)
    while len(cells):
        own, around = boxes[box], cells[cell]
        ends_inside = (own[..., 0] > around[..., 0]) | (own[..., 1] < around[..., 1])
        crosses = ends_inside & ~ends_inside[:, ::-1]
        has_end, is_crossed = np.zeros((2, *cells.shape[:2]), bool)
        for marks, found in (has_end, ends_inside), (is_crossed, crosses):
            pair, axis = np.nonzero(found)
            marks[cell[pair], axis] = True
        cuts = has_end & (is_crossed | ~is_crossed[:, ::-1])
        distances = abs(own - around.mean(axis=2, keepdims=True))
        nearest = np.where(distances[..., 0] <= distances[..., 1], own[..., 0], own[..., 1])
        places, order = np.zeros(cuts.shape), np.argsort(-distances.min(axis=2), axis=0)
        places[cell[order], np.arange(len(meshes))] = np.take_along_axis(nearest, order, 0)
        done.append(cells[~cuts.any(axis=1)])
        parent, cells = split_boxes(cells, cuts, places)
        firsts, stays = np.searchsorted(parent, np.arange(len(cuts) + 1)), ends_inside.any(axis=1)
        pair, cell = runs(np.diff(firsts)[cell] * stays, firsts[cell])
        box, own, around = box[pair], own[pair], cells[cell]
        meets = ((own[..., 0] < around[..., 1]) & (own[..., 1] > around[..., 0])).all(axis=1)
        box, cell = box[meets], cell[meets]
    low, high = np.moveaxis(np.concatenate(done), -1, 0)
    return Tiling(low, high - low)


def split_boxes(
    boxes: Float[np.ndarray, "n axes 2"], cuts: np.ndarray, places: np.ndarray
) -> tuple[Int[np.ndarray, " parts"], Float[np.ndarray, "parts axes 2"]]:
    """The parts of the boxes that are cut along some axes, each with its box, in their order."""
    halves = _HALVES[boxes.shape[1]]
    parent, part = np.nonzero(
        (halves <= cuts[:, None]).all(axis=2) & cuts.any(axis=1, keepdims=True)
    )
    moves = cuts[parent, :, None] & (halves[part, :, None] != np.arange(2))
    return parent, np.where(moves, places[parent, :, None], boxes[parent])


_HALVES = {axes: np.indices([2] * axes).reshape(axes, -1).T for axes in (1, 2)}


class Entries(NamedTuple):
    """A sparse matrix as a pytree, by rows."""

    rows: Int[Any, " entries"]
    columns: Int[Any, " entries"]
    weights: Float[Any, " entries"]

    @classmethod
    def of(cls, matrix: csr_array, dtype: np.dtype) -> "Entries":
        rows = np.arange(matrix.shape[0], dtype=np.int32).repeat(np.diff(matrix.indptr))
        return cls(rows, matrix.indices.astype(np.int32), matrix.data.astype(dtype))

    def times(self, values: Inexact[Array, "columns outputs"], size: int) -> Array:
        """The traceable product, with `size` rows."""
        rows, columns, weights = jax.lax.optimization_barrier(self)  # folding is very slow
        products = weights[:, None] * jnp.asarray(values)[columns]
        return jax.ops.segment_sum(products, rows, size, indices_are_sorted=True)


@dataclass(frozen=True, eq=False)
class Synthesis:
    """The leaves of a space of hats and bubbles, and the map from its terms to their shapes."""

    entities: Entities
    leaves: Tiling
    count: int  # of the shapes along each axis

    @cached_property
    def cover(self) -> Cover:
        return Cover.of(self.entities, self.leaves)

    @cached_property
    def matrix(self) -> csr_array:
        return synthesis_matrix(self.entities, self.cover, self.leaves, self.count)

    @property
    def block(self) -> tuple[int, ...]:
        return (self.count,) * self.leaves.axes

    def highest_degrees(self, kept: np.ndarray | slice = slice(None)) -> Int[np.ndarray, " leaves"]:
        """The highest total degree among the bubbles of some terms on each leaf."""
        supports, entity, degrees = self.entities
        highest, on_leaves = np.zeros(len(supports), int), np.zeros(len(self.leaves.low), int)
        np.maximum.at(highest, entity[kept], (degrees * (degrees > 1))[kept].sum(axis=1))
        np.maximum.at(on_leaves, self.cover.leaf, highest[self.cover.entity])
        return on_leaves

    def __call__(self, coefficients: Inexact[Any, "terms outputs"]) -> Shapes:
        """In NumPy if it can."""
        if suits_host(coefficients):
            found = (self.matrix @ np.asarray(coefficients)).astype(coefficients.dtype, copy=False)
        else:
            entries = Entries.of(self.matrix, coefficients.real.dtype)
            found = jax.jit(Entries.times, static_argnums=2)(
                entries, coefficients, self.matrix.shape[0]
            )
        return found.reshape(len(self.leaves), *self.block, coefficients.shape[1])


@lru_cache(CACHED_AXES)
def synthesis(space: Space) -> Synthesis:
    """That of a space which has leaves."""
    entities = Entities.of(space)
    boxes = entities.pieces()[1][..., ::2]
    meshes = [side.edges for side in space.domain]
    leaves = subdivision(boxes, [np.union1d(boxes, meshes[0])] if len(meshes) == 1 else meshes)
    return Synthesis(entities, leaves, max(int(entities.degrees.max()), DEGREE) + 1)


def in_basis(matrix: np.ndarray, blocks: Shapes) -> Shapes:
    """Apply a change of basis along each axis of each leaf."""
    for axis in range(1, blocks.ndim - 1):
        blocks = along(matrix, blocks, axis)
    return blocks


def in_legendre(blocks: Shapes) -> Shapes:
    """The coefficients of the Legendre polynomials that have the mean square 1."""
    count = blocks.shape[1]
    return in_basis(hats.to_legendre(count) / np.sqrt(2 * np.c_[:count] + 1), blocks)


def as_series(leaves: Tiling, blocks: Shapes) -> CellSeries:
    roots = np.sqrt(leaves.volume).reshape(-1, *[1] * (blocks.ndim - 1))
    return CellSeries(leaves.low, leaves.width, in_legendre(blocks) * roots)


def columns_of(coefficients: Inexact[Any, "terms *outputs"]) -> Inexact[Any, "terms outputs"]:
    return coefficients.reshape(len(coefficients), math.prod(coefficients.shape[1:]))
