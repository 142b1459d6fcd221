"""The formats of a `Table`: power series on cells, on a tensor mesh, or on the axes of a train."""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Array, Float

from jaxquark._util.arrays import ByValue, Channels, along, module_of
from jaxquark._util.placement import fetched, placed
from jaxquark.domain.axes import Domain
from jaxquark.domain.box import MAX_AXES, from_header
from jaxquark.domain.chain_rule import Orders
from jaxquark.domain.link import Link
from jaxquark.formats.evaluation import Kernel
from jaxquark.formats.format import Arrays, Expansion, Format, Header, check_rows
from jaxquark.formats.horner import HornerKernel, StaircaseKernel, staircase
from jaxquark.formats.leaf_kernels import horner_on_leaves, leaf_locator
from jaxquark.formats.spaces import TrainBlock, TrainSpace, as_functions
from jaxquark.formats.term_algebra import on_cells
from jaxquark.formats.trains import TrainFormat, TrainKernel, check_vector
from jaxquark.frame import hats
from jaxquark.poly.mesh import Mesh, Meshes, tensor_locator
from jaxquark.poly.pieces import exact_mesh, pieces
from jaxquark.poly.series import Tiling, tensor_cells

MAX_POWERS = 2**10  # along an axis of a cell, in a file
MAX_INTERVALS = 2**22  # of the tensor mesh that finds the cells


@dataclass(frozen=True, eq=False)
class CellTable(ByValue, Format):
    """A table on the leaves of a tree. Each has the terms of a `staircase`."""

    domain: Domain
    outside: str
    low: np.ndarray
    width: np.ndarray
    powers: int
    link: Link | None = None

    @cached_property
    def _key(self) -> tuple:
        cells = self.low.tobytes(), self.width.tobytes()
        return self.domain, self.outside, cells, self.powers, self.link

    @cached_property
    def _cells(self) -> Tiling:
        return Tiling(self.low, self.width)

    def kernel(self, coefficients: Array, count: int, wanted: tuple[Orders, ...]) -> Kernel:
        table = coefficients.reshape(len(self.low), self._terms, coefficients.shape[1])
        locator = leaf_locator(self._cells, coefficients.dtype)
        if len(self.domain) == 1:
            return horner_on_leaves(table, locator)
        return StaircaseKernel(table, locator, self.powers)

    @property
    def _terms(self) -> int:
        return int(staircase(len(self.domain), self.powers).max()) + 1

    def __len__(self) -> int:
        return len(self.low) * self._terms

    def describe(self) -> str:
        return f"{len(self.low)} cell{'s' * (len(self.low) > 1)} of degree {self.powers - 1}"

    def series(self, data: Any) -> tuple[Tiling, Any]:
        """The cells, and their coefficients with a dimension for the powers of each axis."""
        rows = fetched(data)[0].reshape(len(self.low), self._terms, *data.shape[1:])
        rows = module_of(rows).pad(rows, [(0, int(n == 1)) for n in range(rows.ndim)])
        return self._cells, rows[:, staircase(len(self.domain), self.powers)]

    def expanded(self, data: Any) -> Expansion:
        return _as_terms(*self.series(data), self.domain, self.link)

    def to_arrays(self, coefficients: np.ndarray, layout: Any) -> tuple[Header, Arrays]:
        arrays = {"coefficients": coefficients, "low": self.low, "width": self.width}
        return {"table": {"kind": "cells", "powers": self.powers}}, arrays

    @classmethod
    def from_arrays(cls, header: Header, arrays: Arrays) -> tuple["CellTable", np.ndarray, None]:
        domain, coefficients = from_header(header["domain"]), arrays["coefficients"]
        cells = Tiling(arrays["low"].astype(float), arrays["width"].astype(float))
        if not (
            cells.low.shape == cells.width.shape == (len(cells), len(domain)) and _tiles(cells)
        ):
            raise ValueError("its cells do not fill its domain")
        link = Link.from_header(header, coefficients.shape[1:])
        powers = _count(header["table"]["powers"], MAX_POWERS)
        if len(domain) > 1 and powers % 2:
            raise ValueError(f"its {powers} powers are not an even number")
        table = cls(domain, header["outside"], cells.low, cells.width, powers, link)
        check_rows(coefficients, len(table))
        return table, coefficients, None


@dataclass(frozen=True)
class MeshTable(Format):
    """A table on a tensor mesh."""

    domain: Domain
    outside: str
    meshes: Meshes
    link: Link | None = None

    def kernel(self, coefficients: Array, count: int, wanted: tuple[Orders, ...]) -> Kernel:
        locator = tensor_locator(self.meshes, coefficients.dtype)
        return HornerKernel(coefficients.reshape(*self._block, coefficients.shape[1]), locator)

    @property
    def _block(self) -> list[int]:
        return [n for mesh in self.meshes for n in (mesh.cells, mesh.powers)]

    def __len__(self) -> int:
        return math.prod(self._block)

    def describe(self) -> str:
        return _described(self.meshes)

    def series(self, data: Any) -> tuple[Tiling, Any]:
        """As for a table on cells."""
        cells, axes = Tiling(*tensor_cells([m.breaks for m in self.meshes])), len(self.meshes)
        series = fetched(data)[0].reshape(*self._block, *data.shape[1:])
        return cells, series.swapaxes(1, axes).reshape(
            len(cells), *self._block[1::2], *data.shape[1:]
        )

    def expanded(self, data: Any) -> Expansion:
        return _as_terms(*self.series(data), self.domain, self.link)

    def to_arrays(self, coefficients: np.ndarray, layout: Any) -> tuple[Header, Arrays]:
        return _with_meshes({"kind": "mesh"}, coefficients, self.meshes)

    @classmethod
    def from_arrays(cls, header: Header, arrays: Arrays) -> tuple["MeshTable", np.ndarray, None]:
        domain, coefficients = from_header(header["domain"]), arrays["coefficients"]
        link = Link.from_header(header, coefficients.shape[1:])
        table = cls(domain, header["outside"], _meshes(header, arrays), link)
        check_rows(coefficients, len(table))
        return table, coefficients, None


class TabulatedTrain(NamedTuple):
    """One patch. The factor of each block holds power series, as (cells, powers, functions)."""

    box: Float[np.ndarray, "axes 2"]  # outside which it is zero
    meshes: Meshes
    blocks: list[TrainBlock]


@dataclass(frozen=True)
class TrainTable(Format):
    """A train's table. Its coefficients are each axis's table and then its core."""

    domain: Domain
    outside: str
    meshes: Meshes
    functions: tuple[int | None, ...]  # of each axis; None if its table holds the matrix itself
    ranks: tuple[int, ...]
    values_as: Channels
    link: Link | None

    @property
    def channels(self) -> Channels:
        return self.values_as

    def kernel(self, coefficients: Array, count: int, wanted: tuple[Orders, ...]) -> Kernel:
        tables, cores = zip(*self._blocks(coefficients))
        locators = (tensor_locator([mesh], coefficients.dtype) for mesh in self.meshes)
        return TrainKernel(tuple(map(HornerKernel, tables, locators)), cores)

    @cached_property
    def _ranks(self) -> list[int]:
        return [1, *self.ranks, math.prod(self.channels.shape) * (1 + self.channels.is_complex)]

    @cached_property
    def _shapes(self) -> list[tuple[tuple[int, ...], tuple[int, ...] | None]]:
        sizes = zip(self.meshes, self.functions, self._ranks[:-1], self._ranks[1:], strict=True)
        return [((m.cells, m.powers, n or r * s), (r, n, s) if n else None) for m, n, r, s in sizes]

    def _blocks(self, coefficients: Any) -> list[TrainBlock]:
        (rest,), end = fetched(coefficients), 0

        def following(shape: tuple[int, ...]) -> Any:
            nonlocal end
            end += (size := math.prod(shape))
            return rest[end - size : end].reshape(shape)

        return [
            TrainBlock(following(table), core and following(core)) for table, core in self._shapes
        ]

    def patches(self, data: np.ndarray) -> list[TabulatedTrain]:
        everywhere = np.tile([-np.inf, np.inf], (len(self.domain), 1))
        return [TabulatedTrain(everywhere, self.meshes, self._blocks(data))]

    def __len__(self) -> int:
        return sum(math.prod(shape) for pair in self._shapes for shape in pair if shape)

    def describe(self) -> str:
        return _described(self.meshes)

    @placed
    def expanded(self, data: Any) -> Expansion:
        lines, blocks = [], []
        for side, mesh, rank, (series, core) in zip(
            self.domain, self.meshes, self._ranks, self._blocks(data)
        ):
            factor, line = _as_terms(Tiling(*tensor_cells([mesh.breaks])), series, (side,), None)
            matrices = factor.reshape(len(line), rank, -1).swapaxes(0, 1) if core is None else None
            blocks.append(TrainBlock(None, matrices) if core is None else TrainBlock(factor, core))
            lines.append(line)
        masks = (tuple(jax.tree.map(lambda array: np.ones(array.shape, bool), blocks)),)
        space = TrainSpace(tuple(lines), masks, *self.channels[:2], self.link)
        return Expansion(space.packed([blocks]), space)

    def to_arrays(self, coefficients: np.ndarray, layout: Any) -> tuple[Header, Arrays]:
        sizes = {"kind": "train", "functions": self.functions, "ranks": self.ranks}
        outputs = {"outputs": self.channels.shape, "complex": self.channels.is_complex}
        return _with_meshes(sizes | outputs, coefficients, self.meshes)

    @classmethod
    def from_arrays(cls, header: Header, arrays: Arrays) -> tuple["TrainTable", np.ndarray, None]:
        domain, sizes = from_header(header["domain"], MAX_AXES), header["table"]
        channels = Channels(tuple(map(_count, sizes["outputs"])), bool(sizes["complex"]), 1.0)
        table = cls(
            domain,
            header["outside"],
            _meshes(header, arrays),
            tuple(None if n is None else _count(n) for n in sizes["functions"]),
            tuple(map(_count, sizes["ranks"])),
            channels,
            Link.from_header(header, channels.shape),
        )
        check_vector(arrays["coefficients"], len(table))
        return table, arrays["coefficients"], None


@dataclass(frozen=True)
class PatchTable(TrainFormat):
    """The table of a train with patches: the same patches, in elements of low degree."""

    def patches(self, data: np.ndarray) -> list[TabulatedTrain]:
        found = []
        for box, (own, space) in zip(self.space.boxes, self.space.parted(data)):
            blocks = zip(space.axes, map(as_functions, space.blocks(own)[0]))
            series = [TrainBlock(pieces(axis) @ factor, core) for axis, (factor, core) in blocks]
            found.append(TabulatedTrain(box, tuple(map(exact_mesh, space.axes)), series))
        return found

    def to_arrays(self, coefficients: np.ndarray, layout: Any) -> tuple[Header, Arrays]:
        header, arrays = super().to_arrays(coefficients, layout)
        return header | {"table": {"kind": "patches"}}, arrays


def _as_terms(cells: Tiling, series: Any, domain: Domain, link: Link | None) -> Expansion:
    shapes = series
    for axis, count in enumerate(series.shape[1 : 1 + cells.axes], 1):
        shapes = along(hats.from_powers(count), shapes, axis)
    return on_cells(cells, shapes.astype(series.dtype), domain, link)


def _described(meshes: Meshes) -> str:
    cells, degrees = (str(mesh.cells) for mesh in meshes), sorted({m.powers - 1 for m in meshes})
    return f"{' × '.join(cells)} cells of degree {' and '.join(map(str, degrees))}"


def _with_meshes(entry: Header, data: Any, meshes: Meshes) -> tuple[Header, Arrays]:
    sizes = {"cells": [mesh.cells for mesh in meshes], "powers": [mesh.powers for mesh in meshes]}
    edges = np.concatenate([mesh.breaks for mesh in meshes])
    return {"table": entry | sizes}, {"coefficients": data, "edges": edges}


def _meshes(header: Header, arrays: Arrays) -> Meshes:
    counts, powers = (list(map(_count, header["table"][name])) for name in ("cells", "powers"))
    *edges, rest = np.split(arrays["edges"].astype(float), np.cumsum(np.add(counts, 1)))
    are_meshes = all(t[0] == 0 and t[-1] == 1 and (np.diff(t) > 0).all() for t in edges)
    if len(rest) or len(counts) != len(header["domain"]) or not are_meshes:
        raise ValueError("its edges do not form a mesh of each axis")
    return tuple(Mesh(*pair) for pair in zip(edges, powers, strict=True))


def _tiles(cells: Tiling) -> bool:
    """Whether the cells cover each cell of their tensor mesh once."""
    is_inside = (cells.low >= 0).all() and (cells.width > 0).all() and (cells.high <= 1).all()
    if not is_inside or math.prod(map(len, cells.meshes)) > MAX_INTERVALS:
        return False
    (low, width), owners = tensor_cells(cells.meshes), cells.owners.ravel()
    is_covered = (cells.low[owners] <= low).all() and (cells.high[owners] >= low + width).all()
    return is_covered and math.isclose(cells.volume.sum(), 1)


def _count(value: Any, most: float = math.inf) -> int:
    if not isinstance(value, int) or not 1 <= value <= most:
        raise ValueError(f"the size {value!r} is no positive integer, or too large")
    return value
