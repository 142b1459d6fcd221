"""Tables on a tree: halve the cells of a result until a low degree is enough on each.

A cell keeps the low degrees of its Chebyshev series. In a pointwise norm the moduli of the others
bound what it loses. Two halves that one such polynomial can serve are merged again.
"""

import itertools
import math
from collections.abc import Callable, Sequence
from functools import cache, lru_cache, partial
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int
from numpy.polynomial.chebyshev import chebpts1, chebvander

from jaxquark._util.arrays import along, cell_of, lengths, norms_sq, pad
from jaxquark._util.precision import working_dtype
from jaxquark.domain.norm import MAX, Norm
from jaxquark.formats.synthesis import in_basis, split_boxes
from jaxquark.formats.tables import MAX_INTERVALS
from jaxquark.frame.hats import shifted_powers
from jaxquark.frame.parameters import NEAR_ZERO, half_of
from jaxquark.poly.mesh import SMALLEST_RADIUS
from jaxquark.poly.pieces import chebyshev_analysis, from_chebyshev
from jaxquark.poly.quadrature import legendre, legendre_slopes
from jaxquark.poly.series import CellSeries, Tiling, tensor_cells

EQUAL = 1e-13  # halves beside a break differ by rounding, which moves their points so far at most
ROUNDINGS = 4  # of a cell's coefficients: a table that drops less is no better

# From the ends of cells and a lower bound of each output's modulus to the distance that they allow,
# with a column for each output or one for their length.
Allowed = Callable[[np.ndarray, np.ndarray, np.ndarray], np.ndarray]


class Criterion(NamedTuple):
    """What is judged of a table's channels, and the distance that this may keep.

    In a mean-square norm the squares of the distances add up over the cells.
    """

    allowed: Allowed
    edges: Sequence[np.ndarray]  # of the segments between any breaks, along each axis
    norm: Norm = MAX
    parts: int = 1  # channels of each output
    mixing: Float[np.ndarray, "channels outputs"] | None = None  # if those are not the outputs

    def moduli(self, blocks: np.ndarray) -> Float[np.ndarray, "cells coefficients outputs"]:
        outputs = blocks if self.mixing is None else blocks @ self.mixing
        return lengths(outputs.reshape(len(blocks), math.prod(blocks.shape[1:-1]), -1, self.parts))

    def sizes(
        self, blocks: np.ndarray, boxes: np.ndarray, shares: np.ndarray, columns: int
    ) -> Float[np.ndarray, "cells shares columns"]:
        """Those of the series whose coefficients are multiplied by each row of `shares`."""
        if self.norm.is_pointwise:
            bounds = shares @ self.moduli(blocks)
            return bounds if columns > 1 else lengths(bounds)[..., None]
        width, total = np.diff(boxes)[..., 0], np.zeros((len(blocks), len(shares)))
        for weight, measures in self.norm.parts(width.shape[1]):
            orders = np.array([measure.derivative for measure in measures])
            scale = (width ** (1 - 2 * orders)).prod(axis=1)
            for n, row in enumerate(shares):
                own = blocks * row.reshape(*blocks.shape[1:-1], 1)
                for axis, order in enumerate(orders, 1):
                    own = along(_to_legendre(own.shape[axis], order), own, axis)
                total[:, n] += weight * norms_sq(own) * scale
        return np.sqrt(total)[..., None]


class _Cells(NamedTuple):
    """With a column of distances for each output, or one for their length."""

    boxes: Float[np.ndarray, "cells axes 2"]
    blocks: Float[np.ndarray, "cells *degrees channels"]
    lost: Float[np.ndarray, "cells columns"]
    limits: Float[np.ndarray, "cells columns"]


class LeafPowers(NamedTuple):
    """A power series in the variables u of each cell, which run from -1 to 1."""

    cells: Tiling
    series: Float[np.ndarray, "cells *powers channels"]

    def on_mesh(self) -> Float[np.ndarray, "*cells_and_powers channels"]:
        """The same pieces on the tensor mesh, with a cell and a power for each axis."""
        owners, (low, width) = self.cells.owners, tensor_cells(self.cells.meshes)
        whole, series = self.cells.width[owners.ravel()], self.series[owners.ravel()]
        centres = (2 * (low - self.cells.low[owners.ravel()]) + width) / whole - 1
        for axis, (centre, radius) in enumerate(zip(centres.T, (width / whole).T), 1):
            own = np.moveaxis(series, axis, 1)
            found = shifted_powers(centre, radius, own.shape[1]) @ own.reshape(*own.shape[:2], -1)
            series = np.moveaxis(found.reshape(own.shape), 1, axis)
        series, axes = series.reshape(owners.shape + series.shape[1:]), range(owners.ndim)
        return series.transpose(*(n + k * owners.ndim for n in axes for k in (0, 1)), -1)


def of_low_degree(
    f: CellSeries, kept: Bool[np.ndarray, "*powers"], criterion: Criterion, most: float
) -> LeafPowers | None:
    """With only some products of powers. None if that takes more than `most` numbers.

    A cell is halved along the axis that would lower its loss most.
    """
    blocks, powers = f.scaled(f.volume**-0.5).coefficients, len(kept)
    for axis, count in enumerate(blocks.shape[1:-1], 1):
        blocks = along(pad(_from_legendre(count), max(powers, count)), blocks, axis)
    boxes, size = np.stack([f.low, f.high], axis=-1), kept.sum() * blocks.shape[-1]
    done: list[_Cells] = []
    is_lost = ~pad(kept, *blocks.shape[1:-1]).ravel()
    gains = is_lost * (1 - 0.5 ** np.indices(blocks.shape[1:-1]).reshape(f.axes, -1))
    judged = np.r_[gains, [is_lost, np.ones(len(is_lost))]]
    while len(boxes):
        if len(boxes) + sum(len(own.boxes) for own in done) > max(most / size, len(f)):
            return None
        moduli, (low, high) = criterion.moduli(blocks), np.moveaxis(boxes, -1, 0)
        limits = criterion.allowed(low, high, np.maximum(2 * moduli[:, 0] - moduli.sum(axis=1), 0))
        lost = criterion.sizes(blocks, boxes, judged, limits.shape[1])
        rounding = np.finfo(working_dtype()).eps * lost[:, -1]
        limits = np.maximum(limits - rounding, ROUNDINGS * rounding) + np.finfo(float).tiny
        shares = (lost[:, :-1] / limits[:, None]).max(axis=2)
        is_wide = high - low > 2 * SMALLEST_RADIUS * (high > NEAR_ZERO)
        cuts = np.eye(f.axes, dtype=bool)[(shares[:, :-1] * is_wide).argmax(axis=1)]
        # What an axis that cannot be halved loses stays, and must not drive the other.
        cuts &= (shares[:, -1:] > 1) & is_wide & (shares[:, :-1] > 1 / (2 * f.axes))
        stays = ~cuts.any(axis=1)
        low_degrees = blocks[stays][:, *[slice(powers)] * f.axes] * kept[..., None]
        done.append(_Cells(boxes[stays], low_degrees, lost[stays, -2], limits[stays]))
        parent, halves = split_boxes(boxes, cuts, low + half_of(low, high - low))
        boxes, blocks = halves, _on_parts(blocks[parent], boxes[parent], halves)
    boxes, blocks, *_ = _merged(_Cells(*map(np.concatenate, zip(*done))), kept, criterion)
    cells = Tiling(boxes[..., 0], np.diff(boxes)[..., 0])
    if math.prod(map(len, cells.meshes)) > MAX_INTERVALS:
        return None
    return LeafPowers(cells, in_basis(from_chebyshev(powers), blocks))


def _merged(cells: _Cells, kept: np.ndarray, criterion: Criterion) -> _Cells:
    """Merge halves along each axis in turn, while all that they have lost stays in the limits."""
    axes, count = kept.ndim, len(kept)
    on_halves = chebvander(2 * chebpts1(2 * count).reshape(2, -1) + [[1], [-1]], count - 1)
    to_whole = (
        chebyshev_analysis(2 * count)[:count].reshape(count, 2, -1).swapaxes(0, 1) @ on_halves
    )
    to_halves = _restriction(0, 0.5, count), _restriction(0.5, 1, count)
    is_new = np.ones((len(cells.boxes), axes), bool)
    for axis in itertools.cycle(range(axes)):
        if not is_new.any():
            break
        pairs = _siblings(cells.boxes, axis, criterion.edges[axis])
        pairs = pairs[:, is_new[pairs, axis].any(axis=0)]
        is_new[:, axis] = False
        if not pairs.size:
            continue
        boxes, blocks, lost, limits = (array[pairs] for array in cells)
        whole = sum(map(along, to_whole, blocks, [axis + 1] * 2)) * kept[..., None]
        changes = (along(matrix, whole, axis + 1) - own for matrix, own in zip(to_halves, blocks))
        judge = partial(criterion.sizes, shares=np.ones((1, kept.size)), columns=limits.shape[2])
        lost = lost + np.stack(list(map(judge, changes, boxes)))[:, :, 0]
        if criterion.norm.is_pointwise:
            lost, limits = lost.max(axis=0), limits.min(axis=0)
        else:
            lost, limits = np.hypot(*lost), np.hypot(*limits)
        fits, stays = (lost <= limits).all(axis=1), np.ones(len(is_new), bool)
        stays[pairs[:, fits]] = False
        new = _Cells(np.dstack([boxes[0, ..., 0], boxes[1, ..., 1]]), whole, lost, limits)
        cells = _Cells(*(np.concatenate([old[stays], own[fits]]) for old, own in zip(cells, new)))
        is_new = np.r_[is_new[stays], np.ones((fits.sum(), axes), bool)]
    return cells


def _siblings(boxes: np.ndarray, axis: int, edges: np.ndarray) -> Int[np.ndarray, "2 pairs"]:
    """The lower and the upper cells that exactly halve a dyadic part of a segment along an axis."""
    others, (low, high) = np.delete(boxes, axis, 1).reshape(len(boxes), -1), boxes[:, axis].T
    order = np.lexsort([low, *others.T])
    first, second, width, at = order[:-1], order[1:], high - low, cell_of(edges, low)
    parts = np.diff(edges)[at] / width
    is_lower = np.round((low - edges[at]) / width) % 2 == 0
    is_lower &= (abs(np.log2(parts) - np.log2(parts).round()) < 1e-6) & (parts > 1.5)
    touch = (high[first] == low[second]) & (others[first] == others[second]).all(axis=1)
    are_equal = abs(width[first] - width[second]) <= EQUAL * width[first]
    return np.stack([first, second])[:, is_lower[first] & touch & are_equal]


def _on_parts(blocks: np.ndarray, whole: np.ndarray, parts: np.ndarray) -> np.ndarray:
    """Beside a break the parts of a tiny cell are no halves, so each kind has its matrix."""
    ends = np.round((parts - whole[..., :1]) / np.diff(whole), 14)
    for axis, own in enumerate(ends.swapaxes(0, 1)):
        keys = own @ [1, 1j]
        for key in np.setdiff1d(keys, 1j).tolist():
            matrix = _restriction(key.real, key.imag, blocks.shape[axis + 1])
            blocks[keys == key] = along(matrix, blocks[keys == key], axis + 1)
    return blocks


@lru_cache(256)
def _restriction(start: float, end: float, count: int) -> np.ndarray:
    u = start + end - 1 + (end - start) * chebpts1(count)
    return np.triu(chebyshev_analysis(count) @ chebvander(u, count - 1))


@cache
def _from_legendre(count: int) -> np.ndarray:
    return np.triu(chebyshev_analysis(count) @ legendre((chebpts1(count) + 1) / 2, count - 1))


@cache
def _to_legendre(count: int, order: int) -> np.ndarray:
    """From a Chebyshev series to the orthonormal one of its values or of its slopes on (0, 1)."""
    values = np.triu(np.linalg.inv(_from_legendre(count)))
    return legendre_slopes(count - 1) @ values if order else values
