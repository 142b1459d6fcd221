"""The sum of the terms as it stands: by dense matrices, or by the few terms that meet a point."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import lru_cache
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Inexact, Int

from jaxquark._util.arrays import capacity, count_below, einsum, pad, runs, scatter, take
from jaxquark._util.placement import fetched, namespace
from jaxquark._util.precision import rounded_up
from jaxquark.domain.chain_rule import Orders
from jaxquark.formats.evaluation import Kernel, Points
from jaxquark.formats.spaces import Space
from jaxquark.frame import atoms
from jaxquark.poly.dictionary import CACHED_AXES, Dictionary

# Smaller dictionaries are padded to these sizes, so that most approximants share a compilation.
MIN_ELEMENTS, MIN_POLYNOMIALS, MIN_POWERS = 64, 32, 8

FEWEST = 1024  # terms, below which all are summed at each point, in code that others share
STARTS = 2  # splines that begin in one block
# Rough costs on one core, in multiply-adds of a matrix product.
ELEMENT_COST = 400  # one element at one point
CHOSEN_COST = 1000  # one that is looked up first
ROW_COST, ENTRY_COST = 50, 16  # gathering a row of outputs, and each of its entries


def dense(
    space: Space,
    coefficients: Inexact[Array, "terms *outputs"],
    first: int = 0,
    shape: tuple[int, ...] | None = None,
) -> Array | np.ndarray:
    """The array with the axis `first` in front, padded with zeros to `shape` along the axes."""
    order = sorted(range(len(space.axes)), key=lambda axis: axis != first)
    positions = tuple(space.positions[axis] for axis in order)
    shape = tuple(shape[axis] if shape else len(space.axes[axis]) for axis in order)
    return scatter(coefficients, positions, shape)


def on_terms(
    matrix: Float[Any, "rows elements"], space: Space, coefficients: Any, axis: int = 0
) -> Inexact[Any, "rows *other_elements_then_outputs"]:
    """A matrix applied to the elements of one axis, term by term and without that array."""
    matrix, coefficients = fetched(matrix, coefficients)
    xp, others = namespace(matrix, coefficients), [n for n in range(len(space.axes)) if n != axis]
    factors = xp.asarray(matrix, coefficients.real.dtype).T[space.positions[axis]]
    products = (
        xp.expand_dims(factors, tuple(range(2, 1 + coefficients.ndim))) * coefficients[:, None]
    )
    if not others:
        return products.sum(axis=0)
    (other,) = others
    return scatter(products, [space.positions[other]], [len(space.axes[other])]).swapaxes(0, 1)


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class DirectSum:
    """The kernel for few points. It costs no set-up, and much for each point."""

    dense: Float[Array | np.ndarray, "*elements outputs"]
    scales: tuple[Float[np.ndarray, " elements"], ...]  # 1/w, and 0 for padding
    operands: tuple[tuple[np.ndarray, ...], ...]
    polynomials: tuple[int, ...] = field(metadata={"static": True})

    @property
    def footprint(self) -> int:
        return len(self.dense) + self.dense.size // len(self.dense)

    def __call__(self, t: Points, wanted: tuple[Orders, ...], adjoint: bool) -> list[Array]:
        operands = jax.lax.optimization_barrier(self.operands)  # see `atoms.operands`
        results = []
        for orders in wanted:  # XLA shares what the derivatives have in common
            matrices = map(atoms.kernel, operands, t, self.polynomials, orders)
            first, *others = (m * scales[None] for m, scales in zip(matrices, self.scales))
            values = einsum("mi,i...->m...", first, self.dense)
            for matrix in others:
                values = (matrix[:, :, None] * values).sum(axis=1)
            results.append(values)
        return results


def direct_sum(space: Space, coefficients: Float[Array, "terms outputs"]) -> DirectSum:
    scales, operands, counts = zip(*(_padded(axis, coefficients.dtype) for axis in space.axes))
    return DirectSum(
        dense(space, coefficients, shape=tuple(map(len, scales))), scales, operands, counts
    )


@lru_cache(CACHED_AXES)
def _padded(axis: Dictionary, dtype: np.dtype) -> tuple[np.ndarray, tuple[np.ndarray, ...], int]:
    """One axis's scales, operands and count of polynomials."""
    size, (_, longest, powers) = capacity(len(axis), MIN_ELEMENTS), axis.atoms.pieces.shape
    pieces = pad(axis.atoms.pieces, len(axis), longest, capacity(powers, MIN_POWERS))
    operands = tuple(
        pad(a, size) for a in atoms.operands(axis.atoms._replace(pieces=pieces), dtype)
    )
    scales = pad(1 / axis.weights, size).astype(dtype)
    return scales, operands, max(axis.atoms.polynomials, MIN_POLYNOMIALS)


class _Blocks(NamedTuple):
    """Intervals of an axis, and for each the splines that meet it. Others are the `rest`."""

    edges: np.ndarray
    members: Int[np.ndarray, "blocks slots"]  # numbers of elements; one past the last is padding
    rest: np.ndarray

    @property
    def slots(self) -> int:
        return self.members.shape[1] + len(self.rest)


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class LocalAxis:
    """Finds the elements of an axis that are not zero at a point, and their values."""

    blocks: _Blocks
    scales: Float[np.ndarray, " elements+1"]
    splines: tuple[np.ndarray, ...]  # the operands of all elements
    others: tuple[np.ndarray, ...]  # and those of the rest
    polynomials: int = field(metadata={"static": True})

    def __call__(self, t: Array, order: int) -> tuple[Int[Array, "m n"], Float[Array, "m n"]]:
        edges, members, rest = self.blocks
        own = take(members, count_below(edges, t))
        values = atoms.chosen_splines(self.splines, own, t, order)
        if len(rest):
            own = jnp.hstack([own, jnp.broadcast_to(rest, (t.shape[0], len(rest)))])
            values = jnp.hstack([values, atoms.kernel(self.others, t, self.polynomials, order)])
        return own, values * take(self.scales, own)


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class LocalSum:
    """A kernel that sums only the terms around each point, and needs no table of values."""

    dense: Float[Array | np.ndarray, "*elements outputs"]
    axes: tuple[LocalAxis, ...]

    @property
    def footprint(self) -> int:
        slots = [axis.blocks.slots for axis in self.axes]
        return 4 * sum(slots) + math.prod(slots) * self.dense.shape[-1]

    def __call__(self, t: Points, wanted: tuple[Orders, ...], adjoint: bool) -> list[Array]:
        axes, results = jax.lax.optimization_barrier(self.axes), []
        for orders in wanted:
            numbers, factors = zip(*(axis(x, n) for axis, x, n in zip(axes, t, orders)))
            grid = numbers if len(axes) == 1 else (numbers[0][:, :, None], numbers[1][:, None])
            values = take(self.dense, grid)
            for factor in factors:
                values = (jnp.expand_dims(factor, range(2, values.ndim)) * values).sum(axis=1)
            results.append(values)
        return results


def cheapest_sum(space: Space, outputs: int) -> tuple[float, Callable[[Space, Array], Kernel]]:
    """The cost of a point, and what makes the kernel. Many outputs favour the sum of all terms."""
    elements = list(map(len, space.axes))
    direct = sum(elements) * ELEMENT_COST + math.prod(elements) * outputs
    if type(space) is not Space or len(space) < FEWEST:
        return direct, direct_sum
    slots = [_blocks(axis).slots for axis in space.axes]
    local = sum(slots) * CHOSEN_COST + math.prod(slots) * (ROW_COST + ENTRY_COST * outputs)
    return (local, local_sum) if local < direct else (direct, direct_sum)


def local_sum(space: Space, coefficients: Float[Array, "terms outputs"]) -> LocalSum:
    axes = tuple(_local_axis(axis, coefficients.dtype) for axis in space.axes)
    return LocalSum(dense(space, coefficients, shape=tuple(len(a.scales) for a in axes)), axes)


@lru_cache(4)  # these can be large
def _local_axis(axis: Dictionary, dtype: np.dtype) -> LocalAxis:
    blocks, size = _blocks(axis), len(axis) + 1
    own = axis.atoms._replace(pieces=axis.atoms.pieces[:, : max(int(axis.atoms.length.max()), 1)])
    rest = own.take(blocks.rest)
    return LocalAxis(
        blocks._replace(edges=rounded_up(blocks.edges, dtype)),
        pad(1 / axis.weights, size).astype(dtype),
        tuple(pad(array, size) for array in atoms.operands(own, dtype)[:-3]),
        atoms.operands(rest, dtype),
        rest.polynomials,
    )


@lru_cache(4)
def _blocks(axis: Dictionary) -> _Blocks:
    own = axis.atoms
    is_plain = (own.length > 0) & (own.legendre < 0) & (own.beyond == 0) & (own.start >= 0)
    start, end = own.start[splines := np.flatnonzero(is_plain)], own.end[splines]
    edges = np.unique(np.sort(start)[STARTS::STARTS])
    edges = edges[edges > 0]
    first, last = np.searchsorted(edges, start, "right"), np.searchsorted(edges, end)
    spline, blocks = runs(last - first + 1, first)
    order, sizes = np.argsort(blocks, kind="stable"), np.bincount(blocks, minlength=len(edges) + 1)
    members = np.full((len(sizes), max(sizes.max(), 1)), len(axis), np.int32)
    members[np.arange(members.shape[1]) < sizes[:, None]] = splines[spline[order]]
    return _Blocks(edges, members, np.flatnonzero(~is_plain).astype(np.int32))
