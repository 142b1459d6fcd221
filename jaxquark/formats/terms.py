"""Evaluation of a sum of terms: at scattered points, along one axis, and on grids."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import lru_cache, partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike
from jaxtyping import Array, Inexact

from jaxquark._util.arrays import capacity
from jaxquark._util.placement import fetched, namespace, placed
from jaxquark._util.precision import working_dtype
from jaxquark.axis.dictionary import Dictionary
from jaxquark.axis.map import Domain
from jaxquark.formats.dense import dense, on_terms
from jaxquark.formats.direct import CACHED_AXES, MIN_ELEMENTS, direct_sum
from jaxquark.formats.evaluation import Kernel, Orders, evaluate
from jaxquark.formats.exact import exact_table, table_pays
from jaxquark.formats.leaf_kernels import leaf_kernel
from jaxquark.formats.link import Link, linked
from jaxquark.formats.local import is_local, local_sum
from jaxquark.formats.points import Ruler, grid_lengths, grid_points, locate, read_points
from jaxquark.formats.space import Space

# The exact table cuts off series at rounding level. Higher derivatives, like extrapolation, would
# magnify what it has cut off.
MAX_TABLE_ORDER = 2


@dataclass(frozen=True)
class TermsPlan:
    """The plan of an approximant."""

    space: Space
    outside: str
    channels = None  # they are those of the coefficients

    @property
    def link(self) -> Link | None:
        return self.space.link

    @property
    def domain(self) -> Domain:
        return self.space.domain

    @property
    def is_widened(self) -> bool:
        """Whether eager calls compute in float64, as leaves can be finer than float32's gaps."""
        return self.space.has_leaves and working_dtype() == np.float32

    def kernel(self, coefficients: Array, count: int, wanted: tuple[Orders, ...]) -> Kernel:
        if self.space.has_leaves:
            return leaf_kernel(self.space, coefficients, count)
        tabular = self.outside != "extrapolate" and max(map(max, wanted)) <= MAX_TABLE_ORDER
        if tabular and table_pays(self.space, count, coefficients.shape[1]):
            return exact_table(self.space, coefficients)
        if is_local(self.space, coefficients.shape[1]):
            return local_sum(self.space, coefficients)
        return direct_sum(self.space, coefficients)

    def along(self, axis: int) -> "TermsPlan":
        """The plan of the distinct elements along one axis."""
        return TermsPlan(axis_space(self.space, axis), self.outside)

    def values(
        self, coefficients: Array, points: tuple, orders: Orders = (), grid: bool = False
    ) -> Array:
        """The function or a derivative, at points or on a grid: the sum, and its link."""
        if self.is_widened and namespace(coefficients, *jax.tree.leaves(points)) is np:
            return in_float64(self.values, coefficients, points, orders, grid)
        sums = partial(on_grid if grid else evaluate, self, coefficients, points)
        orders = orders or (0,) * len(self.domain)
        return linked(self.space.link, sums, coefficients.shape[1:], orders)


@placed
def in_float64(values: Callable[..., Array], coefficients: Array, points: tuple, *rest: Any) -> Any:
    """Concrete values, computed in 64-bit mode and then rounded."""
    coefficients, *given = fetched(coefficients, *points)
    with jax.core.eval_context(), jax.enable_x64(True):
        found = values(
            coefficients.astype(np.result_type(coefficients, float)), tuple(given), *rest
        )
    return np.asarray(found).astype(coefficients.dtype)


@lru_cache(CACHED_AXES)
def axis_space(space: Space, axis: int) -> Space:
    """The space of one variable whose terms are the distinct elements along an axis."""
    return Space(space.frame, (space.domain[axis],), space.axes[axis].rows[:, None], space.link)


@placed
def on_line(
    plan: TermsPlan, coefficients: Inexact[Array, "terms *outputs"], axis: int, x: ArrayLike
) -> Inexact[Array, "elements *outputs"]:
    """The coefficients of the other axis's elements when one of two variables is fixed."""
    if plan.space.has_leaves:  # their elements can be too many for a dense array
        (x,), (reading,) = read_points((plan.domain[axis],), (x,))
        row = _elements_at(plan.space.axes[axis], x, reading.ruler, plan.outside)
        return on_terms(row, plan.space, coefficients, axis)[0]
    return evaluate(plan.along(axis), dense(plan.space, coefficients, axis), (x,))


def _elements_at(elements: Dictionary, x: Any, ruler: Ruler, outside: str) -> Array:
    """A matrix of one row, which is NaN where the point has no value."""
    t, is_defined, _ = locate(jnp.reshape(x, 1), jax.lax.optimization_barrier(ruler), outside)
    return jnp.where(is_defined[:, None], elements.evaluate(t), np.nan)


@placed
def on_grid(
    plan: TermsPlan, coefficients: Inexact[Array, "terms *outputs"], axes: tuple, orders: Orders
) -> Array:
    """Evaluate along one axis after the other; the axes still to do count as outputs."""
    coefficients, *given = fetched(coefficients, *axes)
    axes = tuple(given)
    given_lengths = grid_lengths(plan.domain, axes)
    if len(axes) == 1:
        return evaluate(plan, coefficients, axes, orders)
    lengths = [math.inf if jax.export.is_symbolic_dim(n) else n for n in given_lengths]
    if plan.space.has_leaves and math.prod(map(len, plan.space.axes)) > 4 * math.prod(lengths):
        return evaluate(plan, coefficients, tuple(grid_points(plan.domain, axes)), orders)
    short, long = np.argsort(lengths, kind="stable").tolist()
    shape = list(map(len, plan.space.axes))
    elements, shape[long] = shape[long], capacity(shape[long] + 1, MIN_ELEMENTS)
    lines = dense(plan.space, coefficients, short, tuple(shape))
    lines = evaluate(plan.along(short), lines, (axes[short],), (orders[short],))
    # An undefined line must not spoil the gradients along the lines that cross it. Beyond the
    # elements there is padding, which is zero on all other lines.
    lines = fetched(lines)[0].swapaxes(0, 1)
    xp = namespace(lines)
    lost = xp.isnan(lines[-1:])
    lines = xp.where(lost, 0, lines[:elements])
    values = evaluate(plan.along(long), lines, (axes[long],), (orders[long],))
    values, lost = fetched(values, lost)
    xp = namespace(values, lost)
    return xp.moveaxis(xp.where(lost, np.nan, values), 0, long)
