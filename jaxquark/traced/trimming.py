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
from jaxquark._util.transforms import repeat_while
from jaxquark.formats.partition import DEGREE, Partition
from jaxquark.formats.segments import reference_edges
from jaxquark.sampling.interpolants import Blocks
from jaxquark.traced.cell_tree import CellTree, ends_of_chains
from jaxquark.traced.losses import Choices, Losses, kept, two_scale_matrix
from jaxquark.traced.problem import TracedProblem
from jaxquark.tree.functionals import trimmed


class _Projections(NamedTuple):
    """For each node."""

    coefficients: Blocks
    history: Any  # what its polynomial loses of the leaves under it
    below: Float[Array, "nodes penalties"]  # its children's sum of E; infinite for a leaf
    is_leaf: Bool[Array, "nodes penalties"]
    is_ready: Bool[Array, " nodes"]  # whether it may still be merged with its sibling

    def take(self, rows: Array) -> tuple[Any, Blocks]:
        return jax.tree.map(lambda array: array[rows], (self.history, self.coefficients))


def trim(
    problem: TracedProblem,
    tree: CellTree,
    losses: Losses,
    splits: Array,
    diverges: Bool[Array, " nodes"],
) -> tuple[Partition, Blocks, Array, Array]:
    """The cells, their coefficients, their relative error, and whether it meets the tolerance.

    `splits` is the tree's number of splits, or 0 to skip the work for a result that is not wanted.
    """
    penalties = losses.penalties(splits)
    nodes, root = _from_the_leaves(problem, tree, splits, losses, penalties)
    best = losses.best(root, penalties)
    is_leaf = nodes.is_leaf[:, best]
    in_tree = _from_the_root(tree, splits, is_leaf)

    leaves, used, links = _numbered(tree, in_tree & is_leaf, in_tree & ~is_leaf)
    history, blocks = nodes.take(leaves)
    choice = _best_choice(losses.costs(history, blocks), penalties[best], blocks.ndim - 2)
    (degrees, within), cells = _within(blocks, choice, used), tree.nodes(leaves)
    marks = diverges[leaves] & used
    partition = Partition(cells.low, cells.width, degrees, links, marks.astype(links.dtype))
    return partition, within, *losses.verdict(history, blocks, choice, used)


def untrimmed(tree: CellTree) -> tuple[Partition, Bool[Array, " cells"]]:
    """All leaves, without degrees or marks of poles, and which rows are in use."""
    is_leaf = tree.is_leaf
    leaves, used, links = _numbered(
        tree, is_leaf, ~is_leaf & (jnp.arange(len(is_leaf)) <= 2 * tree.splits)
    )
    cells = tree.nodes(leaves)
    return Partition(cells.low, cells.width, None, links, None), used


def _from_the_leaves(
    problem: TracedProblem, tree: CellTree, splits: Array, losses: Losses, penalties: Array
) -> tuple[_Projections, Float[Array, " penalties"]]:
    """Undo the splits whose children are ready, a level at a time. Also return E of the root."""
    nowhere, capacity = len(tree.coefficients), problem.capacity
    prices = _terms(tree.coefficients.ndim - 2)[:, None] * penalties[None]

    def judged(rows: Array, history: Any, blocks: Blocks, below: Array) -> tuple[Array, Array]:
        own = _least(losses.costs(history, blocks)[:, :, None] + prices[None])
        stays = _holds_a_break(problem, tree, rows)
        if capacity.warm_resolution:  # the next build of an iteration would only split it again
            stays |= ~losses.is_resolved(history, blocks)
        stays = stays[:, None] & (below < np.inf)
        least, is_leaf = trimmed(own, below)
        return jnp.where(stays, below, least), is_leaf & ~stays

    def ready(nodes: _Projections) -> Bool[Array, " splits"]:
        pairs = jnp.append(nodes.is_ready[1:], False).reshape(-1, 2)
        return pairs[:, 0] & pairs[:, 1] & (splits > 0)

    def undo(nodes: _Projections) -> _Projections:
        is_real, split = map(
            jax.lax.optimization_barrier,
            jax.lax.top_k(ready(nodes).astype(np.float32), capacity.batch),
        )
        children = (2 * split[:, None] + np.array([[1, 2]], np.int32)).ravel() % nowhere
        parents, (history, halves) = tree.parents[split], nodes.take(children)
        least = judged(children, history, halves, nodes.below[children])[0]
        history, halves, least = jax.tree.map(
            lambda array: array.reshape(len(split), 2, *array.shape[1:]), (history, halves, least)
        )
        coarse, detail = jax.vmap(_two_scale)(halves, tree.nodes(parents).axis)
        history = jax.vmap(losses.merged)(history, coarse[:, None], detail[:, None])
        below = least[:, 0] + least[:, 1]
        is_leaf = judged(parents, history, coarse, below)[1]
        new = _Projections(coarse, history, below, is_leaf, losses.may_merge(history))
        parents, children = (
            jnp.where(is_real.repeat(len(rows) // len(split)) > 0, rows, nowhere)
            for rows in (parents, children)
        )
        nodes = nodes._replace(is_ready=nodes.is_ready.at[children].set(False, mode="drop"))
        return jax.tree.map(lambda a, rows: a.at[parents].set(rows, mode="drop"), nodes, new)

    below = jnp.full_like(tree.size, np.inf, np.float32, (nowhere, len(penalties)))
    stays = jnp.broadcast_to((tree.is_leaf | (splits == 0))[:, None], below.shape)
    nodes = _Projections(tree.coefficients, losses.history(), below, stays, tree.is_leaf)
    # A step that is not full lowers the height of what is left, as in Graham's list scheduling.
    most = (
        capacity.cells // capacity.batch + capacity.level * len(capacity.domain) + capacity.segments
    )
    nodes = repeat_while(lambda nodes: ready(nodes).any(), undo, nodes, min(most, capacity.cells))
    root = jnp.zeros(1, np.int32)
    return nodes, judged(root, *nodes.take(root), nodes.below[root])[0][0]


def _holds_a_break(problem: TracedProblem, tree: CellTree, rows: Array) -> Bool[Array, " rows"]:
    nodes, found = tree.nodes(rows), jnp.zeros(len(rows), bool)
    for count, low, width in zip(problem.capacity.breaks, nodes.low.T, nodes.width.T):
        offsets = reference_edges(count)[None, 1:-1].astype(low.dtype) - low[:, None]
        found |= ((offsets > 0) & (offsets < width[:, None])).any(axis=1)
    return found


def _from_the_root(tree: CellTree, splits: Array, is_leaf: Array) -> Bool[Array, " nodes"]:
    """Which nodes have no ancestor that becomes a leaf."""
    rows = jnp.arange(len(is_leaf), dtype=jnp.int32)
    parents = tree.parents[(rows - 1) // 2]
    is_linked = (rows > 0) & (rows <= 2 * splits) & ~is_leaf[parents]
    return ends_of_chains(jnp.where(is_linked, parents, rows)) == 0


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


def _numbered(
    tree: CellTree, is_cell: Array, is_split: Array
) -> tuple[Int[Array, " cells"], Bool[Array, " cells"], Float[Array, "cells 4"]]:
    """The nodes of the cells, which rows are in use, and the splits as `Partition` holds them.

    A parent comes before its children.
    """
    capacity, kinds = len(tree.parents), jnp.stack([is_cell, is_split])
    rows, counts = np.arange(capacity, dtype=np.int32), kinds.cumsum(axis=1, dtype=jnp.int32)
    places = jnp.where(kinds, counts + np.array([[-1], [capacity - 1]], np.int32), 2 * capacity)
    own = np.tile(np.arange(len(is_cell), dtype=np.int32), (2, 1))
    leaves, inner = jnp.zeros_like(counts[0]).at[places].set(own, mode="drop").reshape(2, -1)

    link = jnp.where(is_cell, -counts[0], counts[1] - 1)
    parents = jnp.where(rows < tree.splits, tree.parents, len(link))
    lower = jnp.zeros_like(link).at[parents].set(2 * rows + 1, mode="drop")[inner]
    children = [jnp.where(is_split[inner], link[lower + n], -1) for n in (0, 1)]
    nodes = tree.nodes(inner)
    axis, middle = nodes.axis, nodes.low + nodes.width / 2
    position = jnp.where(axis == 0, middle[:, 0], middle[:, -1])
    links = jnp.stack([a.astype(position.dtype) for a in (axis, position, *children)], axis=1)
    return leaves, counts[0, -1] > rows, links


def _least(array: Array) -> Array:
    """The minimum over the second dimension. On a CPU `min` takes several times as long here."""
    top = np.array(np.inf, array.dtype)
    return jax.lax.reduce(array, top, lambda a, b: jnp.where(a < b, a, b), [1])


def _two_scale(halves: Blocks, axis: Array) -> tuple[Array, Array]:
    """The L2 projection of two halves' polynomials on their parent, and its multiwavelet detail."""

    def split_axis_first(blocks: Blocks) -> Blocks:
        return blocks if blocks.ndim == 3 else jnp.where(axis == 0, blocks, blocks.swapaxes(1, 2))

    both = along(two_scale_matrix(), split_axis_first(halves).reshape(-1, *halves.shape[2:]), 0)
    coarse, detail = both.reshape(halves.shape)
    return split_axis_first(coarse[None])[0], detail


def _terms(axes: int) -> np.ndarray:
    return kept(axes).sum(axis=1).astype(np.float32)
