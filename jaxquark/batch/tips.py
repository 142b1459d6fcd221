"""The traced search for the tip of a cusp on one leaf, which the samples and check points miss."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Inexact, Int

from jaxquark._util.lockstep import repeat, repeat_while
from jaxquark.axis.map import Domain
from jaxquark.formats.synthesis import in_basis
from jaxquark.frame import hats
from jaxquark.sampling.sizes import ByOutput
from jaxquark.sampling.traceable import sample
from jaxquark.sampling.worst import DISTANCES, extrapolated

GAPS = {1: 64, 2: 24}  # of a grid along each axis; on fewer, the waves of the error hide a tip
REACH = 2  # gaps that a step keeps on each side, as a tip may be that far from the sharpest point
# A search ends at a fourth difference below this share of the error that is allowed or found. The
# tip of |x|^p lies up to 1/p of those beyond the points.
FLAT = 1 / 200
STEPS = 20  # which take a grid to the spacing of floats

Lines = Float[Array, "axes m"]


class Probe(NamedTuple):
    """A leaf, the sum of the terms on it, and the error that this may have."""

    block: Inexact[Array, "*shapes outputs"]
    low: Float[Array, " axes"]
    width: Float[Array, " axes"]
    inside: Float[Array, "axes 2"]
    inward: Int[Array, " axes"]
    allowed: ByOutput


def largest_miss(
    g: Callable[..., Any], domain: Domain, probe: Probe, lengths: Callable[[Array], Array]
) -> ByOutput:
    """On ever smaller grids around the sharpest point, and at an end that they cannot reach."""
    (powers,) = in_basis(hats.to_powers(len(probe.block)), probe.block[None])
    low, width, inward = probe.low[:, None], probe.width[:, None], probe.inward[:, None]
    axes, gaps = len(domain), GAPS[len(domain)]

    def grid(window: Float[Array, "axes 2"]) -> Lines:
        return window[:, :1] + jnp.diff(window) * np.linspace(0, 1, gaps + 1)[None]

    def values_at(t: Lines) -> Array:
        return sample(g, tuple(side.point(s)[None] for side, s in zip(domain, t)))

    def residual(t: Lines, values: Array) -> Inexact[Array, "*m outputs"]:
        fit = powers
        for u in 2 * (t - low) / width - 1:
            fit = jnp.polyval(fit[::-1, ..., None], u.reshape(*[1] * (fit.ndim - 1), -1))
        return jnp.moveaxis(fit - values.reshape(fit.shape), 0, -1)

    def moduli(misses: Array) -> Float[Array, "points columns"]:
        """An isolated point at which g is not finite tells nothing."""
        return lengths(jnp.where(jnp.isfinite(misses), misses, 0).reshape(-1, misses.shape[-1]))

    def step(state: tuple) -> tuple:
        count, window, found, _ = state
        misses = residual(t := grid(window), values_at(t))
        found = jnp.maximum(found, moduli(misses).max(axis=0))
        sharp = sum(moduli(_fourth_differences(misses, axis)) for axis in range(axes))
        sharp = (sharp / jnp.maximum(probe.allowed, found)[None]).max(axis=1)
        best = jnp.stack(jnp.unravel_index(sharp.argmax(), misses.shape[:-1]))
        around = best.clip(2, gaps - 2)[:, None] + np.array([[-REACH, REACH]])
        around = jnp.where(around < 2, 0, jnp.where(around > gaps - 2, gaps, around))
        return count + 1, jnp.take_along_axis(t, around, 1), found, sharp.max()

    def at_end(_: Array, found: ByOutput) -> ByOutput:
        t = jnp.select([inward > 0, inward < 0], [low, low + width], grid(probe.inside))
        margins = inward * np.c_[[side.margin for side in domain]]
        limits = extrapolated(*jax.vmap(lambda n: values_at(t + n * margins))(DISTANCES))
        return jnp.maximum(found, moduli(residual(t, limits)).max(axis=0) * inward.any())

    first: tuple = 0, probe.inside, jnp.zeros_like(probe.allowed), 1.0
    found = repeat_while(lambda state: (state[0] < STEPS) & (state[3] > FLAT), step, first)[2]
    return repeat(inward.any().astype(int), at_end, found)


def _fourth_differences(array: Array, axis: int) -> Array:
    """The two points at each end have those of the third."""
    return jnp.pad(
        jnp.diff(array, 4, axis), [(2 * (n == axis),) * 2 for n in range(array.ndim)], "edge"
    )
