"""Exact sums of Legendre series on two partitions, in traced arrays of a fixed capacity."""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from jaxquark._util.arrays import einsum, matmul
from jaxquark._util.transforms import repeat_while, varying_like
from jaxquark.formats.cells import CellData
from jaxquark.formats.partition import AXIS, DEGREE, LOWER, POSITION, UNUSED, UPPER, Partition


class Descent(NamedTuple):
    """The cells of a growing partition, each on its way down two trees."""

    low: Float[Array, "cells axes"]
    width: Float[Array, "cells axes"]
    links: Int[Array, "cells 2"]  # where it is in each tree; negative once it is in a cell
    slots: Int[Array, " cells"]  # the entry of the flattened splits that links to it
    splits: Float[Array, "cells 4"]
    used: Int[Array, ""]  # beyond the capacity if that is too small


@partial(jax.jit, static_argnums=2)
def cell_sum(first: CellData, second: CellData, capacity: int) -> tuple[CellData, Bool[Array, ""]]:
    """The sum on the common refinement of both partitions, and whether that has room. Else NaN."""
    partitions = jax.lax.stop_gradient((first.partition, second.partition))
    low, width, links, _, splits, count = _refinement(*partitions, capacity)
    fits, used = count <= capacity, jnp.arange(capacity) < count
    parts = map(restricted, (first, second), jnp.maximum(-1 - links.T, 0), [low] * 2, [width] * 2)
    blocks, degrees, diverges = zip(*parts)
    is_valid = fits & partitions[0].is_intact & partitions[1].is_intact
    total = (blocks[0] + blocks[1]) * jnp.where(is_valid, 1, np.nan)
    whole = Partition(low, width, jnp.maximum(*degrees), splits, jnp.maximum(*diverges))
    return padded(CellData(total, whole), used), fits


def restricted(data: CellData, rows: Array, low: Array, width: Array) -> tuple[Array, Array, Array]:
    """The coefficients, the degrees and the marks of poles on parts of the cells in some rows."""
    own = jax.lax.stop_gradient(data.partition)
    parts = (low - own.low[rows]) / own.width[rows], width / own.width[rows]
    return _restricted(data.coefficients[rows], *parts), own.degrees[rows], own.diverges[rows]


def padded(data: CellData, used: Bool[Array, " cells"]) -> CellData:
    """With the filling of the rows that are not in use."""

    def filled(rows: Array, fill: float) -> Array:
        return jnp.where(used.reshape(-1, *[1] * (rows.ndim - 1)), rows, fill)

    return CellData(filled(data.coefficients, 0), Partition(*map(filled, data.partition, UNUSED)))


def _refinement(first: Partition, second: Partition, capacity: int) -> Descent:
    """All cells follow one split at a step. A split that crosses a cell halves it."""
    both, (_, axes), dtype = (
        jnp.concatenate([first.splits, second.splits]),
        first.low.shape,
        first.low.dtype,
    )
    rows, nowhere = jnp.arange(capacity, dtype=np.int32), 4 * capacity

    def is_moving(state: Descent) -> Bool[Array, " cells"]:
        return (state.links >= 0).any(axis=1) & (rows < state.used) & (state.used <= capacity)

    def step(state: Descent) -> Descent:
        low, width, links, slots, splits, count = state
        tree = (links[:, 0] < 0).astype(np.int32)
        split = both[tree * len(first.splits) + jnp.maximum(links[rows, tree], 0)]
        is_axis = split[:, AXIS, None] == np.arange(axes, dtype=dtype)[None]
        offset = split[:, POSITION] - jnp.where(is_axis, low, 0).sum(axis=1)
        moves = is_moving(state)
        cuts = moves & (offset > 0) & (offset < jnp.where(is_axis, width, 0).sum(axis=1))
        new = jnp.where(cuts, count + jnp.cumsum(cuts, dtype=np.int32) - 1, capacity + 1)

        def following(link: Array) -> Array:
            link = jnp.where((link < 0) | (link > links[rows, tree]), link, -1)  # or it is damaged
            return links.at[rows, tree].set(
                jnp.where(moves, link.astype(np.int32), links[rows, tree])
            )

        half = jnp.where(is_axis & cuts[:, None], width / 2, 0)
        made = jnp.stack([split[:, AXIS], split[:, POSITION], -1 - rows, -1 - new], 1, dtype=dtype)
        splits = splits.at[new - 1].set(made, mode="drop").ravel()
        splits = splits.at[jnp.where(cuts, slots, nowhere)].set(
            (new - 1).astype(dtype), mode="drop"
        )
        lower = (
            low,
            width - half,
            following(jnp.where(offset > 0, split[:, LOWER], split[:, UPPER])),
        )
        upper = low + half, width - half, following(split[:, UPPER]), 4 * (new - 1) + UPPER
        pairs = zip((*lower, jnp.where(cuts, 4 * (new - 1) + LOWER, slots)), upper)
        low, width, links, slots = (own.at[new].set(other, mode="drop") for own, other in pairs)
        return Descent(
            low, width, links, slots, splits.reshape(-1, 4), count + cuts.sum(dtype=np.int32)
        )

    roots = [jnp.where(p.splits[0, LOWER] == p.splits[0, UPPER], -1, 0) for p in (first, second)]
    start = Descent(
        jnp.zeros((capacity, axes), dtype),
        jnp.ones((capacity, axes), dtype),
        jnp.tile(jnp.stack(roots, dtype=np.int32), (capacity, 1)),
        jnp.full(capacity, nowhere, np.int32),
        jnp.full((capacity, 4), -1, dtype).at[0, :2].set(np.array([0, 0.5], dtype)),
        jnp.ones((), np.int32),
    )
    return repeat_while(lambda s: is_moving(s).any(), step, varying_like(start, (first, second)))


def _restricted(blocks: Array, start: Float[Array, "cells axes"], share: Array) -> Array:
    """Series on parts of their cells, by the three-term recurrence of the Legendre polynomials.

    Unlike quadrature, it leaves no rounding noise in the high degrees of a tiny part.
    """
    n = np.arange(1, DEGREE + 1)
    steps = n / np.sqrt(4 * n**2 - 1)
    jacobi = (np.diag(steps, 1) + np.diag(steps, -1)).astype(share.dtype)
    for axis, (low, ratio) in enumerate(zip(start.T[..., None], share.T[..., None]), 1):
        columns = [0 * ratio, jnp.sqrt(ratio) * np.eye(1, DEGREE + 1, dtype=share.dtype)]
        for before, step in zip([0, *steps.tolist()], steps.tolist()):
            times_x = (2 * low + ratio - 1) * columns[-1] + ratio * matmul(columns[-1], jacobi)
            columns.append((times_x - before * columns[-2]) / step)
        matrices = jnp.stack(columns[1:], axis=2).astype(blocks.dtype)
        blocks = jnp.moveaxis(
            einsum("cij,cj...->ci...", matrices, jnp.moveaxis(blocks, axis, 1)), 1, axis
        )
    return blocks
