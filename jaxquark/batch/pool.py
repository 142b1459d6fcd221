"""The batch whose members have their own cells."""

import math
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike
from jaxtyping import Array

from jaxquark._util.arrays import runs
from jaxquark._util.placement import fetched, placed
from jaxquark.batch.batch import Batch, copied, take_outcome
from jaxquark.fitting.norm import Norm
from jaxquark.fitting.outcome import Outcome
from jaxquark.formats.cell_format import CellData, CellLayout, PooledCells
from jaxquark.formats.cells import UNUSED, Partition
from jaxquark.results import rounding
from jaxquark.results.piecewise import Piecewise

MAPPED_FLOATS = 2**24  # of the members' padded coefficients that `map` forms at a time


class PiecewiseBatch(Batch):
    """The `Batch` of `approximate_batch(..., shared=False)`, whose members are `Piecewise`.

    `coefficients` has a row for each cell in use, one member after the other, so that a hard member
    does not pad the others. The cells are leaves of the pytree too.
    """

    @property
    def size(self) -> Any:
        """Each member's number of coefficients in use."""
        degrees = jax.device_get(self._layout.partition.degrees)
        xp = jnp if isinstance(degrees, jax.core.Tracer) else np
        totals = xp.cumsum((degrees.astype(np.int32) + 1).prod(axis=1))
        return xp.diff(totals[np.cumsum(self._format.counts) - 1], prepend=0)

    @property
    def _space(self) -> Any:
        raise AttributeError("With shared=False a batch has no frame or indices. See b[i].cells.")

    def _sizes(self) -> list[str]:
        return [f"{len(self)} members", self._format.describe()]

    def __len__(self) -> int:
        return len(self._format.counts)

    def __getitem__(self, index: Any) -> Any:
        """A `Piecewise` for an integer, and a `Batch` for a slice, a mask or an index array."""
        members = index if isinstance(index, jax.core.Tracer) else np.arange(len(self))[index]
        if members.ndim > 1:
            raise IndexError(f"A batch has one axis of members; got the shape {members.shape}.")
        if not members.ndim:
            return self._member(members)
        if isinstance(members, jax.core.Tracer):
            raise TypeError("With shared=False a traced index must be one number. Use jax.vmap.")
        member, cell = runs(self._format.counts[members])
        coefficients, partition = _rows(self._data, self._format.starts[members][member] + cell)
        own = PooledCells(self._format.member, self._format.counts[members])
        outcome = take_outcome(self._outcome, members)
        return PiecewiseBatch(coefficients, own, outcome, CellLayout(partition))

    def __call__(self, *points: ArrayLike) -> Array:
        """The values of all members at the same points: members first, and outputs last."""
        return self._format.values(self._data, points)

    def map(self, function: Callable[..., Any], *arguments: Any) -> Any:
        """`function(member, *arguments)` under `jax.vmap`, for a chunk of members at a time."""
        floats = self._format.capacity * math.prod(self.coefficients.shape[1:])

        def apply(parts: tuple) -> Any:
            return function(self._member(parts[0]), *parts[1:])

        parts = np.arange(len(self), dtype=np.int32), *copied(arguments)
        if len(self) * floats <= MAPPED_FLOATS:
            return jax.vmap(apply)(parts)
        return jax.lax.map(apply, parts, batch_size=max(MAPPED_FLOATS // floats, 1))

    def _after_rounding(self) -> Outcome:
        rows = CellData(self.coefficients, self._layout.partition)
        return rounding.outcome_of_cells(self._format, rows, self._known, batch=True)

    @property
    def _known(self) -> Outcome:
        return replace(self._outcome, norm=Norm(self._format.member.norm))

    @property
    def _data(self) -> Any:
        return self._format.checked(self.coefficients, self._layout)

    def _member(self, member: Any) -> Piecewise:
        own, outcome = self._format, self._outcome
        known = None if outcome.error is None else (outcome.error, outcome.converged)
        members = own.starts, own.counts, known, outcome.floor
        coefficients, *layout = _window(own.capacity, self._data, members, member)
        return Piecewise(coefficients, own.member, _layout=CellLayout(*layout))


@placed
def _rows(arrays: Any, rows: np.ndarray) -> Any:
    return jax.tree.map(lambda array: fetched(array)[0][rows], arrays)


@placed
@partial(jax.jit, static_argnums=0)
def _window(capacity: int, arrays: CellData, members: tuple, member: Array) -> tuple:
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

    partition, total = Partition(*map(rows, arrays.partition, UNUSED)), len(members[0])
    exists = (member >= -total) & (member < total)
    error = converged = None
    if known is not None:
        error = jnp.where(exists, known[0], jnp.nan).astype(partition.low.dtype)
        converged = (known[1] & exists).astype(partition.low.dtype)
    if floor is not None:
        floor = jnp.where(exists, floor, jnp.nan).astype(partition.low.dtype)
    return (
        jnp.where(exists, rows(arrays.coefficients, 0), jnp.nan),
        partition,
        error,
        converged,
        floor,
    )
