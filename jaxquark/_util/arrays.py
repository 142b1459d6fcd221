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

from jaxquark._util.placement import suits_host

# A GPU multiplies float32 matrices with ten bits of mantissa unless it is told otherwise.
matmul = partial(jnp.matmul, precision="highest")
einsum = partial(jnp.einsum, precision="highest")

MAX_BYTES = 16e9  # of one step: about all that a workstation or an accelerator can spare
MAX_COMPARED = 2**17  # pairs at a time, which then stay in the cache


def check_memory(floats: float, task: str, remedy: str) -> None:
    """Refuse a task that needs too many float64 numbers, before it allocates any."""
    if 8 * floats > MAX_BYTES:
        raise ValueError(
            f"{task} would need about {8 * floats / 1e9:,.0f} GB of memory, and the limit is "
            f"{MAX_BYTES / 1e9:g} GB. {remedy}"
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


def runs(lengths: np.ndarray, starts: np.ndarray | int = 0) -> tuple[np.ndarray, np.ndarray]:
    """All pairs (i, starts[i] + n) with n < lengths[i], in order."""
    run = np.repeat(np.arange(len(lengths)), lengths)
    return run, np.arange(len(run)) + (starts + lengths - np.cumsum(lengths))[run]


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


def lengths_over(values: Any, leading: int) -> Any:
    """The Euclidean lengths over the first dimensions, at any scale. Their slope at 0 is 0."""
    if suits_host(values):
        return np.asarray(_lengths_over(np.asarray(values), leading))
    return jax.jit(_lengths_over, static_argnums=1)(values, leading)


def _lengths_over(values: Any, leading: int) -> Any:
    xp, over = module_of(values), tuple(range(leading))
    scale = abs(values).max(axis=over, keepdims=True, initial=0)
    scale = jax.lax.stop_gradient(scale) if xp is jnp else scale
    values = values / xp.where(scale == 0, 1, scale)
    squares = (values * values.conj()).real.sum(axis=over, keepdims=True)
    return (scale * xp.sqrt(squares + (scale == 0).astype(squares.dtype))).reshape(
        values.shape[leading:]
    )


def norms(array: jax.Array) -> jax.Array:
    """The roots of those sums, scaled so that no square overflows or vanishes."""
    rows = abs(array).reshape(len(array), -1)
    total = rows.sum(axis=1)
    scale = jnp.where((total > 0) & (total < jnp.inf), total, 1)
    unit = jnp.where(rows == 0, 0, rows * (1 / scale)[:, None])  # the select keeps XLA fast
    return scale * jnp.sqrt(norms_sq(unit))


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
