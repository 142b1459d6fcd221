"""The piecewise polynomial that `Approximant.tabulate` returns."""

from dataclasses import dataclass, field
from functools import partial

import jax
from jax.typing import ArrayLike
from jaxtyping import Array, Inexact

from jaxquark._util.precision import in_working_precision
from jaxquark.axis.map import Domain, without_breaks
from jaxquark.formats.evaluation import Kernel, Orders, evaluate
from jaxquark.formats.horner import HornerKernel
from jaxquark.formats.link import Link, linked
from jaxquark.formats.mesh import Mesh
from jaxquark.results.export import exportable, static_types


@dataclass(frozen=True)
class TablePlan:
    """The plan of a table."""

    domain: Domain
    outside: str
    meshes: tuple[Mesh, ...]
    link: Link | None = None

    def kernel(self, coefficients: Array, count: int, wanted: tuple[Orders, ...]) -> Kernel:
        shape = [n for mesh in self.meshes for n in (mesh.cells, mesh.powers)]
        locators = tuple(mesh.locator(coefficients.dtype) for mesh in self.meshes)
        return HornerKernel(coefficients.reshape(*shape, coefficients.shape[1]), locators)


static_types(TablePlan, Mesh)


@exportable
@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False, repr=False)
class Table:
    """A piecewise polynomial on a box: an immutable pytree whose only leaf is `coefficients`."""

    coefficients: Inexact[Array, "entries *outputs"]
    _layout: TablePlan = field(metadata={"static": True})

    @property
    def domain(self) -> Domain:
        """A pair (low, high) for each axis."""
        return without_breaks(self._layout.domain)

    def __repr__(self) -> str:
        meshes = self._layout.meshes
        cells = " × ".join(str(mesh.cells) for mesh in meshes)
        return f"Table({cells} cells of degree {meshes[0].powers - 1})"

    def __call__(self, *points: ArrayLike) -> Array:
        """The values at points that broadcast against each other. Outputs trail."""
        plan, coefficients = self._layout, in_working_precision(self.coefficients)
        sums = partial(evaluate, plan, coefficients, points)
        return linked(plan.link, sums, coefficients.shape[1:], (0,) * len(plan.domain))
