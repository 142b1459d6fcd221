"""Trimming: the cells and degrees with the fewest coefficients, within a distance of the leaves.

For a penalty μ on each coefficient, E of a node is the lesser of its own best error + μ·terms and
its children's sum. That is the exact optimum of `tree/penalised.py`, for several μ at once. The
local errors are exact too, as a parent takes the L2 projection of its children's polynomials.

Squared errors are in units of the squared distance allowed, for which float32 is enough.
"""

from functools import cache
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from jaxquark._util.arrays import along
from jaxquark._util.lockstep import repeat
from jaxquark.axis.cells import restriction
from jaxquark.formats.cells import DEGREE, Partition
from jaxquark.hp.nodes import CellTree
from jaxquark.sampling.cells import Blocks
from jaxquark.tree.functionals import trimmed

# The penalties that are tried, times the number of leaves. The first drops nothing.
PENALTIES = np.r_[0, 2.0 ** np.arange(-10, 5)].astype(np.float32)
LARGEST_SQ = 1e30  # so that sums of squares are finite


class _Projections(NamedTuple):
    """For each node."""

    coefficients: Blocks
    detail_sq: Float[Array, " nodes"]  # what its polynomial loses of the leaves under it
    below: Float[Array, "nodes penalties"]  # its children's sum of E; infinite for a leaf
    is_leaf: Bool[Array, "nodes penalties"]


def trim(tree: CellTree, allowed: Array, splits: Array) -> tuple[Partition, Blocks, Array]:
    """The cells, their coefficients, and their distance from the leaves' interpolants.

    `splits` is the tree's number of splits, or 0 to skip the work for a result that is not wanted.
    """
    allowed = jnp.maximum(allowed, jnp.finfo(allowed.dtype).tiny)
    penalties = PENALTIES / (splits + 1).astype(np.float32)
    nodes, root = _from_the_leaves(tree, splits, allowed, penalties)
    # E is concave in μ and its slope is the number of terms, so a secant bounds the error.
    bounds_sq = root[:-1] - penalties[:-1] * jnp.diff(root) / jnp.diff(penalties)
    best = jnp.max(jnp.where(bounds_sq <= 1, np.arange(len(bounds_sq), dtype=np.int32), 0))
    is_leaf = nodes.is_leaf[:, best]
    in_tree = _from_the_root(tree, splits, is_leaf)

    is_cell, capacity = in_tree & is_leaf, len(tree.parents)
    leaves, used = _first(is_cell, capacity), jnp.arange(capacity) < is_cell.sum()
    degrees, blocks, lost_sq = _with_best_degrees(
        nodes.coefficients[leaves], used, allowed, penalties[best]
    )
    cells = tree.nodes(leaves)
    partition = Partition(
        cells.low, cells.width, degrees, _links(tree, is_cell, in_tree & ~is_leaf)
    )
    distance_sq = jnp.sum(lost_sq + nodes.detail_sq[leaves], where=used)
    return partition, blocks, allowed * jnp.sqrt(distance_sq).astype(allowed.dtype)


def _from_the_leaves(
    tree: CellTree, splits: Array, unit: Array, penalties: Array
) -> tuple[_Projections, Float[Array, " penalties"]]:
    """Undo the splits, the last one first. Also return E of the root."""
    nowhere, costs = (
        len(tree.coefficients),
        _terms(tree.coefficients.ndim - 2)[:, None] * penalties[None],
    )

    def judge(nodes: _Projections, rows: Array, target: Array) -> tuple[_Projections, Array]:
        errors_sq = _local_errors_sq(nodes.coefficients[rows], unit)
        own = _least(errors_sq[:, :, None] + costs[None]) + nodes.detail_sq[rows, None]
        least, is_leaf = trimmed(own, nodes.below[rows])
        return nodes._replace(is_leaf=nodes.is_leaf.at[target].set(is_leaf, mode="drop")), least

    def undo(step: Array, nodes: _Projections) -> _Projections:
        split, is_real = jnp.maximum(splits - 1 - step, 0), step < splits
        children, parent = 2 * split + np.array([1, 2], np.int32), tree.parents[split]
        nodes, least = judge(nodes, children, jnp.where(is_real, children, nowhere))
        coarse, detail = _two_scale(nodes.coefficients[children], tree.nodes(parent[None]).axis[0])
        detail_sq = _energies(detail[None], unit).sum() + nodes.detail_sq[children].sum()
        parent = jnp.where(is_real, parent, nowhere)
        return nodes._replace(
            coefficients=nodes.coefficients.at[parent].set(coarse, mode="drop"),
            detail_sq=nodes.detail_sq.at[parent].set(detail_sq, mode="drop"),
            below=nodes.below.at[parent].set(least.sum(axis=0), mode="drop"),
        )

    zeros, root = (
        jnp.zeros_like(unit, np.float32, (nowhere, len(penalties))),
        jnp.zeros(1, np.int32),
    )
    nodes = repeat(
        splits, undo, _Projections(tree.coefficients, zeros[:, 0], zeros + np.inf, zeros == 0)
    )
    nodes, least = judge(nodes, root, root)
    return nodes, least[0]


def _from_the_root(tree: CellTree, splits: Array, is_leaf: Array) -> Bool[Array, " nodes"]:
    """Which nodes have no ancestor that becomes a leaf."""

    def visit(split: Array, in_tree: Array) -> Array:
        parent = tree.parents[split]
        stays = in_tree[parent] & ~is_leaf[parent] & (split < splits)
        return jax.lax.dynamic_update_slice(in_tree, stays.repeat(2), [2 * split + 1])

    return repeat(splits, visit, jnp.zeros_like(is_leaf).at[0].set(True))


def _with_best_degrees(
    blocks: Blocks, used: Array, unit: Array, penalty: Array
) -> tuple[Float[Array, "cells axes"], Blocks, Float[Array, " cells"]]:
    """Each cell's degrees, its coefficients within them, and the squared norm of the others."""
    axes, errors_sq = blocks.ndim - 2, _local_errors_sq(blocks, unit)
    penalised, count = errors_sq + penalty * _terms(axes)[None], errors_sq.shape[1]
    numbers = np.arange(count, dtype=np.float32)[None]
    choice = _least(jnp.where(penalised <= _least(penalised)[:, None], numbers, count - 1)).astype(
        np.int32
    )
    kept = jnp.asarray(_kept(axes))[choice] & used[:, None]
    degrees = jnp.stack(jnp.divmod(choice, DEGREE + 1)[-axes:], axis=1)
    return (
        jnp.where(used[:, None], degrees, -1).astype(blocks.dtype),
        jnp.where(kept.reshape(*blocks.shape[:-1], 1), blocks, 0),
        jnp.take_along_axis(errors_sq, choice[:, None], axis=1)[:, 0],
    )


def _links(tree: CellTree, is_cell: Array, is_split: Array) -> Float[Array, "cells 4"]:
    """The splits that remain, as `Partition` holds them. A parent comes before its children."""
    capacity = len(tree.parents)
    link = jnp.where(is_cell, -is_cell.cumsum(), is_split.cumsum() - 1)
    split, inner = jnp.arange(capacity, dtype=link.dtype), _first(is_split, capacity)
    parents = jnp.where(split < tree.splits, tree.parents, len(link))
    lower = jnp.zeros_like(link).at[parents].set(2 * split + 1, mode="drop")[inner]
    children = [jnp.where(is_split[inner], link[lower + n], -1) for n in (0, 1)]
    nodes = tree.nodes(inner)
    axis, middle = nodes.axis, nodes.low + nodes.width / 2
    position = jnp.where(axis == 0, middle[:, 0], middle[:, -1])
    return jnp.stack([a.astype(position.dtype) for a in (axis, position, *children)], axis=1)


def _least(array: Array) -> Array:
    """The minimum over the second dimension. On a CPU `min` takes several times as long here."""
    top = np.array(np.inf, array.dtype)
    return jax.lax.reduce(array, top, lambda a, b: jnp.where(a < b, a, b), [1])


def _first(mask: Bool[Array, " n"], count: int) -> Int[Array, " count"]:
    """Where the mask is true, filled up with zeros."""
    rows = jnp.where(mask, mask.cumsum(dtype=jnp.int32) - 1, count)
    places = jnp.arange(len(mask), dtype=jnp.int32)
    return jnp.zeros(count, jnp.int32).at[rows].set(places, mode="drop")


def _two_scale(halves: Blocks, axis: Array) -> tuple[Array, Array]:
    """The L2 projection of two halves' polynomials on their parent, and its multiwavelet detail."""

    def split_axis_first(blocks: Blocks) -> Blocks:
        return blocks if blocks.ndim == 3 else jnp.where(axis == 0, blocks, blocks.swapaxes(1, 2))

    both = along(_two_scale_matrix(), split_axis_first(halves).reshape(-1, *halves.shape[2:]), 0)
    coarse, detail = both.reshape(halves.shape)
    return split_axis_first(coarse[None])[0], detail


@cache
def _two_scale_matrix() -> np.ndarray:
    """An orthogonal matrix whose first half of rows is the projection."""
    parts = restriction(np.array([0, 0.5]), np.array([0.5, 0.5]), DEGREE).reshape(-1, DEGREE + 1)
    return np.vstack([parts.T, np.linalg.qr(parts, mode="complete")[0][:, DEGREE + 1 :].T])


def _local_errors_sq(blocks: Blocks, unit: Array) -> Float[Array, "cells choices"]:
    """e_p: what each cell loses with each choice of degrees. Sums of squares do not cancel."""
    return along(~_kept(blocks.ndim - 2), _energies(blocks, unit), 1)


def _energies(blocks: Blocks, unit: Array) -> Float[Array, "cells coefficients"]:
    squares = ((blocks * (1 / unit)) ** 2).sum(axis=-1).reshape(len(blocks), -1)
    return jnp.where(squares < LARGEST_SQ, squares, LARGEST_SQ).astype(np.float32)


@cache
def _kept(axes: int) -> Bool[np.ndarray, "choices coefficients"]:
    """Which coefficients each choice of a degree for each axis keeps."""
    degrees = np.indices([DEGREE + 1] * axes).reshape(axes, -1)
    return np.logical_and.reduce(degrees[:, None] <= degrees[:, :, None])


def _terms(axes: int) -> np.ndarray:
    return _kept(axes).sum(axis=1).astype(np.float32)
