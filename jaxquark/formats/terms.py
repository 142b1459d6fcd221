"""The format of an `Approximant`: a sum of products of one element for each axis."""

import dataclasses
import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import lru_cache, partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Inexact

from jaxquark._util.arrays import capacity
from jaxquark._util.placement import are_at_hand, fetched, namespace, placed
from jaxquark._util.precision import working_dtype
from jaxquark.domain.box import from_header
from jaxquark.domain.chain_rule import Orders
from jaxquark.domain.link import Link, linked
from jaxquark.domain.points import grid_lengths, grid_points, locate, read_points
from jaxquark.formats import term_algebra as algebra
from jaxquark.formats.direct_sums import MIN_ELEMENTS, cheapest_sum, dense
from jaxquark.formats.evaluation import Kernel, evaluate
from jaxquark.formats.format import (
    Arrays,
    Expansion,
    Header,
    Operation,
    Rows,
    Separable,
    check_rows,
)
from jaxquark.formats.horner import exact_table, table_pays
from jaxquark.formats.leaf_kernels import leaf_kernel
from jaxquark.formats.spaces import Space, derived
from jaxquark.frame import Frame
from jaxquark.frame.indices import as_rows
from jaxquark.poly.dictionary import CACHED_AXES

# The exact table cuts off series at rounding level. Higher derivatives, like extrapolation, would
# magnify what it has cut off.
MAX_TABLE_ORDER = 2


@dataclass(frozen=True)
class TermsFormat(Separable):
    """It is linear in its coefficients, which have a row for each term."""

    space: Space
    outside: str = "nan"

    def describe(self) -> str:
        return f"{len(self)} terms"

    @property
    def is_widened(self) -> bool:
        """Leaves can be finer than the gaps of float32."""
        return self.space.has_leaves and working_dtype() == np.float32

    def kernel(self, coefficients: Array, count: int, wanted: tuple[Orders, ...]) -> Kernel:
        if self.space.has_leaves:
            return leaf_kernel(self.space, coefficients, count)
        tabular = self.outside != "extrapolate" and max(map(max, wanted)) <= MAX_TABLE_ORDER
        cost, summed = cheapest_sum(self.space, coefficients.shape[1])
        pays = tabular and table_pays(self.space, count, coefficients.shape[1], cost)
        return (exact_table if pays else summed)(self.space, coefficients)

    def along(self, axis: int) -> "TermsFormat":
        """The format of the distinct elements along one axis."""
        return TermsFormat(axis_space(self.space, axis), self.outside)

    def values(self, data: Array, points: tuple, orders: Orders = (), grid: bool = False) -> Array:
        if self.is_widened and are_at_hand(data, points):
            return in_float64(self.values, data, points, orders, grid)
        sums = partial(on_grid if grid else evaluate, self, data, points)
        orders = orders or (0,) * len(self.domain)
        return linked(self.space.link, sums, data.shape[1:], orders)

    @placed
    def contracted(self, data: Any, rows: Rows) -> Any:
        axes = sorted(rows)
        (found,) = fetched(
            algebra.against_terms([rows[n] for n in axes], self.space, data, axes[0])
        )
        if len(axes) == len(self.domain):
            return found[(0,) * len(axes) + (...,)]
        return Expansion(found[0], axis_space(self.space, 1 - axes[0]))

    @placed
    def sliced(self, data: Any, fixed: Mapping[int, Any], orders: Orders) -> Expansion:
        ((axis, x),) = fixed.items()
        if not self.space.has_leaves:
            lines = evaluate(self.along(axis), dense(self.space, data, axis), (x,), orders)
            return Expansion(lines, axis_space(self.space, 1 - axis))
        # Their elements can be too many for a dense array.
        (x,), (point_format,) = read_points((self.domain[axis],), (x,))
        unit_map = jax.lax.optimization_barrier(point_format.unit_map)
        t, is_defined, is_inside = locate(jnp.reshape(x, 1), unit_map, self.outside)
        row = derived(axis_space(self.space, axis), orders).axes[0].evaluate(t)
        row = jnp.where(is_inside[:, None], row, 0) if any(orders) else row
        return self.contracted(data, {axis: jnp.where(is_defined[:, None], row, np.nan)})

    def norms(self, data: Any) -> Array:
        return algebra.norms(self.space, data)

    def constant(self, data: Any, values: Any) -> Expansion:
        return algebra.constant(values, Expansion(data, self.space))

    def plus(self, data: Any, other: Expansion) -> Expansion:
        return algebra.add(Expansion(data, self.space), other)

    @placed
    def scaled(self, data: Any, operation: Operation, scalar: Any) -> Expansion:
        return Expansion(operation(*fetched(data, scalar)), self.space)

    def integrated(self, data: Any, axis: int) -> Expansion:
        return algebra.antiderivative(Expansion(data, self.space), axis)

    def to_arrays(self, coefficients: np.ndarray, layout: Any) -> tuple[Header, Arrays]:
        indices = np.asfortranarray(self.space.rows)  # columns compress far better than rows
        header = {"frame": dataclasses.asdict(self.space.frame)}
        return header, {"coefficients": coefficients, "indices": indices}

    @classmethod
    def from_arrays(cls, header: Header, arrays: Arrays) -> tuple["TermsFormat", np.ndarray, None]:
        frame, domain = Frame(**header["frame"]), from_header(header["domain"])
        coefficients, indices, batch = arrays["coefficients"], arrays["indices"], header["batch"]
        if indices.shape[1:] != (len(domain), 4):
            raise ValueError(f"indices of shape {indices.shape} do not fit {len(domain)} axes")
        check_rows(coefficients, len(indices), batch)
        link = Link.from_header(header, coefficients.shape[1 + batch :])
        space = Space(frame, domain, as_rows(frame, indices), link)
        for axis in space.axes:
            _ = axis.atoms  # refuses absurd degrees
        return cls(space, header["outside"]), coefficients, None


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
def on_grid(
    plan: TermsFormat, coefficients: Inexact[Array, "terms *outputs"], axes: tuple, orders: Orders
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
