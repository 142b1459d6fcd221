"""Integrals and norms, from quadrature that is exact for the terms."""

from functools import lru_cache
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Inexact

from jaxquark._util.placement import placed
from jaxquark.axis.dictionary import Dictionary
from jaxquark.axis.map import AxisMap, Domain
from jaxquark.axis.quadrature import gauss
from jaxquark.axis.system import r_factor_of
from jaxquark.formats.dense import dense
from jaxquark.formats.direct import CACHED_AXES
from jaxquark.formats.points import ROUNDINGS
from jaxquark.formats.space import Space


def as_axis(axis: Any, domain: Domain) -> int:
    """Check a user's axis. A negative one counts from the last, as in NumPy."""
    return np.lib.array_utils.normalize_axis_index(axis, len(domain))


def as_box(box: Any, domain: Domain) -> Domain:
    """Check a user's limits of integration. None means all of the domain."""
    if box is None:
        return domain
    try:
        limits = np.atleast_2d(np.asarray(box, float))
    except (TypeError, ValueError):
        limits = np.zeros(0)
    if limits.shape != (len(domain), 2):
        raise ValueError(
            f"The limits must be a pair (low, high) of numbers that are not traced, for each of "
            f"the sides {list(domain)}; got {box!r}."
        )
    sides = tuple(AxisMap(*pair) for pair in limits.tolist())
    for side, whole in zip(sides, domain):
        slack = ROUNDINGS * whole.spacing * whole.width
        if not whole.low - slack <= side.low <= side.high <= whole.high + slack:
            raise ValueError(
                f"The limits {side} must lie within the domain's side {whole}, the lower one first."
            )
    return sides


@placed
def integral(space: Space, coefficients: Inexact[Array, "terms *outputs"], box: Any) -> Array:
    """The integral over a box within the domain."""
    box = as_box(box, space.domain)
    factors = [_moments(space, axis, side)[space.positions[axis]] for axis, side in enumerate(box)]
    widths = [side.width for side in space.domain]
    return _weighted_sum(np.prod(factors, axis=0), coefficients, np.array(widths))


@placed
def integral_along(
    space: Space, coefficients: Inexact[Array, "terms *outputs"], axis: int, limits: Any
) -> Inexact[Array, "elements *outputs"]:
    """The integral along one of two axes, as coefficients of the other axis's elements."""
    (side,) = as_box(limits, (space.domain[axis],))
    lines = dense(space, coefficients, axis)
    return _weighted_sum(_moments(space, axis, side), lines, np.array([space.domain[axis].width]))


@jax.jit
def _weighted_sum(weights: Array, values: Array, widths: Array) -> Array:
    total = jnp.tensordot(weights, values, 1, precision="highest")
    for width in jax.lax.optimization_barrier(widths):  # their product alone may overflow
        total = total * width
    return total


def _moments(space: Space, axis: int, side: AxisMap) -> Float[np.ndarray, " elements"]:
    """The integrals of an axis's elements over the image of `side` in the unit interval."""
    low, high = np.clip(space.domain[axis].to_unit(np.array(side)), 0, 1).tolist()
    return _unit_moments(space.axes[axis], low, high)


@lru_cache(CACHED_AXES)
def _unit_moments(axis: Dictionary, low: float, high: float) -> np.ndarray:
    breaks = np.union1d(axis.knots[(axis.knots > low) & (axis.knots < high)], [low, high])
    moments = np.zeros(len(axis))
    if low < high:
        points, weights = gauss(breaks, axis.degrees(breaks) + 1)
        for block in axis.blocks(points):
            moments[block.columns] += weights[block.rows] @ block.values
    return moments


@placed
def norm(space: Space, coefficients: Inexact[Array, "terms *outputs"]) -> Float[Array, ""]:
    """The root of the mean over the domain of the squares, summed over the outputs."""
    return _norm([r_factor_of(axis) for axis in space.axes], dense(space, coefficients))


@jax.jit
def _norm(r_factors: list[Array], values: Array) -> Array:
    for axis, factor in enumerate(jax.lax.optimization_barrier(r_factors)):
        values = jnp.tensordot(factor, values, (1, axis), precision="highest")
    scale = jax.lax.stop_gradient(jnp.abs(values).max(initial=0))
    vanishes = scale == 0  # the root has no slope there; take that of the squared norm, zero
    values = values / jnp.where(vanishes, 1, scale)
    return scale * jnp.sqrt(jnp.where(vanishes, 1, (values * values.conj()).real.sum()))
