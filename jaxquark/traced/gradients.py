"""Derivatives of a build in what f closes over: the interpolants of f's tangents on its cells."""

from functools import partial

import jax
import jax.numpy as jnp
from jaxtyping import Array

from jaxquark._util.transforms import tangent_of, undefined_if, when_differentiated
from jaxquark.formats.cells import CellData
from jaxquark.formats.partition import DEGREE
from jaxquark.formats.segments import Segments
from jaxquark.sampling import interpolants
from jaxquark.traced.build import Built
from jaxquark.traced.cell_bounds import series
from jaxquark.traced.problem import TracedProblem
from jaxquark.traced.tangents import Resolution, in_use, nodes_of, with_tangents

WIDE = 2.0**-8  # a narrower cell may lie at a pole, where what trimming changes is large


def differentiable(
    problem: TracedProblem, built: Built, segments: list[Segments]
) -> tuple[CellData, Array]:
    """The cells with the derivatives of their coefficients, and which of `FAULTS` make those NaN.

    The derivatives have all degrees, since one that f lacks may be the one that its parameter
    changes. Any breaks are the last arguments of the problem.
    """
    update = partial(with_tangents, problem.program, problem.capacity)
    plain = Resolution.of(built, jax.lax.stop_gradient(problem.aim))
    data, is_defined, faults, *_ = when_differentiated(update, plain, problem.arguments)

    low, width = in_use(data.partition)
    points, counts = nodes_of(low, width), is_defined[..., None] > 0
    stand_in = points.reshape(-1, 1, 1, low.shape[1])[is_defined.argmax()]
    values = jnp.where(counts, problem.at_points(jnp.where(counts, points, stand_in)), 0)
    values = values.reshape(len(low), *[DEGREE + 1] * low.shape[1], -1)
    if segments:
        values += _trimmed_slopes(problem, data, jax.lax.stop_gradient(values), segments)
    values += undefined_if(jnp.isnan(built.error) | faults.any(), problem.arguments)
    tangents = tangent_of(problem.as_outputs(interpolants.interpolate(values, width)))
    return data._replace(coefficients=data.coefficients + tangents), faults


def _trimmed_slopes(
    problem: TracedProblem, data: CellData, values: Array, segments: list[Segments]
) -> Array:
    """What trimming has changed, at nodes that move with the breaks.

    At a fixed point the cells slide by, which brings in the slope of the trimmed polynomial. With
    this term the slope of the whole interpolant takes its place.
    """
    low, width = in_use(data.partition)
    own = data.coefficients.reshape(*values.shape[:-1], -1)
    own = jnp.concatenate([own.real, own.imag], -1) if problem.program.is_complex else own
    change = own - interpolants.interpolate(values, width)
    change = jnp.where(interpolants.by_cell(width.min(axis=1) >= WIDE, change), change, 0)
    lines = [
        u + tangent_of(axis.to_unit(u)) / axis.fixed_slopes.at(u)
        for axis, u in zip(segments, interpolants.node_lines(low, width))
    ]
    return jnp.moveaxis(series(change, low, width, jnp.stack(lines, axis=1)), 1, -1)
