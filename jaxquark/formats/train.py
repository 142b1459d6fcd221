"""Evaluation of a tensor train: the functions of each axis, and then a product of matrices."""

from dataclasses import dataclass
from functools import cache, partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike
from jaxtyping import Array, Float

from jaxquark._util.arrays import along, matmul, module_of
from jaxquark._util.channels import Channels
from jaxquark._util.placement import alike, placed
from jaxquark._util.precision import working_dtype
from jaxquark.axis.map import Domain
from jaxquark.formats.evaluation import Kernel, Orders, Plan, Points, as_outputs, evaluate
from jaxquark.formats.link import Link, linked
from jaxquark.formats.points import grid_lengths
from jaxquark.formats.terms import TermsPlan
from jaxquark.formats.train_space import TrainBlock, TrainSpace


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class TrainKernel:
    """A kernel of one variable for each axis. Where there is no core, it gives the matrix."""

    functions: tuple[Kernel, ...]
    cores: tuple[Array | None, ...]

    @property
    def footprint(self) -> int:
        products = (core.size // max(core.shape[::2]) for core in self.cores if core is not None)
        return max([*products, *(kernel.footprint for kernel in self.functions)])

    def __call__(self, t: Points, wanted: tuple[Orders, ...], adjoint: bool) -> list[Array]:
        found = []
        for axis, (kernel, x) in enumerate(zip(self.functions, t)):
            own = along_axis(wanted, axis)
            found.append(dict(zip(own, kernel((x,), own, adjoint))))

        @cache  # derivatives share the product of their first axes
        def product(orders: Orders) -> Array:
            axis = len(orders) - 1
            values = found[axis][orders[-1:]]
            state = product(orders[:-1]) if axis else jnp.ones_like(values[:, :1])
            return _advance(state, values, self.cores[axis])

        return list(map(product, wanted))


def along_axis(wanted: tuple[Orders, ...], axis: int) -> tuple[Orders, ...]:
    """The derivatives of one axis's functions that the wanted ones need."""
    return tuple(sorted({orders[axis : axis + 1] for orders in wanted}))


def _advance(state: Array, values: Array, core: Array | None) -> Array:
    """Each point's row vector times its matrix, by way of the smaller intermediate product."""
    count, before = state.shape
    if core is None:
        return (state[:, :, None] * values.reshape(count, before, values.shape[1] // before)).sum(1)
    _, functions, after = core.shape
    if before <= after:
        pairs = (state[:, :, None] * values[:, None]).reshape(count, before * functions)
        return matmul(pairs, core.reshape(-1, after))
    return _advance(values, matmul(state, core.reshape(before, -1)), None)


def as_functions(block: TrainBlock) -> TrainBlock:
    """The coefficients of the functions that a kernel evaluates, and the core if there is one."""
    if block.factor is not None:
        return block
    return TrainBlock(block.core.swapaxes(0, 1).reshape(block.core.shape[1], -1), None)


@dataclass(frozen=True)
class TrainPlan:
    """The plan of a tensor train."""

    space: TrainSpace
    outside: str
    is_widened = False

    @property
    def link(self) -> Link | None:
        return self.space.link

    @property
    def channels(self) -> Channels:
        return self.space.channels

    @property
    def domain(self) -> Domain:
        return self.space.domain

    def kernel(self, coefficients: Array, count: int, wanted: tuple[Orders, ...]) -> Kernel:
        factors, cores = zip(*map(as_functions, self.space.blocks(coefficients[:, 0])))
        functions = (
            self.along(axis).kernel(factor, count, along_axis(wanted, axis))
            for axis, factor in enumerate(factors)
        )
        return TrainKernel(tuple(functions), cores)

    def along(self, axis: int) -> TermsPlan:
        """The plan of the elements along one axis."""
        return TermsPlan(self.space.lines[axis], self.outside)

    def values(
        self, coefficients: Any, points: tuple, orders: Orders = (), grid: bool = False
    ) -> Array:
        """The function or a derivative, at points or on a grid: the product, and its link."""
        space = self.space
        if not grid:
            return linked_products(self, space.channels, space.link, coefficients, points, orders)
        products = partial(_on_grid, self, coefficients, points)
        return linked(space.link, products, space.outputs, orders or (0,) * len(self.domain))

    def elements_at(self, axis: int, x: ArrayLike) -> Float[Array, "1 elements"]:
        """The values of an axis's elements at one point."""
        identity = np.eye(len(self.space.lines[axis]), dtype=working_dtype())
        return evaluate(self.along(axis), identity[:, None], (x,))


def linked_products(
    plan: Plan,
    channels: Channels,
    link: Link | None,
    coefficients: Array,
    points: tuple,
    orders: Orders = (),
) -> Array:
    """The values or a derivative at scattered points, for any plan that makes a `TrainKernel`."""
    products = partial(evaluate, plan, coefficients, points, channels=channels)
    return linked(link, products, channels.shape, orders or (0,) * len(plan.domain))


@placed
def _on_grid(plan: TrainPlan, coefficients: Array, axes: tuple, orders: Orders) -> Array:
    """Evaluate each axis's functions on its line, and multiply the matrices from the first on."""
    shape, blocks = tuple(grid_lengths(plan.domain, axes)), plan.space.blocks(coefficients)
    lines = [
        evaluate(plan.along(axis), as_functions(block).factor, (x,), (order,))
        for axis, (block, x, order) in enumerate(zip(blocks, axes, orders))
    ]
    lines, blocks = alike(lines, blocks)
    xp = module_of(lines[0])
    values, is_lost = xp.ones((1, 1), lines[0].dtype), xp.zeros((1, 1), bool)
    for line, (factor, core) in zip(lines, blocks):
        # An undefined line must not spoil the gradients along the lines that cross it.
        is_undefined = xp.isnan(line).any(axis=1)
        line, count = xp.where(is_undefined[:, None], 0, line), values.shape[0] * line.shape[0]
        if factor is None:
            matrices = line.reshape(line.shape[0], *core.shape[::2]).swapaxes(0, 1)
        else:
            matrices = along(line, core, 1)
        values = along(values, matrices, 0).reshape(count, core.shape[2])
        is_lost = (is_lost | is_undefined[None]).reshape(count, 1)
    return as_outputs(xp.where(is_lost, np.nan, values), shape, plan.space.channels)
