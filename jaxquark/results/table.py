"""The piecewise polynomial that `tabulate` returns."""

import math
from dataclasses import dataclass, field
from functools import cached_property, partial
from typing import Any

import jax
import numpy as np
from jax.typing import ArrayLike
from jaxtyping import Array, Inexact

from jaxquark._util.channels import Channels
from jaxquark._util.placement import fetched
from jaxquark._util.precision import in_working_precision
from jaxquark.axis.map import Domain, without_breaks
from jaxquark.formats.evaluation import Kernel, Orders, evaluate
from jaxquark.formats.horner import HornerKernel
from jaxquark.formats.leaf_kernels import horner_on_leaves, leaf_locator
from jaxquark.formats.link import Link, linked
from jaxquark.formats.mesh import Mesh, tensor_locator
from jaxquark.formats.single import at_one_point
from jaxquark.formats.train import TrainKernel, linked_products
from jaxquark.formats.train_space import TrainBlock
from jaxquark.lowrank.series import Tiling
from jaxquark.results.export import exportable, static_types


class SumPlan:
    """What the plans of tables share that are linear in their coefficients."""

    channels, is_widened = None, False  # the channels are those of the coefficients

    def values(self: Any, coefficients: Array, points: tuple) -> Array:
        sums = partial(evaluate, self, coefficients, points)
        return linked(self.link, sums, coefficients.shape[1:], (0,) * len(self.domain))


@dataclass(frozen=True)
class TablePlan(SumPlan):
    """The plan of a table."""

    domain: Domain
    outside: str
    meshes: tuple[Mesh, ...]
    link: Link | None = None

    def kernel(self, coefficients: Array, count: int, wanted: tuple[Orders, ...]) -> Kernel:
        shape = [n for mesh in self.meshes for n in (mesh.cells, mesh.powers)]
        locator = tensor_locator(self.meshes, coefficients.dtype)
        return HornerKernel(coefficients.reshape(*shape, coefficients.shape[1]), locator)


@dataclass(frozen=True, eq=False)
class LeafTablePlan(SumPlan):
    """The plan of a table on cells that need not form a mesh."""

    domain: Domain
    outside: str
    low: np.ndarray
    width: np.ndarray
    powers: int
    link: Link | None = None

    def __eq__(self, other: object) -> bool:
        return self is other or (isinstance(other, LeafTablePlan) and self._key == other._key)

    def __hash__(self) -> int:
        return hash(self._key)

    @cached_property
    def _key(self) -> tuple:
        cells = self.low.tobytes(), self.width.tobytes()
        return self.domain, self.outside, cells, self.powers, self.link

    @cached_property
    def _cells(self) -> Tiling:
        return Tiling(self.low, self.width)

    def kernel(self, coefficients: Array, count: int, wanted: tuple[Orders, ...]) -> Kernel:
        shape = len(self.low), *[self.powers] * len(self.domain), coefficients.shape[1]
        locator = leaf_locator(self._cells, coefficients.dtype)
        return horner_on_leaves(coefficients.reshape(shape), locator)


@dataclass(frozen=True)
class TrainTablePlan:
    """The plan of a train's table. Its coefficients are each axis's table and then its core."""

    domain: Domain
    outside: str
    meshes: tuple[Mesh, ...]
    shapes: tuple[TrainBlock, ...]  # of the tables, and of the cores where there are any
    channels: Channels
    link: Link | None
    is_widened = False

    def kernel(self, coefficients: Array, count: int, wanted: tuple[Orders, ...]) -> Kernel:
        (rest,) = fetched(coefficients)
        end = 0

        def following(shape: tuple[int, ...]) -> Any:
            nonlocal end
            end += (size := math.prod(shape))
            return rest[end - size : end].reshape(shape)

        tables, cores = zip(*((following(t), c and following(c)) for t, c in self.shapes))
        locators = (tensor_locator([mesh], coefficients.dtype) for mesh in self.meshes)
        return TrainKernel(tuple(map(HornerKernel, tables, locators)), cores)

    def values(self, coefficients: Array, points: tuple) -> Array:
        return linked_products(self, self.channels, self.link, coefficients, points)


static_types(TablePlan, LeafTablePlan, TrainTablePlan, Mesh, Channels)


@exportable
@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False, repr=False)
class Table:
    """A piecewise polynomial on a box: an immutable pytree whose only leaf is `coefficients`."""

    coefficients: Inexact[Array, "entries *outputs"]
    _layout: TablePlan | LeafTablePlan | TrainTablePlan = field(metadata={"static": True})

    @property
    def domain(self) -> Domain:
        """A pair (low, high) for each axis."""
        return without_breaks(self._layout.domain)

    def __repr__(self) -> str:
        if isinstance(self._layout, LeafTablePlan):
            return f"Table({len(self._layout.low)} cells of degree {self._layout.powers - 1})"
        meshes = self._layout.meshes
        cells = " × ".join(str(mesh.cells) for mesh in meshes)
        degrees = sorted({mesh.powers - 1 for mesh in meshes})
        return f"Table({cells} cells of degree {' and '.join(map(str, degrees))})"

    def __call__(self, *points: ArrayLike) -> Array:
        """The values at points that broadcast against each other. Outputs trail."""
        rounded = partial(in_working_precision, self.coefficients)
        value = at_one_point(self._layout, self.coefficients, points, rounded)
        return self._layout.values(rounded(), points) if value is None else value
