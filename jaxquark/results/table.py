"""The piecewise polynomial that `tabulate` returns."""

import math
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import jax
from jax.typing import ArrayLike
from jaxtyping import Array, Inexact

from jaxquark._util.channels import Channels
from jaxquark._util.placement import fetched
from jaxquark._util.precision import in_working_precision
from jaxquark.axis.map import Domain, without_breaks
from jaxquark.formats.evaluation import Kernel, Orders, evaluate
from jaxquark.formats.horner import HornerKernel
from jaxquark.formats.link import Link, linked
from jaxquark.formats.mesh import Mesh, tensor_locator
from jaxquark.formats.single import at_one_point
from jaxquark.formats.train import TrainKernel, linked_products
from jaxquark.formats.train_space import TrainBlock
from jaxquark.results.export import exportable, static_types


@dataclass(frozen=True)
class TablePlan:
    """The plan of a table."""

    domain: Domain
    outside: str
    meshes: tuple[Mesh, ...]
    link: Link | None = None
    channels = None  # they are those of the coefficients

    def kernel(self, coefficients: Array, count: int, wanted: tuple[Orders, ...]) -> Kernel:
        shape = [n for mesh in self.meshes for n in (mesh.cells, mesh.powers)]
        locator = tensor_locator(self.meshes, coefficients.dtype)
        return HornerKernel(coefficients.reshape(*shape, coefficients.shape[1]), locator)

    def values(self, coefficients: Array, points: tuple) -> Array:
        sums = partial(evaluate, self, coefficients, points)
        return linked(self.link, sums, coefficients.shape[1:], (0,) * len(self.domain))


@dataclass(frozen=True)
class TrainTablePlan:
    """The plan of a train's table. Its coefficients are each axis's table and then its core."""

    domain: Domain
    outside: str
    meshes: tuple[Mesh, ...]
    shapes: tuple[TrainBlock, ...]  # of the tables, and of the cores where there are any
    channels: Channels
    link: Link | None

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


static_types(TablePlan, TrainTablePlan, Mesh, Channels)


@exportable
@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False, repr=False)
class Table:
    """A piecewise polynomial on a box: an immutable pytree whose only leaf is `coefficients`."""

    coefficients: Inexact[Array, "entries *outputs"]
    _layout: TablePlan | TrainTablePlan = field(metadata={"static": True})

    @property
    def domain(self) -> Domain:
        """A pair (low, high) for each axis."""
        return without_breaks(self._layout.domain)

    def __repr__(self) -> str:
        meshes = self._layout.meshes
        cells = " × ".join(str(mesh.cells) for mesh in meshes)
        degrees = sorted({mesh.powers - 1 for mesh in meshes})
        return f"Table({cells} cells of degree {' and '.join(map(str, degrees))})"

    def __call__(self, *points: ArrayLike) -> Array:
        """The values at points that broadcast against each other. Outputs trail."""
        rounded = partial(in_working_precision, self.coefficients)
        value = at_one_point(self._layout, self.coefficients, points, rounded)
        return self._layout.values(rounded(), points) if value is None else value
