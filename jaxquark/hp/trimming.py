"""Trimming: the cells and degrees with the fewest coefficients, within a distance of the leaves.

For a penalty μ on each coefficient, E of a node is the lesser of its own best error + μ·terms and
its children's sum. That is the exact optimum of `tree/penalised.py`, for several μ at once. The
local errors are exact too, as a parent takes the L2 projection of its children's polynomials.
"""

from functools import cache
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from jaxquark._util.arrays import along, matmul
from jaxquark._util.lockstep import repeat
from jaxquark.axis.cells import restriction
from jaxquark.formats.cells import DEGREE, Partition
from jaxquark.hp.growth import AXIS, CellTree, geometry
from jaxquark.sampling.cells import Blocks
from jaxquark.tree.functionals import trimmed

# Penalties over the squared distance for each leaf. The first, 0, drops nothing and always does.
PENALTIES = np.r_[0, 2.0 ** np.arange(-10, 5)]


class Trimmed(NamedTuple):
    partition: Partition
    coefficients: Blocks
    distance: Float[Array, ""]  # from the leaves' interpolants


class _Table(NamedTuple):
    """For each node, in units of the distance allowed."""

    coefficients: Blocks
    detail_sq: Float[Array, " nodes"]  # what its projection loses of the leaves under it
    below: Float[Array, "nodes penalties"]  # its children's sum of E; infinite for a leaf
    is_leaf: Bool[Array, "nodes penalties"]


def trim(tree: CellTree, allowed: Array, splits: Array) -> Trimmed:
    """Trim the first `splits` splits of the tree, which must be all of them or none."""
    (low, width, _), dtype = geometry(tree.table), allowed.dtype
    allowed = jnp.maximum(allowed, jnp.finfo(dtype).tiny)
    penalties = PENALTIES.astype(dtype) / (splits + 1).astype(dtype)
    table, root = _from_the_leaves(tree, splits, allowed, penalties)
    # E is concave in μ and its slope is the number of terms, so a secant bounds the error.
    errors_sq = root[:-1] - penalties[:-1] * jnp.diff(root) / jnp.diff(penalties)
    best = jnp.max(jnp.where(errors_sq <= 1, np.arange(len(errors_sq), dtype=np.int32), 0))
    is_leaf = table.is_leaf[:, best]
    in_tree = _from_the_root(tree, splits, is_leaf)

    is_cell, capacity = in_tree & is_leaf, len(tree.parents)
    leaves, used = _first(is_cell, capacity), jnp.arange(capacity) < is_cell.sum()
    coefficients = table.coefficients[leaves]
    errors_sq = _local_errors_sq(coefficients / allowed)
    choice = jnp.argmin(errors_sq + penalties[best] * _terms(low.shape[1], dtype)[None], 1)
    kept = jnp.asarray(_kept(low.shape[1]))[choice] & used[:, None]
    coefficients = jnp.where(kept.reshape(*coefficients.shape[:-1], 1), coefficients, 0)
    lost_sq = jnp.take_along_axis(errors_sq, choice[:, None], 1)[:, 0] + table.detail_sq[leaves]
    degrees = jnp.stack(jnp.unravel_index(choice, coefficients.shape[1:-1]), axis=1)
    partition = Partition(
        low[leaves],
        width[leaves],
        jnp.where(used[:, None], degrees, -1).astype(dtype),
        _links(tree, is_cell, in_tree & ~is_leaf),
    )
    return Trimmed(partition, coefficients, allowed * jnp.sqrt(jnp.sum(lost_sq, where=used)))


def _from_the_leaves(
    tree: CellTree, splits: Array, unit: Array, penalties: Array
) -> tuple[_Table, Float[Array, " penalties"]]:
    """Undo the splits, the last one first. Return the table, and E of the root."""
    count, axes = geometry(tree.table)[0].shape
    costs = _terms(axes, unit.dtype)[:, None] * penalties[None]

    def judge(table: _Table, rows: Array, target: Array) -> tuple[_Table, Array]:
        errors_sq = _local_errors_sq(table.coefficients[rows] / unit)
        own = _least(errors_sq[:, :, None] + costs[None]) + table.detail_sq[rows, None]
        least, is_leaf = trimmed(own, table.below[rows])
        return table._replace(is_leaf=table.is_leaf.at[target].set(is_leaf, mode="drop")), least

    def undo(step: Array, table: _Table) -> _Table:
        split, is_real = jnp.maximum(splits - 1 - step, 0), step < splits
        children, parent = 2 * split + np.array([1, 2], np.int32), tree.parents[split]
        table, least = judge(table, children, jnp.where(is_real, children, count))
        coarse, detail = _two_scale(table.coefficients[children], tree.table[parent, AXIS])
        detail_sq = jnp.sum((detail / unit) ** 2) + table.detail_sq[children].sum()
        parent = jnp.where(is_real, parent, count)
        return table._replace(
            coefficients=table.coefficients.at[parent].set(coarse, mode="drop"),
            detail_sq=table.detail_sq.at[parent].set(detail_sq, mode="drop"),
            below=table.below.at[parent].set(least.sum(axis=0), mode="drop"),
        )

    zeros = jnp.zeros_like(tree.size, shape=(count, len(penalties)))
    table = repeat(
        splits, undo, _Table(tree.coefficients, zeros[:, 0], zeros + jnp.inf, zeros == 0)
    )
    root = jnp.zeros(1, jnp.int32)
    table, least = judge(table, root, root)
    return table, least[0]


def _from_the_root(tree: CellTree, splits: Array, is_leaf: Array) -> Bool[Array, " nodes"]:
    """Which nodes have no trimmed ancestor."""

    def visit(split: Array, in_tree: Array) -> Array:
        parent = tree.parents[split]
        stays = in_tree[parent] & ~is_leaf[parent] & (split < splits)
        return jax.lax.dynamic_update_slice(in_tree, stays.repeat(2), [2 * split + 1])

    return repeat(splits, visit, jnp.zeros_like(is_leaf).at[0].set(True))


def _links(tree: CellTree, is_cell: Array, is_split: Array) -> Float[Array, "cells 4"]:
    """The splits that remain, as `Partition` holds them. A parent comes before its children."""
    capacity = len(tree.parents)
    link = jnp.where(is_cell, -is_cell.cumsum(), is_split.cumsum() - 1)
    split = jnp.arange(capacity, dtype=jnp.int32)
    parents = jnp.where(split < tree.splits, tree.parents, len(link))
    inner = _first(is_split, capacity)
    lower = jnp.zeros_like(link).at[parents].set(2 * split + 1, mode="drop")[inner]
    rows = tree.table[inner]
    axis, (low, width, _) = rows[:, AXIS], geometry(rows)
    middle = low + width / 2
    position = jnp.where(axis == 0, middle[:, 0], middle[:, -1])
    children = [jnp.where(is_split[inner], link[lower + n], -1) for n in (0, 1)]
    return jnp.stack([a.astype(position.dtype) for a in (axis, position, *children)], axis=1)


def _least(array: Array) -> Array:
    """The minimum over the second dimension. On a CPU `min` takes three times as long here."""
    return jax.lax.reduce(
        array, np.array(np.inf, array.dtype), lambda a, b: jnp.where(a < b, a, b), [1]
    )


def _first(mask: Bool[Array, " n"], count: int) -> Int[Array, " count"]:
    """Where the mask is true, filled up with zeros."""
    rows = jnp.where(mask, mask.cumsum(dtype=jnp.int32) - 1, count)
    places = jnp.arange(len(mask), dtype=jnp.int32)
    return jnp.zeros(count, jnp.int32).at[rows].set(places, mode="drop")


def _two_scale(halves: Blocks, axis: Array) -> tuple[Array, Array]:
    """The L2 projection of two halves' polynomials on their parent, and the rest (Alpert's)."""

    def facing(blocks: Blocks) -> Blocks:
        return blocks if blocks.ndim == 3 else jnp.where(axis == 0, blocks, blocks.swapaxes(1, 2))

    both = along(_two_scale_matrix(), facing(halves).reshape(-1, *halves.shape[2:]), 0)
    coarse, detail = both.reshape(halves.shape)
    return facing(coarse[None])[0], detail


@cache
def _two_scale_matrix() -> np.ndarray:
    """An orthogonal matrix whose first half of rows is the projection."""
    parts = restriction(np.array([0, 0.5]), np.array([0.5, 0.5]), DEGREE).reshape(-1, DEGREE + 1)
    return np.vstack([parts.T, np.linalg.qr(parts, mode="complete")[0][:, DEGREE + 1 :].T])


def _local_errors_sq(coefficients: Blocks) -> Float[Array, "cells choices"]:
    """e_p: what each cell loses with each choice of degrees. Sums of squares do not cancel."""
    energies = (coefficients**2).sum(axis=-1).reshape(len(coefficients), -1)
    return matmul(energies, (~_kept(coefficients.ndim - 2)).T.astype(energies.dtype))


@cache
def _kept(axes: int) -> Bool[np.ndarray, "choices coefficients"]:
    """Which coefficients each choice of a degree for each axis keeps."""
    degrees = np.indices([DEGREE + 1] * axes).reshape(axes, -1)
    return np.logical_and.reduce(degrees[:, None] <= degrees[:, :, None])


def _terms(axes: int, dtype: np.dtype) -> np.ndarray:
    return _kept(axes).sum(axis=1).astype(dtype)
