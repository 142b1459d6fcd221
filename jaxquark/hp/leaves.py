"""New leaves: their interpolants, and the errors that their top degrees suggest."""

from functools import partial, reduce
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from jaxquark._util.precision import HEADROOM
from jaxquark.formats.cells import DEGREE
from jaxquark.hp import pointwise
from jaxquark.hp.nodes import Nodes
from jaxquark.hp.problem import TracedProblem
from jaxquark.sampling import cells
from jaxquark.sampling.cells import Blocks, ByAxis
from jaxquark.sampling.pointwise import PEAK

NOISE = 4  # times the rounding of the nodes: check points are rounded too, and so is f's arithmetic


class _Estimate(NamedTuple):
    coefficients: Blocks
    is_finite: Bool[Array, "cells 1"]
    size: Float[Array, " cells"]
    tails: ByAxis
    noise: ByAxis


def sampled(problem: TracedProblem, nodes: Nodes) -> tuple[Nodes, Blocks]:
    """These nodes as leaves that are not verified yet, and their interpolants."""
    low, width = nodes.low, nodes.width
    values = problem.sample(cells.node_lines(low, width))
    spacing = cells.spacings(problem.capacity.domain, low, low + width)
    if problem.is_pointwise:
        found = _in_pointwise_norm(problem, nodes, spacing, values)
    else:
        found = _in_l2(width, spacing, jnp.moveaxis(values, 1, -1))
    free = found.is_finite & cells.can_split(width, spacing, problem.capacity.level)
    nodes = nodes._replace(
        size=found.size,
        unverified=jnp.ones_like(nodes.size),
        noise=jnp.where(free, found.noise, jnp.inf),
        tail=found.tails,
    )
    return nodes.with_errors(jnp.where(found.is_finite, found.tails, jnp.inf)), found.coefficients


def _in_l2(width: ByAxis, spacing: ByAxis, values: Blocks) -> _Estimate:
    limits = np.finfo(width.dtype)
    # Zero stands in where f is undefined, and a split moves the nodes off an isolated such point.
    # A cell is given up if f is undefined on nodes from one end of it to the other.
    across = values.reshape(len(width), -1, values.shape[-1])[:, ::DEGREE]
    is_void = jnp.isnan(across).all(axis=1).any(axis=1, keepdims=True)
    values, sizes = (jnp.where(jnp.isnan(values), 0, v) for v in (values, abs(values)))
    scale = jnp.maximum(sizes.reshape(len(width), -1).sum(axis=1, keepdims=True), limits.tiny)
    unit = cells.interpolate(values * cells.by_cell(1 / scale, values), jnp.ones_like(width))
    is_finite = (scale < 1 / limits.tiny) & ~is_void
    scale = jnp.where(is_finite, scale, 0) * jnp.sqrt(width).prod(axis=1, keepdims=True)

    spectra = cells.spectra_sq(unit)
    size = scale * jnp.sqrt(spectra[:, :1].sum(axis=2))
    tails = scale * jnp.sqrt(cells.tails_sq(spectra))
    rounding = scale * jnp.sqrt(cells.rounding_sq(spectra, width, spacing)) + limits.eps / 2 * size
    noise = NOISE * rounding + HEADROOM * limits.tiny
    return _Estimate(unit * cells.by_cell(scale, unit), is_finite, size[:, 0], tails, noise)


def _in_pointwise_norm(
    problem: TracedProblem, nodes: Nodes, spacing: ByAxis, values: Array
) -> _Estimate:
    """The root mean squares of each group, as largest values and with their weights.

    The noise has the weight of the largest |f|, as splits can bring the least up to that.
    """
    width, blocks = nodes.width, jnp.moveaxis(values, 1, -1)
    groups = blocks.reshape(*blocks.shape[:-1], -1, problem.groups)
    found = jax.vmap(partial(_in_l2, width, spacing), -1, _Estimate(-1, 1, 1, 1, 1))(groups)  # type: ignore[arg-type]
    coefficients = found.coefficients.reshape(blocks.shape)
    peak = PEAK * jax.lax.rsqrt(width).prod(axis=1)[:, None, None]

    sizes = pointwise.lengths(problem, values)
    size = pointwise.largest(sizes)
    least = cells.least_between(sizes, jnp.stack(cells.node_lines(nodes.low, width), 1), 1)
    tails = peak * found.tails
    error = pointwise.weighted(problem, reduce(jnp.hypot, jnp.moveaxis(tails, 2, 0)), least)
    roughness = pointwise.roughness(problem, tails, least, coefficients, width)
    noise = pointwise.weighted(problem, peak * found.noise, size)
    errors = pointwise.by_axis(error, roughness)
    return _Estimate(coefficients, found.is_finite.all(axis=1), size.max(axis=1), errors, noise)
