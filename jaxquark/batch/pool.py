"""The batch whose members have their own cells."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike
from jaxtyping import Array, Int

from jaxquark._util.arrays import capacity, runs
from jaxquark._util.placement import fetched, placed
from jaxquark._util.precision import in_working_precision
from jaxquark.axis.map import Domain
from jaxquark.batch.batch import Batch, copied, take_outcome
from jaxquark.fitting.outcome import Outcome
from jaxquark.formats import host
from jaxquark.formats.cells import UNUSED, CellsPlan, Partition, evaluate_cells
from jaxquark.formats.points import read_points
from jaxquark.results import cell_files, files, rounding
from jaxquark.results.cell_files import CellRecord
from jaxquark.results.export import static_types
from jaxquark.results.piecewise import Piecewise

MAPPED_FLOATS = 2**24  # of the members' padded coefficients that `map` forms at a time


@dataclass(frozen=True, eq=False)
class BatchPlan:
    """All that is static about such a batch: its plan, and how many cells each member has."""

    plan: CellsPlan
    counts: Int[np.ndarray, " members"]

    def __eq__(self, other: object) -> bool:
        return self is other or (isinstance(other, BatchPlan) and self._key == other._key)

    def __hash__(self) -> int:
        return hash(self._key)

    @cached_property
    def _key(self) -> tuple:
        return self.plan, self.counts.astype(np.int64).tobytes()

    @property
    def domain(self) -> Domain:
        return self.plan.domain

    @cached_property
    def starts(self) -> Int[np.ndarray, " members"]:
        return (np.cumsum(self.counts) - self.counts).astype(np.int32)

    @cached_property
    def capacity(self) -> int:
        """That of every member, so that all share their compiled code."""
        return capacity(int(self.counts.max(initial=1)))


static_types(BatchPlan)


@jax.tree_util.register_pytree_with_keys_class
@dataclass(frozen=True, eq=False, repr=False)
class PiecewiseBatch(Batch):
    """The `Batch` of `approximate_batch(..., shared=False)`, whose members are `Piecewise`.

    `coefficients` has a row for each cell in use, one member after the other, so that a hard member
    does not pad the others. The cells are leaves of the pytree too.
    """

    _space: Any
    _partition: Any = None

    def tree_flatten_with_keys(self) -> tuple[list, Any]:
        leaves, static = super().tree_flatten_with_keys()
        return [*leaves, (jax.tree_util.GetAttrKey("_partition"), self._partition)], static

    @classmethod
    def tree_unflatten(cls, static: Any, leaves: Any) -> Self:
        return cls(leaves[0], static[0], static[1], Outcome(), leaves[1])

    @property
    def size(self) -> Any:
        """Each member's number of coefficients in use."""
        degrees = jax.device_get(self._partition.degrees)
        xp = jnp if isinstance(degrees, jax.core.Tracer) else np
        totals = xp.cumsum((degrees.astype(np.int32) + 1).prod(axis=1))
        return xp.diff(totals[np.cumsum(self._space.counts) - 1], prepend=0)

    @property
    def frame(self) -> Any:
        raise AttributeError("With shared=False a batch has no frame or indices. See b[i].cells.")

    def _sizes(self) -> list[str]:
        return [f"{len(self)} members", f"{self._space.counts.sum()} cells"]

    def __len__(self) -> int:
        return len(self._space.counts)

    def __getitem__(self, index: Any) -> Any:
        """A `Piecewise` for an integer, and a `Batch` for a slice, a mask or an index array."""
        members = index if isinstance(index, jax.core.Tracer) else np.arange(len(self))[index]
        if members.ndim > 1:
            raise IndexError(f"A batch has one axis of members; got the shape {members.shape}.")
        if not members.ndim:
            return self._member(members)
        if isinstance(members, jax.core.Tracer):
            raise TypeError("With shared=False a traced index must be one number. Use jax.vmap.")
        member, cell = runs(self._space.counts[members])
        partition, coefficients = _rows(self._arrays, self._space.starts[members][member] + cell)
        own = BatchPlan(self._space.plan, self._space.counts[members])
        outcome = take_outcome(self._outcome, members)
        return PiecewiseBatch(coefficients, own, self._outside, outcome, partition)

    def __call__(self, *points: ArrayLike) -> Array:
        """The values of all members at the same points: members first, and outputs last."""
        rank = max(x.ndim for x in read_points(self.domain, fetched(*points))[0])
        starts = self._space.starts.reshape(-1, *[1] * rank)
        return evaluate_cells(self._space.plan, *self._arrays, points, starts=starts)

    def map(self, function: Callable[..., Any], *arguments: Any) -> Any:
        """`function(member, *arguments)` under `jax.vmap`, for a chunk of members at a time."""
        floats = self._space.capacity * math.prod(self.coefficients.shape[1:])

        def apply(parts: tuple) -> Any:
            return function(self._member(parts[0]), *parts[1:])

        parts = np.arange(len(self), dtype=np.int32), *copied(arguments)
        if len(self) * floats <= MAPPED_FLOATS:
            return jax.vmap(apply)(parts)
        return jax.lax.map(apply, parts, batch_size=max(MAPPED_FLOATS // floats, 1))

    def save(self, path: files.PathLike) -> None:
        """Write one .npz file under exactly this name. A failure leaves an older file whole."""
        host.concrete(self.coefficients, "save")
        cell_files.write(path, self._record)

    def __reduce__(self) -> tuple:
        return restore, (self._record,)

    @property
    def _record(self) -> CellRecord:
        (partition, coefficients), own = (
            jax.device_get((self._partition, self.coefficients)),
            self._space,
        )
        return CellRecord(
            coefficients, partition, own.counts, own.plan, self._outcome, True, own.capacity
        )

    @property
    def _arrays(self) -> tuple[Partition, Array]:
        """In the caller's precision. `jax.tree.map` can put anything here."""
        plan, shape = self._space.plan, getattr(self.coefficients, "shape", None)
        if shape != (self._space.counts.sum(), *plan.block, *plan.shape):
            raise ValueError(
                f"The coefficients must have a block for each cell; got the shape {shape}. In "
                f"place of jax.vmap over a batch, use b.map(function)."
            )
        return jax.tree.map(in_working_precision, (self._partition, self.coefficients))

    def _member(self, member: Any) -> Piecewise:
        own, outcome = self._space, self._outcome
        known = None if outcome.error is None else (outcome.error, outcome.converged)
        members = own.starts, own.counts, known, outcome.floor
        coefficients, partition, error, converged, floor = _window(
            own.capacity, self._arrays, members, member
        )
        return Piecewise(coefficients, partition, error, converged, floor, own.plan)


def restore(record: CellRecord) -> PiecewiseBatch:
    """A batch from arrays on the host, in the caller's mode. Pickles name this function."""
    outcome = rounding.cells_outcome(record)
    coefficients, partition = jax.tree.map(
        in_working_precision, (record.coefficients, record.partition)
    )
    own = BatchPlan(record.plan, record.counts)
    return PiecewiseBatch(coefficients, own, record.plan.outside, outcome, partition)


@placed
def _rows(arrays: Any, rows: np.ndarray) -> Any:
    return jax.tree.map(lambda array: fetched(array)[0][rows], arrays)


@placed
@partial(jax.jit, static_argnums=0)
def _window(capacity: int, arrays: tuple, members: tuple, member: Array) -> tuple:
    """The leaves of one member's `Piecewise`. An index that is out of range gives NaN."""
    if not len(members[0]):  # `map` traces a member even of an empty batch
        arrays, members = jax.tree.map(
            lambda a: jnp.zeros((1, *a.shape[1:]), a.dtype), (arrays, members)
        )
    start, count, known, floor = jax.tree.map(lambda array: array[member], members)
    used = jnp.arange(capacity) < count

    def rows(array: Array, fill: Any) -> Array:
        own = array[start + jnp.minimum(jnp.arange(capacity), count - 1)]
        return jnp.where(used.reshape(-1, *[1] * (own.ndim - 1)), own, fill)

    partition, total = Partition(*map(rows, arrays[0], UNUSED)), len(members[0])
    exists = (member >= -total) & (member < total)
    error = converged = None
    if known is not None:
        error = jnp.where(exists, known[0], jnp.nan).astype(partition.low.dtype)
        converged = (known[1] & exists).astype(partition.low.dtype)
    if floor is not None:
        floor = jnp.where(exists, floor, jnp.nan).astype(partition.low.dtype)
    return jnp.where(exists, rows(arrays[1], 0), jnp.nan), partition, error, converged, floor
