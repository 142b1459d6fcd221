"""Integrals and norms of a tensor train, from quadrature that is exact for its elements."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxquark._util.arrays import einsum, is_traced, module_of
from jaxquark._util.placement import alike, namespace, placed
from jaxquark._util.tangents import tangent_of
from jaxquark.axis.map import AxisMap
from jaxquark.axis.system import r_factor_of
from jaxquark.formats import integrals
from jaxquark.formats.host_train import HostTrain
from jaxquark.formats.traced_integrals import traced_moments
from jaxquark.formats.train_space import TrainBlock, TrainSpace
from jaxquark.lowrank.cores import frobenius

DRAWS = 4096  # random points for the integral of |f|, which a warning needs only roughly

Rows = Mapping[int, Float[Any, "rows elements"]]  # linear functionals along some of the axes


@placed
def norm(space: TrainSpace, coefficients: Float[Array, " size"], rows: Rows | None = None) -> Any:
    """The root mean square over the unit box, or along an axis with `rows` the sum over those."""
    given = dict(enumerate(map(r_factor_of, space.axes))) | dict(rows or {})
    blocks, matrices = alike(space.blocks(coefficients), list(given.values()))
    cores = list(map(TrainBlock.applied, blocks, matrices))
    if module_of(cores[0]) is jnp:
        return _differentiable(cores)
    scales = [abs(core).max() or 1 for core in cores]  # squares must neither overflow nor vanish
    return np.asarray(math.prod(scales) * frobenius(list(map(np.divide, cores, scales))))


@jax.jit
def _differentiable(cores: Sequence[Array]) -> Array:
    """The value is from QR. That has no derivative at a deficient rank, but Gram matrices do."""
    largest = jax.lax.stop_gradient(jnp.stack([abs(core).max() for core in cores]))
    scales, gram = jnp.where(largest > 0, largest, 1), jnp.ones((1, 1), largest.dtype)
    cores = list(map(jnp.divide, cores, scales))
    for core in cores:
        gram = einsum("ab,aic,bid->cd", gram, core, core)
    squared = frobenius(jax.lax.stop_gradient(cores)) ** 2 + tangent_of(jnp.trace(gram))
    vanishes = squared == 0  # the root has no slope there; take that of the squared norm, zero
    return jnp.where(vanishes, 0, scales.prod() * jnp.sqrt(jnp.where(vanishes, 1, squared)))


def functionals(
    space: TrainSpace, coefficients: Array, limits: Mapping[int, AxisMap], error: float | None
) -> Rows:
    """The integrals of the elements along some axes, once it is clear that the train's converge."""
    all_rows = {n: integrals.moments(space.domain[n], space.axes[n], s) for n, s in limits.items()}
    first = _convergent(space, coefficients, all_rows, error)
    if error and not is_traced(coefficients) and not all(side.is_affine for side in space.domain):
        _check_length(space, np.asarray(coefficients), limits, error)
    lengths = {n: integrals.rule_along(space.lines[n], 0, s).length for n, s in limits.items()}
    return {axis: lengths[axis] * row for axis, row in first.items()}


def traced_functionals(
    space: TrainSpace, coefficients: Array, limits: Mapping[int, Array], error: float | None
) -> Rows:
    """The same between traced limits."""
    all_rows = {n: traced_moments(space.domain[n], space.axes[n], s) for n, s in limits.items()}
    return _convergent(space, coefficients, all_rows, error)


def _convergent(
    space: TrainSpace, coefficients: Array, all_rows: Rows, error: float | None
) -> Rows:
    """The first row of each axis, after the others have shown no divergence."""
    first, factor = {axis: rows[:1] for axis, rows in all_rows.items()}, 1.0
    for axis, rows in all_rows.items():
        if len(rows) > 1:
            sizes = [norm(space, coefficients, first | {axis: row[None]}) for row in rows]
            totals = namespace(*sizes).stack(sizes)
            factor *= integrals.check_tails(totals, 1, norm(space, coefficients), error)
    return {axis: factor * row for axis, row in first.items()}


def _check_length(
    space: TrainSpace, coefficients: np.ndarray, limits: Mapping[int, AxisMap], error: float
) -> None:
    """With the integral of |f| by the Monte Carlo method."""
    fit, random, lines = HostTrain.of(space, coefficients), np.random.default_rng(0), []
    for axis, line in enumerate(space.lines):
        is_given = axis in limits
        rule = (
            integrals.rule_along(line, 0, limits[axis])
            if is_given
            else integrals.mean_rule(line.axes[0])
        )
        weights = abs(integrals.near_weights(rule))
        if not weights.any():
            return
        lines.append(random.choice(rule.points, DRAWS, p=weights / weights.sum()))
    mean = np.linalg.norm(fit(np.stack(lines, axis=1)), axis=1).mean()
    integrals.check_share(error * fit.norm() / (mean or math.inf), error, stacklevel=4)
