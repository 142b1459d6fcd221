"""Samplers that resolve a function in H1: the mean of |f|² + |∇f|², in the user's units."""

import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxquark._util.arrays import along, norms_sq
from jaxquark._util.host import for_user
from jaxquark.calling.function import Function
from jaxquark.formats.partition import DEGREE
from jaxquark.poly.quadrature import legendre_slopes
from jaxquark.poly.series import CellSeries
from jaxquark.sampling.interpolants import TAIL, ByAxis, Interpolant
from jaxquark.sampling.sampler import Sampler

# At a singularity the slopes of the degrees beyond the interpolant's hardly decay. Their sum is
# about so many times the square that the top degrees suggest.
MARGIN = 16


def h1_sampler(function: Function) -> tuple[type[Sampler], Function]:
    """Slopes come from autodiff if f can be traced, and from its samples otherwise."""
    stacked = jax.jit(_with_gradient(function.f))
    try:
        with for_user():
            stacked.trace(*function.on_box(function.trial[0])[0])
    except Exception:  # f is known to work on numbers, and tracing can fail in any way
        return SampledSlopes, function
    with_gradient = Function(stacked, function.domain, function.resources, "gradients")
    with_gradient.samples += function.samples
    return TracedSlopes, with_gradient


def _with_gradient(f: Callable[..., Any]) -> Callable[..., jax.Array]:
    def stacked(*point: jax.Array) -> jax.Array:
        value, slope = jax.linearize(lambda *x: jnp.asarray(f(*x)) * 1.0, *point)
        units = jnp.eye(len(point), dtype=point[0].dtype)
        return jnp.stack([value, *(slope(*unit) for unit in units)])

    return stacked


class TracedSlopes(Sampler):
    """The value and the slopes are outputs of one function, so its L2 norm is the H1 norm of f."""

    @property
    def shape(self) -> tuple[int, ...]:
        return self.function.shape[1:]

    def parts(self, f: Interpolant) -> list[CellSeries]:
        arrays = np.split(f.coefficients, 1 + f.axes, axis=-1)
        widths = 1, *(side.width for side in self.function.domain)
        return [f.with_coefficients(array * width) for array, width in zip(arrays, widths)]


class SampledSlopes(Sampler):
    """The slopes are those of the interpolant, which is refined until they are right."""

    value_weight = 1.0  # more for a fibre, whose errors make slopes across its line

    def parts(self, f: Interpolant) -> list[CellSeries]:
        return [f, *map(f.derivative, range(f.axes))]

    def size(self, f: Interpolant) -> float:
        sides = enumerate(self.function.domain)
        return math.hypot(f.norm, *(f.derivative(axis).norm / side.width for axis, side in sides))

    def weights(self, f: Interpolant) -> ByAxis:
        """Along its own axis an error is as steep as the top degree; across, as the tail is."""
        widths = np.array([side.width for side in self.function.domain])
        steepest_sq = np.sum(legendre_slopes(DEGREE)[:, -1] ** 2)
        weights = self.value_weight + MARGIN * steepest_sq / (f.width * widths) ** 2
        top = np.diag(np.arange(DEGREE + 1) > DEGREE - TAIL)
        for axis, across in np.argwhere(1 - np.eye(f.axes)):
            tail = f.with_coefficients(along(top, f.coefficients, axis + 1))
            slopes_sq = norms_sq(tail.derivative(across).coefficients / widths[across])
            weights[:, axis] += slopes_sq / np.where(f.tails_sq[:, axis], f.tails_sq[:, axis], 1)
        return weights
