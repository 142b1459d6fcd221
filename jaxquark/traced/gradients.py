"""Derivatives of a build in what f closes over: those of its interpolants on the final cells."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool

from jaxquark._util.transforms import tangent_of
from jaxquark.sampling import interpolants
from jaxquark.traced.build import Built
from jaxquark.traced.problem import TracedProblem

STEP = 4  # spacings, by which a node leaves a singular point


def coefficient_tangents(problem: TracedProblem, built: Built) -> Array:
    """Zeros that carry the derivatives of the coefficients.

    They have all degrees, since a degree that f lacks may be the one that its parameter changes.
    """
    partition = built.partition
    used = partition.degrees[:, :1] >= 0
    low, width = (jnp.where(used, array, array[:1]) for array in (partition.low, partition.width))
    lines = interpolants.node_lines(low, width)
    steps = STEP * interpolants.spacings(problem.capacity.domain, low, low + width)
    singular = _singular(
        problem._replace(arguments=jax.lax.stop_gradient(problem.arguments)), lines
    )
    lines = [jnp.where(bad, t + step[:, None], t) for t, bad, step in zip(lines, singular, steps.T)]
    values = jnp.moveaxis(problem.sample(lines), 1, -1)
    values *= jnp.where(jnp.isnan(built.error), jnp.nan, 1)  # a NaN has no finite gradient
    return tangent_of(problem.as_outputs(interpolants.interpolate(values, width)))


def _singular(problem: TracedProblem, lines: list[Array]) -> list[Bool[Array, "cells nodes"]]:
    """The lines of nodes on which f has no finite slope.

    In float32 a node often rounds onto a cusp, where the derivative in its place is infinite too.
    """

    def slopes(lines: list[Array]) -> list[Array]:
        values, pull_back = jax.vjp(problem.sample, lines)
        return pull_back(1 + 0 * values)[0]

    try:
        return [~jnp.isfinite(slope) for slope in slopes(lines)]
    except Exception:  # f need not be differentiable in reverse mode, or at all
        return [jnp.zeros_like(line, bool) for line in lines]
