"""Tables in the pointwise norms: halve the cells of a result until a low degree is enough on each.

A cell keeps the low degrees of its Chebyshev series. The moduli of the others bound what it loses.
"""

import math
from collections.abc import Callable
from functools import lru_cache
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float
from numpy.polynomial.chebyshev import chebpts1, chebvander

from jaxquark._util.arrays import along, lengths, pad
from jaxquark._util.precision import working_dtype
from jaxquark.formats.synthesis import in_basis, split_boxes
from jaxquark.formats.tables import MAX_INTERVALS
from jaxquark.frame.hats import shifted_powers
from jaxquark.frame.parameters import NEAR_ZERO, half_of
from jaxquark.poly.mesh import SMALLEST_RADIUS
from jaxquark.poly.pieces import chebyshev_analysis, from_chebyshev
from jaxquark.poly.quadrature import legendre
from jaxquark.poly.series import CellSeries, Tiling, tensor_cells

ROUNDINGS = 4  # of a cell's coefficients: a table that drops less is no better

# From the ends of cells and a lower bound of each output's modulus to the distance that they allow,
# with a column for each output or one for their length.
Allowed = Callable[[np.ndarray, np.ndarray, np.ndarray], np.ndarray]


class Criterion(NamedTuple):
    """What is judged of a table's channels, and the distance that this may keep."""

    allowed: Allowed
    parts: int = 1  # channels of each output
    mixing: Float[np.ndarray, "channels outputs"] | None = None  # if those are not the outputs

    def moduli(self, blocks: np.ndarray) -> Float[np.ndarray, "cells coefficients outputs"]:
        outputs = blocks if self.mixing is None else blocks @ self.mixing
        return lengths(outputs.reshape(len(blocks), math.prod(blocks.shape[1:-1]), -1, self.parts))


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
        analysis = chebyshev_analysis(count) @ legendre((chebpts1(count) + 1) / 2, count - 1)
        blocks = along(
            np.pad(np.triu(analysis), [(0, max(powers - count, 0)), (0, 0)]), blocks, axis
        )
    boxes, size = np.stack([f.low, f.high], axis=-1), kept.sum() * blocks.shape[-1]
    done: list[tuple[np.ndarray, np.ndarray]] = []
    is_lost = ~pad(kept, *blocks.shape[1:-1]).ravel()
    gains = is_lost * (1 - 0.5 ** np.indices(blocks.shape[1:-1]).reshape(f.axes, -1))
    while len(boxes):
        if size * (len(boxes) + sum(len(own) for own, _ in done)) > most:
            return None
        moduli = criterion.moduli(blocks)
        totals, (low, high) = moduli.sum(axis=1), np.moveaxis(boxes, -1, 0)
        limits = criterion.allowed(low, high, np.maximum(2 * moduli[:, 0] - totals, 0))
        lost = np.r_[gains, [is_lost, np.ones(moduli.shape[1])]] @ moduli
        lost = lost if limits.shape[1] > 1 else lengths(lost)[..., None]
        rounding = np.finfo(working_dtype()).eps * lost[:, -1]
        limits = np.maximum(limits - rounding, ROUNDINGS * rounding) + np.finfo(float).tiny
        shares = (lost[:, :-1] / limits[:, None]).max(axis=2)
        is_wide = high - low > 2 * SMALLEST_RADIUS * (high > NEAR_ZERO)
        cuts = np.eye(f.axes, dtype=bool)[(shares[:, :-1] * is_wide).argmax(axis=1)]
        # What an axis that cannot be halved loses stays, and must not drive the other.
        cuts &= (shares[:, -1:] > 1) & is_wide & (shares[:, :-1] > 1 / (2 * f.axes))
        stays = ~cuts.any(axis=1)
        done.append((boxes[stays], blocks[stays][:, *[slice(powers)] * f.axes] * kept[..., None]))
        parent, halves = split_boxes(boxes, cuts, low + half_of(low, high - low))
        boxes, blocks = halves, _on_parts(blocks[parent], boxes[parent], halves)
    boxes, blocks = map(np.concatenate, zip(*done))
    cells = Tiling(boxes[..., 0], np.diff(boxes)[..., 0])
    if math.prod(map(len, cells.meshes)) > MAX_INTERVALS:
        return None
    return LeafPowers(cells, in_basis(from_chebyshev(powers), blocks))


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
