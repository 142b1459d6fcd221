"""Trimming: the cells and degrees with the fewest coefficients, within a distance of the leaves.

For a penalty μ on each coefficient, E of a node is the lesser of its own best error + μ·terms and
its children's sum. That is the exact optimum of `tree/best.py`, for several μ at once. The
local errors are exact too, as a parent takes the L2 projection of its children's polynomials.
`losses.py` tells what an error costs in each norm.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from jaxquark._util.arrays import along
from jaxquark._util.transforms import repeat
from jaxquark.formats.partition import DEGREE, Partition
from jaxquark.sampling.interpolants import Blocks
from jaxquark.traced.cell_tree import CellTree
from jaxquark.traced.losses import Choices, Losses, kept, two_scale_matrix
from jaxquark.tree.functionals import trimmed


class _Projections(NamedTuple):
    """For each node."""

    coefficients: Blocks
    history: Any  # what its polynomial loses of the leaves under it
    below: Float[Array, "nodes penalties"]  # its children's sum of E; infinite for a leaf
    is_leaf: Bool[Array, "nodes penalties"]

    def take(self, rows: Array) -> tuple[Any, Blocks]:
        return jax.tree.map(lambda array: array[rows], (self.history, self.coefficients))


def trim(
    tree: CellTree, losses: Losses, splits: Array, diverges: Bool[Array, " nodes"], fixed: int
) -> tuple[Partition, Blocks, Array, Array]:
    """The cells, their coefficients, their relative error, and whether it meets the tolerance.

    `splits` is the tree's number of splits, or 0 to skip the work for a result that is not wanted.
    The first `fixed` of them stay.
    """
    penalties = losses.penalties(splits)
    nodes, root = _from_the_leaves(tree, splits, losses, penalties, fixed)
    best = losses.best(root, penalties)
    is_leaf = nodes.is_leaf[:, best]
    in_tree = _from_the_root(tree, splits, is_leaf)

    is_cell, capacity = in_tree & is_leaf, len(tree.parents)
    leaves, used = _first(is_cell, capacity), jnp.arange(capacity) < is_cell.sum()
    history, blocks = nodes.take(leaves)
    choice = _best_choice(losses.costs(history, blocks), penalties[best], blocks.ndim - 2)
    (degrees, within), cells = _within(blocks, choice, used), tree.nodes(leaves)
    links, marks = _links(tree, is_cell, in_tree & ~is_leaf), diverges[leaves] & used
    partition = Partition(cells.low, cells.width, degrees, links, marks.astype(links.dtype))
    return partition, within, *losses.verdict(history, blocks, choice, used)


def untrimmed(tree: CellTree) -> tuple[Partition, Bool[Array, " cells"]]:
    """All leaves, without degrees or marks of poles, and which rows are in use."""
    is_leaf, capacity = tree.is_leaf, len(tree.parents)
    cells = tree.nodes(_first(is_leaf, capacity))
    links = _links(tree, is_leaf, ~is_leaf & (jnp.arange(len(is_leaf)) <= 2 * tree.splits))
    return Partition(cells.low, cells.width, None, links, None), jnp.arange(capacity) <= tree.splits


def _from_the_leaves(
    tree: CellTree, splits: Array, losses: Losses, penalties: Array, fixed: int
) -> tuple[_Projections, Float[Array, " penalties"]]:
    """Undo the splits, the last one first. Also return E of the root."""
    nowhere = len(tree.coefficients)
    prices = _terms(tree.coefficients.ndim - 2)[:, None] * penalties[None]

    def judge(nodes: _Projections, rows: Array, target: Array) -> tuple[_Projections, Array]:
        own = _least(losses.costs(*nodes.take(rows))[:, :, None] + prices[None])
        least, is_leaf = trimmed(own, nodes.below[rows])
        if fixed:
            stays = (rows[:, None] == tree.parents[None, :fixed]).any(axis=1, keepdims=True)
            stays &= splits > 0
            least, is_leaf = jnp.where(stays, nodes.below[rows], least), is_leaf & ~stays
        return nodes._replace(is_leaf=nodes.is_leaf.at[target].set(is_leaf, mode="drop")), least

    def undo(step: Array, nodes: _Projections) -> _Projections:
        split, is_real = jnp.maximum(splits - 1 - step, 0), step < splits
        children, parent = 2 * split + np.array([1, 2], np.int32), tree.parents[split]
        nodes, least = judge(nodes, children, jnp.where(is_real, children, nowhere))
        history, halves = nodes.take(children)
        coarse, detail = _two_scale(halves, tree.nodes(parent[None]).axis[0])
        own = coarse, losses.merged(history, coarse[None], detail[None]), least.sum(axis=0)
        parent = jnp.where(is_real, parent, nowhere)
        written = jax.tree.map(lambda a, row: a.at[parent].set(row, mode="drop"), nodes[:3], own)
        return _Projections._make([*written, nodes.is_leaf])

    zeros, root = (
        jnp.zeros_like(tree.size, np.float32, (nowhere, len(penalties))),
        jnp.zeros(1, np.int32),
    )
    nodes = repeat(
        splits, undo, _Projections(tree.coefficients, losses.history(), zeros + np.inf, zeros == 0)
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


def _best_choice(costs: Choices, penalty: Array, axes: int) -> Int[Array, " cells"]:
    penalised, count = costs + penalty * _terms(axes)[None], costs.shape[1]
    numbers = np.arange(count, dtype=np.float32)[None]
    is_best = penalised <= _least(penalised)[:, None]
    return _least(jnp.where(is_best, numbers, count - 1)).astype(np.int32)


def _within(
    blocks: Blocks, choice: Array, used: Array
) -> tuple[Float[Array, "cells axes"], Blocks]:
    """Each cell's degrees, and its coefficients within them."""
    axes = blocks.ndim - 2
    stays = jnp.asarray(kept(axes))[choice] & used[:, None]
    degrees = jnp.stack(jnp.divmod(choice, DEGREE + 1)[-axes:], axis=1)
    return (
        jnp.where(used[:, None], degrees, -1).astype(blocks.dtype),
        jnp.where(stays.reshape(*blocks.shape[:-1], 1), blocks, 0),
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

    both = along(two_scale_matrix(), split_axis_first(halves).reshape(-1, *halves.shape[2:]), 0)
    coarse, detail = both.reshape(halves.shape)
    return split_axis_first(coarse[None])[0], detail


def _terms(axes: int) -> np.ndarray:
    return kept(axes).sum(axis=1).astype(np.float32)
