"""Check points of a traced build that close in on the places which the user has named."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from jaxquark._util.lockstep import varying_like
from jaxquark.formats.cells import sum_series
from jaxquark.hp.nodes import CellTree
from jaxquark.hp.problem import TracedProblem
from jaxquark.sampling import cells
from jaxquark.sampling.cells import ByAxis
from jaxquark.sampling.checks import NEAR_A_POINT, graded_offsets

APART = 4  # floats between a check point and its place, at which f may be infinite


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
        gaps = cells.spacings(problem.capacity.domain, points, points)
        counts = holds.any(axis=1) & ((extents > APART * gaps) & (points > 0)).all(axis=1)
        leaves = holds.argmax(axis=1)
        cell = tree.coefficients[leaves], low[leaves], width[leaves]
        fit = sum_series(*cell, tuple(points.T), (0,) * low.shape[1])
        values = problem.sample(list(points.T[..., None])).reshape(fit.shape)
        errors = error(values - fit, jnp.minimum(extents, width[leaves]))
        axis = jnp.argmax(width[leaves] / extents, axis=1)
        errors = jnp.where(cells.by_cell(counts, errors), errors, 0)
        return found.at[leaves, axis].max(errors), None

    found = jnp.zeros_like(low, shape=low.shape + groups)
    return jax.lax.scan(look, found, problem.aim.places)[0] if len(problem.aim.places) else found
