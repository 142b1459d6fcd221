"""The largest error of each member on shared terms: on a tensor grid, and by a pattern search."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxquark.fitting.grids import clearance
from jaxquark.formats.evaluation import evaluate
from jaxquark.formats.space import Space
from jaxquark.formats.terms import TermsPlan
from jaxquark.sampling.traceable import Values, sample
from jaxquark.sampling.worst import STENCIL

STARTS = 4
STEPS = 10  # each divides the radius by 4, which leaves 3 % of the tip of a fourth root

Starts = Float[Array, "2 starts axes"]  # points, and the radii around them


def lengths(values: Values, axes: int) -> Array:
    """The Euclidean length of the outputs at each point of some grids."""
    sizes = abs(values).reshape(-1, *values.shape[-axes - 1 :])
    top = sizes.max(axis=0)
    return top * jnp.sqrt(((sizes / jnp.where(top > 0, top, 1)[None]) ** 2).sum(axis=0))


def errors_of(misses: Values, values: Values, axes: int, level: float | None) -> Array:
    """The lengths of the misses, or given a level the largest relative error of an output."""
    if level is None:
        return lengths(misses, axes)
    shares = abs(misses) / jnp.maximum(abs(values), max(level, float(jnp.finfo(values.dtype).tiny)))
    return shares.reshape(-1, *values.shape[-axes - 1 :]).max(axis=0)


def starts_of(errors: Array, lines: list[Array]) -> Starts:
    """The highest peaks on a tensor grid. A sharp one counts for more, as its tip may be hidden."""
    score, is_peak = errors, jnp.ones_like(errors, bool)
    for axis in range(errors.ndim):
        before, after = (jnp.roll(errors, shift, axis) for shift in (1, -1))
        score += errors - jnp.minimum(before, after)
        is_peak &= (errors >= before) & (errors > after)
    score, rows = jnp.where(is_peak, score, 0).reshape(len(errors), -1), jnp.arange(len(errors))
    first = jax.lax.top_k(score.max(axis=1), STARTS)[1]
    indices = [rows[first], score[first].argmax(axis=1)][: errors.ndim]
    gaps = (jnp.pad(jnp.diff(x), 1) for x in lines)
    radii = [jnp.maximum(gap[at], gap[at + 1]) for gap, at in zip(gaps, indices)]
    return jnp.array([[x[at] for x, at in zip(lines, indices)], radii]).swapaxes(1, 2)


def searched(
    g: Callable[..., Any], space: Space, coefficients: Array, starts: Starts, level: float | None
) -> Array:
    """The largest error that a search along one axis at a time finds."""
    dtype, axes = starts.dtype, len(space.domain)
    stencil = np.r_[0, STENCIL].astype(dtype)

    def errors(points: Float[Array, "m axes"]) -> Array:
        values = sample(g, tuple(points.T[..., None]))
        fit = evaluate(TermsPlan(space, "clamp"), coefficients, tuple(points.T))
        found = errors_of(
            jnp.moveaxis(fit, 0, -1).reshape(values.shape) - values, values, axes, level
        ).ravel()
        for side, x in zip(space.domain, points.T):
            gaps = abs(x[:, None] - np.array(side.breaks, dtype)[None])
            found = jnp.where((gaps < clearance(side, dtype)[None]).any(axis=1), 0, found)
        return jnp.where(jnp.isnan(found), 0, found)  # at an isolated point; the grids see regions

    def step(state: Starts, _: None) -> tuple[Starts, Array]:
        points, radii = state
        for axis, side in enumerate(space.domain):
            x = points[:, axis, None] + radii[:, axis, None] * stencil[None]
            tried = (
                points[:, None]
                .repeat(len(stencil), 1)
                .at[..., axis]
                .set(x.clip(*side.inside(dtype)))
            )
            found = errors(tried.reshape(-1, axes)).reshape(x.shape)
            points = tried[np.arange(STARTS), found.argmax(axis=1)]
        return jnp.stack([points, radii / 4]), found.max()

    return jax.lax.scan(step, starts, length=STEPS)[1].max()
