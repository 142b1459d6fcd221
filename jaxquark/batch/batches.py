"""The pytrees that `approximate_batch` returns: on shared terms, and on each member's own cells."""

import math
from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike
from jaxtyping import Array

from jaxquark._util.arrays import is_traced, runs
from jaxquark._util.placement import fetched, namespace, placed
from jaxquark._util.precision import in_working_precision
from jaxquark.domain.link import linked
from jaxquark.fitting.outcome import Outcome
from jaxquark.formats.cells import CellData, CellLayout, PooledCells
from jaxquark.formats.format import Expansion
from jaxquark.formats.partition import UNUSED, Partition
from jaxquark.formats.spaces import Space, derived
from jaxquark.formats.synthesis import synthesis
from jaxquark.formats.terms import TermsFormat
from jaxquark.frame import Frame
from jaxquark.frame.indices import public_rows
from jaxquark.results import Approximant, files, rounding
from jaxquark.results.piecewise import Piecewise
from jaxquark.results.stored import Stored

MAPPED_FLOATS = 2**23  # of the members' polynomials on all leaves, that are formed at a time

PADDED_FLOATS = 2**24  # of the members' padded coefficients that `map` forms at a time


class Batch(Stored):
    """Approximants that share their terms: an immutable pytree whose only leaf is `coefficients`.

    `approximate_batch` and `load` make one; the constructor is private. The diagnostics have an
    entry for each member, and are None once a transformation has rebuilt the pytree. The
    coefficients have the members first; `len` counts those, and `size` the shared terms.
    `error` is NaN for a member that is not finite.

    With `shared=False` the members are `Piecewise`, and `size` has an entry for each. Their cells
    are leaves too, `coefficients` has a block for each cell, and there is no `frame` or `indices`.
    """

    @property
    def frame(self) -> Frame:
        """The frame that the terms come from."""
        return self._space.frame

    @property
    def indices(self) -> np.ndarray:
        """Those of the shared terms, as for an `Approximant`."""
        return public_rows(self.frame, self._space.rows)

    def __repr__(self) -> str:
        parts = [f"{', '.join(self._sizes())} on {' × '.join(map(repr, self.domain))}"]
        if self.error is not None and np.isfinite(self.error).any():
            parts.append(f"errors up to {np.nanmax(self.error):.1e}")
        if self.converged is not None and not self.converged.all():
            parts.append(f"{np.sum(~self.converged)} not converged")
        return f"Batch({', '.join(parts)})"

    def _sizes(self) -> list[str]:
        members = getattr(self.coefficients, "shape", ())[:1]
        return [*(f"{count} members" for count in members), self._format.describe()]

    def __len__(self) -> int:
        return len(self._data)

    def __iter__(self) -> Iterator[Approximant]:
        return (self[member] for member in range(len(self)))

    def __getitem__(self, index: Any) -> Any:
        """An `Approximant` for an integer, and a `Batch` for a slice, a mask or an index array."""
        if isinstance(index, jax.core.Tracer):
            coefficients = jnp.take(self._data, index, axis=0)  # NaN if out of range
            members, outcome = index, Outcome()
        else:
            members = np.arange(len(self))[index]
            coefficients, outcome = (
                _members(self._data, members),
                take_outcome(self._outcome, members),
            )
        if members.ndim > 1:
            raise IndexError(f"A batch has one axis of members; got the shape {members.shape}.")
        kind = Batch if members.ndim else Approximant
        return kind(coefficients, self._format, outcome)

    def __call__(self, *points: ArrayLike) -> Array:
        """The values of all members at the same points: members first, and outputs last."""
        link, outputs = self._space.link, self._data.shape[2:]
        plan = replace(self._format, space=derived(self._space, ()))
        sums = self._in_groups(lambda coefficients: _values(plan, coefficients, points))
        return linked(link, lambda _: sums, outputs, (0,) * len(points))

    def map(self, function: Callable[..., Any], *arguments: Any) -> Any:
        """`function(member, *arguments)` under `jax.vmap`, as in `b.map(lambda a: a.integral())`.

        Each of the arguments has a leading axis of members.
        """

        def mapped(coefficients: Array, *own: Any) -> Any:
            return jax.vmap(function)(Approximant(coefficients, self._format), *own)

        return self._in_groups(mapped, *copied(arguments))

    def _record(self) -> files.Record:
        return super()._record()._replace(batch=True)

    def _after_rounding(self) -> Outcome:
        members = Expansion(self.coefficients, self._space)
        return rounding.outcome_of_terms(members, self._outcome, batch=True)

    @property
    def _space(self) -> Space:
        return self._format.space

    def _in_groups(self, function: Callable[..., Any], *arguments: Any) -> Any:
        """`function(coefficients, *arguments)`, for a group of members at a time if they are many.

        Hats and bubbles grow tenfold when they become a polynomial on each leaf.
        """
        arrays = self._data, *arguments
        lengths = {np.shape(array)[:1] for array in jax.tree.leaves(arrays)}
        count, _, *outputs = arrays[0].shape
        if not self._space.has_leaves or len(lengths) > 1 or jax.export.is_symbolic_dim(count):
            return function(*arrays)  # and vmap refuses arguments of other lengths
        own = synthesis(self._space)
        floats = count * len(own.leaves) * math.prod([*own.block, *outputs])
        if (groups := min(math.ceil(floats / MAPPED_FLOATS), count)) <= 1:
            return function(*arrays)
        arrays = jax.device_put(arrays)
        at = np.resize(np.arange(count), (groups, math.ceil(count / groups)))

        def apply(members: Any) -> Any:
            return function(*_group(arrays, members))

        if is_traced(arrays):
            parts = jax.lax.map(apply, at)
            return jax.tree.map(lambda a: a.reshape(at.size, *a.shape[2:])[:count], parts)
        return jax.tree.map(partial(_joined, count), *map(apply, at))

    @property
    def _data(self) -> Array:
        """The coefficients in the caller's precision. `jax.tree.map` can put anything here."""
        shape = getattr(self.coefficients, "shape", ())
        if shape[1:2] != (self.size,):
            raise ValueError(
                f"The coefficients must have the shape (members, {self.size}, ...); got {shape}. "
                f"In place of jax.vmap over a batch, use b.map(function)."
            )
        return in_working_precision(self.coefficients)


@placed
def _values(plan: TermsFormat, coefficients: Array, points: tuple) -> Array:
    """Evaluate with the members as the first of the outputs, and move them to the front."""
    (values,) = fetched(plan.values(fetched(coefficients)[0].swapaxes(0, 1), points))
    return namespace(values).moveaxis(values, 1 - coefficients.ndim, 0)


@placed
def _members(coefficients: Array, members: np.ndarray) -> Array:
    return fetched(coefficients)[0][np.asarray(members)]


@placed
def _group(arrays: Any, members: Any) -> Any:
    return jax.tree.map(lambda array: array[members], arrays)


@placed
@partial(jax.jit, static_argnums=0)
def _joined(count: int, *parts: Array) -> Array:
    return jnp.concatenate(parts)[:count]


def copied(arguments: tuple) -> tuple:
    """JAX may read a NumPy array after the caller has changed it."""
    return jax.tree.map(lambda x: x.copy() if isinstance(x, np.ndarray) else x, arguments)


def take_outcome(outcome: Outcome, members: Any) -> Outcome:
    """The diagnostics of some members; plain numbers for a single one."""

    def take(values: Any) -> Any:
        if not np.ndim(values):
            return values
        return values[members] if np.ndim(members) else values[members].item()

    error, max_error, converged = map(take, (outcome.error, outcome.max_error, outcome.converged))
    floor = None if outcome.floor is None else outcome.floor[members]
    return replace(outcome, error=error, max_error=max_error, converged=converged, floor=floor)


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
        coefficients, partition, _ = _rows(self._data, self._format.starts[members][member] + cell)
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
        if len(self) * floats <= PADDED_FLOATS:
            return jax.vmap(apply)(parts)
        return jax.lax.map(apply, parts, batch_size=max(PADDED_FLOATS // floats, 1))

    def _after_rounding(self) -> Outcome:
        rows = CellData(self.coefficients, self._layout.partition)
        return rounding.outcome_of_cells(self._format, rows, self._known, batch=True)

    @property
    def _recorded(self) -> Outcome:
        return replace(self._outcome, norm=self._format.member.norm)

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
