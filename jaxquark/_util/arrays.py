"""Products of arrays, scattering, padding to a few compiled shapes, and outputs as real columns."""

import math
from collections.abc import Hashable, Sequence
from functools import partial
from types import ModuleType
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float, Inexact

from jaxquark._util.placement import default_device, spare_bytes, suits_host

# A GPU multiplies float32 matrices with ten bits of mantissa unless it is told otherwise.
matmul = partial(jnp.matmul, precision="highest")
einsum = partial(jnp.einsum, precision="highest")

MAX_COMPARED = 2**17  # pairs at a time, which then stay in the cache


def check_memory(floats: float, task: str, remedy: str) -> None:
    """Refuse at once a task that needs too many float64 numbers on the default device."""
    if 8 * floats > (limit := spare_bytes(default_device())):
        raise ValueError(
            f"{task} would need about {8 * floats / 1e9:,.0f} GB of memory, and the limit is "
            f"{limit / 1e9:.3g} GB. {remedy}"
        )


def capacity(size: int, smallest: int = 1) -> int:
    """The least `smallest * 2**n` that holds `size`. Each new shape costs a compilation."""
    return smallest << max(0, -(-size // smallest) - 1).bit_length()


def pad(array: np.ndarray, *shape: int, fill: float = 0) -> np.ndarray:
    """Extend the leading axes of a host array to `shape`."""
    padded = np.full(shape + array.shape[len(shape) :], fill, array.dtype)
    padded[tuple(map(slice, array.shape))] = array
    return padded


def pad_edge(array: np.ndarray, length: int) -> np.ndarray:
    """A copy of a host vector, extended by its last entry: a point as valid as the others."""
    return np.concatenate([array, array[-1:].repeat(length - len(array))])


def is_traced(tree: Any) -> bool:
    """Whether a transformation is tracing any leaf."""
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(tree))


def module_of(array: Any) -> ModuleType:
    """NumPy or `jax.numpy`, for a kernel that runs both on the host and under `jit`."""
    return jnp if isinstance(array, jax.Array) else np


def along(matrix: np.ndarray, array: Any, axis: int) -> Any:
    """Apply a matrix to one dimension of an array, which may be NumPy's or JAX's."""
    if module_of(array) is np:
        return np.moveaxis(np.tensordot(matrix, array, (1, axis)), 0, axis)
    product = matmul(jnp.moveaxis(array, axis, -1), matrix.T.astype(array.dtype))
    return jnp.moveaxis(product, -1, axis)


def unfold(array: np.ndarray, axis: int) -> np.ndarray:
    """The matrix whose columns are the array's lines along one dimension."""
    return np.moveaxis(array, axis, 0).reshape(array.shape[axis], -1)


def transform(matrices: Sequence[Any], array: Any) -> Any:
    """Apply one matrix to each dimension but the last. The arrays may be NumPy's or JAX's."""
    shape = array.shape
    for matrix in matrices:  # each product moves its dimension to the back
        array = array.reshape(shape[0], math.prod(shape[1:])).T @ matrix.T
        shape = *shape[1:], len(matrix)
    return array.reshape(shape[0], math.prod(shape[1:])).T.reshape(*shape[1:], shape[0])


def outer(first: Any, second: Any) -> Any:
    return first[:, None] * second[None]


def tensor_grid(lines: Sequence[np.ndarray]) -> np.ndarray:
    """A row for each point with one coordinate from each line. The last changes fastest."""
    return np.stack(np.meshgrid(*lines, indexing="ij"), axis=-1).reshape(-1, len(lines))


def cell_of(mesh: Any, t: Any) -> Any:
    """The cells that hold points. An edge belongs to the one on its right; the end cells extend."""
    return count_below(mesh[1:-1], t)


def count_below(ascending: Any, t: Any) -> Any:
    """How many of some numbers are at most t. Under `jit` it is a bisection without a loop.

    JAX's own search orders NaN and signed zeros, which takes it longer to compile and to run.
    """
    if module_of(t) is np and module_of(ascending) is np:
        return np.searchsorted(ascending, t, side="right")
    count, left = jnp.zeros_like(t, jnp.int32), len(ascending) + 1
    while half := left // 2:
        count, left = (
            jnp.where(take(ascending, count + (half - 1)) <= t, count + half, count),
            left - half,
        )
    return count


def take(array: Any, index: Any) -> jax.Array:
    """Rows at indices that are known to be valid."""
    return jnp.asarray(array).at[index].get(mode="promise_in_bounds", wrap_negative_indices=False)


def stored(array: jax.Array) -> jax.Array:
    """The same array, which XLA computes once.

    It repeats cheap operations in every loop that uses their result, even across an optimisation
    barrier, but never a division.
    """
    return array / jnp.where(jnp.isnan(array), array, 1)


def runs(counts: np.ndarray, starts: np.ndarray | int = 0) -> tuple[np.ndarray, np.ndarray]:
    """All pairs (i, starts[i] + n) with n < counts[i], in order."""
    run = np.repeat(np.arange(len(counts)), counts)
    return run, np.arange(len(run)) + (starts + counts - np.cumsum(counts))[run]


def scatter(values: Any, positions: Sequence[Any], shape: Sequence[int]) -> Any:
    """Sum the rows of `values` into zeros whose leading axes have `shape`. In NumPy if it can."""
    if not suits_host(values):
        return _scatter(values, tuple(positions), tuple(shape))
    array = np.zeros((*shape, *values.shape[1:]), values.dtype)
    np.add.at(array, tuple(positions), np.asarray(values))
    return array


@partial(jax.jit, static_argnames="shape")
def _scatter(values: jax.Array, positions: tuple, shape: tuple[int, ...]) -> jax.Array:
    positions = jax.lax.optimization_barrier(positions)  # folding constants is very slow
    return jnp.zeros(shape + values.shape[1:], values.dtype).at[positions].add(values)


def distinct(rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each row once, in the order of first appearance, and where each given row is among those."""
    first, which = first_rows(rows)
    return rows[first], which


def first_rows(rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Where each distinct row first appears, and where each given row is among those."""
    flat = rows.reshape(len(rows), math.prod(rows.shape[1:]))
    order = np.lexsort(flat.T)
    is_new, leaders = np.ones(len(rows), bool), np.empty(len(rows), int)
    is_new[1:] = np.diff(flat[order], axis=0).any(axis=1)
    leaders[order] = order[is_new][np.cumsum(is_new) - 1]
    is_first = leaders == np.arange(len(rows))
    return np.flatnonzero(is_first), (np.cumsum(is_first) - 1)[leaders]


def is_in(box: np.ndarray, points: np.ndarray) -> Any:
    """Which points lie in a part of the unit box. A face belongs to what is above it."""
    return ((points >= box[:, 0]) & ((points < box[:, 1]) | (box[:, 1] >= 1))).all(axis=1)


def overlapping(boxes: np.ndarray, others: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each pair of a box and another whose insides meet, by box. Both are (n, axes, 2)."""
    if len(boxes) * len(others) > MAX_COMPARED and len(boxes) > 1:  # each half meets fewer others
        centres, found = boxes.sum(axis=2), []
        order = np.argsort(centres[:, np.ptp(centres, axis=0).argmax()])
        for part in np.array_split(order, 2):
            low, high = boxes[part, :, 0].min(axis=0), boxes[part, :, 1].max(axis=0)
            near = np.flatnonzero(((others[..., 1] > low) & (others[..., 0] < high)).all(axis=1))
            own, other = overlapping(boxes[part], others[near])
            found.append(part[own] * len(others) + near[other])
        return np.divmod(np.sort(np.concatenate(found)), len(others))
    meets, ends = np.True_, np.ascontiguousarray(others.transpose(1, 2, 0))
    for (low, high), (first, last) in zip(boxes.transpose(1, 2, 0), ends):
        meets = meets & (low[:, None] < last) & (high[:, None] > first)
    return np.divmod(np.flatnonzero(meets), max(len(others), 1))


def norms_sq(array: Any) -> Any:
    """The sum of squares over all dimensions but the first."""
    return (abs(array) ** 2).sum(axis=tuple(range(1, array.ndim)))


def lengths(values: Any, axis: int = -1) -> Any:
    """The Euclidean lengths along a dimension, at any scale. Their slope at 0 is 0."""
    xp = module_of(values)
    if values.shape[axis] == 1:
        return xp.where((only := values.squeeze(axis)) == 0, 0, abs(only))
    largest = abs(values).max(axis=axis, initial=0)
    largest = jax.lax.stop_gradient(largest) if xp is jnp else largest
    scale = xp.expand_dims(xp.where((largest > 0) & (largest < np.inf), largest, 1), axis)
    squares = (values.real / scale) ** 2
    squares = squares + (values.imag / scale) ** 2 if xp.iscomplexobj(values) else squares
    total = squares.sum(axis=axis)  # It keeps a NaN, which XLA's maximum of many numbers may drop.
    return scale.squeeze(axis) * xp.where(total == 0, 0, xp.sqrt(xp.where(total == 0, 1, total)))


def lengths_over(values: Any, leading: int) -> Any:
    """The same over the first dimensions, on the host if the values are at hand."""
    rows = values.reshape(math.prod(values.shape[:leading]), *values.shape[leading:])
    return np.asarray(lengths(np.asarray(rows), 0)) if suits_host(rows) else _first_lengths(rows)


_first_lengths = jax.jit(partial(lengths, axis=0))


class Channels(NamedTuple):
    """How real columns stand for outputs: over `scale`, and a complex output as two columns.

    The scale keeps squares from overflowing or vanishing, whatever the user's units.
    """

    shape: tuple[int, ...]
    is_complex: bool
    scale: float

    def restore(self, columns: Float[np.ndarray, "n channels"]) -> Inexact[np.ndarray, "n *shape"]:
        with np.errstate(over="ignore"):
            values = np.ascontiguousarray(columns * self.scale)
        values = values.view(complex) if self.is_complex else values
        return values.reshape(len(values), *self.shape)


def real_columns(values: Inexact[np.ndarray, "*m outputs"]) -> Float[np.ndarray, "*m channels"]:
    """Values in float64, each complex output as its real and its imaginary part."""
    return np.ascontiguousarray(values, np.result_type(values, float)).view(float)


class ByValue:
    """Equality and a hash from a `_key`, for static parts with arrays, which then share traces."""

    @property
    def _key(self) -> Hashable:
        raise NotImplementedError

    def __eq__(self, other: object) -> bool:
        return self is other or (isinstance(other, ByValue) and self._key == other._key)

    def __hash__(self) -> int:
        return hash(self._key)
