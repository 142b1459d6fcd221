"""Check points of a traced build that lie off its tiles: near named places, and beside leaves."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from jaxquark._util.transforms import repeat_while, varying_like
from jaxquark.formats.partition import sum_series
from jaxquark.sampling import interpolants
from jaxquark.sampling.check_points import NEAR_A_POINT, graded_offsets
from jaxquark.sampling.interpolants import ByAxis
from jaxquark.traced.cell_bounds import ByGroupAndAxis, group_lengths
from jaxquark.traced.cell_tree import CellTree
from jaxquark.traced.problem import TracedProblem

APART = 4  # floats between a check point and its place, at which f may be infinite
NODES = 32  # whose edges are checked at a time


def worst(
    problem: TracedProblem,
    tree: CellTree,
    chosen: Bool[Array, " nodes"],
    error: Callable[[Array, ByAxis], Array],
    groups: tuple[int, ...] = (),
) -> Float[Array, "nodes axes *groups"]:
    """The error that each chosen leaf's worst point suggests, under the axis to be cut.

    `error` gets the points' residuals, and the extents that they stand for.
    """
    low, width = tree.nodes().low, tree.nodes().width
    offsets = graded_offsets(NEAR_A_POINT, low.shape[1])[0].astype(low.dtype)
    extents = abs(offsets)

    def look(found: Array, place: Array) -> tuple[Array, None]:
        points = varying_like(place[None] + offsets, low)
        holds = ((points[:, None] >= low[None]) & (points[:, None] < (low + width)[None])).all(
            axis=2
        )
        holds &= chosen[None]
        gaps = interpolants.spacings(problem.capacity.domain, points, points)
        counts = holds.any(axis=1) & ((extents > APART * gaps) & (points > 0)).all(axis=1)
        leaves = holds.argmax(axis=1)
        errors = error(
            _residuals(problem, tree, points, leaves), jnp.minimum(extents, width[leaves])
        )
        axis = jnp.argmax(width[leaves] / extents, axis=1)
        errors = jnp.where(interpolants.by_cell(counts, errors), errors, 0)
        return found.at[leaves, axis].max(errors), None

    found = jnp.zeros_like(low, shape=low.shape + groups)
    return jax.lax.scan(look, found, problem.aim.places)[0] if len(problem.aim.places) else found


def beside_edges(problem: TracedProblem, tree: CellTree) -> ByGroupAndAxis:
    """In two variables, each leaf's worst error just beyond the middles of shorter nodes' edges.

    A feature that those have resolved may reach into a large leaf, between its own check points.
    The error is under the axis along the edge.
    """
    nodes, count = tree.nodes(), 2 * tree.splits + 1
    across = np.repeat([0, 1], 2).astype(np.int32)
    shares = np.array([[[0, 0.5], [1, 0.5], [0.5, 0], [0.5, 1]]], nodes.low.dtype)
    partition = tree.partition

    def look(state: tuple[Array, Array]) -> tuple[Array, Array]:
        first, found = state
        rows = first + jnp.arange(NODES, dtype=jnp.int32)
        own = tree.nodes(jnp.where(rows < count, rows, 0))
        points = (own.low[:, None] + own.width[:, None] * shares).reshape(-1, 2)
        gaps = 2 * interpolants.spacings(problem.capacity.domain, points, points)
        points -= jnp.where(np.tile(shares[0] == 0, (NODES, 1)), gaps, 0)
        leaves, along = partition.locate(tuple(points.T)), np.tile(1 - across, NODES)
        is_longer = nodes.width[leaves, along] > own.width[:, 1 - across].ravel()
        counts = is_longer & ((points > 0) & (points < 1)).all(axis=1)
        errors = group_lengths(problem, _residuals(problem, tree, points.clip(0, 1), leaves))
        errors = jnp.where(counts[:, None] & (errors > 0), errors, 0)
        return first + NODES, found.at[leaves, :, along].max(errors)

    none = jnp.zeros_like(nodes.low, shape=(len(nodes.low), problem.groups, 2))
    return repeat_while(lambda s: s[0] < count, look, (jnp.int32(0), none), -(-len(none) // NODES))[
        1
    ]


def _residuals(problem: TracedProblem, tree: CellTree, points: ByAxis, leaves: Array) -> Array:
    """Each channel of f less the polynomial of each point's leaf."""
    nodes = tree.nodes()
    cell = tree.coefficients[leaves], nodes.low[leaves], nodes.width[leaves]
    fit = sum_series(*cell, tuple(points.T), (0,) * points.shape[1])
    return problem.sample(list(points.T[..., None])).reshape(fit.shape) - fit
