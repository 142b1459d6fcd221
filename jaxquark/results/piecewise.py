"""The result that `adapt` returns."""

import math
import operator
from dataclasses import replace
from functools import partial
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxquark._util.arrays import is_traced, lengths_over
from jaxquark._util.placement import placed
from jaxquark._util.precision import in_working_precision
from jaxquark.calculus.cell_integrals import integrate_cells
from jaxquark.domain.axes import AxisMap, Domain, unit_domain
from jaxquark.fitting.outcome import Outcome
from jaxquark.formats import host_forms
from jaxquark.formats.cell_algebra import cell_sum
from jaxquark.formats.cells import CellData, CellLayout, PooledCells
from jaxquark.formats.format import Operation, check_alike
from jaxquark.formats.partition import MAX_CELLS, Partition
from jaxquark.formats.segments import Breaks, Segments, on_unit_box, stretches
from jaxquark.results import rounding
from jaxquark.results.result import Expanded, Result
from jaxquark.sampling.interpolants import by_cell

# The least capacity of a traced sum in two variables. Two singular edges that cross, each of 45
# cells, take as many.
CROSSING = 2048


class Piecewise(Result):
    """A `Result` of polynomials on dyadic cells, in arrays of a fixed capacity, from `adapt`.

    `coefficients` has the shape `(max_cells, 12, *outputs)`, or `(max_cells, 12, 12, *outputs)` in
    two variables. They belong to the Legendre polynomials that are orthonormal on each cell of the
    unit box, and are zero beyond its degrees. The cells, `error`, `converged` and `floor` are
    leaves too, so they pass through `jit`, `vmap` and `scan`. The constructor is private.

    Calls, derivatives, sums, multiples, `integral(box)`, `norm`, `mean` and `var` work on a traced
    one too. The other methods need its cells to be concrete.
    """

    @property
    def error(self) -> Any:
        """An upper estimate in a pointwise norm. NaN if f is not finite, None for a traced sum."""
        return self._known.error if self._layout.error is None else self._layout.error

    @property
    def error_norm(self) -> str:
        return self._format.norm.name

    @property
    def floor(self) -> Any:
        return self._known.floor if self._layout.floor is None else self._layout.floor

    @property
    def converged(self) -> Any:
        """Whether the tolerance was met, with a margin. Of a sum, whether both parts' were."""
        return None if self._layout.converged is None else _is_one(self._layout.converged)

    @property
    def breaks(self) -> tuple[Any, ...]:
        """Those that were given, along each axis. They are leaves, and may be traced."""
        return self._layout.breaks or super().breaks

    @property
    def size(self) -> Array:
        """The number of coefficients in use, for each output."""
        return _size(self._layout.partition.degrees)

    @property
    def num_cells(self) -> Array:
        """The number of cells in use. They are the first rows of `cells` and `degrees`."""
        return _count(self._layout.partition.degrees)

    @property
    def cells(self) -> Array:
        """The pair (low, high) of each cell and axis. A row not in use is a single point."""
        return _bounds(self._layout.partition, self._layout.breaks, self.domain)

    @property
    def degrees(self) -> Array:
        """The degree of each cell along each axis; -1 in a row that is not in use."""
        return self._layout.partition.degrees.astype(jnp.int32)

    def __repr__(self) -> str:
        box = " × ".join(map(repr, self.domain))
        if not self._is_whole:
            return f"Piecewise(on {box})"
        if self._stack:
            return f"Piecewise(a stack of shape {self._stack} on {box})"
        return self._described([f"{self.size} terms in {self.num_cells} cells on {box}"])

    def _expanded(self, verb: str) -> Expanded:
        for leaf in jax.tree.leaves(self):
            host_forms.concrete(leaf, verb)
        with jax.core.eval_context():
            return super()._expanded(verb)

    def _integral(self, box: Any, axes: tuple[int, ...]) -> Any:
        if axes != tuple(range(len(self.domain))):
            return super()._integral(box, axes)
        return integrate_cells(self._format, self._data, self._layout, box)

    def _mean(self) -> Array:
        own, data = replace(self._format, domain=unit_domain(self.domain)), self._data
        knots = data.breaks and tuple(map(AxisMap.to_unit, self.domain, data.breaks))
        return integrate_cells(own, data._replace(breaks=knots), self._layout, None)

    def _norms(self) -> Array:
        return _norms(self._data, self.domain)

    def _shifted(self, values: Any) -> "Piecewise":
        layout = self._layout._replace(error=None, floor=None)
        return Piecewise(_shifted(self._data, values), self._format, _layout=layout)

    def _plus(self, other: Result) -> Result:
        """Concrete cells get the room that they need. Traced ones get that of both parts."""
        if not (
            isinstance(other, Piecewise) and _are_same(self._layout.breaks, other._layout.breaks)
        ):
            return super()._plus(other)
        ours, theirs = self._format, other._format
        check_alike(ours, theirs, ours.shape, theirs.shape)
        parts, sizes = (self._data, other._data), (len(self.coefficients), len(other.coefficients))
        capacity = max(sum(sizes), min(math.prod(sizes), CROSSING) * (len(ours.domain) > 1))
        capacity = min(capacity, MAX_CELLS) if is_traced(parts) else max(sizes)
        summed, fits = placed(cell_sum)(*parts, capacity)
        while not is_traced(fits) and not fits:
            if (capacity := 2 * capacity) > MAX_CELLS:
                raise ValueError(
                    f"This sum needs over {MAX_CELLS:,} cells. Add the values instead."
                )
            summed, fits = placed(cell_sum)(*parts, capacity)
        flags = self._layout.converged, other._layout.converged
        converged = None if any(flag is None for flag in flags) else _all(fits, *flags)
        outside = ours.outside if ours.outside == theirs.outside else "nan"
        own = replace(theirs if theirs.norm.has_floor else ours, outside=outside)
        layout = CellLayout(summed.partition, converged=converged, breaks=self._layout.breaks)
        return Piecewise(summed.coefficients, own, _layout=layout)._as_sum(self, other)

    def _scaled(self, operation: Operation, scalar: Any) -> "Piecewise":
        coefficients, floor = _scaled(
            operation, self._data.coefficients, self._layout.floor, scalar
        )
        return Piecewise(coefficients, self._format, _layout=self._layout._replace(floor=floor))

    @property
    def _stack(self) -> tuple[int, ...]:
        return self._layout.partition.low.shape[:-2]

    @property
    def _is_whole(self) -> bool:
        """Whether the leaves are the concrete arrays of one function, or of a stack of them."""
        leaves = jax.tree.leaves(self)
        if is_traced(leaves) or not all(
            isinstance(a, jax.Array | np.ndarray) and a.size for a in leaves
        ):
            return False
        partition, rows = (
            jax.device_get(self._layout.partition),
            self._layout.partition.low.shape[:-1],
        )
        shapes = [array.shape for array in (self.coefficients, *partition)]
        columns = self._format.block + self._format.shape, *[(len(self.domain),)] * 3, (4,), ()
        with np.errstate(all="ignore"):
            return (
                bool(rows) and shapes == [rows + c for c in columns] and bool(partition.is_intact)
            )

    @property
    def _recorded(self) -> Outcome:
        """Those of a stack are flattened, as in a batch."""
        known = replace(self._outcome, norm=self._format.norm)
        if is_traced(self._layout):
            return known
        _, error, converged, floor, _ = jax.device_get(self._layout)
        flat: Any = np.ravel if self._stack else operator.methodcaller("item")
        if error is not None:
            known = replace(known, error=flat(error.astype(float)))
        if converged is not None:
            known = replace(known, converged=flat(converged == 1))
        if floor is not None:
            floor = floor.reshape(-1, *self._outputs) if self._stack else floor[()]
            known = replace(known, floor=floor.astype(float))
        return known

    def _after_rounding(self) -> Outcome:
        rows, counts = CellData(self.coefficients, self._layout.partition).in_use()
        pool = PooledCells(self._format, counts)
        return rounding.outcome_of_cells(pool, rows, self._known, bool(self._stack))

    def _in_callers_mode(self) -> Self:
        """The diagnostics become leaves."""
        if not self._is_whole:
            return self
        rounded = super()._in_callers_mode()
        known = rounded._outcome

        def leaf(values: Any, outputs: tuple[int, ...] = ()) -> Array | None:
            shape = self._stack + outputs
            return (
                None
                if values is None
                else in_working_precision(np.asarray(values, float).reshape(shape))
            )

        converged = (
            False if known.converged is None and known.error is not None else known.converged
        )
        leaves = leaf(known.error), leaf(converged), leaf(known.floor, self._outputs)
        layout = CellLayout(rounded._layout.partition, *leaves, rounded._layout.breaks)
        return replace(rounded, _outcome=Outcome(), _layout=layout)


def _are_same(first: Breaks | None, second: Breaks | None) -> bool:
    """Traced breaks that have equal values may still move apart."""
    if first is None or second is None or is_traced((first, second)):
        return first is second
    return all(map(np.array_equal, first, second))


@placed
@partial(jax.jit, static_argnums=1)
def _norms(data: CellData, domain: Domain) -> Array:
    """The polynomials are orthonormal."""
    blocks = data.coefficients
    if data.breaks is not None:
        blocks *= (
            by_cell(stretches(Segments.all(domain, data.breaks), data.partition.low), blocks) ** 0.5
        )
    norms = lengths_over(blocks, 1 + len(domain))
    return norms * jnp.where(data.partition.is_intact, 1, np.nan)


@placed
@jax.jit
def _shifted(data: CellData, values: Array) -> Array:
    _, width, degrees, *_ = jax.lax.stop_gradient(data.partition)
    roots = jnp.where(degrees[:, 0] >= 0, jnp.sqrt(width).prod(axis=1), 0)
    constants = jnp.tensordot(
        roots,
        jnp.broadcast_to(values, data.coefficients.shape[1 + width.shape[1] :]),
        0,
        precision="highest",
    )
    blocks = data.coefficients.astype(jnp.result_type(data.coefficients, values))
    return blocks.at[:, *[0] * width.shape[1]].add(constants)


@placed
@partial(jax.jit, static_argnums=0)
def _scaled(operation: Operation, coefficients: Array, floor: Any, scalar: Array) -> tuple:
    size = abs(jax.lax.stop_gradient(scalar))
    return operation(coefficients, scalar), None if floor is None else operation(floor, size)


@placed
@jax.jit
def _all(fits: Array, *flags: Array) -> Array:
    return jax.lax.stop_gradient(math.prod(flags, start=fits))


@jax.jit
def _is_one(flag: Array) -> Array:
    return flag == 1


@jax.jit
def _count(degrees: Array) -> Array:
    return (degrees[..., 0] >= 0).sum(axis=-1)


@jax.jit
def _size(degrees: Array) -> Array:
    return (degrees.astype(jnp.int32) + 1).prod(axis=-1).sum(axis=-1)


@partial(jax.jit, static_argnums=2)
def _bounds(partition: Partition, breaks: Breaks | None, domain: Domain) -> Array:
    if breaks is not None:
        if partition.low.ndim > 2:
            return jax.vmap(_bounds, (0, 0, None))(partition, breaks, domain)
        partition = on_unit_box(Segments.all(domain, breaks), partition)
    ends = jnp.stack([partition.low, partition.low + partition.width], axis=-1)
    used = partition.degrees[..., :1] >= 0
    sides = [_on_side(side, ends[..., n, :], used) for n, side in enumerate(domain)]
    return jnp.stack(sides, axis=-2)


def _on_side(side: AxisMap, t: Array, used: Array) -> Array:
    x = jnp.where(t == 0, side.low, jnp.where(t == 1, side.high, side.point(t)))
    return jnp.where(used, x, next(filter(math.isfinite, side), 0.0))
