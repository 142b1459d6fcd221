"""Integrals between traced limits. They are NaN if the limits are outside or reversed."""

from functools import lru_cache, partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxquark._util.arrays import matmul, pad
from jaxquark._util.placement import placed
from jaxquark._util.precision import working_dtype
from jaxquark.axis.dictionary import Dictionary
from jaxquark.axis.map import AxisMap, Domain, Warp
from jaxquark.axis.running import RunningRule
from jaxquark.formats import integrals
from jaxquark.formats.chain import Orders
from jaxquark.formats.derived import derived
from jaxquark.formats.direct import CACHED_AXES
from jaxquark.formats.points import Reading, Ruler, locate
from jaxquark.formats.space import Space


class TracedRule(NamedTuple):
    """As in an `IntegralRule`, rows of weights beyond the first tell divergence."""

    fixed: Float[Any, " m"]  # points of the unit interval
    moving: Float[Array, " n"]
    weights: Float[Array, "rows m+n"]


@partial(jax.jit, static_argnums=(0, 1))
def traced_moments(side: AxisMap, elements: Dictionary, limits: Array) -> Float[Array, "rows n"]:
    """The rows of the rule, applied to each element."""
    if primitives := integrals.integrated(side, elements):
        t, _, is_valid = _located(side, limits)
        return jnp.diff(primitives.evaluate(t), axis=0) * jnp.where(is_valid, side.width, np.nan)
    fixed, moving, weights = _rule(side, elements, limits, False)
    values = jax.lax.optimization_barrier(elements.sample(fixed).astype(limits.dtype))
    moved = matmul(weights[:, len(fixed) :], elements.evaluate(moving))
    return matmul(weights[:, : len(fixed)], values) + moved


def as_limits(box: Any, domain: Domain) -> Float[Array, "axes 2"]:
    try:
        limits = jnp.atleast_2d(jnp.asarray(box, working_dtype()))
    except (TypeError, ValueError):
        limits = jnp.zeros(0)
    integrals.check_pairs(limits, box, domain)
    return limits


@lru_cache(CACHED_AXES)
def running_rule(side: AxisMap, elements: Dictionary, is_linked: bool) -> RunningRule:
    return RunningRule.of(side, *integrals.panels_for(elements, is_linked))


def _located(side: AxisMap, limits: Float[Array, "2"]) -> tuple[Array, Ruler, Array]:
    """The limits on the unit interval, and whether they are inside and in order."""
    ruler = Reading(side, limits.dtype, float(np.finfo(limits.dtype).eps), False).ruler
    ruler = jax.lax.optimization_barrier(ruler)
    t, is_defined, _ = locate(limits, ruler, "nan")
    return t, ruler, is_defined.all() & (limits[0] <= limits[1])


def _rule(
    side: AxisMap, elements: Dictionary, limits: Float[Array, "2"], is_linked: bool
) -> TracedRule:
    rule, dtype = running_rule(side, elements, is_linked), limits.dtype
    t, ruler, is_valid = _located(side, limits)
    z = t if side.is_affine else jnp.where(is_valid, limits, rule.edges[0].item())
    for end, (outermost, _) in rule.tails.items():
        z = jnp.where(limits == side[end], outermost, z)
    whole, nodes, parts = rule.up_to(z)
    counted = ((rule.panels < whole[1]) * 1 - (rule.panels < whole[0]) * 1).astype(dtype)
    if side.warp is Warp.WRAP:
        counted += jnp.diff(jnp.round(jax.lax.stop_gradient((limits - side.low) / side.width - t)))
    fixed, rows = [rule.points], 1 + 2 * len(rule.tails)
    weights = [np.eye(rows, 1, dtype=dtype) * (rule.weights.astype(dtype) * counted)[None]]
    for n, (end, (_, tail)) in enumerate(rule.tails.items()):
        own = pad(np.insert(tail.weights, [1] * 2 * n, 0, axis=0), rows) * tail.length
        is_reached = (limits[end] == side[end]) & (limits[1 - end] != side[end])
        fixed.append(tail.points)
        weights.append(jnp.where(is_reached, own.astype(dtype), 0))
    weights.append(np.eye(rows, 1, dtype=dtype) * jnp.concatenate([-parts[0], parts[1]])[None])
    moving = nodes.ravel() if side.is_affine else locate(nodes.ravel(), ruler, "clamp")[0]
    factor = jnp.where(is_valid, rule.length, np.nan)
    return TracedRule(np.concatenate(fixed), moving, jnp.concatenate(weights, axis=1) * factor)


@placed
def integral(
    space: Space, coefficients: Array, box: Any, error: float | None, orders: Orders = ()
) -> Array:
    """The integral of the values or of a derivative over a box."""
    limits = as_limits(box, space.domain)
    if space.link:
        rule = jax.jit(_rule, static_argnums=(0, 1, 3))
        rules = [rule(*own, True) for own in zip(space.domain, space.axes, limits)]
        points = [jnp.concatenate([own.fixed, own.moving]) for own in rules]
        rows = [own.weights for own in rules]
        totals = integrals.contracted(
            rows, integrals.linked_values(space, coefficients, points, orders)
        )
    else:
        space = derived(space, orders)
        rows = list(map(traced_moments, space.domain, space.axes, limits))
        totals = integrals.against_terms(rows, space, coefficients)
        totals *= integrals.on_leaves(
            space, coefficients, dict(enumerate(limits)), dict(enumerate(rows))
        )
    return totals[(0,) * len(rows)] * _convergence(totals, len(rows), space, coefficients, error)


@placed
def integral_along(
    space: Space, coefficients: Array, axis: int, limits: Any, error: float | None
) -> Array:
    """The integral along one of two axes, as coefficients of the other axis's elements."""
    side, elements = space.domain[axis], space.axes[axis]
    (limits,) = as_limits(limits, (side,))
    rows = traced_moments(side, elements, limits)
    totals = integrals.against_terms([rows], space, coefficients, axis)
    totals *= integrals.on_leaves(space, coefficients, {axis: limits}, {axis: rows})
    sizes = integrals.as_functions_of(space.axes[1 - axis], totals)
    return totals[0] * _convergence(sizes, 1, space, coefficients, error)


def _convergence(totals: Array, axes: int, space: Space, coefficients: Array, error: Any) -> Any:
    """1, or NaN if the integral diverges."""
    if max(totals.shape[:axes]) == 1:
        return 1
    return integrals.check_tails(totals, axes, integrals.norm(space, coefficients), error)
