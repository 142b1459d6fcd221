"""The formats of a `Piecewise`, and of a batch of them: Legendre series on traced partitions."""

import math
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Inexact, Int

from jaxquark._util.arrays import ByValue, along, capacity, check_memory, pad
from jaxquark._util.placement import fetched, placed
from jaxquark._util.precision import in_working_precision
from jaxquark.domain import chain_rule
from jaxquark.domain.axes import Domain, unit_domain
from jaxquark.domain.box import from_header, with_more_breaks
from jaxquark.domain.chain_rule import Orders
from jaxquark.domain.norm import L2, Norm
from jaxquark.domain.points import as_coordinates, grid_points, locate, read_points
from jaxquark.formats.evaluation import Kernel, evaluate
from jaxquark.formats.format import Arrays, Expansion, Format, Header, check_rows
from jaxquark.formats.partition import (
    AXIS,
    DEGREE,
    LOWER,
    MAX_CELLS,
    NORMS,
    POSITION,
    UNUSED,
    UPPER,
    LegendreKernel,
    Partition,
    halved,
)
from jaxquark.formats.segments import Breaks, Segments, reference_edges
from jaxquark.formats.spaces import Space
from jaxquark.formats.term_algebra import on_cells
from jaxquark.frame import hats
from jaxquark.frame.parameters import MAX_LEVEL, on_grid_of_breaks
from jaxquark.poly.series import Tiling


class CellLayout(NamedTuple):
    """The leaves of a `Piecewise` beside its coefficients."""

    partition: Partition
    error: Any = None
    converged: Any = None  # 0 or 1, as a float
    floor: Any = None
    breaks: Breaks | None = None  # with any, the cells are in their reference variables


class CellData(NamedTuple):
    """A row for each cell."""

    coefficients: Inexact[Any, "cells *degrees_then_outputs"]
    partition: Partition
    breaks: Breaks | None = None

    def in_use(self) -> tuple["CellData", Int[np.ndarray, " members"]]:
        """Of one function or a stack, on the host: the rows in use, and their count for each."""
        used = np.asarray(self.partition.degrees)[..., 0] >= 0
        counts = used.reshape(-1, used.shape[-1]).sum(axis=1)
        return jax.tree.map(lambda array: np.asarray(array)[used], CellData(*self[:2])), counts


@dataclass(frozen=True)
class CellsFormat(Format):
    """Arrays of a fixed capacity, whose rows in use come first."""

    domain: Domain
    outside: str
    shape: tuple[int, ...]  # of the outputs
    norm: Norm = L2  # of the build's error

    link = None

    @property
    def block(self) -> tuple[int, ...]:
        """The shape of a cell's coefficients for one output."""
        return (DEGREE + 1,) * len(self.domain)

    def kernel(
        self, coefficients: Array, count: int, wanted: tuple[Orders, ...], *layout: Array
    ) -> Kernel:
        shape = len(layout[0]), *self.block, coefficients.shape[1]
        return LegendreKernel(coefficients.reshape(shape), Partition(*layout))

    def __len__(self) -> int:
        """A capacity is not static, but a cell's size is."""
        return math.prod(self.block)

    def describe(self) -> str:
        return "cells"

    def outputs(self, coefficients: Any) -> tuple[int, ...]:
        return self.shape

    def checked(self, coefficients: Any, layout: Any = None) -> CellData:
        shape = getattr(coefficients, "shape", None)
        if shape is None or shape[1:] != self.block + self.shape or layout.partition.low.ndim != 2:
            raise ValueError(
                f"This Piecewise has coefficients of shape {shape}, which is not that of one "
                f"function. Use a stack under jax.vmap, or pick a member by "
                f"jax.tree.map(lambda leaf: leaf[i], stack)."
            )
        return jax.tree.map(
            in_working_precision, CellData(coefficients, layout.partition, layout.breaks)
        )

    def values(self, data: Any, points: tuple, orders: Orders = (), grid: bool = False) -> Array:
        points = tuple(grid_points(self.domain, points)) if grid else points
        if data.breaks is None:
            return self.at(data, points, orders)
        read_points(self.domain, points)
        points = tuple(in_working_precision(as_coordinates(x)) for x in points)
        return placed(_between_breaks)(self, data, points, orders or (0,) * len(points))

    @placed
    def at(self, data: CellData, points: tuple, orders: Orders = (), starts: Any = None) -> Array:
        """The values at points, in data that may hold several trees, which begin at `starts`."""
        rows = fetched(data.coefficients)[0].reshape(-1, *self.shape)
        return evaluate(self, rows, points, orders, tuple(data.partition), starts)

    def expanded(self, data: CellData) -> Expansion:
        (blocks, partition, _), counts = data.in_use()
        _check_intact(partition)
        packed = _packed(blocks, partition)
        low, width, *_ = _partition(counts, *packed)  # as float32 may have rounded them
        roots = np.sqrt(2 * np.arange(DEGREE + 1) + 1)
        shapes = (blocks.T / np.sqrt(width).prod(axis=1)).T
        for axis in range(1, 1 + len(self.domain)):
            shapes = along(np.linalg.inv(hats.to_legendre(DEGREE + 1)) * roots, shapes, axis)
        cells, domain = Tiling(low, width), self.domain
        if data.breaks is not None:
            cells, domain = _with_breaks(cells, domain, data.breaks)
        is_real = (cells.width > 0).all(axis=1)
        coefficients, space = on_cells(
            Tiling(cells.low[is_real], cells.width[is_real]),
            shapes.astype(blocks.dtype)[is_real],
            domain,
            None,
        )
        kept = _within(np.maximum(packed[0], 1))[is_real].ravel()
        return Expansion(
            in_working_precision(np.asarray(coefficients)[kept]),
            Space(space.frame, domain, space.rows[kept]),
        )

    def to_arrays(self, coefficients: np.ndarray, layout: Any) -> tuple[Header, Arrays]:
        rows, counts = CellData(coefficients, layout.partition).in_use()
        header, arrays = _to_arrays(rows, counts, len(coefficients))
        if layout.breaks is not None:
            header["breaks"] = [np.asarray(own, float).tolist() for own in layout.breaks]
        return header, arrays

    @classmethod
    def from_arrays(cls, header: Header, arrays: Arrays) -> tuple[Format, np.ndarray, CellLayout]:
        own, rows, _ = _from_arrays(header, arrays)
        coefficients = pad(rows.coefficients, header["max_cells"])
        columns = (pad(a, len(coefficients), fill=n) for a, n in zip(rows.partition, UNUSED))
        breaks = tuple(np.array(x, float) for x in header.get("breaks", ())) or None
        if breaks and not all(
            np.all(np.diff(np.r_[side.low, x, side.high].astype(np.float32)) >= 0)
            for side, x in zip(own.domain, breaks, strict=True)
        ):
            raise ValueError("its breaks do not ascend within its domain")
        return own, coefficients, CellLayout(Partition(*columns), breaks=breaks)


@dataclass(frozen=True, eq=False)
class PooledCells(ByValue, Format):
    """Many functions, with only their rows in use, so that a hard one does not pad the others."""

    member: CellsFormat
    counts: Int[np.ndarray, " members"]

    link = None

    @cached_property
    def _key(self) -> tuple:
        return self.member, self.counts.astype(np.int64).tobytes()

    @property
    def domain(self) -> Domain:
        return self.member.domain

    @cached_property
    def starts(self) -> Int[np.ndarray, " members"]:
        return (np.cumsum(self.counts) - self.counts).astype(np.int32)

    @cached_property
    def capacity(self) -> int:
        """That of every member, so that all share their compiled code."""
        return capacity(int(self.counts.max(initial=1)))

    @property
    def outside(self) -> str:
        return self.member.outside

    def kernel(self, *arguments: Any) -> Kernel:
        return self.member.kernel(*arguments)

    def __len__(self) -> int:
        return int(self.counts.sum())

    def describe(self) -> str:
        return f"{len(self)} cells"

    def outputs(self, coefficients: Any) -> tuple[int, ...]:
        return self.member.shape

    def checked(self, coefficients: Any, layout: Any = None) -> CellData:
        shape = getattr(coefficients, "shape", None)
        if shape != (len(self), *self.member.block, *self.member.shape):
            raise ValueError(
                f"The coefficients must have a block for each cell; got the shape {shape}. In "
                f"place of jax.vmap over a batch, use b.map(function)."
            )
        return self.member.checked(coefficients, layout)

    def values(self, data: Any, points: tuple, orders: Orders = (), grid: bool = False) -> Array:
        """The members come first."""
        points = tuple(grid_points(self.domain, points)) if grid else points
        rank = max((as_coordinates(x).ndim for x in points), default=0)
        return self.member.at(data, points, orders, self.starts.reshape(-1, *[1] * rank))

    def expanded(self, data: Any) -> Expansion:
        raise TypeError("Members with cells of their own have no common terms. Take one, b[i].")

    def to_arrays(self, coefficients: np.ndarray, layout: Any) -> tuple[Header, Arrays]:
        return _to_arrays(CellData(coefficients, layout.partition), self.counts, self.capacity)

    @classmethod
    def from_arrays(cls, header: Header, arrays: Arrays) -> tuple[Format, np.ndarray, CellLayout]:
        member, rows, counts = _from_arrays(header, arrays)
        return cls(member, counts), rows.coefficients, CellLayout(rows.partition)


@partial(jax.jit, static_argnums=(0, 3))
def _between_breaks(own: CellsFormat, data: CellData, points: tuple, orders: Orders) -> Array:
    """Values from those in the reference variables, by the chain rule."""
    shape = jnp.broadcast_shapes(*(x.shape for x in points))
    x = [jnp.broadcast_to(axis, shape).ravel() for axis in points]
    _, point_formats = read_points(own.domain, tuple(x))
    unit_maps = [point_format.unit_map for point_format in point_formats]
    t, defined, inside = zip(*(locate(*pair, own.outside) for pair in zip(x, unit_maps)))
    u, slopes = zip(*map(Segments.to_reference, Segments.all(own.domain, data.breaks or ()), x, t))
    plain = CellsFormat(unit_domain(own.domain), "extrapolate", own.shape)

    def in_t(wanted: Orders) -> Array:
        values = plain.at(data, u, wanted).reshape(len(u[0]), math.prod(own.shape))
        return values * math.prod(slope[:, None] ** -n for slope, n in zip(slopes, wanted))

    found = {wanted: in_t(wanted) for wanted in chain_rule.needed((orders,), unit_maps)}
    values = chain_rule.derivative(found, orders, unit_maps, t, inside)
    return jnp.where(jnp.stack(defined).all(axis=0)[:, None], values, np.nan).reshape(
        shape + own.shape
    )


def _with_breaks(cells: Tiling, domain: Domain, breaks: Breaks) -> tuple[Tiling, Domain]:
    """Cells on the unit box, and the domain with its breaks. A cell may have become empty."""
    sides, ends = [], []
    for side, x, *u in zip(domain, (np.array(x, float) for x in breaks), cells.low.T, cells.high.T):
        sides.append(with_more_breaks(side, x[np.isfinite(x)]))
        edges = sides[-1].edges
        knots = edges[abs(np.r_[0, side.to_unit(x), 1][:, None] - edges).argmin(axis=1)]
        ends.append(on_grid_of_breaks(np.interp(u, reference_edges(len(x)), knots)))
    low, high = np.stack(ends, axis=-1)
    return Tiling(low, high - low), tuple(sides)


def _check_intact(partition: Partition) -> None:
    with np.errstate(all="ignore"):
        if not partition.is_intact:
            raise ValueError(
                "Cannot use or save cells that arithmetic has changed, as jax.tree.map does with "
                "all leaves. Write c + d and 2 * c for sums and multiples."
            )


def _packed(blocks: np.ndarray, partition: Partition) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The degrees, the splits and the marks of poles, as a file holds them."""
    degrees, axes = partition.degrees.astype(np.int8), partition.degrees.shape[1]
    nonzero = (blocks != 0).any(axis=tuple(range(1 + axes, blocks.ndim)))
    for axis in range(axes):  # an optimiser may have filled the higher degrees
        present = nonzero.any(axis=tuple({*range(1, axes + 1)} - {axis + 1}))
        degrees[:, axis] = np.maximum(degrees[:, axis], (present * np.arange(DEGREE + 1)).max(1))
    splits = partition.splits[:, [AXIS, LOWER, UPPER]].astype(np.int32)
    return degrees, splits, partition.diverges != 0


def _to_arrays(rows: CellData, counts: np.ndarray, most: int) -> tuple[Header, Arrays]:
    """The splits, the degrees, and the coefficients within them."""
    _check_intact(rows.partition)
    degrees, splits, diverges = _packed(*rows[:2])
    arrays = {
        "coefficients": rows.coefficients[_within(degrees)],
        "counts": counts.astype(np.int64),
    }
    arrays |= {"degrees": degrees, "splits": splits}
    return {"max_cells": most}, arrays | ({"diverges": diverges} if diverges.any() else {})


def _from_arrays(header: Header, arrays: Arrays) -> tuple[CellsFormat, CellData, np.ndarray]:
    domain, batch, most = from_header(header["domain"]), header["batch"], header["max_cells"]
    packed, counts, degrees, splits = (
        arrays[n] for n in ("coefficients", "counts", "degrees", "splits")
    )
    if any(array.dtype.kind != "i" for array in (counts, degrees, splits)):
        raise ValueError("its counts, degrees and splits are not all integers")
    if not (isinstance(most, int) and 0 < most <= MAX_CELLS):
        raise ValueError(f"max_cells={most!r} is out of range")
    if (
        counts.ndim != 1
        or not (batch or len(counts) == 1)
        or np.any((counts < 1) | (counts > most))
    ):
        raise ValueError(f"its numbers of cells do not fit max_cells={most}")
    if degrees.shape != (counts.sum(), len(domain)) or splits.shape != (len(degrees), 3):
        raise ValueError(f"its degrees and splits do not fit {counts.sum()} cells")
    if np.any((degrees < 0) | (degrees > DEGREE)):
        raise ValueError(f"its degrees are not all from 0 to {DEGREE}")
    within = _within(degrees)
    check_rows(packed, int(within.sum()))
    diverges = arrays.get("diverges", np.zeros(len(degrees), bool))
    if diverges.shape != (len(degrees),) or diverges.dtype != bool:
        raise ValueError(f"its marks of poles do not fit {len(degrees)} cells")
    if (norm := header.get("norm", {"name": "L2"})["name"]) not in NORMS:
        raise ValueError(f"its norm {norm!r} is not one of {NORMS}")
    own = CellsFormat(domain, header["outside"], packed.shape[1:], Norm(norm))
    check_memory(max(len(degrees), most) * math.prod(own.block + own.shape), "Loading it", "")
    coefficients = np.zeros(within.shape + own.shape, packed.dtype)
    coefficients[within] = packed
    return own, CellData(coefficients, _partition(counts, degrees, splits, diverges)), counts


def _within(degrees: Int[np.ndarray, "cells axes"]) -> Bool[np.ndarray, "cells *degrees"]:
    first, *others = (np.arange(DEGREE + 1) <= column[:, None] for column in degrees.T)
    return first[:, :, None] & others[0][:, None] if others else first


def _partition(
    counts: np.ndarray, degrees: np.ndarray, splits: np.ndarray, diverges: np.ndarray
) -> Partition:
    """Follow the links of all functions from their roots, one level at a time."""
    splits = splits.astype(np.int64)
    axes_split, links = splits[:, 0], splits[:, 1:]
    starts, (total, axes) = np.cumsum(counts) - counts, degrees.shape
    low, width, position = np.zeros((total, axes)), np.ones((total, axes)), np.full(total, 0.5)
    visits = np.zeros((2, total), int)  # of each split and of each cell
    member, link = np.arange(len(counts)), np.where(counts > 1, 0, -1)
    corner, sides = low[starts], width[starts]
    while len(link):
        is_cell, own = link < 0, np.where(link < 0, -1 - link, link)
        if np.any(own >= counts[member]) or sides.min() < 2.0**-MAX_LEVEL:
            raise ValueError("its splits lead beyond its cells, or beyond the finest level")
        row = starts[member] + own
        np.add.at(visits, (is_cell.astype(int), row), 1)
        low[row[is_cell]], width[row[is_cell]] = corner[is_cell], sides[is_cell]
        member, row, corner, sides = (a[~is_cell] for a in (member, row, corner, sides))
        axis = axes_split[row]
        if np.any(visits[0, row] > 1) or np.any((axis < 0) | (axis >= axes)):
            raise ValueError("its splits do not form a tree")
        corner, sides = halved(corner, sides, axis)
        position[row] = corner[1::2][np.arange(len(row)), axis]
        member, link = member.repeat(2), links[row].ravel()
    if np.any(visits[1] != 1):
        raise ValueError("its splits do not lead to each cell once")
    splits[visits[0] == 0] = 0, -1, -1
    return Partition(
        low,
        width,
        degrees.astype(float),
        np.insert(splits.astype(float), POSITION, position, axis=1),
        diverges.astype(float),
    )
