"""Whether a jump of f moves with its parameters, which automatic differentiation does not see."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from jaxquark._util.transforms import repeat_while
from jaxquark.sampling import interpolants
from jaxquark.sampling.interpolants import ByAxis
from jaxquark.traced.problem import TracedProblem

INTERVALS = 16  # of a cell, among which a jump is looked for
BESIDE = 64  # floats on each side, over which f changes less than it does at a jump
KEPT = 1 / 8  # the least share of the step across a bracket that a jump in it has
ROUNDINGS = 1000  # of f, which a step must exceed

Steps = Callable[[Array, Array], Array]  # from two sets of values to their weighted distances


class _Brackets(NamedTuple):
    ends: Float[Array, "2 lines cells axes"]
    values: Float[Array, "2 lines cells channels"]


def has_moving_jump(
    f: TracedProblem,
    others: list[TracedProblem],
    low: ByAxis,
    width: ByAxis,
    least: Float[Array, " channels"],
    is_named: Callable[[Array, Array], Array],
) -> Bool[Array, ""]:
    """Find jumps above the `least` by bisection, and see whether all `others` have them elsewhere.

    They are looked for along each axis: across a cell's lower edge, and where f bends most in it.
    """
    limits, scale = np.finfo(low.dtype), jnp.where(least > 0, least, 1)
    along = np.eye(low.shape[1], dtype=low.dtype)[:, None]
    starts = low[None] + width[None] * (1 - along) / np.e
    gaps = BESIDE * interpolants.spacings(f.capacity.domain, low, low + width)[None] * along

    def steps(first: Array, second: Array) -> Array:
        return finite(abs(first - second) / jnp.broadcast_to(scale, first.shape)).max(axis=-1)

    inside = _sharpest(f, steps, starts + gaps / BESIDE, width[None] * along - 2 * gaps / BESIDE)
    ends = jnp.concatenate([inside, jnp.stack([starts - gaps, starts + gaps]).clip(0, 1)], axis=1)
    first = _Brackets(ends, f.at_points(ends))
    enough = KEPT * steps(*first.values)

    def halve(old: _Brackets) -> _Brackets:
        between = f.at_points(middle := old.ends.mean(axis=0))
        is_lower = (steps(old.values[0], between) > steps(between, old.values[1]))[..., None]
        ends, values = (
            jnp.stack([jnp.where(is_lower, lower, new), jnp.where(is_lower, new, upper)])
            for (lower, upper), new in ((old.ends, middle), (old.values, between))
        )
        return _Brackets(ends, values)

    def goes_on(own: _Brackets) -> Array:
        is_open = (own.ends[1] - own.ends[0] > 2 * limits.eps * own.ends[1]).any(axis=-1)
        return jnp.any(is_open & (steps(*own.values) > enough))

    ends, values = repeat_while(goes_on, halve, first, limits.nmant)
    gaps = jnp.concatenate([gaps, gaps])
    outer = jnp.stack([ends[0] - gaps, ends[1] + gaps]).clip(0, 1)

    def is_jump(problem: TracedProblem, values: Array) -> Array:
        rounding = ROUNDINGS * limits.eps * steps(values[0], 0 * values[0])
        return steps(*values) > steps(problem.at_points(outer), values).sum(axis=0) + rounding

    is_moving = is_jump(f, values) & (steps(*values) > jnp.maximum(enough, least.any()))
    for other in others:
        moved = other.at_points(ends)
        is_moving &= ~is_jump(other, moved) & jnp.isfinite(moved).all(axis=(0, 3))
    return jnp.any(is_moving & ~is_named(ends[0], gaps))


def _sharpest(f: TracedProblem, steps: Steps, starts: Array, spans: Array) -> Array:
    """The ends of the interval of each line whose rise differs most from its neighbours'."""
    shares = np.linspace(0, 1, INTERVALS + 1, dtype=starts.dtype).reshape(-1, 1, 1, 1)
    rises = jnp.diff(f.at_points(lines := starts[None] + shares * spans[None]), axis=0)
    bends = steps(rises[1:], rises[:-1])
    outermost = bends[:1] - bends[1:2], bends[-1:] - bends[-2:-1]
    at = jnp.concatenate([outermost[0], jnp.minimum(bends[1:], bends[:-1]), outermost[1]]).argmax(0)
    return jnp.take_along_axis(lines, jnp.stack([at, at + 1])[..., None], 0)


def finite(values: Array) -> Array:
    """With zeros where they are not."""
    return jnp.where(jnp.isfinite(values), values, 0)
