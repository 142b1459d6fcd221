"""New leaves: their interpolants, and the errors that their top degrees suggest."""

from functools import partial, reduce
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from jaxquark._util.precision import HEADROOM
from jaxquark.formats.partition import DEGREE
from jaxquark.pointwise.bisection import NOISE
from jaxquark.sampling import interpolants
from jaxquark.sampling.interpolants import Blocks, ByAxis
from jaxquark.sampling.max_sampler import PEAK
from jaxquark.traced import cell_bounds
from jaxquark.traced.cell_bounds import Grids
from jaxquark.traced.cell_tree import Misses, Nodes, shares_by_axis
from jaxquark.traced.problem import TracedProblem
from jaxquark.traced.scales import Seen, TracedTolerance


class _Estimate(NamedTuple):
    coefficients: Blocks
    is_finite: Bool[Array, "cells 1"]
    size: Float[Array, " cells"]
    tails: ByAxis
    noise: ByAxis


def sampled(problem: TracedProblem, nodes: Nodes, values: Grids) -> tuple[Nodes, Blocks]:
    """These nodes as leaves that are not verified yet, and their interpolants. The norm is L2."""
    found = _in_l2(nodes.width, _spacing(problem, nodes), jnp.moveaxis(values, 1, -1))
    nodes = _unverified(problem, nodes, found)
    return nodes.with_errors(jnp.where(found.is_finite, found.tails, jnp.inf)), found.coefficients


def sampled_pointwise(
    problem: TracedProblem, seen: Seen, bounds: TracedTolerance, nodes: Nodes, values: Grids
) -> tuple[Nodes, Blocks, Misses]:
    """The same in a pointwise norm, with the root mean squares of each group as largest values."""
    low, width, blocks = nodes.low, nodes.width, jnp.moveaxis(values, 1, -1)
    groups = blocks.reshape(*blocks.shape[:-1], -1, problem.groups)
    in_l2 = partial(_in_l2, width, _spacing(problem, nodes))
    found = jax.vmap(in_l2, -1, _Estimate(-1, 1, 1, 1, 1))(groups)  # type: ignore[arg-type]
    coefficients, is_finite = found.coefficients.reshape(blocks.shape), found.is_finite.all(axis=1)
    peak = PEAK * jax.lax.rsqrt(width).prod(axis=1)[:, None, None]

    moduli, tails = cell_bounds.group_lengths(problem, values), peak * found.tails
    points = jnp.stack(interpolants.node_lines(low, width), 1)
    least = interpolants.least_between(interpolants.as_lines(moduli), points, 1)
    errors = cell_bounds.by_axis(problem, reduce(jnp.hypot, tails.T).T, tails, coefficients, width)
    largest = cell_bounds.largest(moduli)
    misses = Misses(
        least=seen.on_cells(problem, low, width, least),
        largest=largest,
        reach=Misses.reach_of(problem, least, largest),
        errors=jnp.where(is_finite[..., None], errors, jnp.inf),
        noise=peak * found.noise,
    )
    tails = shares_by_axis(errors, bounds.allowed(misses.least)).max(axis=1)
    found = _Estimate(coefficients, is_finite, nodes.size, tails, jnp.zeros_like(low))
    return _unverified(problem, nodes, found), coefficients, misses


def _spacing(problem: TracedProblem, nodes: Nodes) -> ByAxis:
    return interpolants.spacings(problem.capacity.domain, nodes.low, nodes.low + nodes.width)


def _unverified(problem: TracedProblem, nodes: Nodes, found: _Estimate) -> Nodes:
    can_split = interpolants.can_split(
        nodes.width, _spacing(problem, nodes), problem.capacity.level
    )
    return nodes._replace(
        size=found.size,
        unverified=jnp.ones_like(nodes.size),
        noise=jnp.where(found.is_finite & can_split, found.noise, jnp.inf),
        tail=found.tails,
    )


def _in_l2(width: ByAxis, spacing: ByAxis, values: Blocks) -> _Estimate:
    limits = np.finfo(width.dtype)
    # Zero stands in where f is undefined, and a split moves the nodes off an isolated such point.
    # A cell is given up if f is undefined on nodes from one end of it to the other.
    across = values.reshape(len(width), -1, values.shape[-1])[:, ::DEGREE]
    is_void = jnp.isnan(across).all(axis=1).any(axis=1, keepdims=True)
    values, sizes = (jnp.where(jnp.isnan(values), 0, v) for v in (values, abs(values)))
    scale = jnp.maximum(sizes.reshape(len(width), -1).sum(axis=1, keepdims=True), limits.tiny)
    unit = interpolants.interpolate(
        values * interpolants.by_cell(1 / scale, values), jnp.ones_like(width)
    )
    is_finite = (scale < 1 / limits.tiny) & ~is_void
    scale = jnp.where(is_finite, scale, 0) * jnp.sqrt(width).prod(axis=1, keepdims=True)

    spectra = interpolants.spectra_sq(unit)
    size = scale * jnp.sqrt(spectra[:, :1].sum(axis=2))
    tails = scale * jnp.sqrt(interpolants.tails_sq(spectra))
    rounding = (
        scale * jnp.sqrt(interpolants.rounding_sq(spectra, width, spacing)) + limits.eps / 2 * size
    )
    noise = NOISE * rounding + HEADROOM * limits.tiny
    return _Estimate(unit * interpolants.by_cell(scale, unit), is_finite, size[:, 0], tails, noise)
