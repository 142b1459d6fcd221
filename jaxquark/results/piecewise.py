"""The pytree that `adapt` returns."""

import math
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike
from jaxtyping import Array, Inexact

from jaxquark._util.arrays import is_traced
from jaxquark._util.precision import in_working_precision
from jaxquark.axis.map import AxisMap, Domain
from jaxquark.fitting.outcome import Outcome
from jaxquark.formats import host
from jaxquark.formats.cell_integrals import integrate_cells
from jaxquark.formats.cells import UNUSED, CellsPlan, Partition, evaluate_cells
from jaxquark.formats.evaluation import Orders
from jaxquark.formats.points import grid_points
from jaxquark.results import cell_files, files, rounding
from jaxquark.results.cell_files import CellRecord
from jaxquark.results.derivative import as_orders
from jaxquark.results.export import exportable, exportable_tuple, static_types

static_types(CellsPlan)
exportable_tuple(Partition)


@exportable
@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False, repr=False)
class Piecewise:
    """Polynomials on dyadic cells: an immutable pytree of fixed capacity, which `adapt` builds.

    `coefficients` has the shape `(max_cells, 12, *outputs)`, or `(max_cells, 12, 12, *outputs)` in
    two variables. They belong to the Legendre polynomials that are orthonormal on each cell of the
    unit box, and are zero beyond its degrees. The cells, `error`, `converged` and `floor` are
    leaves too, so they pass through `jit`, `vmap` and `scan`. The constructor is private.
    """

    coefficients: Inexact[Array, "cells *degrees_then_outputs"]
    _partition: Partition
    _error: Any
    _converged: Any  # 0 or 1, as a float
    _floor: Any
    _plan: CellsPlan = field(metadata={"static": True})

    @property
    def error(self) -> Any:
        """The relative error in `error_norm`, from points that were not fitted.

        In the local norm it is the largest |f − c| / max(size, floor). In any pointwise norm it is
        an upper estimate. It is NaN if f is not finite.
        """
        return self._error

    @property
    def error_norm(self) -> str:
        """The norm of `error` and `converged`: "local", "max", "relative" or "L2"."""
        return self._plan.norm

    @property
    def floor(self) -> Any:
        """The least size that an error is relative to, for each output; None in other norms.

        In the local norm, smaller values have an error of up to tol·floor. It is at least atol/tol.
        """
        return self._floor

    @property
    def converged(self) -> Any:
        """Whether the tolerance was met, with a margin for the uncertainty of `error`."""
        return None if self._converged is None else _is_one(self._converged)

    @property
    def size(self) -> Array:
        """The number of coefficients in use, for each output."""
        return _size(self._partition.degrees)

    @property
    def num_cells(self) -> Array:
        """The number of cells in use. They are the first rows of `cells` and `degrees`."""
        return _count(self._partition.degrees)

    @property
    def cells(self) -> Array:
        """The pair (low, high) of each cell and axis. A row not in use is a single point."""
        return _bounds(self._partition, self.domain)

    @property
    def degrees(self) -> Array:
        """The degree of each cell along each axis; -1 in a row that is not in use."""
        return self._partition.degrees.astype(jnp.int32)

    @property
    def domain(self) -> Domain:
        """A pair (low, high) for each axis."""
        return self._plan.domain

    def __repr__(self) -> str:
        box = " × ".join(map(repr, self.domain))
        if not self._is_whole:
            return f"Piecewise(on {box})"
        if stack := self._partition.low.shape[:-2]:
            return f"Piecewise(a stack of shape {stack} on {box})"
        parts = [f"{self.size} terms in {self.num_cells} cells on {box}"]
        if self._plan.shape:
            parts.append(f"outputs {self._plan.shape}")
        if self.error is not None:
            name = "error" if self.error_norm == "L2" else f"{self.error_norm} error"
            parts.append(f"{name} {self.error:.1e}" + ("" if self.converged else ", not converged"))
        return f"Piecewise({', '.join(parts)})"

    def __call__(self, *points: ArrayLike) -> Array:
        """The values at points that broadcast against each other. Outputs trail."""
        return evaluate_cells(self._plan, *self._checked, points)

    def on_grid(self, *axes: ArrayLike) -> Array:
        """The values on a tensor grid: entry [i, j] belongs to (xs[i], ys[j])."""
        return self(*grid_points(self.domain, axes))

    def derivative(self, *orders: int) -> "PiecewiseDerivative":
        """A callable pytree for one derivative within the cells: `c.derivative(1, 0)` is ∂/∂x.

        On an edge between cells it is taken from the right.
        """
        return PiecewiseDerivative(self, as_orders(orders, len(self.domain)))

    def integral(self, box: Any = None) -> Array:
        """The integral in x over the domain or a part of it.

        Args:
            box: A pair (low, high) for each axis. Traced limits give NaN if they are outside the
                domain or reversed. On a periodic axis they may span any number of periods.

        Raises:
            ValueError: The integral diverges toward an infinite limit, or in the local norm at a
                pole. If traced, it is NaN instead.
        """
        return integrate_cells(self._plan, *self._checked, self._error, self._floor, box)

    def save(self, path: files.PathLike) -> None:
        """Write one .npz file under exactly this name. A failure leaves an older file whole."""
        host.concrete(self._checked[1], "save")
        cell_files.write(path, self._record)

    def __reduce__(self) -> tuple:
        if not self._is_whole:
            return Piecewise, tuple(vars(self).values())
        return restore, (self._record, self._partition.low.shape[:-2])

    @property
    def _is_whole(self) -> bool:
        """Whether the leaves are the concrete arrays of one function, or of a stack of them."""
        leaves = jax.tree.leaves(self)
        if is_traced(leaves) or not all(isinstance(a, jax.Array) and a.size for a in leaves):
            return False
        partition, rows = jax.device_get(self._partition), self._partition.low.shape[:-1]
        shapes = [array.shape for array in (self.coefficients, *partition)]
        columns = self._plan.block + self._plan.shape, *[(len(self.domain),)] * 3, (4,), ()
        with np.errstate(all="ignore"):
            return (
                bool(rows) and shapes == [rows + c for c in columns] and bool(partition.is_intact)
            )

    @property
    def _record(self) -> CellRecord:
        """On the host. A stack becomes a batch."""
        partition, coefficients, error, converged, floor = jax.device_get(
            (self._partition, self.coefficients, self._error, self._converged, self._floor)
        )
        *stack, capacity, _ = partition.low.shape
        used = partition.degrees[..., 0] >= 0
        outcome = Outcome()
        if error is not None:
            error, converged = (a.ravel() if stack else a for a in (error, converged))
            outcome = Outcome(error.astype(float), converged=converged == 1)
        if floor is not None:
            floor = floor.reshape(-1, *self._plan.shape) if stack else floor
            outcome = replace(outcome, floor=floor.astype(float))
        coefficients, partition = jax.tree.map(lambda a: a[used], (coefficients, partition))
        counts = used.reshape(-1, capacity).sum(axis=1)
        return CellRecord(
            coefficients, partition, counts, self._plan, outcome, bool(stack), capacity
        )

    @property
    def _checked(self) -> tuple[Partition, Array]:
        """The arrays of one function in the caller's precision."""
        shape = getattr(self.coefficients, "shape", None)
        if (
            shape is None
            or shape[1:] != self._plan.block + self._plan.shape
            or self._partition.low.ndim != 2
        ):
            raise ValueError(
                f"This Piecewise has coefficients of shape {shape}, which is not that of one "
                f"function. Use a stack under jax.vmap, or pick a member by "
                f"jax.tree.map(lambda leaf: leaf[i], stack)."
            )
        return jax.tree.map(in_working_precision, (self._partition, self.coefficients))


@exportable
@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False, repr=False)
class PiecewiseDerivative:
    """A partial derivative of a `Piecewise`, as a pytree with the same leaves."""

    _function: Piecewise
    _orders: Orders = field(metadata={"static": True})

    def __repr__(self) -> str:
        return f"Derivative(orders {self._orders} of {self._function})"

    def __call__(self, *points: ArrayLike) -> Array:
        """The values at points that broadcast against each other. Outputs trail."""
        return evaluate_cells(self._function._plan, *self._function._checked, points, self._orders)

    def on_grid(self, *axes: ArrayLike) -> Array:
        """The values on a tensor grid: entry [i, j] belongs to (xs[i], ys[j])."""
        return self(*grid_points(self._function.domain, axes))


def restore(record: CellRecord, stack: tuple[int, ...] = ()) -> Piecewise:
    """A result from a file or a pickle, in the caller's mode. Pickles name this function."""
    outcome = rounding.cells_outcome(record)
    used = (np.arange(record.capacity) < record.counts[:, None]).reshape(*stack, -1)

    def padded(rows: np.ndarray, fill: float) -> Array:
        array = np.full(used.shape + rows.shape[1:], fill, rows.dtype)
        array[used] = rows
        return in_working_precision(array)

    partition = Partition(*map(padded, record.partition, UNUSED))
    error = converged = None
    if outcome.error is not None:
        known = outcome.error, False if outcome.converged is None else outcome.converged
        error, converged = (
            in_working_precision(np.asarray(a, float).reshape(stack)) for a in known
        )
    floor = outcome.floor
    if floor is not None:
        floor = in_working_precision(np.asarray(floor).reshape(stack + record.plan.shape))
    return Piecewise(
        padded(record.coefficients, 0), partition, error, converged, floor, record.plan
    )


@jax.jit
def _is_one(flag: Array) -> Array:
    return flag == 1


@jax.jit
def _count(degrees: Array) -> Array:
    return (degrees[..., 0] >= 0).sum(axis=-1)


@jax.jit
def _size(degrees: Array) -> Array:
    return (degrees.astype(jnp.int32) + 1).prod(axis=-1).sum(axis=-1)


@partial(jax.jit, static_argnums=1)
def _bounds(partition: Partition, domain: Domain) -> Array:
    ends = jnp.stack([partition.low, partition.low + partition.width], axis=-1)
    used = partition.degrees[..., :1] >= 0
    sides = [_on_side(side, ends[..., n, :], used) for n, side in enumerate(domain)]
    return jnp.stack(sides, axis=-2)


def _on_side(side: AxisMap, t: Array, used: Array) -> Array:
    x = jnp.where(t == 0, side.low, jnp.where(t == 1, side.high, side.point(t)))
    return jnp.where(used, x, next(filter(math.isfinite, side), 0.0))
