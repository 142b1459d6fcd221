"""The least-squares fit of a traceable function on the terms of a space, and how well it fits.

All that depends only on the space is factored on the host, once. What is left to trace is a
fixed linear map from the function's values on a grid to the coefficients.
"""

from collections.abc import Callable
from functools import lru_cache, partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Inexact, Int

from jaxquark._util.arrays import einsum, scatter
from jaxquark._util.host import on_host
from jaxquark._util.placement import placed
from jaxquark.calling.tracing import Values, sample
from jaxquark.formats.interpolation import DEEPEST, SAMPLES, Interpolation, interpolants
from jaxquark.formats.spaces import Space
from jaxquark.formats.synthesis import synthesis
from jaxquark.linalg.traced_least_squares import Direct, Rows, damped_qr, solver
from jaxquark.projection.grids import Grids, check_samples, checking_grids, fitting_grid, leaf_grids

Coefficients = Inexact[Array, "terms *outputs"]

# Of terms of unit norm, by the bits of the working precision. Less lets dependent terms take
# coefficients whose rounding errors show; more costs accuracy at the tightest tolerances.
DAMPING = {32: 5e-7, 64: 1e-13}
STEPS = 2000  # of conjugate gradients at most; they stop by themselves after a few hundred
CACHED_SPACES = 4  # a projector can take hundreds of megabytes


class Projector(NamedTuple):
    """A pytree of the arrays that fit, whiten and evaluate on one space."""

    grid: Grids
    analyses: tuple[Float[Any, "m n"], ...]  # from values to coordinates, along each axis
    solver: Direct | Rows
    norms: Float[Any, " terms"]
    positions: tuple[Int[Any, " terms"], ...]

    def fit(self, values: Values, steps: int = STEPS) -> Coefficients:
        """The coefficients for values on `grid`."""
        axes = len(self.analyses)
        outputs, values = values.shape[: -axes - 1], values.reshape(-1, *values.shape[-axes:])
        for analysis in reversed(self.analyses):
            values = einsum("k...m,mn->kn...", values, analysis)

        def solve(coordinates: Array) -> Array:
            if jnp.iscomplexobj(coordinates):
                return jax.lax.complex(solve(coordinates.real), solve(coordinates.imag))
            return self.solver.solve(coordinates, steps) / self.norms

        return jax.vmap(solve, out_axes=1)(values).reshape(len(self.norms), *outputs)

    def unwhiten(self, white: Float[Array, "terms k"]) -> Float[Array, "terms k"]:
        """The coefficients of functions whose norms are about the lengths of the columns."""
        return jax.vmap(self.solver.unwhiten, 1, 1)(white) / self.norms[:, None]


class Comparison(NamedTuple):
    """Root mean squares over the box, and the largest difference seen."""

    distance: Float[Array, ""]
    norm: Float[Array, ""]
    largest: Float[Array, ""]


def project(space: Space, g: Callable[..., Any], dtype: np.dtype) -> Coefficients:
    """The coefficients of g: on the terms of one tree by interpolation, else by least squares."""
    if space.has_leaves and (interpolation := interpolation_on(space)):
        return interpolated(interpolation, _sampled(g, leaf_grids(space, dtype), space))
    arrays = projector(space, dtype)
    return _fit(arrays, _sampled(g, arrays.grid.points, space))


@lru_cache(CACHED_SPACES)
def interpolation_on(space: Space) -> Interpolation | None:
    """Small leaves set the terms that they share. None if those are not of one tree."""
    own = synthesis(space)
    found = Interpolation.of(own, own.leaves.volume) if own.count <= SAMPLES else None
    return found if found and found.depth < DEEPEST else None


@placed
@partial(jax.jit, static_argnums=0)
def interpolated(interpolation: Interpolation, values: Values) -> Coefficients:
    """The coefficients for values on the `leaf_grids`."""
    axes = interpolation.synthesis.leaves.axes
    outputs, grids = values.shape[: -axes - 1], values.shape[-axes - 1 :]
    blocks = interpolants(jnp.moveaxis(values.reshape(-1, *grids), 0, -1))
    return interpolation(blocks).reshape(len(interpolation.rows), *outputs)


def misfit(space: Space, coefficients: Coefficients, g: Callable[..., Any]) -> Float[Array, ""]:
    """Estimate ‖a - g‖ / ‖g‖, from points that `project` does not use."""
    grids = _checking_grids(space, coefficients.real.dtype)
    values = _sampled(g, grids.points, space)
    check_outputs(values.shape[: -len(space.domain) - 1], coefficients.shape[1:])
    return _misfit(grids, space.positions, coefficients, values, bool(space.link))


def check_outputs(given: tuple[int, ...], own: tuple[int, ...]) -> None:
    if given != own:
        raise ValueError(
            f"g has outputs of shape {given}, but the approximant has {own}. To see how well the "
            f"terms suit g, use a.project(g).misfit(g)."
        )


def compare(
    grids: Grids, positions: tuple, coefficients: Coefficients, values: Values
) -> Comparison:
    """Measure an expansion's distance from a function's values, by quadrature on the grids."""
    shape = [matrix.shape[-1] for matrix in grids.elements]
    dense, axes = scatter(coefficients, positions, shape), range(len(shape))
    misses = grids.evaluate(jnp.moveaxis(dense, axes, [n - len(axes) for n in axes])) - values
    # Squares must neither overflow nor vanish, whatever the units.
    scale = jax.lax.stop_gradient(jnp.abs(values).max())
    scale = jnp.where(scale > 0, scale, 1)
    distance, norm = (scale * _root(grids.norm_sq(v / scale)) for v in (misses, values))
    return Comparison(distance, norm, jnp.abs(misses).max())


@lru_cache(CACHED_SPACES)
def projector(space: Space, dtype: np.dtype) -> Projector:
    """Factor a space. The arrays stay on the host, so that no tracer can enter the cache."""
    damping, grid = DAMPING[np.finfo(dtype).bits], fitting_grid(space, dtype)
    analyses, r_factors, norms = [], [], np.ones(len(space))
    with on_host():
        for (weights,), (elements,), at in zip(grid.weights, grid.elements, space.positions):
            roots = np.sqrt(weights)[:, None]
            lengths = np.linalg.norm(roots * elements, axis=0)
            lengths[lengths == 0] = 1  # finer than the spacing of `dtype`
            basis, r_factor = damped_qr(roots * elements / lengths, damping)
            analyses.append(roots * basis)
            r_factors.append(r_factor)
            norms *= lengths[at]
        solve = solver(r_factors, space.positions, damping)
    return rounded(Projector(grid, tuple(analyses), solve, norms, space.positions), dtype)


def rounded(arrays: Any, dtype: np.dtype) -> Any:
    """A pytree of host arrays, with its floats in the working precision."""
    return jax.tree.map(
        lambda a: np.ascontiguousarray(a, dtype if a.dtype.kind == "f" else np.int32), arrays
    )


@lru_cache(CACHED_SPACES)
def _checking_grids(space: Space, dtype: np.dtype) -> Grids:
    return rounded(checking_grids(space, dtype), dtype)


def _sampled(g: Any, points: tuple, space: Space) -> Values:
    if not callable(g):
        raise TypeError(
            f"g must be callable; got {type(g).__name__}. For a constant c pass lambda *x: c."
        )
    check_samples(g, points)
    return unlinked(sample(g, points), space)


def unlinked(values: Values, space: Space) -> Values:
    """What the sum of the terms must be on some grids, for the function to have these values."""
    if space.link is None:
        return values
    grid = range(-1 - len(space.domain), 0)
    moved = jnp.moveaxis(values, grid, range(len(grid)))
    return jnp.moveaxis(space.link.inverse(moved, moved.shape[len(grid) :]), range(len(grid)), grid)


@placed
@jax.jit
def _fit(arrays: Projector, values: Values) -> Coefficients:
    return jax.lax.optimization_barrier(arrays).fit(values)  # folding constants is very slow


@placed
@partial(jax.jit, static_argnums=4)
def _misfit(
    grids: Grids, positions: tuple, coefficients: Coefficients, values: Values, is_logarithm: bool
) -> Array:
    grids, positions = jax.lax.optimization_barrier((grids, positions))
    distance, norm, _ = compare(grids, positions, coefficients, values)
    return distance if is_logarithm else distance / jnp.where(distance == 0, 1, norm)


def _root(square: Array) -> Array:
    """The root has no slope at zero; take that of the square."""
    return jnp.where(square == 0, 0, jnp.sqrt(jnp.where(square == 0, 1, square)))
